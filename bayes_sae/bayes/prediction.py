"""From a unit-level posterior to estimates, under one assumption or several."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.baselines.ebp import require_unit_rows
from bayes_sae.bayes import excluded
from bayes_sae.bayes.distributions import describe, is_distribution
from bayes_sae.bayes.excluded import ExcludedPrior
from bayes_sae.bayes.graph import Draws
from bayes_sae.bayes.problem import Problem
from bayes_sae.data.groups import Groups
from bayes_sae.errors import InputError, counted, few, finite_number, nearest, warn
from bayes_sae.indicators import Indicators, poverty_lines, resolve_indicators
from bayes_sae.predict.engine import Simulated, check_size, simulate
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.figures import draws_dataset
from bayes_sae.results.sensitivity import Sensitivity

GRIDS = ("ratio", "shift", "slope_shift", "domain_sd", "scale", "tilt")


@dataclass(frozen=True)
class Scenario:
    prior: ExcludedPrior
    tilt: float | None = None
    certain: bool = False  # every distribution at its mean, and no effects of its own


@dataclass
class Prediction:
    """One request for indicators, to be answered under any scenarios with common random numbers."""

    problem: Problem
    posterior: Draws
    chains: int
    wanted: Indicators
    by: str | None
    seed: int
    execution: dict[str, Any]
    progress: bool
    fields: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        model, survey = self.problem.model, self.problem.survey
        self.indicators = resolve_indicators(self.wanted, exposure=model.family == "poisson")
        require_unit_rows(survey, model.transform, self.indicators)
        self.count = len(self.posterior["beta"])
        check_size(self.count, survey.reported, len(self.indicators))
        self.groups = Groups.of(self.problem.design, self.by)
        self.sizes = self.groups.sizes.drop(columns=[] if model.family == "poisson" else "exposure")

    def run(self, scenarios: list[Scenario]) -> list[Callable[[], Estimates]]:
        """Simulate, and return for each scenario a function that makes its estimates."""
        problem, terms = self.problem, self.problem.design.terms
        # A ratio scales a total or a mean as it scales each unit, so it needs no simulation.
        linear = all(indicator.linear for indicator in self.indicators)
        plans: dict[float | None, dict[Any, Any]] = {}
        makers = []
        for scenario in scenarios:
            excluded.require_applicable(scenario.prior, problem.model.family, terms)
            parts = excluded.draw_parts(scenario.prior, self.count, self.seed)
            if scenario.certain:
                parts = {
                    n: np.full(self.count, v.mean()) for n, v in parts.items() if n != "domain_sd"
                }
            simulated = {name: v for name, v in parts.items() if not (linear and name == "ratio")}
            key = tuple((name, values.tobytes()) for name, values in simulated.items())
            plan = plans.setdefault(scenario.tilt, {})
            plan.setdefault(key, simulated)
            makers.append(
                (scenario, parts, list(plan).index(key), parts.get("ratio") if linear else None)
            )
        check_size(
            self.count, len(self.groups), len(self.indicators) * sum(map(len, plans.values()))
        )
        results = {tilt: self._simulate(tilt, plan.values()) for tilt, plan in plans.items()}
        return [partial(self._estimates, results[maker[0].tilt], *maker) for maker in makers]

    def _simulate(self, tilt: float | None, plan: Iterable[Mapping[str, np.ndarray]]) -> Simulated:
        problem, design = self.problem, self.problem.design
        posterior = self.posterior | ({} if tilt is None else {"tilt": np.full(self.count, tilt)})
        parameters = problem.with_complement(problem.parameters(posterior), **self.execution)
        departures = [
            excluded.departure(p, design.terms, len(problem.survey.labels), self.seed) for p in plan
        ]
        targets = self.groups.targets(design.y)
        return simulate(
            targets,
            len(self.groups),
            parameters,
            self.indicators,
            self.seed,
            departures,
            progress=self.progress,
            **self.execution,
        )

    def _estimates(
        self,
        simulated: Simulated,
        scenario: Scenario,
        drawn: Draws,
        position: int,
        ratio: np.ndarray | None,
    ) -> Estimates:
        model, prior = self.problem.model, scenario.prior
        cut_off = simulated.excluded[position] * (1 if ratio is None else ratio[:, None])
        parts = np.broadcast_arrays(simulated.sampled, simulated.nonsampled, cut_off)
        names = [indicator.name for indicator in self.indicators]
        arrays = dict(zip(names, parts[0] + parts[1] + parts[2], strict=True))
        if "total" in names:
            arrays["total_parts"] = np.stack(
                [part[names.index("total")] for part in parts], axis=-1
            )
        uncertain = {
            name: drawn[name]
            for name, value in prior._parts().items()
            if is_distribution(value) and name in drawn
        }
        notes = [f"Model: {model!r}."]
        if self.problem.survey.N_excluded.any():
            notes.append(excluded.assumption(prior, model.drift))
        if scenario.tilt is not None:
            notes.append(f"The tilt is set to {scenario.tilt:g}.")
        if self.problem.survey.census:
            notes.append("The sample is not linked to the population, so every unit is predicted.")
        shares = {"mean": "share"} if model.family == "bernoulli" else {}
        return Estimates(
            method="Bayesian",
            response=self.problem.design.formula.response,
            sizes=self.sizes,
            kinds={i.name: shares.get(i.name, i.kind) for i in self.indicators},
            lines=poverty_lines(self.indicators),
            draws=draws_dataset(arrays, self.chains, self.groups.labels),
            observed={
                i.name: np.nan_to_num(part[0])
                for i, part in zip(self.indicators, simulated.sampled, strict=True)
                if i.additive
            },
            assumed=draws_dataset(uncertain, self.chains, None) if uncertain else None,
            notes=tuple(notes),
            warnings=tuple(
                dict.fromkeys(
                    [*self.problem.design.warnings, *self.groups.warnings, *self.fields["warnings"]]
                )
            ),
            details=self.fields["details"],
            seed=self.seed,
        )

    def with_doubts(self, estimates: Estimates, priors: Iterable[ExcludedPrior]) -> list[str]:
        """Warn of what the draws themselves show."""
        doubts, domains = [], estimates.sizes["domain"]
        if any(prior._parts() for prior in priors) and not self.problem.survey.N_excluded.any():
            doubts.append(
                "No unit is excluded, so the ExcludedPrior changes nothing. "
                "See Population(included=)."
            )
        for indicator in self.indicators:
            values = estimates.flat_draws(indicator.name)
            broken = ~np.isfinite(values).all(axis=0) & (estimates.sizes["N"] > 0).to_numpy()
            if broken.any():
                doubts.append(
                    f"The {indicator.name} is undefined or overflows in some draws of "
                    f"{counted(int(broken.sum()), 'domain')} "
                    f"({few(domains[broken])}), so it is missing there."
                )
            if (
                indicator.linear
                and self.count >= 100
                and not self.problem.model.is_linear
                and self.problem.model.family == "normal"
            ):
                with np.errstate(over="ignore", invalid="ignore"):
                    squares = (values - np.median(values, axis=0)) ** 2
                    wild = squares.max(axis=0) > 0.5 * squares.sum(axis=0)
                if (wild := wild & ~broken).any() and not any(
                    "dominate" in doubt for doubt in doubts
                ):
                    doubts.append(
                        "A few draws dominate the posterior mean and sd in "
                        f"{counted(int(wild.sum()), 'domain')} "
                        f"({few(domains[wild])}). Use the intervals, with table(point='median')."
                    )
        return [*map(warn, doubts), *self.groups.unlinked_doubts()]

    def predict(self, prior: ExcludedPrior | None) -> Estimates:
        prior = ExcludedPrior() if prior is None else prior
        estimates = self.run([Scenario(prior)])[0]()
        return replace(
            estimates, warnings=(*estimates.warnings, *self.with_doubts(estimates, [prior]))
        )

    def included_totals(self) -> np.ndarray:
        """The posterior mean of each total over the units that could have been sampled."""
        parts = self.run([Scenario(ExcludedPrior())])[0]().flat_draws("total_parts")
        return parts[..., :2].sum(axis=2).mean(axis=0)

    def sensitivity(self, priors: Any, grids: Mapping[str, Any]) -> Sensitivity:
        model = self.problem.model
        if "tilt" in grids and (model.zeros or model.family != "normal"):
            raise InputError("A tilt needs a normal model without zeros=True.")
        scenarios, settings = _scenarios(priors, grids)
        check_size(self.count, len(self.groups), len(self.indicators) * len(scenarios))
        makers = dict(zip(scenarios, self.run(list(scenarios.values())), strict=True))
        doubts = self.with_doubts(
            next(iter(makers.values()))(), [s.prior for s in scenarios.values()]
        )
        self.fields = self.fields | {"warnings": [*self.fields["warnings"], *doubts]}
        vague = {
            name: replace(scenario, certain=True)
            for name, scenario in scenarios.items()
            if any(
                key == "domain_sd" or is_distribution(v)
                for key, v in scenario.prior._parts().items()
            )
        }
        certain = cache(lambda: dict(zip(vague, self.run(list(vague.values())), strict=True)))
        return Sensitivity(
            makers, settings, {name: partial(lambda n: certain()[n](), name) for name in vague}
        )


def _values(name: str, given: Any) -> list[Any]:
    several = (
        isinstance(given, Iterable)
        and not hasattr(given, "owner")
        and not isinstance(given, str | Mapping)
    )
    values = list(given) if several else [given]
    if not values:
        raise InputError(f"The grid of {name} is empty.")
    return values


def _scenarios(priors: Any, grids: Mapping[str, Any]) -> tuple[dict[str, Scenario], pd.DataFrame]:
    """Every named prior at every point of the grid, and the numbers that each one sets."""
    if priors is None and not grids:
        raise InputError(
            "Give a grid, such as ratio=[0.8, 1.0, 1.2], or priors={'name': ExcludedPrior(...)}."
        )
    if not isinstance(priors, Mapping):
        listed = [] if priors is None else _values("priors", priors)
        priors = {
            "" if len(listed) == 1 and grids else getattr(p, "_summary", str)() or "same model": p
            for p in listed
        }
    axes: list[list[dict[Any, Any]]] = []
    for name, given in grids.items():
        if name not in GRIDS:
            raise InputError(f"There is no assumption {name!r}. {nearest(name, GRIDS)}")
        if name != "slope_shift":
            axes.append([{(name,): value} for value in _values(name, given)])
        elif isinstance(given, Mapping):
            axes += [
                [{(name, term): v} for v in _values(name, values)] for term, values in given.items()
            ]
        else:
            shifts = [
                ExcludedPrior(slope_shift=entry).slope_shift or {} for entry in _values(name, given)
            ]
            axes.append([{(name, term): v for term, v in shift.items()} for shift in shifts])
    scenarios, rows = {}, []
    for (label, base), *point in itertools.product(
        (priors or {"": ExcludedPrior()}).items(), *axes
    ):
        if not isinstance(base, ExcludedPrior):
            raise InputError(f"priors maps names to ExcludedPrior objects; got {base!r}.")
        setting = {key: value for part in point for key, value in part.items()}
        changes = {key[0]: value for key, value in setting.items() if len(key) == 1}
        tilt = finite_number("tilt", changes.pop("tilt")) if "tilt" in changes else None
        slopes = (base.slope_shift or {}) | {
            key[1]: value for key, value in setting.items() if len(key) == 2
        }
        prior = replace(base, **changes, slope_shift=slopes)
        named = {
            key[0] + "".join(f"[{term}]" for term in key[1:]): v if is_distribution(v) else float(v)
            for key, v in setting.items()
        }
        name = (
            ", ".join(filter(None, [str(label), *(f"{k}={describe(v)}" for k, v in named.items())]))
            or "same model"
        )
        if name in scenarios:
            raise InputError(f"The scenario {name!r} is asked for twice.")
        scenarios[name] = Scenario(prior, tilt)
        rows.append({key: np.nan if is_distribution(v) else v for key, v in named.items()})
    return scenarios, pd.DataFrame(rows, pd.Index(list(scenarios), name="scenario"))
