"""From a unit-level posterior to estimates, under one assumption or several."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayes_sae.bayes.adaptive.discrepancy import Discrepancy, can_correct
from bayes_sae.bayes.algebra import Draws
from bayes_sae.bayes.cutoff import excluded_prior
from bayes_sae.bayes.cutoff.excluded_prior import ExcludedPrior
from bayes_sae.bayes.cutoff.scenarios import AS_FITTED, Scenario, scenarios_of
from bayes_sae.bayes.models.predictive import Predictive
from bayes_sae.bayes.models.unit_options import UnitOptions
from bayes_sae.bayes.posterior.analysis import Request
from bayes_sae.checks.result import Check
from bayes_sae.data.matrix.fallback import APART
from bayes_sae.data.matrix.model_matrix import require_unit_rows
from bayes_sae.data.matrix.reporting_groups import ReportingGroups
from bayes_sae.design.against_direct import REPLICATES, GroupedSample, against_direct
from bayes_sae.errors import InputError, Once, counted, few, remedy_of
from bayes_sae.indicators.base import (
    line_columns,
    poverty_lines,
)
from bayes_sae.predict.contributions import contributions
from bayes_sae.predict.engine import check_size, simulate
from bayes_sae.predict.movers import can_move, with_movers
from bayes_sae.predict.parameters import Departure, Parameters
from bayes_sae.predict.simulated import Simulated
from bayes_sae.predict.units import Block, simulate_units
from bayes_sae.results.base import draws_dataset
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.fit_summary import ResultDiagnosis
from bayes_sae.results.sensitivity import Sensitivity

_USE_MEDIAN = "Use the intervals, with table(point='median')."


def _skewed(draws: np.ndarray) -> bool:
    """Whether the mean of the domains' sum lies plainly above its median."""
    with np.errstate(over="ignore", invalid="ignore"):
        whole = draws[:, np.isfinite(draws).all(axis=0)].sum(axis=1)
        # The sd itself may be no more than the one largest draw.
        sd = np.subtract(*np.quantile(whole, [0.84, 0.16])) / 2
        return bool(whole.mean() - np.median(whole) > 0.12 * sd)


def _replicated(predictive: Predictive, posterior: Draws, rng: np.random.Generator) -> np.ndarray:
    """Values for the sampled units, as the model predicts any unit of the population."""
    rows = np.arange(REPLICATES) % len(posterior["beta"])
    parameters = predictive.parameters(posterior).take(rows)
    return next(simulate_units(Block.of(predictive.matrix.sample), parameters, [], rng))


