"""From the posteriors of several responses to estimates of them all, from one population."""

import itertools
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import divide
from bayes_sae.bayes.algebra import Draws
from bayes_sae.bayes.cutoff import excluded_prior
from bayes_sae.bayes.cutoff.scenarios import AS_FITTED, Scenario, scenarios_of
from bayes_sae.bayes.models.unit_level import UnitLevel
from bayes_sae.bayes.models.unit_prediction import few_draws
from bayes_sae.bayes.posterior.analysis import Request
from bayes_sae.data.formula.parse import Arithmetic
from bayes_sae.data.matrix.joint_matrix import JointMatrix
from bayes_sae.data.matrix.reporting_groups import ReportingGroups, labels_by
from bayes_sae.data.sample.survey import Survey
from bayes_sae.errors import InputError, counted, few, nearest, warn
from bayes_sae.indicators.base import (
    line_columns,
    poverty_lines,
    ratios_apart,
    resolve_indicators,
)
from bayes_sae.indicators.variables import OfVariable, named_for
from bayes_sae.predict.chain import Chain
from bayes_sae.predict.contributions import contributions
from bayes_sae.predict.engine import simulate
from bayes_sae.predict.movers import can_move, with_movers
from bayes_sae.predict.parameters import Departure, Parameters
from bayes_sae.predict.simulated import Simulated
from bayes_sae.results.base import draws_dataset, parts_name
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.from_arrays import Observed
from bayes_sae.results.sensitivity import Sensitivity

Scenarios = Mapping[str, Scenario]  # by response


def _chain(matrix: JointMatrix, parts: Sequence[UnitLevel], draws: Sequence[Draws]) -> Chain:
    pairs = ((part.predictive, own) for part, own in zip(parts, draws, strict=True))
    drawn = tuple(one.with_complement(one.parameters(own), {}) for one, own in pairs)
    return Chain(matrix.without_rows(), drawn, (Departure(),) * len(parts))


def _is_corrected(part: UnitLevel) -> bool:
    return part.model.discrepancy and not (part.family.is_share or part.family.has_categories)


def _parameters(*arguments: Any) -> Parameters:
    return _chain(*arguments).parameters()


