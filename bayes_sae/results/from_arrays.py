"""Turn a frequentist estimator's arrays into ``Estimates``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import divide
from bayes_sae.data.sample.survey import Survey
from bayes_sae.errors import counted, few, warn
from bayes_sae.indicators.base import Additive, Gini, Indicator, Quantile, QuintileShare
from bayes_sae.results.base import MAX_COVARIANCE
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.intervals import ratio_bias_warnings

SAME_MODEL = (
    "Excluded units are assumed to follow the same model as the sampled ones. The sample cannot "
    "confirm this, and the errors leave out the doubt."
)
_POSITIVE_MODEL = (
    "NestedError only adds to what was observed, under a transform or family that keeps its "
    "predictions positive."
)
_EXPANSION = "direct(method='horvitz_thompson') counts each sampled unit at least once."


def same_model_note(survey: Survey) -> list[str]:
    return [SAME_MODEL] if survey.N_excluded.any() else []


@dataclass(frozen=True)
class MSE:
    """Mean squared errors by domain, with their cross-products unless there are too many.

    A design-based error also says what its interval must allow for: see ``results.intervals``.
    """

    variance: np.ndarray
    covariance: np.ndarray | None = None
    df: Any = None
    correction: np.ndarray | None = None
    effective_n: np.ndarray | None = None
    ratio_bias: np.ndarray | None = None
    # Domains whose variance counts in sums, but says too little of their own error to be shown.
    withheld: np.ndarray | None = None

    @classmethod
    def unknown(cls, domains: int) -> "MSE":
        return cls(np.full(domains, np.nan))

    @classmethod
    def of(cls, variance: np.ndarray, left: np.ndarray, right: np.ndarray) -> "MSE":
        """Variances whose covariances between domains are ``left @ right.T``."""
        return cls(variance, left @ right.T if len(variance) <= MAX_COVARIANCE else None)

    @classmethod
    def simulated(cls, errors: np.ndarray) -> "MSE":
        """From replicates × domains of errors."""
        return cls.of((errors**2).mean(axis=0), errors.T / len(errors), errors.T)

    def times(self, factor: np.ndarray) -> "MSE":
        """Rescale each domain's error: by 0 where it has none, by NaN where it is unknown."""
        covariance = self.covariance
        if covariance is not None:
            covariance = np.nan_to_num(covariance) * np.nan_to_num(np.outer(factor, factor))
        variance = np.where(factor == 0, 0.0, self.variance * factor**2)
        bias = None if self.ratio_bias is None else self.ratio_bias * factor
        withheld = None if self.withheld is None else self.withheld & (factor != 0)
        return replace(
            self, variance=variance, covariance=covariance, ratio_bias=bias, withheld=withheld
        )

    @property
    def unbiased(self) -> np.ndarray:
        """The variance, corrected for what a fit to few units takes out of their residuals."""
        if self.correction is None:
            return self.variance
        return self.variance * np.nan_to_num(self.correction, nan=1.0)

    def plus(self, other: "MSE", covariance: np.ndarray | None = None) -> "MSE":
        """Add a second part, with the degrees of freedom of Satterthwaite (1946)."""
        parts = [(np.maximum(e.unbiased, 0), e.df) for e in (self, other)]
        whole = parts[0][0] + parts[1][0]
        spread = sum(divide(part, whole) ** 2 / (np.inf if f is None else f) for part, f in parts)
        if covariance is None and self.covariance is not None and other.covariance is not None:
            covariance = self.covariance + other.covariance
        variance = self.variance + other.variance
        correction = np.fmax(divide(self.unbiased + other.unbiased, variance), 1)
        df = np.where(whole > 0, divide(1.0, np.asarray(spread)), self.df)
        return MSE(variance, covariance, df, correction)

    def vanish(self, values: np.ndarray) -> np.ndarray:
        """Where the error of these estimates is zero, or is so but for rounding."""
        return self.variance <= (1e-14 * values) ** 2


