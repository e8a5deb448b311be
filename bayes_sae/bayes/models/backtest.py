"""Raise the cut-off, and see how well the model predicts what that hides."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import logit

from bayes_sae.bayes.cutoff.excluded_prior import ExcludedPrior
from bayes_sae.bayes.models.nested_error import NestedError
from bayes_sae.bayes.models.unit_level import UnitLevel
from bayes_sae.checks.result import Check
from bayes_sae.data.matrix.model_matrix import require_survey
from bayes_sae.data.sample.domain_periods import with_key_columns
from bayes_sae.data.sample.population import Population
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import columns, labels
from bayes_sae.errors import InputError, Once, few, probability, remedy_of, silenced
from bayes_sae.plots import assumptions
from bayes_sae.runtime.progress import progress_bar
from bayes_sae.runtime.streams import Stream, entropy, stream


class Backtest(Check):
    """The result of :func:`backtest`. ``table()`` has one row for each raised cut-off."""

    def __init__(
        self, table: pd.DataFrame, domains: pd.DataFrame, prior: ExcludedPrior, level: float
    ) -> None:
        self._domains, self._prior = domains, prior
        missed = int((~table["covered"]).sum())
        message = (
            f"The {level:.0%} interval held the hidden total at "
            f"{len(table) - missed} of {len(table)} "
            f"cut-offs, and {domains['covered'].mean():.0%} of the domains' "
            "hidden totals. The errors "
            f"suggest {prior!r}. Units below the real cut-off may differ by more."
        )
        super().__init__(
            "backtest",
            "warn" if missed else "pass",
            message,
            table,
            lambda ax: assumptions.hidden_totals(table, level, ax),
        )

    def by_domain(self) -> pd.DataFrame:
        """Each domain's hidden total and its prediction, at each cut-off."""
        return self._domains.copy()

    def excluded_prior(self) -> ExcludedPrior:
        """A prior centred on the mean error, and as wide as the errors and their noise together.

        It is on ``ratio``, or on ``shift`` for a response that is yes/no or may be negative.
        """
        return self._prior


def _suggested(errors: list[np.ndarray], as_ratio: bool) -> ExcludedPrior:
    """Errors at nested cut-offs are nearly one observation, so their size sets the width."""
    centres, noise = np.array([(np.median(e), e.var()) for e in errors]).T
    centre, sd = centres.mean(), np.sqrt(np.mean(centres**2) + noise.mean())
    centre, sd = (float(f"{value:.3g}") for value in (centre, sd))
    return (
        ExcludedPrior(ratio=pm.LogNormal.dist(centre, sd))
        if as_ratio
        else ExcludedPrior(shift=pm.Normal.dist(centre, sd))
    )


