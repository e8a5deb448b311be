"""The parametric bootstrap of González-Manteiga et al. (2008), on the prediction engine."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np

from bayes_sae.arrays.by_group import rows_by_group
from bayes_sae.arrays.cells import Cells
from bayes_sae.checks import misfit
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.matrix.reporting_groups import ReportingGroups
from bayes_sae.data.matrix.sufficient_statistics import Layout
from bayes_sae.errors import InputError
from bayes_sae.mixed.reml import MixedFit, best_shape, fit_mixed
from bayes_sae.mixed.two_fold import TwoFoldLayout
from bayes_sae.predict.engine import check_size, simulate
from bayes_sae.predict.parameters import Parameters, Predictor
from bayes_sae.predict.simulated import GroupUnits
from bayes_sae.results.estimates import Estimates
from bayes_sae.runtime.dask_frames import Held, derived
from bayes_sae.runtime.execution import serial_blas
from bayes_sae.runtime.progress import progress_bar
from bayes_sae.runtime.streams import Stream, stream
from bayes_sae.transforms.base import Transform
from bayes_sae.transforms.identity import Identity
from bayes_sae.transforms.registry import transform_from

_SAMPLE_VALUES = 4_000_000  # replicates × sampled units held at once
_MOST_AT_ONCE = 100  # replicates, so that the progress bar moves


@dataclass(frozen=True)
class FittedModel:
    """A nested-error model at its estimates, from which populations can be generated."""

    matrix: ModelMatrix
    transform: Transform
    fit: MixedFit
    refit: Callable[[np.ndarray], MixedFit]  # to other values, on the model's scale

    @classmethod
    def of(cls, matrix: ModelMatrix, transform: Transform, method: str) -> "FittedModel":
        """With a cluster effect, if the matrix holds the clusters' codes."""
        transform.check(matrix.y, matrix.formula.response)
        layout, tied = Layout.of(matrix), transform.fitted(matrix.y)
        fit = TwoFoldLayout(matrix).fit if matrix.inputs.sources else partial(fit_mixed, layout)

        def refit(z: np.ndarray) -> MixedFit:
            return fit(layout.moments(z), method)

        if transform.estimated:
            layout.identified(tied.at(0.0).forward(matrix.y))
            tied = best_shape(refit, transform, matrix.y, strict=True)
        moments = layout.identified(tied.forward(matrix.y))
        return cls(matrix, tied, fit(moments, method), refit)

    @classmethod
    def behind(cls, result: Estimates | None, matrix: ModelMatrix) -> "FittedModel":
        """The model of an earlier result, or else the design's own."""
        if result is None:
            return cls.of(matrix, Identity(), "reml")
        if not isinstance(result, Estimates) or "model" not in result.details:
            raise InputError("model must be a result of eblup, pseudo_eblup or ebp.")
        if "var_cluster" in result.details:
            raise InputError("model cannot have clusters=True. With clusters, use mse='design'.")
        record = result.details["model"]
        own = ModelMatrix.of(matrix.survey, record["formula"], variance=record["variance"])
        if own.formula.response == matrix.formula.response and len(own.y) == len(matrix.y):
            model = cls.of(own, transform_from(record["transform"]), record["method"])
            if np.isclose(model.fit.var_unit, result.details["var_unit"], rtol=1e-4, atol=0):
                return model
        raise InputError("model must be fitted to the same response and the same sample.")

    def residuals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The regression, the fitted values with their effects, the residuals and their sds."""
        fit, sample = self.fit, self.matrix.sample
        effects = np.array([fit.effects(len(self.matrix.survey.labels))])
        means, variances = fit.expected_clusters([fit], effects)
        mean = Predictor.by_domain(fit.beta[None], effects[:, 0], *means)
        fitted = mean.at(sample, sample.domain)[0]
        # What the effects took of each unit's error is what is left of their own variance.
        taken = effects[0, 1, sample.domain] + sum(
            v.at(sample, sample.domain)[0] for v in variances
        )
        own = fit.noise / fit.layout.weight
        residual = self.transform.forward(self.matrix.y) - fitted
        return sample.x @ fit.beta, fitted, residual, np.sqrt(np.maximum(own - taken, 1e-6 * own))

    def misfit(self) -> str:
        """How the sample's residuals belie the model, if they do."""
        line, _, residual, sd = self.residuals()
        return misfit.faults(misfit.shape(residual / sd) + misfit.pattern(line, residual / sd))

    def generate(self, replicates: int, rng: np.random.Generator) -> tuple[Parameters, np.ndarray]:
        """Fresh domain effects, and the sample's values under them on the model's scale."""
        fit, sample = self.fit, self.matrix.sample
        shape = (replicates, len(self.matrix.survey.labels))
        effect = np.sqrt(fit.var_domain) * rng.standard_normal(shape)
        beta = np.tile(fit.beta, (replicates, 1))
        truth = Parameters(
            Predictor.by_domain(beta, effect, *fit.fresh_clusters(replicates, rng)),
            np.full((replicates, 1), np.sqrt(fit.var_unit)),
            self.transform,
        )
        mean, sd = truth.moments(sample, sample.domain)
        # Errors are dealt in an order that the values fix, so that row order changes nothing.
        rank = np.argsort(np.lexsort([self.matrix.y, sample.domain]))
        return truth, mean + sd * rng.standard_normal(mean.shape)[:, rank]