@dataclass(frozen=True)
class Observed:
    """The sampled values that count in each reported group; others have a code past the last."""

    indicators: Sequence[Indicator]
    y: np.ndarray
    codes: np.ndarray
    members: np.ndarray | None
    usable_by_model: bool = True  # whether a model would predict just the other units
    weights: np.ndarray | float = 1.0  # with which they count in a design-based estimate

    @classmethod
    def of(cls, survey: Survey, indicators: Sequence[Indicator], y: np.ndarray) -> "Observed":
        """Those that a model uses as they are, by domain."""
        codes = np.where(survey.observed, survey.codes, survey.reported)
        return cls(indicators, y, codes, survey.members, has_unsampled_rows(survey))

    def parts(self, sizes: pd.DataFrame) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """What they alone add to each additive indicator, and their number of persons."""

        def sums(values: np.ndarray | None) -> np.ndarray:
            return np.bincount(self.codes, values, len(sizes))[: len(sizes)]

        persons, parts = sizes["persons"].to_numpy(dtype=float), {}
        for indicator in self.indicators:
            if isinstance(indicator, Additive) and indicator.by_members and not indicator.relative:
                terms = indicator.term(self.y) * (1.0 if self.members is None else self.members)
                parts[indicator.name] = np.nan_to_num(divide(sums(terms), persons))
            elif isinstance(indicator, Additive) and indicator.kind == "total":
                parts[indicator.name] = sums(indicator.term(self.y))
        return parts, sums(self.members)

    def contributions(self, groups: int, count: int) -> dict[str, tuple[np.ndarray, ...]]:
        """All of them, whatever the ``count``. No unit dominates a count of yes and no."""
        if np.isin(self.y, (0, 1)).all():
            return {}
        known = self.codes < groups
        codes, sizes = self.codes[known], np.abs(self.y * self.weights)[known]
        own = codes, sizes, np.bincount(codes, sizes, groups)
        return {indicator.name: own for indicator in self.indicators if indicator.linear}


def has_unsampled_rows(survey: Survey) -> bool:
    """Whether the population lists the units that were not sampled, apart from the others."""
    return survey.population is not None and not (survey.population.means_only or survey.census)


def assemble(
    method: str,
    response: str,
    sizes: pd.DataFrame,
    kinds: Mapping[str, str],
    results: Sequence[tuple[np.ndarray, MSE]],
    *,
    sampled: Observed | None = None,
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
        if errors.withheld is not None:
            se[name][errors.withheld] = np.nan
        if errors.covariance is not None:
            covariance[name] = np.nan_to_num(errors.covariance)
            np.fill_diagonal(covariance[name], variance)
        for key in ("df", "correction", "effective_n", "ratio_bias"):
            if (array := getattr(errors, key)) is not None:
                fields.setdefault(key, {})[name] = array
    if sampled is not None:
        fields["observed"], persons = sampled.parts(sizes)
        sizes = sizes.assign(persons_observed=persons)
        fields["contributions"] = partial(sampled.contributions, len(sizes))
    warnings = list(warnings)
    if never_negative:
        fields["least"] = _least(point, sampled, fields.get("observed", {}))
        remedy = _POSITIVE_MODEL if sampled is None or sampled.usable_by_model else _EXPANSION
        warnings += _impossible(method, response, sizes["domain"], point, fields["least"], remedy)
    warnings += ratio_bias_warnings(method, response, fields.get("ratio_bias", {}), se)
    return Estimates(
        method=method,
        response=response,
        sizes=sizes,
        kinds=dict(kinds),
        point=point,
        se=se,
        covariance=covariance,
        notes=tuple(notes),
        warnings=tuple(dict.fromkeys(warnings)),
        **fields,
    )


def _least(
    point: Mapping[str, np.ndarray], sampled: Observed | None, observed: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """What a response that is never negative leaves as the least value of each indicator."""
    names = list(point)
    if sampled is not None:
        # A user's own function, such as a mean of logs, may be negative all the same.
        known = Additive | Quantile | Gini | QuintileShare
        names = [i.name for i in sampled.indicators if isinstance(i, known)]
    return {name: observed.get(name, np.zeros(len(point[name]))) for name in names}


def _impossible(
    method: str,
    response: str,
    domains: pd.Series,
    point: Mapping[str, np.ndarray],
    least: Mapping[str, np.ndarray],
    remedy: str,
) -> list[str]:
    """Warn of estimates that the sample itself rules out."""

    def named(chosen: np.ndarray) -> str:
        return f"{counted(int(chosen.sum()), 'domain')} ({few(domains[chosen])})"

    negative, short = np.zeros((2, len(domains)), dtype=bool)
    for name, floor in least.items():
        negative |= point[name] < 0
        short |= point[name] < floor * (1 - 1e-6)
    found = []
    if negative.any():
        found.append(
            f"{method} is negative in {named(negative)}, though no sampled {response!r} is."
        )
    if (short := short & ~negative).any():
        found.append(f"{method} is below what was observed in the sample of {named(short)}.")
    return [warn(" ".join([*found, remedy]))] if found else []


def kinds_of(indicators: Sequence[Indicator], y: np.ndarray) -> dict[str, str]:
    """How each indicator combines over domains. The mean of a yes/no response is a share."""
    binary = bool(np.isin(y, (0, 1)).all())
    return {
        i.name: "share" if binary and i.linear and i.kind == "average" else i.kind
        for i in indicators
    }