def backtest(
    model: NestedError,
    survey: Survey,
    *,
    size: str,
    hide: float | Sequence[float] = (0.2, 0.35, 0.5),
    level: float = 0.9,
    draws: int = 500,
    chains: int = 4,
    seed: int | None = None,
    progress: bool = True,
) -> Backtest:
    """Hide the smallest sampled units, refit, and compare their prediction with their values.

    It shows how large an error the same extrapolation makes where it can be checked. It cannot
    show a break at the real cut-off.

    Parameters
    ----------
    model : NestedError
    survey : Survey
    size : str
        The column by which units are cut off.
    hide : float or list
        The shares of the sample to hide, each with a refit.
    level : float
        Of the intervals.
    draws, chains, seed, progress
        As in :meth:`NestedError.fit`.

    Returns
    -------
    Backtest

    See Also
    --------
    ExcludedPrior : State how the excluded units may differ.
    Fit.sensitivity : Show how much that assumption matters.

    Examples
    --------
    >>> model = bs.NestedError("sqrt(sales) ~ sqrt(purchases)")
    >>> result = bs.backtest(model, bs.example_survey(), size="purchases", hide=0.3, seed=1)
    >>> result.excluded_prior()
    ExcludedPrior(ratio=LogNormal(...))
    """
    if not isinstance(model, NestedError):
        raise InputError("backtest takes the unfitted NestedError model, then the survey.")
    model._family.require_departure()
    require_survey(survey)
    level, root = probability("level", level), entropy(seed)
    shares = sorted({probability("hide", share) for share in np.atleast_1d(hide).tolist()})
    # The hidden units were sampled, so they follow the sample's model whatever the design.
    model = model._unselected()
    analysis = UnitLevel(model, survey.with_columns([size]))
    model = replace(model, fallback=None)  # the units left have every covariate
    sample, y = analysis.survey.sample.reset_index(drop=True), analysis.matrix.y
    sizes, codes = columns.numbers(sample[size], "sample"), analysis.survey.codes
    places, present = _places(analysis.survey), np.unique(codes)
    present = present[np.lexsort([analysis.grid.period[present], analysis.grid.area[present]])]
    as_ratio = not analysis.family.is_share and y.min() >= 0
    each = analysis.matrix.sample.or_ones("exposure") if model.trials else 1
    rows, tables, errors = [], [], []
    merged: dict[str, None] = {}
    once = Once()
    with progress_bar("Backtest", len(shares), progress) as advance:
        for position, share in enumerate(shares):
            cut_off = float(np.quantile(sizes, share, method="lower"))
            hidden = sizes <= cut_off
            if hidden.all():
                raise InputError(
                    f"Too many units share one value of {size!r} to hide {share:.0%} of them."
                )
            units = sample.assign(**places[0], _shown=~hidden)
            for name in analysis.matrix.formula.variables:
                is_class = name in analysis.matrix.encoder.levels
                if is_class and (own := _merged(units[name], hidden, sizes)) is not None:
                    units[name], merged[name] = own, None
            own_seed = int(stream(root, Stream.BACKTEST, position).integers(2**63))
            try:
                with silenced():
                    inner = Survey(
                        units[~hidden],
                        Population(units, included="_shown"),
                        domain="_domain",
                        unit="_unit",
                        cluster=survey.cluster,
                        **places[1],
                    )
                    fit = model.fit(
                        inner, draws=draws, chains=chains, seed=own_seed, progress=False
                    )
                    predicted = fit.predict("total", seed=own_seed, progress=False).flat_draws(
                        "total_parts"
                    )[..., 2]
            except InputError as error:
                raise InputError(f"With the smallest {share:.0%} hidden: {error}") from error
            for message in fit.warnings:
                once.warn(f"With the smallest {share:.0%} hidden: {message}", remedy_of(message))
            count, actual = (np.bincount(codes, w)[present] for w in (hidden * each, y * hidden))
            by_domain = _scored(predicted, actual, count, level).assign(
                cut_off=cut_off, domain=analysis.survey.labels[present]
            )
            tables.append(by_domain[count > 0])
            total = predicted.sum(axis=1)
            whole = _scored(
                total[:, None], actual.sum(keepdims=True), count.sum(keepdims=True), level
            )
            rows.append(whole.assign(cut_off=cut_off, domains_covered=tables[-1]["covered"].mean()))
            errors.append(
                _error(model, actual.sum() / count.sum(), total / count.sum(), as_ratio, analysis)
            )
            advance(1)
    table, domains = pd.concat(rows, ignore_index=True), pd.concat(tables, ignore_index=True)
    table.insert(0, "cut_off", table.pop("cut_off"))
    domains = domains[["cut_off", "domain", *domains.columns[:-2]]]
    result = Backtest(table, with_key_columns(domains), _suggested(errors, as_ratio), level)
    if merged:
        result.message += f" Wholly hidden classes of {few(merged)} took the next one's term."
    return result


def _merged(classes: pd.Series, hidden: np.ndarray, sizes: np.ndarray) -> pd.Series | None:
    """With each class that is wholly hidden joined to the one nearest in size, if any is."""
    codes = labels.encode(classes)[0]
    shown, first = np.unique(codes[~hidden], return_index=True)
    if len(shown) == codes.max() + 1:
        return None
    typical = pd.Series(sizes).groupby(codes).median().to_numpy()
    nearest = np.abs(typical[:, None] - typical[shown]).argmin(axis=1)
    stand_in = classes[~hidden].iloc[first[nearest[codes]]].set_axis(classes.index)
    return classes.where(np.isin(codes, shown), stand_in)


def _places(survey: Survey) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Columns that name the sampled units, areas and periods, and how a Survey declares them."""
    grid = survey.grid
    area, ids = grid.area[survey.codes], np.arange(len(survey.codes))
    if survey.time is not None and survey.unit is not None:
        ids = labels.encode(survey.sample[survey.unit])[0]
    names = {
        "_unit": ids,
        "_domain": area,
        "_time": grid.times[survey.period_codes],
    }
    declared: dict[str, Any] = {} if survey.time is None else {"time": "_time"}
    if grid.neighbours is not None and (kept := np.isin(grid.neighbours, area).all(axis=1)).any():
        declared["neighbours"] = pd.DataFrame(grid.neighbours[kept])
    return names, declared


def _scored(draws: np.ndarray, actual: np.ndarray, count: np.ndarray, level: float) -> pd.DataFrame:
    lower, estimate, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    table = pd.DataFrame(
        {
            "hidden": count.astype(int),
            "actual": actual,
            "estimate": estimate,
            "lower": lower,
            "upper": upper,
        }
    )
    return table.assign(
        ratio=actual / np.where(estimate == 0, np.nan, estimate),
        covered=(lower <= actual) & (actual <= upper),
    )


def _error(
    model: NestedError, actual: float, predicted: np.ndarray, as_ratio: bool, analysis: UnitLevel
) -> np.ndarray:
    """The error of the hidden units' mean in each draw: as a log ratio, or on the model's scale."""
    least = 0.5 * np.abs(analysis.matrix.y).mean() / len(analysis.matrix.y)
    if as_ratio:
        return np.log(max(actual, least) / np.maximum(predicted, least))
    if analysis.family.is_share:
        least /= analysis.matrix.sample.or_ones("exposure").mean()
        return logit(np.clip(actual, least, 1 - least)) - logit(
            np.clip(predicted, least, 1 - least)
        )
    scale = analysis.rough_scale
    return scale.forward(np.array(actual)) - scale.forward(predicted)