def few_draws(posterior: Draws) -> Draws:
    """Copies, so that a result which needs them later does not hold all the others."""
    step = -(-len(posterior["beta"]) // REPLICATES)
    return {name: draws[::step].copy() for name, draws in posterior.items()}


class Prediction:
    """One request for indicators, to be answered under any scenarios with common random numbers."""

    def __init__(
        self, model: UnitOptions, predictive: Predictive, request: Request, root: int, once: Once
    ) -> None:
        self.model, self.predictive, self.request, self.once = model, predictive, request, once
        self.selection, self.matrix = predictive.selection, predictive.matrix
        self.survey = self.matrix.survey
        self.seed, self.count = root, len(request.posterior["beta"])
        self.warnings = list(request.warnings)
        self._details: Mapping[str, object] = {}
        if self.survey.simulated or self.survey.open_by:
            raise InputError("This model needs earlier responses, so predict from the Joint's fit.")
        if APART in self.matrix.sample_terms:
            raise InputError("A fallback predicts only some units, so predict from the whole fit.")
        self.indicators = model._family.indicators(request.indicators, self.matrix)
        require_unit_rows(self.survey, model.transform, self.indicators)
        check_size(self.count, self.survey.reported, len(self.indicators))
        units = self.matrix.with_lines(line_columns(self.indicators))
        if request.nonrespondents is not None and self.survey.population.means_only:
            raise InputError("nonrespondents= needs a population of unit rows or cells.")
        if request.nonrespondents is not None and self.survey.reweighted is not None:
            units = units.with_nonresponse()
        self.groups = ReportingGroups.of(units, request.by, request.workers.get("client"))
        self.groups.require_rankable(self.indicators)
        self.sizes = self.groups.sizes
        if model._family.size_option != "exposure":
            self.sizes = self.sizes.drop(columns="exposure")

    def run(self, scenarios: list[Scenario]) -> list[Callable[[], Estimates]]:
        """Simulate, and return for each scenario a function that makes its estimates."""
        # A ratio scales a total or a mean as it scales each unit, so it needs no simulation.
        linear = all(indicator.linear for indicator in self.indicators)
        plans: dict[Scenario, dict[Hashable, Draws]] = {}
        makers = []
        for scenario in scenarios:
            parts = self._drawn(scenario.prior, scenario.certain)
            simulated = {name: v for name, v in parts.items() if not (linear and name == "ratio")}
            key = tuple((name, values.tobytes()) for name, values in simulated.items())
            plan = plans.setdefault(included := scenario.of_included, {})
            plan.setdefault(key, simulated)
            ratio = parts.get("ratio") if linear else None
            makers.append((included, (scenario, parts, list(plan).index(key), ratio)))
        check_size(
            self.count, len(self.groups), len(self.indicators) * sum(map(len, plans.values()))
        )
        results = {own: self._simulate(own, plan.values()) for own, plan in plans.items()}
        self._simulated = results.get(AS_FITTED)
        return [partial(self._estimates, results[own], *maker) for own, maker in makers]

    def _drawn(self, prior: ExcludedPrior, certain: bool) -> Draws:
        self.predictive.require_applicable(prior, self.model._family)
        return excluded_prior.draw_parts(prior, self.count, self.seed, self.survey.labels, certain)

    def _nonrespondents(self, scenario: Scenario) -> tuple[Departure | None, Draws]:
        return self.predictive.nonrespondents(scenario, self.model._family, self.count, self.seed)

    def _simulate(self, scenario: Scenario, plan: Iterable[Mapping[str, np.ndarray]]) -> Simulated:
        matrix, predictive, request = self.matrix, self.predictive, self.request
        parameters, tilt = self._parameters, scenario.tilt
        parameters = parameters if tilt is None else predictive.parameters(request.posterior, tilt)
        parameters = predictive.with_complement(parameters, request.workers)
        parameters = replace(parameters, nonrespondents=self._nonrespondents(scenario)[0])
        departures = [
            excluded_prior.departure(p, matrix.terms, self.survey.grid, self.seed) for p in plan
        ]
        units_by_group = self.groups.units_by_group(matrix.y, apart=True)
        simulated = simulate(
            units_by_group,
            len(self.groups),
            parameters,
            self.indicators,
            self.seed,
            departures,
            periods=self.groups.periods,
            progress=request.progress,
            **request.workers,
        )
        if self.model.discrepancy:
            before, simulated = simulated, self._discrepancy.corrected(simulated)
            self._details = self._details or self._discrepancy.details(before, simulated)
        wanted = self.indicators, self._magnitudes
        return with_movers(simulated, self.groups, parameters, *wanted, self.seed)

    @property
    def _magnitudes(self) -> list[Any]:
        return [own for own in self.indicators if own.linear and not self.model._family.is_share]

    @cached_property
    def _fallback_notes(self) -> list[str]:
        return self.predictive.notes(self.request.posterior, self.request.workers)

    @cached_property
    def _parameters(self) -> Parameters:
        return self.predictive.parameters(self.request.posterior)

    @cached_property
    def _discrepancy(self) -> Discrepancy:
        """Of the model as fitted. Measured under a scenario's tilt, it would undo that."""
        threads = self.request.workers.get("threads")
        if (parameters := self._parameters).tilt is not None:
            parameters = self.predictive.untilted(self.request.posterior)
        return Discrepancy(self.groups, parameters, self.indicators, self.seed, threads)

    def _estimates(
        self,
        simulated: Simulated,
        scenario: Scenario,
        drawn: Draws,
        position: int,
        ratio: np.ndarray | None,
    ) -> Estimates:
        model, prior = self.model, scenario.prior
        cut_off = simulated.excluded[position] * (1 if ratio is None else ratio[:, None])
        parts = np.broadcast_arrays(simulated.sampled, simulated.nonsampled, cut_off)
        names = [indicator.name for indicator in self.indicators]
        arrays = dict(zip(names, parts[0] + parts[1] + parts[2], strict=True))
        if "total" in names:
            arrays["total_parts"] = np.stack(
                [part[names.index("total")] for part in parts], axis=-1
            )
        uncertain = prior._uncertain(drawn) | self._nonrespondents(scenario)[1]
        notes = [f"Model: {model!r}.", *self.request.notes, *self._fallback_notes]
        notes += [
            note
            for part in self.selection.response.regressions[0].components
            for note in part.notes
        ]
        if self.survey.N_excluded.any():
            notes.append(excluded_prior.assumption(prior, model.drift))
        notes += scenario.notes
        if model.discrepancy and not self._discrepancy.weights.any():
            notes.append("Every included unit is known, so there is no discrepancy to correct.")
        elif model.discrepancy:
            beyond = " Excluded units are beyond it." if self.survey.N_excluded.any() else ""
            notes.append(f"The sample measures how far the model is off, and corrects it.{beyond}")
            if others := [own.name for own in self.indicators if not can_correct(own)]:
                notes.append(f"Only sums over units can be so corrected, and not {few(others)}.")
        if model.transform.estimated:
            name = model.transform.estimable
            notes.append(
                f"The {name} is estimated as {np.median(self.request.posterior[name]):,.4g}."
            )
        if simulated.medians is not None:
            medians = (f"{value:,.5g}" for value in simulated.medians[position].mean(axis=0))
            notes.append(f"The population's median is estimated as {'; '.join(medians)}.")
        if scenario.tilt is not None:
            rest = (
                " Those of its other regressions stay as fitted."
                if self.selection.response.regressions[1:]
                else ""
            )
            notes.append(f"The tilt is set to {scenario.tilt:g}.{rest}")
        if self.survey.census:
            notes.append("The sample is not linked to the population, so every unit is predicted.")
        shares = dict.fromkeys(("mean", "rate") if model._family.is_share else (), "share")
        by_unit = not (model._family.counts_trials or model._family.has_categories)
        estimates = Estimates(
            method="Bayesian",
            response=self.matrix.formula.response,
            sizes=self.sizes,
            kinds={i.name: shares.get(i.name, i.kind) for i in self.indicators},
            lines=poverty_lines(self.indicators),
            draws=draws_dataset(arrays, self.request.chains, self.groups.labels),
            observed={
                i.name: np.nan_to_num(part[0])
                for i, part in zip(self.indicators, simulated.sampled, strict=True)
                if i.additive
            },
            assumed=draws_dataset(uncertain, self.request.chains, None) if uncertain else None,
            notes=tuple(notes),
            warnings=tuple(
                dict.fromkeys([*self.matrix.warnings, *self.groups.warnings, *self.warnings])
            ),
            details={**self.request.details, **self._details},
            requested=(self.indicators, self.request.by) if by_unit else None,
            contributions=self._contributions(),
            diagnosis=self.request.diagnosis,
            seed=self.request.seed,
        )
        return estimates.finished(self.survey, self.groups.by, all(map(can_move, self.indicators)))

    def _contributions(self) -> Any:
        parameters = partial(self.predictive.parameters, few_draws(self.request.posterior))
        return partial(contributions, self.groups, parameters, self._magnitudes)

    def _excluded_warnings(self, estimates: Estimates, priors: list[ExcludedPrior]) -> list[str]:
        if not self.survey.N_excluded.any():
            if not any(prior._summary() for prior in priors):
                return []
            return [excluded_prior.NONE_EXCLUDED]
        warnings, measured = [], any(prior.domains is not None for prior in priors)
        others = [indicator.name for indicator in self.indicators if not indicator.linear]
        if others and measured:
            warnings.append(
                "A prior from a census or a pilot is measured on totals. It may leave the shape of "
                f"the excluded units' distribution wrong, and so {few(others)} overconfident."
            )
        if any(prior._from_pilot for prior in priors):
            warnings.append(
                "A pilot measures the fit's error too, which the prediction then counts again, so "
                "the intervals are on the wide side."
            )
        drifting = estimates.indicators if self.model.drift else ()
        if skewed := [name for name in drifting if _skewed(estimates.flat_draws(name))]:
            warnings.append(
                f"Drift leaves the {few(skewed)} with a long upper tail, which raises the "
                f"posterior mean and sd. {_USE_MEDIAN}"
            )
        bends = [
            name
            for regression in self.selection.response.regressions
            for effect in regression.effects
            for name in effect.bends(self.request.posterior[regression.named(effect.name)])
        ]
        if bends and not (measured or self.model.drift):
            warnings.append(
                f"The regression bends in {few(list(dict.fromkeys(bends)))}, but is continued "
                "straight beyond the sample's range. If excluded units lie there, the intervals "
                "are too narrow. Use drift=."
            )
        return warnings

    def warn_of_draws(self, estimates: Estimates, priors: list[ExcludedPrior]) -> list[str]:
        """Warn of what the draws themselves show."""
        warnings, domains = self._excluded_warnings(estimates, priors), estimates.sizes["domain"]
        draws = {name: estimates.flat_draws(name) for name in estimates.indicators}
        indicators = [indicator for indicator in self.indicators if indicator.name in draws]
        warnings += self.groups.overflow_warnings(indicators, draws)
        for indicator in indicators:
            values = draws[indicator.name]
            broken = ~np.isfinite(values).all(axis=0)
            if (
                indicator.linear
                and self.count >= 100
                and not self.model._is_linear(self.survey)
                and not self.model._family.is_share
            ):
                with np.errstate(over="ignore", invalid="ignore"):
                    squares = (values - np.median(values, axis=0)) ** 2
                    wild = squares.max(axis=0) > 0.5 * squares.sum(axis=0)
                if (wild := wild & ~broken).any() and _USE_MEDIAN not in map(remedy_of, warnings):
                    warnings.append(
                        "A few draws dominate the posterior mean and sd in "
                        f"{counted(int(wild.sum()), 'domain')} "
                        f"({few(domains[wild])}). {_USE_MEDIAN}"
                    )
        return [*map(self.once.warn, warnings), *self.groups.unlinked_warnings()]

    def predict(self, prior: ExcludedPrior | None) -> Estimates:
        prior = ExcludedPrior() if prior is None else prior
        scenario = Scenario(prior, nonrespondents=self.request.nonrespondents)
        estimates = self.run([scenario])[0]()
        warnings = (*estimates.warnings, *self.warn_of_draws(estimates, [prior]))
        diagnosis = self.request.diagnosis
        if diagnosis is not None:
            diagnosis = ResultDiagnosis(diagnosis, self.against_direct(self._simulated))
        return replace(estimates, warnings=warnings, diagnosis=diagnosis)

    def against_direct(self, simulated: Simulated | None = None) -> Callable[[], Check]:
        """The check of the indicators asked for, to be run when it is first shown."""
        simulated, groups = simulated or self._simulate(AS_FITTED, [{}]), self.groups
        # A thousand draws give the means closely enough, and the rest need not be kept.
        some = slice(None, None, -(-self.count // 1000))
        included = simulated.sampled[:, some] + simulated.nonsampled[:, some]
        if not self.survey.N_excluded.any():
            included += simulated.excluded[0][:, some]  # where indicators of ranks lie whole
        model = groups.over_included(self.indicators, included)
        sample = GroupedSample(groups.matrix, groups.sizes, groups.codes, groups.by is None)
        evidence = (
            self.warnings,
            self.request.remedy,
            partial(_replicated, self.predictive, few_draws(self.request.posterior)),
        )
        return partial(against_direct, sample, self.indicators, model, *evidence)

    def sensitivity(self, priors: object, grids: Mapping[str, object]) -> Sensitivity:
        if set(grids) - {"tilt"}:
            self.model._family.require_departure()
        refusals = {**self.model._family.refusals, **self.model._error_law.refusals}
        if "tilt" in grids and "informative" in refusals:
            raise InputError(f"This model takes no tilt: {refusals['informative']}.")
        scenarios, settings = scenarios_of(priors, grids, self.request.nonrespondents)
        check_size(self.count, len(self.groups), len(self.indicators) * len(scenarios))
        makers = dict(zip(scenarios, self.run(list(scenarios.values())), strict=True))
        warnings = self.warn_of_draws(
            next(iter(makers.values()))(), [s.prior for s in scenarios.values()]
        )
        self.warnings += warnings
        vague = {k: replace(own, certain=True) for k, own in scenarios.items() if own.is_vague}
        return Sensitivity.of(makers, settings, vague, self.run)
