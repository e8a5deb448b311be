"""Turn a frequentist estimator's arrays into ``Estimates``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.survey import Survey
from bayes_sae.errors import counted, few, warn
from bayes_sae.indicators import Additive, Indicator
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.figures import MAX_COVARIANCE
from bayes_sae.results.intervals import ratio_bias_doubts

SAME_MODEL = (
    "Excluded units are assumed to follow the same model as the sampled ones. The sample cannot "
    "confirm this, and the errors leave out the doubt."
)


@dataclass(frozen=True)
class Errors:
    """Mean squared errors by domain, with their cross-products unless there are too many.

    A design-based error also says what its interval must allow for: see ``results.intervals``.
    """

    variance: np.ndarray
    covariance: np.ndarray | None = None
    freedom: Any = None
    correction: np.ndarray | None = None
    effective_n: np.ndarray | None = None
    ratio_bias: np.ndarray | None = None

    @classmethod
    def unknown(cls, domains: int) -> "Errors":
        return cls(np.full(domains, np.nan))

    @classmethod
    def of(cls, variance: np.ndarray, left: np.ndarray, right: np.ndarray) -> "Errors":
        """Variances whose covariances between domains are ``left @ right.T``."""
        return cls(variance, left @ right.T if len(variance) <= MAX_COVARIANCE else None)

    @classmethod
    def simulated(cls, errors: np.ndarray) -> "Errors":
        """From replicates × domains of errors."""
        return cls.of((errors**2).mean(axis=0), errors.T / len(errors), errors.T)

    def times(self, factor: np.ndarray) -> "Errors":
        """Rescale each domain's error: by 0 where it has none, by NaN where it is unknown."""
        covariance = self.covariance
        if covariance is not None:
            covariance = np.nan_to_num(covariance) * np.nan_to_num(np.outer(factor, factor))
        variance = np.where(factor == 0, 0.0, self.variance * factor**2)
        bias = None if self.ratio_bias is None else self.ratio_bias * factor
        return replace(self, variance=variance, covariance=covariance, ratio_bias=bias)

    @property
    def unbiased(self) -> np.ndarray:
        """The variance, corrected for what a fit to few units takes out of their residuals."""
        if self.correction is None:
            return self.variance
        return self.variance * np.nan_to_num(self.correction, nan=1.0)

    def plus(self, other: "Errors", covariance: np.ndarray | None = None) -> "Errors":
        """Add a second part, with the degrees of freedom of Satterthwaite (1946)."""
        parts = [(np.maximum(e.unbiased, 0), e.freedom) for e in (self, other)]
        whole = parts[0][0] + parts[1][0]
        spread = sum(divide(part, whole) ** 2 / (np.inf if f is None else f) for part, f in parts)
        if covariance is None and self.covariance is not None and other.covariance is not None:
            covariance = self.covariance + other.covariance
        variance = self.variance + other.variance
        correction = np.fmax(divide(self.unbiased + other.unbiased, variance), 1)
        freedom = np.where(whole > 0, divide(1.0, np.asarray(spread)), self.freedom)
        return Errors(variance, covariance, freedom, correction)

    def vanish(self, values: np.ndarray) -> np.ndarray:
        """Where the error of these estimates is zero, or is so but for rounding."""
        return self.variance <= (1e-14 * values) ** 2


def divide(numerator: np.ndarray | float, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator == 0, np.nan, denominator)


@dataclass(frozen=True)
class Sampled:
    """The sampled values that count in each reported group; others have a code past the last."""

    indicators: Sequence[Indicator]
    y: np.ndarray
    codes: np.ndarray
    members: np.ndarray | None

    @classmethod
    def of(cls, survey: Survey, indicators: Sequence[Indicator], y: np.ndarray) -> "Sampled":
        """Those that a model uses as they are, by domain."""
        codes = np.where(survey.observed, survey.codes, survey.reported)
        return cls(indicators, y, codes, survey.members)

    def parts(self, sizes: pd.DataFrame) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """What they alone add to each additive indicator, and their number of persons."""

        def sums(values: np.ndarray | None) -> np.ndarray:
            return np.bincount(self.codes, values, len(sizes))[: len(sizes)]

        persons, parts = sizes["persons"].to_numpy(dtype=float), {}
        for indicator in self.indicators:
            if isinstance(indicator, Additive) and indicator.by_members and not indicator.relative:
                terms = indicator.term(self.y) * (1.0 if self.members is None else self.members)
                parts[indicator.name] = np.nan_to_num(divide(sums(terms), persons))
            elif indicator.kind == "total":
                parts[indicator.name] = sums(self.y)
        return parts, sums(self.members)


def assemble(
    method: str,
    response: str,
    sizes: pd.DataFrame,
    kinds: Mapping[str, str],
    results: Sequence[tuple[np.ndarray, Errors]],
    *,
    sampled: Sampled | None = None,
    never_negative: bool = False,
    warnings: Sequence[str] = (),
    notes: Sequence[str] = (),
    **fields: Any,
) -> Estimates:
    point, se, covariance = {}, {}, {}
    for name, (values, errors) in zip(kinds, results, strict=True):
        point[name] = np.where(np.isfinite(values), values, np.nan)
        variance = np.where(errors.vanish(point[name]), 0, errors.variance)
        variance[~np.isfinite(values)] = np.nan
        se[name] = np.sqrt(variance)
        if errors.covariance is not None:
            covariance[name] = np.nan_to_num(errors.covariance)
            np.fill_diagonal(covariance[name], variance)
        for key in ("freedom", "correction", "effective_n", "ratio_bias"):
            if (array := getattr(errors, key)) is not None:
                fields.setdefault(key, {})[name] = array
    if sampled is not None:
        fields["observed"], persons = sampled.parts(sizes)
        sizes = sizes.assign(persons_observed=persons)
    doubts = list(warnings)
    negative = np.any([values < 0 for values in point.values()], axis=0)
    if never_negative and negative.any():
        doubts.append(
            warn(
                f"{method} is negative in {counted(int(negative.sum()), 'domain')} "
                f"({few(sizes['domain'][negative])}), though no sampled {response!r} is."
            )
        )
    doubts += ratio_bias_doubts(fields.get("ratio_bias", {}), se)
    return Estimates(
        method=method,
        response=response,
        sizes=sizes,
        kinds=dict(kinds),
        point=point,
        se=se,
        covariance=covariance,
        notes=tuple(notes),
        warnings=tuple(dict.fromkeys(doubts)),
        **fields,
    )


def kinds_of(indicators: Sequence[Indicator], y: np.ndarray) -> dict[str, str]:
    """How each indicator combines over domains. The mean of a yes/no response is a share."""
    binary = bool(np.isin(y, (0, 1)).all())
    return {
        i.name: "share" if binary and i.linear and i.kind == "average" else i.kind
        for i in indicators
    }
