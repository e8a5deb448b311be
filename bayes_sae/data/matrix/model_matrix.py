"""A formula applied to a survey: arrays for the sample, and for the units to be predicted."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import domain_sums
from bayes_sae.arrays.cells import Cells
from bayes_sae.data.formula.effect_inputs import Input, InputColumns, Levels
from bayes_sae.data.formula.encoder import Encoder, require_full_rank
from bayes_sae.data.formula.parse import Formula, parse_formula
from bayes_sae.data.matrix.earlier_responses import EarlierResponses
from bayes_sae.data.matrix.outcomes import by_trials, categories_of, trials_of
from bayes_sae.data.matrix.population_warnings import PopulationWarnings
from bayes_sae.data.sample.corrections import replaced
from bayes_sae.data.sample.linkage import RegisterRows
from bayes_sae.data.sample.nonresponse import Nonresponse
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import columns, labels
from bayes_sae.data.tables.crossed_domains import By, columns_of
from bayes_sae.errors import InputError, counted, few, warn
from bayes_sae.indicators.base import require_linear
from bayes_sae.transforms.base import Transform


@dataclass(frozen=True)
class Totals:
    """Weighted sums over the units to be predicted, by reported domain."""

    weight: np.ndarray
    x: np.ndarray
    variance: np.ndarray  # sum of squared weight × variance factor
    excluded_weight: np.ndarray
    excluded_x: np.ndarray


class ModelMatrix:
    """The response and the covariates of a survey, checked and encoded."""

    def __init__(
        self,
        survey: Survey,
        formula: Formula,
        roles: dict[str, str],
        inputs: Sequence[Input],
        categorical: bool = False,
    ) -> None:
        self.formula, self.roles, self._sources = formula, roles, inputs
        self._lines: Sequence[str] = ()
        self._nonresponse: Nonresponse | None = None
        self.sample_terms: tuple[str, ...] = ()  # which follow the formula's
        self._learnt: Callable[[Cells], Cells] | None = None
        sampled = [name for source in inputs for name in source.needs]
        needed = [*formula.variables, *roles.values(), *sampled]
        columns.require_names(**roles)
        survey.require_within_population([roles.get("trials")])
        codes = [*formula.factors, *(k for s in inputs if isinstance(s, Levels) for k in s.needs)]
        if categorical:
            columns.require_columns(survey.sample.columns, [formula.response], "sample")
            survey = survey.responding(formula.response).with_columns(
                [formula.response, *needed], categories=[formula.response, *codes]
            )
            self.y, self.categories, self.by_label = categories_of(survey.sample, formula.response)
        else:
            survey = survey.with_columns(needed, formula.response, categories=codes)
            self.y = columns.response(survey.sample[formula.response])
        self.survey = survey = by_trials(survey, roles["trials"]) if "trials" in roles else survey
        self.encoder = Encoder(formula, survey.sample, told=survey.warnings)
        self.x, self.terms = self.encoder.sample_matrix, self.encoder.terms
        require_full_rank(self.x, self.terms)
        self._readers = [source.reader(survey.sample) for source in inputs]
        self.inputs = InputColumns(inputs, [reader.levels for reader in self._readers])
        size = len(self.y)
        self.sample = Cells(
            self.x,
            survey.codes,
            np.zeros(size, dtype=bool),
            np.ones(size, dtype=np.int64),
            survey.members,
            **self._by_role(survey.sample, "sample"),
        )
        typical = np.lexsort([*self.x.T, self.y])[size // 2] if survey.optional else 0
        self._optional = {name: survey.sample[name].iloc[typical] for name in survey.optional}
        self.plain_sample = self.sample  # without what a model adds
        self.earlier = EarlierResponses(self, self._readers) if survey.simulated else None
        self.warnings = list(dict.fromkeys([*survey.warnings, *self.encoder.warnings]))
        self.cache: dict[Any, Any] = {}
        self._surveyed = False
        if survey.population is not None:
            columns.require_columns(survey.population.columns, self.needs, "population")
            if survey.population.means_only:
                self.encoder.require_linear(survey.sample, survey.codes)

    @classmethod
    def of(
        cls,
        survey: Survey,
        formula: str,
        inputs: Iterable[Input] | None = None,
        categorical: bool = False,
        **roles: str | None,
    ) -> "ModelMatrix":
        """For a formula, its effects' inputs, and any ``variance``, ``exposure`` or ``trials``."""
        require_survey(survey)
        given = {role: name for role, name in roles.items() if name is not None}
        parsed, distinct = parse_formula(formula), tuple(dict.fromkeys(inputs or ()))
        if inputs is None:
            parsed.require_no_effects(survey.domain)
        key = (parsed.response, parsed.right, repr(given), distinct, categorical)
        matrix = survey.cache.get(key)
        if matrix is None:
            if len(survey.cache) >= 4:
                del survey.cache[next(iter(survey.cache))]
            matrix = survey.cache[key] = cls(survey, parsed, given, distinct, categorical)
        else:
            for message in matrix.warnings[len(survey.warnings) :]:
                warn(message)
        return matrix

    def require_terms_among(self, rows: np.ndarray, among: str) -> None:
        """Refuse terms that a regression on some of the sampled units cannot estimate."""
        for name, levels in self.encoder.levels.items():
            present = labels.locate(self.survey.sample[name][rows], levels)
            if len(absent := levels.delete(np.unique(present))):
                raise InputError(
                    f"Column {name!r} is never {few(absent)} among {among}, so their regression "
                    "cannot estimate its term. Merge that with another category."
                )
        require_full_rank(self.x[rows], self.terms, among)

    def with_lines(self, names: Sequence[str]) -> "ModelMatrix":
        """The same units, each with its poverty lines from these columns."""
        if not names:
            return self
        if (key := ("lines", *names)) not in self.cache:
            columns.require_columns(self.survey.population.columns, names, "population")
            other = copy.copy(self)
            other._lines, other.cache = names, {}
            other.sample = replace(self.sample, lines=sample_lines(self.survey, names))
            self.cache[key] = other
        return self.cache[key]

    def with_nonresponse(self) -> "ModelMatrix":
        """The same units, each with its chance of being a non-respondent."""
        other = copy.copy(self)
        other._nonresponse, other.cache = self.survey.reweighted, {}
        other.sample, other.plain_sample = (
            replace(own, nonresponse=np.zeros(len(own))) for own in (self.sample, self.plain_sample)
        )
        return other

    def with_learnt(self, learnt: Callable[[Cells], Cells], terms: Sequence[str]) -> "ModelMatrix":
        """The same units, to which a function adds further terms, and perhaps a variance."""
        if taken := set(terms) & set(self.terms):
            raise InputError(f"The model adds a term {few(taken)} of its own. Rename that column.")
        other = copy.copy(self)
        other._learnt, other.cache, other.sample = learnt, {}, learnt(self.sample)
        other.x, other.terms = other.sample.x, [*self.terms, *terms]
        return other

    def with_sample_term(self, term: str, values: np.ndarray) -> "ModelMatrix":
        """The same units with one more term, which is zero outside the sample."""
        other = copy.copy(self)
        other.x, other.terms = np.column_stack([self.x, values]), [*self.terms, term]
        other.sample_terms, other.cache = (*self.sample_terms, term), {}
        other.sample = replace(self.sample, x=other.x)
        return other

    def completed(self, cells: Cells, known: Mapping[str, np.ndarray] | None = None) -> Cells:
        """``known`` has the units' values of any sample terms that are not zero for them."""
        if self.sample_terms:
            more = [(known or {}).get(term, np.zeros(len(cells))) for term in self.sample_terms]
            cells = replace(cells, x=np.column_stack([cells.x, *more]))
        return cells if self._learnt is None else self._learnt(cells)

    @property
    def needs(self) -> list[str]:
        read = (name for part in self._sources if not part.sample_only for name in part.needs)
        known = getattr(self.survey.population, "columns", ())
        roles = (name for role, name in self.roles.items() if role != "trials" or name in known)
        classes = self._nonresponse.needs if self._nonresponse else []
        names = [*self.formula.variables, *roles, *read, *self._lines, *classes]
        return [name for name in names if name not in self.survey.simulated]

    def _by_role(self, table: pd.DataFrame, where: str) -> dict[str, np.ndarray]:
        meaning = {"variance": "A variance", "exposure": "An exposure"}
        arrays = {
            role: columns.positive(table[name], where, meaning[role])
            for role, name in self.roles.items()
            if role != "trials"
        }
        if "trials" in self.roles:
            arrays["exposure"] = trials_of(table, self.roles["trials"], where)
        if self._readers:
            arrays["inputs"] = np.column_stack([own.read(table, where) for own in self._readers])
        if self._lines:
            arrays["lines"] = np.column_stack(
                [columns.numbers(table[k], where) for k in self._lines]
            )
        return arrays

    def unobserved(self, by: By | None = None) -> Iterator[tuple[Cells, pd.Series | None]]:
        """Yield the units to be predicted, with their values of the column ``by``."""
        survey = self.survey
        keep_copy = by is None and not survey.population.streamed
        if keep_copy and "cells" in self.cache:
            yield self.cache["cells"], None
            return
        notes = None if self._surveyed else self.new_notes()
        for rows in survey.register.rows(self.needs + columns_of(by)):
            cells, values = self.unobserved_among(rows, by, notes)
            if keep_copy:
                self.cache["cells"] = cells
            yield cells, values
        self.tell(notes)

    def unobserved_among(
        self, rows: RegisterRows, by: By | None, notes: PopulationWarnings | None
    ) -> tuple[Cells, pd.Series | None]:
        rows = self.earlier.filled(rows) if self.earlier else rows
        if notes is not None:
            notes.count_values(self, rows.frame)
        if (merged := rows.merged(self.needs + columns_of(by))) is not None:
            # An error is raised again below, where it can name and count the user's own rows.
            with suppress(InputError):
                return self._unobserved_among(merged, by, notes)
        return self._unobserved_among(rows, by, notes)

    def _unobserved_among(
        self, rows: RegisterRows, by: By | None, notes: PopulationWarnings | None
    ) -> tuple[Cells, pd.Series | None]:
        survey = self.survey
        if not rows.count.all():
            rows = rows.subset(rows.count > 0)
        cells = self.encoded(rows, notes)
        if survey.population.means_only:
            cells = self._less_the_sample(cells)
        keep = (rows.sample_row < 0) & (cells.count > 0)
        if "trials" in self.roles:
            cells = self._less_sampled_trials(cells, rows)
            keep = cells.count * cells.or_ones("exposure") > 0
        if survey.census and by is None:
            keep &= ~survey.known[cells.domain]
        values = None if by is None else survey.key_of(by).of(rows.frame, "population")[keep]
        return self.completed(cells if keep.all() else cells.take(keep)), values

    def new_notes(self) -> PopulationWarnings:
        return PopulationWarnings(self)

    def tell(self, notes: PopulationWarnings | None) -> None:
        """Warn, once, of what a whole pass over the population has shown."""
        if notes is not None and not self._surveyed:
            self._surveyed = True
            self.warnings += [warn(message) for message in notes.messages(self)]
            late = [*self.survey.population.notes, *self.encoder.warnings]
            self.warnings += [message for message in late if message not in self.warnings]

    def without_rows(self) -> "ModelMatrix":
        """What a worker needs in order to encode its own part of the population."""
        other = copy.copy(self)
        other.survey, other.cache = self.survey.without_rows(), {}
        other._nonresponse = self._nonresponse and other.survey.reweighted
        return other

    def _unknown(self, frame: pd.DataFrame, name: str) -> np.ndarray:
        values, levels = frame[name], self.encoder.levels.get(name)
        if levels is None:
            return columns.is_missing(values)
        unseen = labels.locate(values, levels) < 0
        if pairs := labels.lookalikes(pd.Index([*values[unseen].dropna().unique()]), levels):
            raise InputError(f"Column {name!r} holds {labels.describe_lookalikes(pairs)}.")
        return unseen

    def undescribed(self, frame: pd.DataFrame) -> np.ndarray:
        """The units that lack an optional covariate, or are of a category that the sample lacks."""
        unknown = [self._unknown(frame, name) for name in self._optional]
        return np.any([np.zeros(len(frame), dtype=bool), *unknown], axis=0)

    def _filled(self, rows: RegisterRows) -> RegisterRows:
        """For those, a typical sampled unit's values, which only hold their place."""
        if not self._optional or not (lacking := self.undescribed(rows.frame)).any():
            return rows
        own = {k: replaced(rows.frame[k], lacking, v) for k, v in self._optional.items()}
        linked = np.where(lacking, -1, rows.sample_row)
        return replace(rows, frame=rows.frame.assign(**own), sample_row=linked)

    def encoded(self, rows: RegisterRows, notes: PopulationWarnings | None) -> Cells:
        rows = self._filled(rows)
        x = self.encoder.matrix(rows.frame, "population")
        roles = self._by_role(rows.frame, "population")
        if self._nonresponse is not None:
            roles["nonresponse"] = self._nonresponse.chances(rows.frame)
        cells = Cells(x, rows.domain, rows.excluded, rows.count, rows.members, **roles)
        if notes is not None:
            notes.inspect(self, cells, rows)
        return cells

    def excluded_cells(self, table: pd.DataFrame, domain: np.ndarray, where: str) -> Cells:
        """Units from outside the survey, encoded as its excluded ones are."""
        columns.require_columns(table.columns, self.needs, where)
        x, ones = self.encoder.matrix(table, where), np.ones(len(table), dtype=np.int64)
        return self.completed(Cells(x, domain, ones > 0, ones, **self._by_role(table, where)))

    def _less_sampled_trials(self, cells: Cells, rows: RegisterRows) -> Cells:
        """A linked cell may have more trials than were sampled of it."""
        sampled = np.append(self.sample.or_ones("exposure"), 0)[rows.sample_row]
        left = cells.or_ones("exposure") - sampled
        if (left < 0).any():
            raise InputError(
                f"The sample has more {self.roles['trials']!r} than the population in "
                f"{counted(int((left < 0).sum()), 'linked row')} of it (index "
                f"{few(rows.frame.index[left < 0])}). Give it the whole number in each cell."
            )
        return replace(cells, exposure=left)

    def _less_the_sample(self, means: Cells) -> Cells:
        """Turn means over all included units into means over the non-sampled ones."""
        survey, included = self.survey, ~means.excluded
        rest = means.count - survey.n[means.domain] * included

        def remainder(mean: np.ndarray, sampled: np.ndarray) -> np.ndarray:
            taken = domain_sums(survey.codes, sampled, len(survey.labels))[means.domain]
            return ((mean.T * means.count - taken.T * included) / np.where(rest > 0, rest, 1)).T

        variance = None
        if means.variance is not None:
            variance = remainder(means.variance, self.sample.or_ones("variance"))
            if (bad := (variance <= 0) & (rest > 0)).any():
                raise InputError(
                    f"The sample's total of {self.roles['variance']!r} exceeds the population's in "
                    f"{few(survey.labels[means.domain[bad]])}. Check the table of means."
                )
        x = remainder(means.x, self.encoder.sample_matrix)
        return replace(means, x=x, count=rest, variance=variance)

    @cached_property
    def _totals(self) -> list[Totals]:
        domains = self.survey.reported
        weightings = [False] if self.survey.population.members is None else [False, True]
        sums: list[list[Any]] = [[0] * 5 for _ in weightings]
        for cells, _ in self.unobserved():
            for by_members, running in zip(weightings, sums, strict=True):
                each = cells.counts_for(by_members)
                weight, out = cells.count * each, cells.excluded
                weighted_x = (cells.x.T * weight).T
                parts = (weight, weighted_x, weight * each * cells.or_ones("variance"))
                for position, values in enumerate(parts):
                    running[position] += domain_sums(cells.domain, values, domains)
                for position, values in enumerate(parts[:2], start=3):
                    running[position] += domain_sums(cells.domain[out], values[out], domains)
        return [Totals(*running) for running in sums]

    def totals(self, by_members: bool = False) -> Totals:
        return self._totals[-1 if by_members else 0]

    def observed_sum(self, values: np.ndarray, by_members: bool = False) -> np.ndarray:
        """Sum over the sampled units whose values are used as they are, by reported domain."""
        survey = self.survey
        weight = survey.observed * self.sample.counts_for(by_members)
        sums = domain_sums(survey.codes, (values.T * weight).T, len(survey.labels))
        return sums[: survey.reported]

    def population_x(self, by_members: bool = False) -> np.ndarray:
        """Each domain's total of the covariates over all its units."""
        return self.totals(by_members).x + self.observed_sum(self.x, by_members)


def sample_lines(survey: Survey, names: Sequence[str]) -> np.ndarray:
    """The sampled units' poverty lines. No row can be dropped for want of one."""
    strict = copy.copy(survey)
    strict.missing = "error"
    table = strict.with_columns(names).sample
    return np.column_stack([columns.numbers(table[name], "sampled units") for name in names])


def require_survey(survey: object) -> None:
    if not isinstance(survey, Survey):
        raise InputError(
            f"Expected a Survey, not {type(survey).__name__}. Declare the data first: "
            "Survey(sample, population, domain=...)."
        )


def require_unit_rows(survey: Survey, transform: Transform, indicators: list[Any]) -> None:
    """Refuse what a population known by its domain means cannot give."""
    survey.require_population("Prediction")
    if survey.population.means_only:
        advice = "Declare a Population of unit rows or cells."
        require_linear(indicators, "A population known by domain means", advice)
        if not transform.is_identity:
            raise InputError(
                f"A population known by domain means serves only a model linear in the response, "
                f"because the mean of a back-transformed value depends on every unit. {advice}"
            )
