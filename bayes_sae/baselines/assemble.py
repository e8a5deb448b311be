"""Turn a frequentist estimator's arrays into ``Estimates``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.errors import counted, few, warn
from bayes_sae.results.estimates import MAX_COVARIANCE, Estimates

SAME_MODEL = (
    "Excluded units are assumed to follow the same model as the sampled ones. The sample cannot "
    "confirm this, and the errors leave out the doubt."
)


@dataclass(frozen=True)
class Errors:
    """Mean squared errors by domain, with their cross-products unless there are too many."""

    variance: np.ndarray
    covariance: np.ndarray | None = None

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
        variance = np.where(factor == 0, 0.0, self.variance * factor**2)
        if self.covariance is None:
            return Errors(variance)
        return Errors(
            variance, np.nan_to_num(self.covariance) * np.nan_to_num(np.outer(factor, factor))
        )


def divide(numerator: Any, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator == 0, np.nan, denominator)


def assemble(
    method: str,
    response: str,
    sizes: pd.DataFrame,
    kinds: Mapping[str, str],
    results: Sequence[tuple[np.ndarray, Errors]],
    *,
    never_negative: bool = False,
    warnings: Sequence[str] = (),
    notes: Sequence[str] = (),
    **fields: Any,
) -> Estimates:
    point, se, covariance = {}, {}, {}
    for name, (values, errors) in zip(kinds, results, strict=True):
        point[name] = np.where(np.isfinite(values), values, np.nan)
        variance = np.where(np.isfinite(values), np.maximum(errors.variance, 0), np.nan)
        se[name] = np.sqrt(variance)
        if errors.covariance is not None:
            covariance[name] = np.nan_to_num(errors.covariance)
            np.fill_diagonal(covariance[name], variance)
    doubts = list(warnings)
    negative = np.any([values < 0 for values in point.values()], axis=0)
    if never_negative and negative.any():
        doubts.append(
            warn(
                f"{method} is negative in {counted(int(negative.sum()), 'domain')} "
                f"({few(sizes['domain'][negative])}), though no sampled {response!r} is."
            )
        )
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


def kinds_of(indicators: Sequence[Any]) -> dict[str, str]:
    return {indicator.name: indicator.kind for indicator in indicators}