class JointPrediction:
    """``requests`` are those of the parts, which differ only in their draws and their notes."""

    def __init__(
        self,
        model: Any,
        parts: Sequence[UnitLevel],
        survey: Survey,
        derived: Mapping[str, Arithmetic],
        requests: Sequence[Request],
    ) -> None:
        survey.require_population("Prediction")
        self.model, self.requests, self.request = model, requests, requests[0]
        self.parts = {part.response_name: part for part in parts}
        self._shares = [name for name, part in self.parts.items() if part.family.is_share]
        plain, self.ratios = ratios_apart(self.request.indicators or ("total", "mean"))
        users: list[Any] = [*derived.values(), *self.ratios]
        used = [name for own in users for name in own.variables]
        carried = [name for name in dict.fromkeys(used) if name not in (*self.parts, *derived)]
        for name in used:
            if name in carried and name not in survey.population.columns:
                known = [*self.parts, *derived, *survey.population.columns]
                raise InputError(f"There is no variable {name!r}. {nearest(name, known)}")
            if name in self.parts and self.parts[name].family.has_categories:
                raise InputError(f"{name!r} holds categories, which cannot be computed with.")
        self.shown = [
            OfVariable(indicator, name)
            for name in ((*self.parts, *derived) if plain else ())
            for indicator in self._indicators(name, plain)
        ]
        if any(own.indicator.relative or own.kind == "rate" for own in self.shown):
            raise InputError(
                "A Joint takes no line relative to the median, and no 'rate'. Give the line as a "
                "number, and for a rate use ratio(count, exposure)."
            )
        total = resolve_indicators("total")[0]
        behind = [OfVariable(total, name) for own in self.ratios for name in own.variables]
        self.indicators = [*{own.name: own for own in (*behind, *self.shown)}.values()]
        self.survey = survey = survey.with_columns(carried)
        given = self.request.nonrespondents
        self.nonrespondents = self._by_response({} if given is None else given, "nonrespondents")
        matrices = [
            own.with_nonresponse() if name in self.nonrespondents and own.survey.reweighted else own
            for name, own in ((name, part.predictive.matrix) for name, part in self.parts.items())
        ]
        matrix = JointMatrix(matrices, survey, derived, carried)
        self.matrix = cast(JointMatrix, matrix.with_lines(line_columns(self.indicators)))
        client = self.request.workers.get("client")
        self.groups = ReportingGroups.of(self.matrix, self.request.by, client)
        self.groups.require_rankable(self.indicators)
        chain = _chain(self.matrix, parts, [request.posterior for request in requests])
        self.chain = replace(chain, corrections=tuple(map(self._correction, parts, requests)))

    def _indicators(self, name: str, wanted: Sequence[Any]) -> list[Any]:
        if (part := self.parts.get(name)) is None:
            return resolve_indicators(wanted)
        return part.family.indicators(wanted, part.matrix)

    def _correction(self, part: UnitLevel, request: Request) -> Departure:
        """Of the total alone, and unit by unit, so that identities and later parts agree."""
        if not _is_corrected(part):
            return Departure()
        return part.predictive.correction(
            request.posterior, part.root(request.seed), request.workers
        )

    def _by_response(self, given: Any, what: str) -> Mapping[str, Any]:
        if not isinstance(given, Mapping):
            raise InputError(
                f"In a Joint, {what} is a dict by response, as in {{{[*self.parts][-1]!r}: ...}}."
            )
        for name in given:
            if name not in self.parts:
                raise InputError(f"{what} names {name!r}, no response. {nearest(name, self.parts)}")
        return given

    def _scenario(self, priors: Any) -> Scenarios:
        given = self._by_response({} if priors is None else priors, "a prior for excluded units")
        return {
            k: Scenario(given.get(k, AS_FITTED.prior), nonrespondents=self.nonrespondents.get(k))
            for k in self.parts
        }

    def _drawn(self, name: str, scenario: Scenario) -> Draws:
        part, count = self.parts[name], len(self.request.posterior["beta"])
        part.predictive.require_applicable(scenario.prior, part.family)
        seed = part.root(self.request.seed)
        return excluded_prior.draw_parts(scenario.prior, count, seed, part.labels, scenario.certain)

    def _departure(self, scenario: Scenarios) -> Departure:
        departures = []
        for name, part in self.parts.items():
            seed, drawn = part.root(self.request.seed), self._drawn(name, scenario[name])
            departures.append(excluded_prior.departure(drawn, part.matrix.terms, part.grid, seed))
        return Departure(parts=tuple(departures))

    def _nonrespondents(self, name: str, scenario: Scenario) -> tuple[Departure | None, Draws]:
        part, count = self.parts[name], len(self.request.posterior["beta"])
        seed = part.root(self.request.seed)
        return part.predictive.nonrespondents(scenario, part.family, count, seed)

    def _run(self, scenarios: Sequence[Scenarios]) -> list[Callable[[], Estimates]]:
        """Included units are simulated once for each assumption about non-respondents."""
        alike: dict[tuple[Scenario, ...], list[int]] = {}
        for at, scenario in enumerate(scenarios):
            alike.setdefault(tuple(own.of_included for own in scenario.values()), []).append(at)
        makers = {}
        for places in alike.values():
            simulated = self._simulate([scenarios[at] for at in places])
            for position, at in enumerate(places):
                makers[at] = partial(self._estimates, simulated, position, scenarios[at])
        return [makers[at] for at in range(len(scenarios))]

    def _simulate(self, scenarios: Sequence[Scenarios]) -> Simulated:
        parts = (
            replace(part, nonrespondents=self._nonrespondents(*own)[0])
            for part, own in zip(self.chain.parts, scenarios[0].items(), strict=True)
        )
        parameters = replace(self.chain, parts=tuple(parts)).parameters()
        seed = next(iter(self.parts.values())).root(self.request.seed)
        simulated = simulate(
            self.groups.units_by_group(self.matrix.y, apart=True),
            len(self.groups),
            parameters,
            self.indicators,
            seed,
            [*map(self._departure, scenarios)],
            progress=self.request.progress,
            **self.request.workers,
        )
        wanted = self.indicators, self._magnitudes(self.indicators)
        return with_movers(simulated, self.groups, parameters, *wanted, seed)

    def _magnitudes(self, indicators: Sequence[Any]) -> list[Any]:
        return [own for own in indicators if own.linear and own.variable not in self._shares]

    @cached_property
    def _partly_observed(self) -> dict[str, np.ndarray]:
        """What its own sample adds to each total or mean, where that is larger than the common."""
        found: dict[str, np.ndarray] = {}
        for own in self._magnitudes(self.indicators):
            if (part := self.parts.get(own.variable)) is None or self.survey.census:
                continue
            survey, y = part.predictive.matrix.survey, part.predictive.matrix.y
            if not survey.sample.index.isin(self.survey.sample.index).all():
                by, outside = self.groups.by, survey.codes >= survey.reported
                codes = survey.codes if by is None else labels_by(survey, by)[1]
                codes = np.where(outside | (codes < 0), len(self.groups), codes)
                sampled = Observed([own.indicator], y, codes, survey.members)
                found[own.name] = sampled.parts(self.groups.sizes)[0][own.indicator.name]
        return found

    def _estimates(self, simulated: Simulated, position: int, scenario: Scenarios) -> Estimates:
        request, names = self.request, [own.name for own in self.indicators]
        arrays = dict(zip(names, simulated.values(position), strict=True))
        ratios = {own.name: [named_for("total", k) for k in own.variables] for own in self.ratios}
        for name, (top, bottom) in ratios.items():
            arrays[name] = divide(arrays[top], arrays[bottom])
        kinds = {
            own.name: "share"
            if own.variable in self._shares and own.kind == "average"
            else own.kind
            for own in self.shown
        }
        magnitudes = self._magnitudes(self.indicators)
        observed = {
            own.name: np.nan_to_num(part[0])
            for own, part in zip(self.indicators, simulated.sampled, strict=True)
            if own.additive
        } | self._partly_observed
        for name in (own.name for own in magnitudes if own.kind == "total"):
            excluded = simulated.excluded[position, names.index(name)]
            parts = observed[name], arrays[name] - observed[name] - excluded, excluded
            arrays[parts_name(name)] = np.stack(np.broadcast_arrays(*parts), axis=-1)
        draws = [few_draws(own.posterior) for own in self.requests]
        parameters = partial(_parameters, self.matrix, [*self.parts.values()], draws)
        uncertain = {
            f"{name}_{key}": values
            for name, own in scenario.items()
            for key, values in (
                own.prior._uncertain(self._drawn(name, own)) | self._nonrespondents(name, own)[1]
            ).items()
        }
        warnings = [*self.matrix.warnings, *self.groups.warnings]
        warnings += [text for own in self.requests for text in own.warnings]
        estimates = Estimates(
            method="Bayesian",
            response=", ".join(self.parts),
            sizes=self.groups.sizes.drop(columns="exposure"),
            kinds=kinds | dict.fromkeys(ratios, "ratio"),
            lines={
                own.name: line
                for own in self.shown
                for line in poverty_lines([own.indicator]).values()
            },
            variables={own.name: own.variable for own in self.shown} | {k: k for k in ratios},
            ratios=ratios,
            draws=draws_dataset(arrays, request.chains, self.groups.labels),
            observed={name: part for name, part in observed.items() if name in kinds},
            assumed=draws_dataset(uncertain, request.chains, None) if uncertain else None,
            notes=tuple(dict.fromkeys(self._notes(scenario))),
            warnings=tuple(dict.fromkeys(warnings)),
            details=dict(ChainMap(*(dict(own.details) for own in self.requests))),
            contributions=partial(contributions, self.groups, parameters, magnitudes),
            diagnosis=request.diagnosis,
            seed=request.seed,
        )
        return estimates.finished(self.survey, self.groups.by, all(map(can_move, self.indicators)))

    def _notes(self, scenario: Scenarios) -> list[str]:
        notes, complete = [f"Model: {self.model!r}."], len(self.survey.sample)
        for (name, part), request in zip(self.parts.items(), self.requests, strict=True):
            own = [*part.notes, *part.predictive.notes(request.posterior, request.workers)]
            if self.survey.N_excluded.any():
                own.append(excluded_prior.assumption(scenario[name].prior, part.model.drift))
            own += scenario[name].notes
            if _is_corrected(part):
                own.append("The sample measures how far the model is off, and corrects its total.")
            if part.survey.open_by:
                own.append(f"It is zero wherever {part.survey.open_by} is.")
            if (count := len(part.predictive.matrix.y)) > complete:
                own.append(f"It has {count:,} sampled units; n counts those with all responses.")
            notes += [f"{name}: {text}" for text in own]
        return notes

    def _warned(self, estimates: Estimates, scenarios: Sequence[Scenarios]) -> tuple[str, ...]:
        warnings = []
        stated = any(own.prior._summary() for some in scenarios for own in some.values())
        if stated and not self.survey.N_excluded.any():
            warnings.append(excluded_prior.NONE_EXCLUDED)
        for name in estimates.indicators:
            broken = ~np.isfinite(estimates.flat_draws(name)).all(axis=0) & (
                estimates.sizes["N"] != 0
            )
            if broken.any():
                warnings.append(
                    f"The {name} is undefined or overflows in some draws of "
                    f"{counted(int(broken.sum()), 'domain')} "
                    f"({few(estimates.sizes['domain'][broken])}), so it is missing there."
                )
        return (*map(warn, warnings), *self.groups.unlinked_warnings())

    def predict(self, excluded: Any) -> Estimates:
        scenarios = [self._scenario(excluded)]
        estimates = self._run(scenarios)[0]()
        return replace(
            estimates, warnings=(*estimates.warnings, *self._warned(estimates, scenarios))
        )

    def sensitivity(self, priors: Any, grids: Mapping[str, Any]) -> Sensitivity:
        varies = grids or self.nonrespondents
        if not (isinstance(priors, Mapping) or (priors is None and varies)) or "tilt" in grids:
            raise InputError(
                "Give grids by response, such as ratio={'y': [0.8, 1]}, or priors={'name': {'y': "
                "ExcludedPrior(...)}}. A Joint takes no grid of tilts."
            )
        for key, grid in grids.items():
            self._by_response(grid, key)
        scenarios, rows = {}, []
        for label, own in (priors or {"": None}).items():
            base, axes = self._scenario(own), []
            for name in self.parts:
                varied = {key: grid[name] for key, grid in grids.items() if name in grid}
                if varied or base[name].nonrespondents is not None:
                    prior = base[name].prior
                    given = {"": prior} if varied or prior._summary() else None
                    found, table = scenarios_of(given, varied, base[name].nonrespondents)
                    table = table.add_prefix(f"{name}_")
                    axes.append([(name, k, one, table.loc[k]) for k, one in found.items()])
            for point in itertools.product(*axes):
                words = "; ".join(filter(None, [str(label), *(f"{p[0]}: {p[1]}" for p in point)]))
                scenarios[words] = {**base, **{p[0]: p[2] for p in point}}
                rows.append({key: value for p in point for key, value in p[3].items()})
        makers = dict(zip(scenarios, self._run([*scenarios.values()]), strict=True))
        self._warned(next(iter(makers.values()))(), [*scenarios.values()])
        vague = {
            label: {name: replace(one, certain=True) for name, one in own.items()}
            for label, own in scenarios.items()
            if any(one.is_vague for one in own.values())
        }
        settings = pd.DataFrame(rows, pd.Index([*scenarios], name="scenario"))
        return Sensitivity.of(makers, settings, vague, self._run)
