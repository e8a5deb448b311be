"""A nested-error model applied to a survey."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from bayes_sae.bayes.adaptive.learning import Learnt
from bayes_sae.bayes.algebra import Draws, mean_draw
from bayes_sae.bayes.cutoff.excluded_prior import ExcludedPrior
from bayes_sae.bayes.cutoff.measured_departure import MeasuredDeparture, measure
from bayes_sae.bayes.effects import registry
from bayes_sae.bayes.inference import textbook
from bayes_sae.bayes.inference.collapsed import Collapsed
from bayes_sae.bayes.inference.whitened import Whitened
from bayes_sae.bayes.informative import weights
from bayes_sae.bayes.informative.ignorable import SelectionModel
from bayes_sae.bayes.informative.take_all import TakeAll
from bayes_sae.bayes.informative.tilted import Tilted
from bayes_sae.bayes.models import unit_misfit
from bayes_sae.bayes.models.fingerprint import fingerprint
from bayes_sae.bayes.models.predictive import Predictive
from bayes_sae.bayes.models.unit_options import UnitOptions
from bayes_sae.bayes.models.unit_prediction import Prediction
from bayes_sae.bayes.models.whole_population import WholePopulation
from bayes_sae.bayes.posterior.analysis import Analysis, Request
from bayes_sae.bayes.priors.scalars import require_known
from bayes_sae.bayes.responses.base import Response
from bayes_sae.bayes.responses.categorical import CategoricalResponse
from bayes_sae.bayes.responses.continuous import FLAT, ContinuousResponse
from bayes_sae.bayes.responses.discrete import DiscreteResponse
from bayes_sae.bayes.responses.non_normal import NonNormalResponse
from bayes_sae.bayes.responses.own_errors import LearnedResponse
from bayes_sae.bayes.responses.regression import GaussianRegression, Regression, Specification
from bayes_sae.bayes.responses.zeros import TwoPartResponse
from bayes_sae.checks.agreement import not_run
from bayes_sae.checks.residuals import Residuals, unit_names
from bayes_sae.checks.result import Check
from bayes_sae.data.formula.parse import parse_formula
from bayes_sae.data.matrix.fallback import APART, complete_part, incomplete, with_unique_index
from bayes_sae.data.matrix.model_matrix import ModelMatrix, require_survey
from bayes_sae.data.sample.domain_periods import with_key_columns
from bayes_sae.data.sample.office_weights import FEW_TAKE_ALL
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import columns, labels
from bayes_sae.data.tables.crossed_domains import with_crossed
from bayes_sae.design.members import ignored_members
from bayes_sae.design.weight_model import WeightModel, domain_weight_column, too_many_dead
from bayes_sae.errors import InputError, few, warn
from bayes_sae.families.base import Family
from bayes_sae.families.categorical import Categorical
from bayes_sae.families.discrete import Discrete
from bayes_sae.families.normal import Normal
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.sensitivity import Sensitivity
from bayes_sae.results.storage import Header
from bayes_sae.runtime.execution import serial_blas
from bayes_sae.runtime.streams import Stream, signature, stream
from bayes_sae.transforms.base import Transform
from bayes_sae.transforms.identity import Identity

_DRAWS_AT_MODE = 100
_FEWEST_APART = 10  # sampled units, for a fallback to learn how those that it serves differ


def _first_guess(regression: Regression) -> Draws:
    if isinstance(regression, GaussianRegression):
        return Collapsed(regression, None).first_guess()
    assert isinstance(regression, DiscreteResponse)
    return Whitened(regression, regression).first_guess()


class UnitLevel(Analysis):
    """A response, its effects and a selection, assembled from a model's options."""

    model: UnitOptions
    family: Family
    survey: Survey
    selection: SelectionModel
    notes: list[str]
    fallback: "UnitLevel | None" = None

    def __init__(
        self,
        model: UnitOptions,
        survey: Survey,
        saved: Header | None = None,
        apart: Sequence[str] = (),
    ) -> None:
        """A fallback's regression sets ``apart`` the units that lack any of those columns."""
        require_survey(survey)
        self.model = model = model._suited_to(survey)
        self._is_fallback = bool(apart)
        survey = survey if model.fallback is None else self._with_fallback(survey, saved or {})
        self.components = model._components(survey)
        inputs = registry.inputs_of(self.components)
        roles = {name: getattr(model, name) for name in ("variance", "exposure", "trials")}
        self.family = family = model._family
        with survey.once.applied():
            self.matrix = matrix = ModelMatrix.of(
                survey, model.formula, inputs, family.has_categories, **roles
            )
        self.survey, self.y, self.response_name = matrix.survey, matrix.y, matrix.formula.response
        self.codes, self.labels = self.survey.codes, self.survey.labels
        self.grid, self.domain = self.survey.grid, survey.domain
        self._require_suitable_data()
        names = [scalar.name for scalar in model._scalars(survey)]
        given = require_known(model.priors, names, matrix.terms)
        given = FLAT if model.priors == "flat" else given
        if apart and (gaps := incomplete(self.survey, apart)).sum() >= _FEWEST_APART:
            self.matrix = matrix = self._with_term(APART, ~gaps)
        # A Joint's population is not known before it is drawn, which the normal route would need.
        self._tilted = not model._is_normal or survey.in_joint
        if model.informative and self._tilted:
            self.matrix = matrix = self._with_take_all()
        spec = Specification(matrix.sample, self.y, matrix.terms, self.grid, self.components, given)
        spec = replace(spec, inputs=matrix.inputs, matrix=matrix, saved=saved or {})
        self.learnt = self._learnt(spec)
        if self.learnt is not None:
            self.matrix = matrix = matrix.with_learnt(self.learnt, self.learnt.terms)
            spec = replace(spec, cells=matrix.sample, terms=matrix.terms, matrix=matrix)
        if model.informative:
            self.selection = self._informative(spec)
        else:
            self.selection = SelectionModel(matrix, self._response(spec))
        self.response = self.selection.response
        self.regressions, self.atoms = self.response.regressions, self.response.atoms
        self.notes = [*self.response.notes]
        if model.transform.estimated:
            self.notes.append("The coefficients and sds are on a rescaled form of the transform.")
        if model.trees and self.learnt and not self.learnt.trees:
            self.notes.append(
                "The trees found nothing that held in other domains, and are left out."
            )
        if model.context and self.learnt and not self.learnt.contexts:
            self.notes.append(
                "The domains are too few or too alike for a context, which is left out."
            )
        if model.trials is not None:
            self.notes.append(f"The sizes n and N count {model.trials!r}, not rows.")

    def _with_fallback(self, survey: Survey, saved: Header) -> Survey:
        """Set up the fallback on the whole sample, and return the formula's own part of that."""
        second, names = self.model._second(), self.model._columns
        survey.require_population("fallback=")
        if survey.population.means_only:
            raise InputError("fallback= needs a population of unit rows or cells.")
        response = parse_formula(second.formula).response
        with survey.once.applied():
            survey = (
                with_unique_index(survey).borrowing(names).with_columns(second._columns, response)
            )
        optional = [name for name in names if name != self.model.exposure]
        self.fallback = UnitLevel(second, survey, saved.get("fallback"), optional)
        return complete_part(self.fallback.survey, optional)

    @cached_property
    def predictive(self) -> Predictive:
        return Predictive(self.selection, self.fallback.selection if self.fallback else None)

    def paired(self, posterior: Draws, theirs: Draws) -> Draws:
        return self.predictive.paired(posterior, theirs)

    def _learnt(self, spec: Specification) -> Learnt | None:
        model = self.model
        wanted = model.context, model.trees, model._error_law.is_learned
        if not any(wanted):
            return None
        if "learnt" in spec.saved:
            return Learnt.restored(spec.saved["learnt"])
        if model.context and self.survey.simulated:
            raise InputError(
                "context=True needs the population's means, which an earlier response lacks."
            )
        if model.context:
            self.survey.require_population("context=True")
        if getattr(spec.given.get("beta"), "ndim", 0) and (model.context or model.trees):
            raise InputError(
                "A vector prior of 'beta' does not combine with context or trees, which add terms "
                "of their own. Give each term its prior."
            )
        plain = replace(spec, components=model._components(self.survey))
        with serial_blas, self.survey.once.applied():
            return Learnt.of(self.matrix, self._response(plain), *wanted)

    def _require_suitable_data(self) -> None:
        model, y, name = self.model, self.y, self.response_name
        values, population = self.survey.sample[name], self.survey.population
        self.family.check(values, self.matrix)
        if model.zeros:
            advice = "zeros=True is for values of zero or more; Asinh() takes negative ones."
            columns.refuse_rows(y < 0, values, "sample", "is negative", advice)
            if y.all():
                raise InputError(f"{name!r} has no zeros in the sample, so leave out zeros=True.")
            self.matrix.require_terms_among(y > 0, "the units above zero")
        model.transform.check(y[y > 0] if model.zeros else y, name)
        if population is not None and population.means_only and not model._is_linear(self.survey):
            raise InputError(
                "A population known by domain means serves only a model that is linear in the "
                "response, with no transform, curve, group, drift, trees, zeros, family or errors "
                "but normal ones. Give unit rows or cells."
            )

    def _response(self, spec: Specification) -> Response:
        model = self.model
        fresh_components = partial(model._components, self.survey)
        match self.family:
            case Discrete() as family:
                return DiscreteResponse(spec, family)
            case Categorical():
                return CategoricalResponse(spec, self.matrix.categories, fresh_components)
            case Normal():
                law = model._error_law
                kind = ContinuousResponse if law.is_normal else NonNormalResponse
                kind = LearnedResponse if law.is_learned else kind
                continuous = partial(kind, transform=model.transform, error_law=law)
                if not model.zeros:
                    return continuous(spec)
                suited = [part for part in fresh_components() if not part.needs_normal]
                return TwoPartResponse(spec, continuous, suited)
        raise TypeError(f"No regression is known for family={model.family!r}. Subclass Discrete.")

    def _with_take_all(self) -> ModelMatrix:
        """Take-all units get a term, so that the regression is of the units left to chance."""
        certain = self.survey.selection_weights == 1
        if certain.mean() > FEW_TAKE_ALL and not self.survey.census:
            return self._with_term("take-all", certain)
        return self.matrix

    def _with_term(self, term: str, chosen: np.ndarray) -> ModelMatrix:
        rows = np.ones(len(self.y), dtype=bool)
        if self.model.zeros or self.family.has_categories:
            rows = self.y > 0 if self.model.zeros else self.y >= self.y.max() - 1
        matrix = self.matrix.with_sample_term(term, 1.0 * chosen)
        with suppress(InputError):  # the formula may set them apart already
            matrix.require_terms_among(rows, "the sample")
            return matrix
        return self.matrix

    def _informative(self, spec: Specification) -> SelectionModel:
        matrix, transform = self.matrix, self.model.transform
        model = WeightModel(matrix, self.survey.selection_weights)
        logs = domain_weight_column(matrix)
        if logs is not None or not model.constant:
            spec = replace(spec, first_stage=logs, given={**weights.PRIORS, **spec.given})
        if self._tilted:
            tilted = Tilted(matrix, self._response(spec), model, _first_guess, spec.saved)
            if self.survey.census and not model.constant and model.censored_share > FEW_TAKE_ALL:
                tilted.warnings.append(
                    f"{model.censored_share:.0%} of the sample is take-all, but the population "
                    "does not say which units those are, so they too are corrected for selection, "
                    "wrongly. Link the tables with Survey(unit=)."
                )
            return tilted
        response = ContinuousResponse(spec, transform)
        control = None if model.constant else weights.other_effects(response, _first_guess)
        if control is not None:
            model = WeightModel(matrix, self.survey.selection_weights, control=control)
        many = not model.constant and model.censored_share > FEW_TAKE_ALL
        if many and not transform.estimated:
            return TakeAll(matrix, response, model)
        selection = weights.Weights(matrix, response, model)
        if many:
            selection.warnings.append(
                f"{model.censored_share:.0%} of the sample is take-all. With an estimated power or "
                "shift their weights are left out, which makes the correction too small."
            )
        return selection

    @cached_property
    def signature(self) -> int:
        return signature(rankdata(self.y), self.codes)

    @property
    def rough_scale(self) -> Transform:
        """The transform, with an estimated power at its best value."""
        return getattr(self.regressions[0], "rough_scale", Identity())

    def completed(self, posterior: Draws, rng: np.random.Generator) -> Draws:
        return super().completed(posterior | self.rough_scale.derived(posterior), rng)

    def warn_of_data(self) -> list[str]:
        own = [message for part in self.components for message in part.warnings]
        plain = self.family.has_errors and not self.model.zeros
        if plain and not self.model.informative and np.isin(self.y, (0, 1)).all():
            own.append("A normal model suits a yes/no response poorly. Use family='bernoulli'.")
        # A discrepancy that follows the weights mends this, and a further model need not repeat it.
        mended = self.model.discrepancy and not self.model.informative
        dead = (
            [] if mended or self._is_fallback or self.survey.open_by else too_many_dead(self.survey)
        )
        return [*map(warn, (*self.selection.warnings, *own)), *dead]

    def warn_of_misfit(self, posterior: Draws) -> list[str]:
        design = unit_misfit.design_warnings(self.model, self.selection, mean_draw(posterior))
        design += map(warn, self.selection.misfit(mean_draw(posterior)))
        first = self.regressions[0]
        if isinstance(first, NonNormalResponse) and (ties := first.collapse(posterior)):
            return [*design, warn(ties)]
        found, set_aside = self.residuals(posterior), None
        if self.model._error_law.sets_outliers_aside:
            step = max(1, len(posterior["beta"]) // 200)
            table = self.outliers({name: v[::step] for name, v in posterior.items()})
            set_aside = found.units[table["outlying"].to_numpy()]
        return [*design, *map(warn, unit_misfit.residual_warnings(self.model, found, set_aside))]

    @property
    def units(self) -> pd.Index:
        return unit_names(self.survey)

    @property
    def has_unit_effects(self) -> bool:
        inputs, cells = self.matrix.inputs, self.matrix.sample
        ids = pd.factorize(self.units)[0] if self.survey.unit else np.arange(len(cells))
        grouped = (k for k, levels in enumerate(inputs.labels) if levels is not None)
        sizes = (pd.Series(ids).groupby(cells.input(k)).nunique() for k in grouped)
        return any(own.median() == 1 for own in sizes)

    def measured(
        self, posterior: Draws, units: pd.DataFrame, weight: str | None, where: str, seed: int
    ) -> MeasuredDeparture:
        key, name = self.survey.key, self.response_name
        self.family.require_departure()
        units = with_crossed(units, self.survey.parts, where)
        columns.require_names(weight=weight)
        columns.require_columns(
            units.columns, [*key.needs, name, *([weight] if weight else [])], where
        )
        flag = self.survey.population and self.survey.population.included
        if where == "pilot" and flag in units and columns.flags(units[flag], where).any():
            raise InputError(f"A pilot is of excluded units, but {flag!r} is true for some.")
        codes = labels.locate(domains := key.of(units, where), self.labels)
        if (codes < 0).any():
            raise InputError(
                f"The {where} has domains that the survey lacks: "
                f"{few(domains[codes < 0].unique())}."
            )
        y = columns.response(columns.complete(units[name], where))
        weights = (
            np.ones(len(y))
            if weight is None
            else columns.positive(units[weight], where, "A weight")
        )
        if self.fallback is not None:  # the departure is from the main regression
            columns.require_columns(units.columns, self.matrix.needs, where)
            if not (kept := ~self.matrix.undescribed(units)).any():
                raise InputError(f"No unit of the {where} has all the formula's covariates.")
            units, codes, y, weights = units[kept], codes[kept], y[kept], weights[kept]
        cells = self.matrix.excluded_cells(units, codes, where)
        order = np.lexsort([weights, *cells.x.T, y, codes])  # so that row order changes nothing
        parameters = self.selection.predictive(posterior)
        multiply = not self.family.is_share and min(y.min(), self.y.min()) >= 0
        sample = cells.take(order), y[order], weights[order]
        return measure(
            parameters,
            *sample,
            self.labels,
            multiply,
            where == "census",
            stream(self.root(seed), Stream.MEASURED_DEPARTURE),
        )

    def outliers(self, posterior: Draws) -> pd.DataFrame:
        found = self.response.outliers(self.selection.parameters(posterior))
        if found is None:
            return super().outliers(posterior)
        rows = self.y > 0 if self.model.zeros else slice(None)
        table = {"domain": self.labels[self.codes[rows]], "value": self.y[rows]}
        index = self.survey.sample.index[rows]
        table |= {"standardised": found[1], "outlying": found[0]}
        if self.survey.unit is not None:
            table["unit"] = self.units[rows].array
        return with_key_columns(pd.DataFrame(table, index))

    def importance(self) -> pd.DataFrame:
        if not self.model.trees or self.learnt is None:
            return super().importance()
        return self.learnt.importance(self.matrix.terms)

    def header(self) -> Header:
        records = {k: v for part in self.regressions for k, v in part.record().items()}
        records |= self.selection.record()
        records |= {} if self.learnt is None else {"learnt": self.learnt.record()}
        return {"survey": fingerprint(self.matrix, self.model.informative), **records}

    def observe(self) -> None:
        stated = [textbook.state(part, self.matrix.sample) for part in self.regressions]
        values = stated[0][0] | textbook.scalar_variables(
            self.regressions[0], self.selection.scalars
        )
        name = textbook.free_name(self.response_name)
        self.selection.observe(name, [predictor for _, predictor in stated], values)

    def observe_others(self) -> None:
        for regression in self.regressions[1:]:
            assert isinstance(regression, Response)
            values, predictor = textbook.state(regression, regression.cells)
            regression.observe(textbook.free_name("nonzero"), [predictor], values)
        if (apart := self.weights_apart) is not None:
            apart.observe_weights(textbook.scalar_variables(self.regressions[0], apart.scalars))

    def _prediction(self, request: Request) -> Prediction:
        request = replace(request, notes=[*request.notes, *self.notes])
        if self.model.trees:
            request = replace(request, details={**request.details, "importance": self.importance()})
        prediction = Prediction(
            self.model, self.predictive, request, self.root(request.seed), self.once
        )
        if self.survey.population.members is not None:
            mean = mean_draw(request.posterior)
            for z in unit_misfit.working_responses(self.selection, mean):
                if warnings := ignored_members(self.matrix, z, prediction.indicators):
                    prediction.warnings += warnings
                    break
        return prediction

    def simulate(self, request: Request, excluded: ExcludedPrior | None) -> pd.DataFrame:
        with self.survey.once.applied():
            whole = WholePopulation(self.model, self.predictive)
            return whole.table(whole.draws(request.posterior, self.root(request.seed), excluded)[0])

    def predict(self, request: Request, excluded: ExcludedPrior | None) -> Estimates:
        with self.survey.once.applied():
            return self._prediction(request).predict(excluded)

    def sensitivity(
        self, request: Request, priors: object, grids: Mapping[str, object]
    ) -> Sensitivity:
        with self.survey.once.applied():
            return self._prediction(request).sensitivity(priors, grids)

    def log_likelihood(self, posterior: Draws) -> np.ndarray:
        return self.selection.log_likelihood(posterior)

    def replicate(self, posterior: Draws, rng: np.random.Generator) -> np.ndarray:
        return self.selection.replicate(posterior, rng)

    @cached_property
    def _at_mode(self) -> Draws:
        """Draws that no seed moves, where effects can be drawn exactly at the scalars' mode.

        The posterior's own mean has a Monte Carlo error, which could tip a verdict at its limit.
        """
        # A saved fit cannot evaluate the user's own priors, and then has only its posterior.
        with suppress(InputError), serial_blas:
            if not self.own_draws and (target := self.collapsed) is not None:
                points = np.tile(target.modes[0].centre, (_DRAWS_AT_MODE, 1))
                return target.draws(points, stream(self.root(0), Stream.DRAWS_AT_MODE))[1]
        return {}

    def residuals(self, posterior: Draws) -> Residuals:
        rng = stream(self.root(0), Stream.RESIDUALS)
        return unit_misfit.residuals(self.model, self.selection, posterior | self._at_mode, rng)

    def fitted(self, posterior: Draws) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.response.fitted(self.selection.parameters(posterior))

    def unit_variance(self, draw: Draws) -> float:
        return self.response.unit_variance(self.selection.parameters(draw))

    def domain_residuals(self, mean: Draws) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        regression, effect = self.regressions[0], mean["domain_effect"][0]
        score, precision = (
            np.bincount(self.grid.area[regression.cells.domain], part[0], len(effect))
            for part in self.response.scores(self.selection.parameters(mean))
        )
        if (logs := regression.spec.first_stage) is not None:
            effect = effect - mean["alpha"] * logs
        seen = precision > 0
        return (
            self.grid.areas[seen],
            effect[seen] + score[seen] / precision[seen],
            1 / precision[seen],
        )

    def against_direct(self, request: Request) -> Check:
        if self.survey.population is None:
            return not_run("This check needs a population.")
        if self.survey.simulated or self.survey.open_by or APART in self.matrix.sample_terms:
            return not_run("This check is of a model that predicts the population by itself.")
        with self.survey.once.applied():
            return self._prediction(request).against_direct()()
