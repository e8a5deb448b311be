"""Whether the units' residuals are normal, and unrelated to the fitted values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayes_sae.checks import misfit
from bayes_sae.checks.result import Check
from bayes_sae.data.sample.domain_periods import with_key_columns
from bayes_sae.data.sample.survey import Survey
from bayes_sae.errors import few
from bayes_sae.plots import diagnostics

ANOTHER_TRANSFORM = "Try another transform, ranked by compare_fits."


@dataclass(frozen=True)
class Remedies:
    """What a user of one model can do about each fault, in a sentence."""

    pattern: str
    outliers: str
    shape: str = ANOTHER_TRANSFORM
    untransformed: bool = False  # and positive, so that a transform may cure every fault at once


@dataclass(frozen=True)
class Residuals:
    """Values that are standard normal in a sound model, with the name of each one's unit.

    One fault brings others: an uneven spread looks like heavy tails, and skewness like both. So
    all warnings and checks of a fit give the same ``remedy``, the one to try first.
    """

    fitted: np.ndarray
    values: np.ndarray
    units: pd.Index
    remedies: Remedies
    terms: Mapping[str, np.ndarray] = field(default_factory=dict)
    continuous: bool = True
    learned: bool = False  # whether the model takes their shape as it is

    @cached_property
    def bends(self) -> str:
        return misfit.bends(self.fitted, self.values, self.terms, self.continuous)

    @cached_property
    def _evened(self) -> np.ndarray:
        if misfit.UNEVEN not in self.bends:
            return self.values
        return misfit.evened(self.fitted, self.values)

    @cached_property
    def _outlying(self) -> np.ndarray:
        return misfit.far_out(self.values) & misfit.far_out(self._evened) & self.continuous

    @cached_property
    def needs_transform(self) -> bool:
        bulk = self._evened[~self._outlying]
        return self.remedies.untransformed and "skewness" in misfit.faults(misfit.shape(bulk))

    @property
    def outliers(self) -> str:
        """In words, the farthest first; none where they are only the tail of a skewed response."""
        if not self._outlying.any() or self.needs_transform:
            return ""
        order = np.argsort(-np.abs(self.values[self._outlying]))
        return f"outliers ({named(self.units[self._outlying][order])})"

    @property
    def pattern_remedy(self) -> str:
        return self.remedies.shape if self.needs_transform else self.remedies.pattern

    @property
    def remedy(self) -> str:
        if self.outliers:
            return self.remedies.outliers
        if self.bends:
            return self.pattern_remedy
        faults = misfit.faults(misfit.shape(self.values))
        heavy_tails = faults.startswith("excess kurtosis") and "-" not in faults
        return self.remedies.outliers if heavy_tails else self.remedies.shape

    def shape(self) -> Check:
        if not (measures := misfit.shape(self.values)):
            return Check("residual shape", "not run", "It needs at least 20 residuals.")
        faults, message = misfit.faults(measures), "The residuals are close to normal."
        if self.learned:
            faults, message = "", "The model takes the errors' shape from the sample."
            message += f" That includes {self.outliers}." if self.outliers else ""
        if faults:
            outliers = f", with {self.outliers}" if self.outliers else ""
            message = (
                f"The residuals are not normal ({faults}){outliers}. Poverty rates and Ginis "
                f"suffer most. {self.remedy}"
            )
        draw = partial(diagnostics.normal_quantiles, self.values, "Residuals against a normal")
        verdict = "fail" if faults else "pass"
        return Check("residual shape", verdict, message, pd.DataFrame(measures), draw)

    def pattern(self) -> Check:
        if not (measures := misfit.pattern(self.fitted, self.values)):
            return Check("residual pattern", "not run", "It needs 20 residuals and a covariate.")
        faults, table = misfit.faults(measures), pd.DataFrame(measures)
        message = (
            f"The residuals depend on the fitted values ({faults}). {self.pattern_remedy}"
            if faults
            else "The residuals show no trend in level or spread."
        )
        labels = (
            "Residuals against the fit",
            "fitted value, on the model's scale",
            "standardised residual",
        )
        draw = partial(diagnostics.points, self.fitted, self.values, labels, lines=[0], trend=True)
        return Check("residual pattern", "fail" if faults else "pass", message, table, draw)


def unit_names(survey: Survey) -> pd.Index:
    """The sampled units by their ids, or else by the sample's index."""
    if survey.unit is None:
        return survey.sample.index.to_flat_index().rename("index")
    return pd.Index(survey.sample[survey.unit])


def named(units: pd.Index) -> str:
    """The first few, after the name of their column."""
    return f"{units.name} {few(units)}"


def residual_table(
    index: pd.Index,
    domains: pd.Index,
    codes: np.ndarray,
    fitted: np.ndarray,
    residual: np.ndarray,
    sd: np.ndarray,
) -> pd.DataFrame:
    table = {"domain": domains[codes], "fitted": fitted, "residual": residual}
    return with_key_columns(
        pd.DataFrame(table | {"standardised": residual / np.where(sd > 0, sd, np.nan)}, index)
    )
