"""Units that a formula cannot describe, and the second regression that predicts them."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.arrays.cells import Cells
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.matrix.population_warnings import PopulationWarnings
from bayes_sae.data.sample.linkage import RegisterRows
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import columns
from bayes_sae.errors import InputError

APART = "has all covariates"  # a term of the fallback


def _gaps(table: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    gaps = [columns.is_missing(table[name]) for name in names]
    return np.any([np.zeros(len(table), dtype=bool), *gaps], axis=0)


def incomplete(survey: Survey, names: Sequence[str]) -> np.ndarray:
    """The sampled units that lack any of these."""
    columns.require_columns(survey.sample.columns, names, "sample")
    return _gaps(survey.sample, names)


def complete_part(survey: Survey, names: Sequence[str]) -> Survey:
    """Of the sampled units that have these columns. Its population may lack them."""
    part = copy.copy(survey)
    part.optional, part.cache = tuple(names), {}
    if (gaps := incomplete(survey, names)).all():
        raise InputError(
            "No sampled unit has all the formula's covariates. Fit the fallback alone."
        )
    if gaps.any():
        part._drop(gaps)
        part._declare()
    if not part.labels.equals(survey.labels):
        raise InputError(
            "The fallback cannot serve a sampled domain that the population lacks. Leave it out."
        )
    return part


class FallbackMatrix(ModelMatrix):
    """Every unit, sampled or not, as the ``main`` matrix encodes it, and as the ``other`` does."""

    def __init__(self, main: ModelMatrix, other: ModelMatrix) -> None:
        vars(self).update(vars(main), survey=other.survey, y=other.y, cache={})
        self.main, self.other, sample = main, other, other.survey.sample
        self.warnings = list(dict.fromkeys([*main.warnings, *other.warnings]))
        self._fitted = main.survey.sample.index.get_indexer(sample.index)
        known, fitted = main.sample.take(self._fitted), self._fitted >= 0
        # The rows of units that were not fitted hold their place, and are never used.
        own = replace(other.sample, x=known.x, inputs=known.inputs, variance=known.variance)
        self.sample, self.x = own.falling_back(~fitted, other.sample), own.x

    @property
    def needs(self) -> list[str]:
        return list(dict.fromkeys([*super().needs, *self.other.needs]))

    def new_notes(self) -> PopulationWarnings:
        return self.main.new_notes()

    def tell(self, notes: PopulationWarnings | None) -> None:
        self.main.tell(notes)
        self.warnings += [text for text in self.main.warnings if text not in self.warnings]

    def without_rows(self) -> Any:
        light: Any = super().without_rows()
        light.main, light.other = self.main.without_rows(), self.other.without_rows()
        return light

    def encoded(self, rows: RegisterRows, notes: PopulationWarnings | None) -> Cells:
        at = np.append(self._fitted, -1)[rows.sample_row]
        cells, lacking = super().encoded(rows, None), self.undescribed(rows.frame)
        if notes is not None:
            notes.inspect(self.main, cells, replace(rows, sample_row=np.where(lacking, -1, at)))
        # A unit of a new category is no birth.
        whole = {APART: ~_gaps(rows.frame, [*self._optional])}
        return cells.falling_back(
            lacking, self.other.completed(self.other.encoded(rows, None), whole)
        )


def with_unique_index(survey: Survey) -> Survey:
    if survey.sample.index.is_unique:
        return survey
    survey = copy.copy(survey)
    survey.sample = survey.sample.set_axis(pd.RangeIndex(len(survey.sample)))
    return survey
