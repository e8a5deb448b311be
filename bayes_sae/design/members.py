"""Figures of persons from a sample of units: the sample's members, and whether they matter."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_sae.data.formula.parse import quoted
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import columns
from bayes_sae.design.weight_model import BIASED, plain_tilt
from bayes_sae.errors import warn

_MEMBERS_SHIFT = 0.02  # in residual sds: about half a point of a poverty rate


def ignored_members(matrix: ModelMatrix, z: np.ndarray, indicators: Sequence[Any]) -> list[str]:
    """Warn if units count for their members, and the model lacks how those go with the response."""
    name, members = matrix.survey.population.members, matrix.survey.members
    if name is None or not any(indicator.of_persons for indicator in indicators):
        return []
    term = quoted(name) if f"log({name})" in matrix.terms else f"log({quoted(name)})"
    if members is None:
        message = (
            f"The sample lacks the members, {name!r}. If the response goes with them, any figure "
            f"of persons {BIASED} Give the sample that column, for {term} in the formula."
        )
        return [warn(message)]
    # With these as log weights, the tilt measures what counting persons adds to the mean residual.
    weights = np.exp(np.minimum(members / members.mean(), 50))
    if not plain_tilt(matrix, weights, z, _MEMBERS_SHIFT):
        return []
    message = (
        f"Given {matrix.formula.right!r}, {matrix.formula.response!r} still goes with the units' "
        f"members, so any figure of persons {BIASED} Add {term} to the formula."
    )
    return [warn(message)]


def sample_members(survey: Survey) -> np.ndarray | None:
    if survey.members is None and survey.population is not None and survey.population.members:
        columns.require_columns(survey.sample.columns, [survey.population.members], "sample")
    return survey.members