def _with_stand_ins(
    units_by_group: Iterable[GroupUnits], matrix: ModelMatrix, truth: Parameters, z: np.ndarray
) -> Iterator[GroupUnits]:
    """Put the sample's errors into a population that is not linked to it.

    The sample is part of that population, so each sampled unit gives its error to an included
    unit with a like mean: the unit itself, where both tables hold the same covariates.
    """
    sample, beta, found = matrix.sample, truth.mean.beta[0], []
    by_domain = rows_by_group(sample.domain, len(matrix.survey.labels))

    def with_values(rest: Any, chosen: Callable[[], Cells], rows: np.ndarray) -> GroupUnits:
        rows = rows[: len(stand_ins := chosen())]
        own_mean, own_sd = truth.moments(sample.take(rows), stand_ins.domain)
        mean, sd = truth.moments(stand_ins, stand_ins.domain)
        return rest, stand_ins, truth.scale.inverse(mean + sd / own_sd * (z[:, rows] - own_mean))

    for (cells, _, _), rows in zip(units_by_group, by_domain, strict=False):
        rows = rows[np.lexsort([matrix.y[rows], sample.x[rows] @ beta])]
        found.append((*derived(partial(_stand_ins, sample.x[rows] @ beta, beta), cells), rows))
        # Workers are given all their groups before any is waited for.
        if not isinstance(cells, Held):
            yield with_values(*found.pop())
    yield from starmap(with_values, found)


def _stand_ins(sampled: np.ndarray, beta: np.ndarray, cells: Cells) -> tuple[Cells, Cells]:
    """The other units, and one for each of the sorted means of the sample, as far as they last."""
    order, means = np.flatnonzero(~cells.excluded), cells.x @ beta
    order = order[np.argsort(means[order], kind="stable")]
    available = np.floor(cells.count[order]).astype(np.int64)
    sampled = sampled[: available.sum()]
    if not len(sampled):
        return cells, cells.take(slice(0))
    means, ends, steps = means[order], np.cumsum(available), np.arange(len(sampled))
    nearest = ((means[1:] + means[:-1]) / 2).searchsorted(sampled)
    first = np.maximum.accumulate((ends - available)[nearest] - steps)
    chosen = order[ends.searchsorted(np.minimum(first, ends[-1] - len(steps)) + steps, "right")]
    rest = replace(cells, count=cells.count - np.bincount(chosen, minlength=len(cells)))
    stand_ins = replace(cells.take(chosen), count=np.ones(len(steps), dtype=np.int64))
    return rest.take(rest.count > 0), stand_ins


def bootstrap_errors(
    model: FittedModel,
    estimate: Callable[[np.ndarray, np.ndarray], np.ndarray],
    indicators: Sequence[Any],
    replicates: int,
    seed: int,
    groups: ReportingGroups | None = None,
    *,
    progress: bool = True,
    **execution: Any,
) -> np.ndarray:
    """Indicators × replicates × groups of an estimator's errors in generated populations.

    ``estimate`` takes the sample's values, a row per replicate, on the model's scale and on the
    response's, and returns an array of the same shape as the errors.
    """
    matrix = model.matrix
    groups = ReportingGroups.of(matrix, None, execution.get("client")) if groups is None else groups
    check_size(replicates, len(groups), len(indicators))
    step = int(np.clip(_SAMPLE_VALUES // len(matrix.y), 1, _MOST_AT_ONCE))
    errors = []
    with progress_bar("Bootstrap", replicates, progress) as advance, serial_blas:
        for start in range(0, replicates, step):
            rng = stream(seed, Stream.BOOTSTRAP, start)
            truth, z = model.generate(min(step, replicates - start), rng)
            y = model.transform.inverse(z.copy())
            own_seed = int(rng.integers(2**63))
            units_by_group = groups.units_by_group(y, apart=True)
            if matrix.survey.census and groups.by is None:
                units_by_group = _with_stand_ins(units_by_group, matrix, truth, z)
            true = simulate(
                units_by_group,
                len(groups),
                truth,
                indicators,
                own_seed,
                periods=groups.periods,
                **execution,
            ).values()
            with np.errstate(invalid="ignore"):
                error = estimate(z, y) - true
            # Two routes to a known value differ by rounding alone.
            errors.append(np.where(np.abs(error) < 1e-14 * np.abs(true), 0, error))
            advance(len(z))
    return np.concatenate(errors, axis=1)
