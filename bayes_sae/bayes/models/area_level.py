"""A Fay-Herriot model applied to a table of direct estimates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

from bayes_sae.arrays.cells import Cells
from bayes_sae.bayes.algebra import Draws, mean_draw
from bayes_sae.bayes.cutoff.excluded_prior import ExcludedPrior
from bayes_sae.bayes.effects import registry
from bayes_sae.bayes.effects.registry import EffectOptions, inputs_of
from bayes_sae.bayes.inference import textbook
from bayes_sae.bayes.posterior.analysis import Analysis, Model, Request
from bayes_sae.bayes.priors.scalars import require_known
from bayes_sae.bayes.responses.direct_estimates import FLAT, DirectEstimates
from bayes_sae.bayes.responses.regression import Specification
from bayes_sae.checks.agreement import Gap, agreement
from bayes_sae.checks.residuals import ANOTHER_TRANSFORM, Remedies, Residuals
from bayes_sae.checks.result import Check
from bayes_sae.data.areas.table import Areas
from bayes_sae.data.formula.effect_inputs import InputColumns
from bayes_sae.errors import InputError, warn
from bayes_sae.indicators.base import resolve_indicators
from bayes_sae.results.base import draws_dataset
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.storage import Header
from bayes_sae.runtime.streams import signature

_FEW_FOR_FLAT = 20  # domains with an estimate
_REMEDIES = Remedies(
    pattern="Give a covariate a curve, as in s(x).",
    outliers="Check those direct estimates, in fit.residuals().",
)

_INDEPENDENT = "Sampling errors are taken as independent over time."


class AreaLevel(Analysis):
    def __init__(
        self, model: Model, areas: Areas, wanted: EffectOptions, saved: Header | None = None
    ) -> None:
        self.model, self.areas, self.response_name = model, areas, areas.response
        self.labels, self.codes = pd.Index(areas.sizes["domain"]), np.flatnonzero(areas.used)
        self.y, self._z, self._sd = (
            values[self.codes] for values in (areas.y, areas.z, np.sqrt(areas.variance))
        )
        self.domain, self.grid = wanted.domain, areas.grid
        components = registry.components(replace(wanted, grid=self.grid))
        names = [scalar.name for part in components for scalar in part.scalars]
        given = require_known(model.priors, names, areas.terms)
        if model.priors == "flat" and len(self.y) < len(areas.terms) + 3:
            raise InputError("priors='flat' needs at least three more direct estimates than terms.")
        count = len(self.labels)
        self.cells = Cells(areas.x, np.arange(count), np.zeros(count, dtype=bool), np.ones(count))
        self.cells = replace(self.cells, inputs=areas.inputs)
        levels = [None if own is None else pd.Index(own) for own in areas.levels]
        spec = Specification(
            self.cells.take(self.codes),
            self._z,
            areas.terms,
            self.grid,
            components,
            FLAT if model.priors == "flat" else given,
            InputColumns(inputs_of(components), levels),
            saved=saved or {},
        )
        self.regressions = [DirectEstimates(spec, self._sd**2)]

    @property
    def signature(self) -> int:
        return signature(self._z, self.codes)

    def warn_of_data(self) -> list[str]:
        own = [message for part in self.regressions[0].components for message in part.warnings]
        if self.model.priors == "flat" and len(set(self.grid.area[self.codes])) < _FEW_FOR_FLAT:
            own.append("With so few domains, priors='flat' puts the errors on the wide side.")
        return [*self.areas.warnings, *map(warn, own)]

    def header(self) -> Header:
        return {"areas": vars(self.areas), "domain": self.domain, **self.regressions[0].record()}

    def observe(self) -> None:
        """The observed variable is on the model's scale, where its errors are known."""
        _, mean = textbook.state(self.regressions[0], self.regressions[0].cells)
        scale, name = self.areas.scale, self.response_name
        name = textbook.free_name(name if scale is None else f"{scale}_{name}")
        pm.Normal(name, mean, self._sd, observed=self._z, dims="unit")

    def _means(self, posterior: Draws) -> np.ndarray:
        return self.regressions[0].predictor(posterior).at(self.cells, self.cells.domain)

    def predict(self, request: Request, excluded: ExcludedPrior | None) -> Estimates:
        areas, own = self.areas, self.areas.indicator
        wanted = "mean" if request.indicators in (None, own) else request.indicators
        names = [indicator.name for indicator in resolve_indicators(wanted)]
        if names not in (["mean"], [own]) or excluded is not None or request.by is not None:
            raise InputError(
                "An area-level model has no units: it gives 'mean' only, with no excluded= or by=."
            )
        means = areas.in_range(areas.transform.inverse(self._means(request.posterior)))
        means = np.where(areas.exact, areas.y, means)
        return Estimates(
            method="Bayesian Fay-Herriot",
            response=areas.response,
            sizes=areas.sizes,
            kinds={own: areas.kind},
            lines=areas.lines,
            draws=draws_dataset({own: means}, request.chains, self.labels),
            notes=(
                f"Model: {self.model!r}. {areas.note}",
                *(note for part in self.regressions[0].components for note in part.notes),
                *([_INDEPENDENT] if self.grid.over_time else []),
                *request.notes,
            ),
            warnings=tuple(request.warnings),
            details={**request.details, **areas.details},
            diagnosis=request.diagnosis,
            seed=request.seed,
        )

    def sensitivity(
        self, request: Request, priors: object, grids: Mapping[str, object]
    ) -> NoReturn:
        raise InputError("An area-level model has no excluded units or weights to vary.")

    def _left_out(self, posterior: Draws) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of each direct estimate, given all effects but its own."""
        parts = [
            part for effect in self.regressions[0].effects if (part := effect.left_out(posterior))
        ]
        fitted = self._means(posterior) - sum(own for own, _ in parts)
        variance = np.broadcast_to(sum(own for _, own in parts), fitted.shape)
        return fitted[:, self.codes], np.sqrt(variance[:, self.codes] + self._sd**2)

    def log_likelihood(self, posterior: Draws) -> np.ndarray:
        """With each domain's own effect integrated out, as leaving the domain out requires."""
        density = stats.norm.logpdf(self._z, *self._left_out(posterior))
        # An estimate of 0 or 1 has no finite Jacobian, and is left on the model's scale.
        slope = self.areas.slope[self.codes]
        return density - np.log(np.where(slope > 0, slope, 1))

    def replicate(self, posterior: Draws, rng: np.random.Generator) -> np.ndarray:
        return self.areas.transform.inverse(
            rng.normal(self._means(posterior)[:, self.codes], self._sd)
        )

    def residuals(self, posterior: Draws) -> Residuals:
        fitted, sd = (part[0] for part in self._left_out(mean_draw(posterior)))
        return Residuals(fitted, (self._z - fitted) / sd, self.units, _REMEDIES)

    def fitted(self, posterior: Draws) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._z, self._means(posterior)[:, self.codes], self._sd**2

    def domain_residuals(self, mean: Draws) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        return (
            self.labels[self.codes],
            self._z - self._left_out(mean)[0][0],
            self._sd**2,
        )

    def against_direct(self, request: Request) -> Check:
        areas, direct = self.areas, self.areas.y
        means = self.predict(request, None).flat_draws(areas.indicator).mean(axis=0)
        se = np.sqrt(np.maximum(areas.variance * areas.slope**2, 0))
        known = np.isfinite(direct + se + means)
        pooled = (means - direct)[known].sum(), se[known] @ se[known], direct[known].sum()
        gap = Gap(areas.indicator, self.labels, direct, se, means, *pooled, known.sum() - 1)
        return agreement([gap], lambda: ANOTHER_TRANSFORM)
