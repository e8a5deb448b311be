"""The units of a survey, and the parameters that predict them, with any fallback's beside."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import divide
from bayes_sae.arrays.cells import Cells
from bayes_sae.bayes.adaptive.discrepancy import Discrepancy
from bayes_sae.bayes.algebra import Draws
from bayes_sae.bayes.cutoff import excluded_prior
from bayes_sae.bayes.cutoff.excluded_prior import ExcludedPrior
from bayes_sae.bayes.cutoff.scenarios import NONRESPONDENTS, Scenario
from bayes_sae.bayes.informative.ignorable import SelectionModel
from bayes_sae.bayes.responses.regression import Regression
from bayes_sae.data.matrix.fallback import APART, FallbackMatrix
from bayes_sae.data.matrix.reporting_groups import ReportingGroups
from bayes_sae.errors import InputError, counted
from bayes_sae.families.base import Family
from bayes_sae.indicators.base import Additive, resolve_indicators
from bayes_sae.predict.effects import Placement
from bayes_sae.predict.engine import simulate
from bayes_sae.predict.parameters import Departure, Parameters
from bayes_sae.runtime.execution import Workers
from bayes_sae.runtime.streams import Stream, stream

_THEIRS = "fallback: "  # before the names of its variables, among the draws of a request
_FEW_DRAWS = 20


class _FallingBack(Additive):
    """The total of the units that fall back, or their number."""

    def __init__(self, counts: bool, chosen: np.ndarray | bool = False) -> None:
        super().__init__("fallback", "total")
        self.counts, self.chosen = counts, chosen

    def among(self, cells: Cells) -> Additive:
        return _FallingBack(self.counts, cells.falls_back)

    def term(self, y: np.ndarray) -> np.ndarray:
        return (np.ones(y.shape) if self.counts else y) * self.chosen


def _levels(regression: Regression, posterior: Draws, area: np.ndarray) -> np.ndarray:
    """Draws × areas: the predictor of an average sampled unit, were it in each."""
    predictor, cells = regression.predictor(posterior), regression.cells
    own = sum(k.values[..., 0] for k in predictor.effects if k.placement == Placement())
    whole = predictor.sums(cells, np.full((1, len(cells)), 1 / len(cells)))
    sampled = np.bincount(cells.domain, minlength=len(area))[:, None] / len(cells)
    levels = pd.DataFrame((whole + own - own @ sampled).T)
    return levels.groupby(area).mean().to_numpy().T


class Predictive:
    def __init__(self, selection: SelectionModel, fallback: SelectionModel | None) -> None:
        self.selection, self.fallback = selection, fallback
        self.matrix = selection.matrix
        if fallback is not None:
            self.matrix = FallbackMatrix(selection.matrix, fallback.matrix)

    def _theirs(self, posterior: Draws) -> Draws:
        return {k.removeprefix(_THEIRS): v for k, v in posterior.items() if k.startswith(_THEIRS)}

    def paired(self, posterior: Draws, theirs: Draws) -> Draws:
        """Both fits' draws, with the fallback's level in each area moving as the main one does.

        They come from one sample, so their errors go together. Independent draws would cancel in
        a domain's total, and make its interval too narrow.
        """
        assert self.fallback is not None
        theirs, area = dict(theirs), self.matrix.survey.grid.area
        both = self.selection.response.regressions, self.fallback.response.regressions
        for main, other in zip(*both, strict=True):
            lead, own = _levels(main, posterior, area), _levels(other, theirs, area)
            scaled = np.nan_to_num(divide(lead - lead.mean(0), lead.std(0))) * own.std(0)
            name = other.named(other.effects[0].name)
            theirs[name] = theirs[name] + scaled - (own - own.mean(0))
        return posterior | {_THEIRS + name: draws for name, draws in theirs.items()}

    def parameters(self, posterior: Draws, tilt: float | None = None) -> Parameters:
        """For units outside the sample. A ``tilt`` takes the place of the fitted one."""
        changed = {} if tilt is None else {"tilt": np.full(len(posterior["beta"]), tilt)}
        theirs = self._theirs(posterior) | changed
        second = self.fallback.predictive(theirs) if self.fallback else None
        return replace(self.selection.predictive(posterior | changed), fallback=second)

    def untilted(self, posterior: Draws) -> Parameters:
        """With the sample's own errors, which the discrepancy needs."""

        def of(selection: SelectionModel, draws: Draws) -> Parameters:
            return selection.response.predictive(selection.parameters(draws))

        second = of(self.fallback, self._theirs(posterior)) if self.fallback else None
        return replace(of(self.selection, posterior), fallback=second)

    def with_complement(self, parameters: Parameters, workers: Workers) -> Parameters:
        second = parameters.fallback
        if self.fallback is not None and second is not None:
            second = self.fallback.with_complement(second, workers)
        first = self.selection.with_complement(replace(parameters, fallback=None), workers)
        return replace(first, fallback=second)

    def correction(self, posterior: Draws, seed: int, workers: Workers) -> Departure:
        """The discrepancy of the total alone, as a change to each included unit's value."""
        groups = ReportingGroups.of(self.matrix, None, workers.get("client"))
        total, threads = resolve_indicators("total"), workers.get("threads")
        return Discrepancy(groups, self.untilted(posterior), total, seed, threads).of_units()

    def require_applicable(self, prior: ExcludedPrior, family: Family) -> None:
        excluded_prior.require_applicable(prior, family, self.matrix.terms)
        if self.fallback is not None and prior.slope_shift:
            raise InputError(
                "slope_shift does not combine with a fallback, whose units lack those terms. Use "
                "shift or ratio."
            )

    def nonrespondents(
        self, scenario: Scenario, family: Family, count: int, seed: int
    ) -> tuple[Departure | None, Draws]:
        """How they depart, and the draws of its uncertain parts. Excluded units' are apart."""
        if (prior := scenario.nonrespondents) is None:
            return None, {}
        if not isinstance(prior, ExcludedPrior):
            raise InputError(f"nonrespondents is an ExcludedPrior, not {prior!r}.")
        self.require_applicable(prior, family)
        if (survey := self.matrix.survey).reweighted is None:
            return None, {}
        seed = int(stream(seed, Stream.NONRESPONDENTS).integers(2**63))
        parts = excluded_prior.draw_parts(prior, count, seed, survey.labels, scenario.certain)
        uncertain = {NONRESPONDENTS + k: draws for k, draws in prior._uncertain(parts).items()}
        return excluded_prior.departure(parts, self.matrix.terms, survey.grid, seed), uncertain

    def notes(self, posterior: Draws, workers: Workers) -> list[str]:
        """How much rests on the fallback."""
        if self.fallback is None:
            return []
        step = -(-len(posterior["beta"]) // _FEW_DRAWS)
        parameters = self.parameters({name: draws[::step] for name, draws in posterior.items()})
        groups = ReportingGroups.of(self.matrix, None, workers.get("client"))
        wanted = [_FallingBack(True), _FallingBack(False), *resolve_indicators("total")]
        units = groups.units_by_group(self.matrix.y, apart=True)
        found = simulate(units, len(groups), parameters, wanted, 0, **workers)
        count, own, total = np.median((found.nonsampled + found.excluded[0]).sum(axis=2), axis=1)
        total += found.sampled[2].sum()
        basis = (
            "Sampled ones show how those that lack a covariate differ."
            if self.fallback.matrix.sample_terms[:1] == (APART,)
            else "They are assumed to be like the other units of the same covariates."
        )
        return [
            f"The fallback predicts {counted(round(count), 'unit')} that the formula cannot: "
            f"{count / groups.sizes['N'].sum():.1%} of all units and {own / (total or np.nan):.1%} "
            f"of the total. {basis if count else ''}".strip()
        ]
