"""Forward selection in a nested-error model, from sufficient statistics."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from bayes_sae.arrays.by_group import domain_sums

_RATIOS = np.r_[0, np.logspace(-3, 3, 37)]  # of the domain variance to the unit variance
_COLLINEAR = 1e-8  # of a column's variance, left by those before it


@dataclass(frozen=True)
class Sums:
    """Of columns whose first is the intercept and whose last is the response."""

    within: np.ndarray
    means: np.ndarray
    n: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, codes: np.ndarray) -> "Sums":
        codes = np.unique(codes, return_inverse=True)[1]
        n = np.bincount(codes)
        means = domain_sums(codes, values, len(n)) / n[:, None]
        apart = values - means[codes]
        return cls(apart.T @ apart, means, n)

    @classmethod
    def joined(cls, parts: Sequence["Sums"]) -> "Sums":
        means, n = np.vstack([part.means for part in parts]), [part.n for part in parts]
        return cls(np.sum([part.within for part in parts], axis=0), means, np.concatenate(n))

    def cross(self, ratio: np.ndarray | float, used: Sequence[int] | slice) -> np.ndarray:
        means, weight = self.means[:, used], self.n / (1 + self.n * np.asarray(ratio)[..., None])
        return self.within[used][:, used] + (means.T * weight[..., None, :]) @ means


@dataclass(frozen=True)
class Step:
    """A model fitted by REML, with the ratio of its variances on a grid."""

    term: int  # the one that was added last
    columns: list[int]
    coef: np.ndarray
    ratio: float
    noise: float

    @classmethod
    def fitted(cls, sums: Sums, term: int, columns: list[int]) -> "Step":
        cross, df = sums.cross(_RATIOS, [*columns, -1]), sums.n.sum() - len(columns)
        cross[:, -1, -1] *= 1 + 1e-12  # a perfect fit must still have a factor
        logs = 2 * np.log(np.linalg.cholesky(cross).diagonal(axis1=1, axis2=2))
        deviance = df * logs[:, -1] + logs[:, :-1].sum(axis=1)
        best = np.argmin(deviance + np.log1p(np.outer(_RATIOS, sums.n)).sum(axis=1))
        coef = np.linalg.solve(cross[best, :-1, :-1], cross[best, :-1, -1])
        return cls(term, columns, coef, _RATIOS[best], np.exp(logs[best, -1]) / df)

    def deviance(self, sums: Sums) -> np.ndarray:
        """Of other domains than those fitted, with their effects unknown."""
        used, mix = [*self.columns, -1], np.r_[-self.coef, 1]
        inflation = 1 + sums.n * self.ratio
        squares = (
            mix @ sums.within[used][:, used] @ mix
            + sums.n / inflation @ (sums.means[:, used] @ mix) ** 2
        )
        return squares / self.noise + sums.n.sum() * np.log(self.noise) + np.log(inflation).sum()


def forward(sums: Sums, spans: Sequence[list[int]], before: Sequence[set[int]]) -> Iterator[Step]:
    """Add the term of the smallest p-value, while any can be added.

    ``spans`` holds each term's columns, and ``before`` the terms that must precede it.
    """
    step, width = Step.fitted(sums, -1, [0]), np.array([*map(len, spans)], dtype=int)
    chosen: set[int] = set()
    whole = np.diag(sums.cross(0.0, slice(None)))
    between = np.diag(sums.within) <= _COLLINEAR * whole
    first = np.array([span[0] for span in spans], dtype=int)
    of_domains = np.array([between[span].sum() for span in spans])
    while True:
        yield step
        cross, used = sums.cross(step.ratio, slice(None)), step.columns
        known = solve_triangular(np.linalg.cholesky(cross[used][:, used]), cross[used], lower=True)
        left, least = cross - known.T @ known, _COLLINEAR * np.diag(cross)
        # Both variances need something left to estimate them from.
        across = len(sums.n) - between[used].sum()
        inside = (sums.n.sum() - len(sums.n)) / 2 - (~between[used]).sum()
        free = np.array([k not in chosen and own <= chosen for k, own in enumerate(before)], bool)
        free &= (of_domains <= max(across - 3, 0)) & (width - of_domains <= max(inside, 0))
        free &= np.diag(left)[first] > least[first]
        gain = left[first, -1] ** 2 / np.where(free, np.diag(left)[first], np.inf)
        for term in np.flatnonzero(free & (width > 1)).tolist():
            span = spans[term]
            free[term] = np.linalg.eigvalsh(own := left[span][:, span])[0] > least[span].max()
            gain[term] = free[term] and left[span, -1] @ np.linalg.solve(own, left[span, -1])
        if not free.any():
            return
        gain /= step.noise
        # A term of the domains lowers their variance too, which a fixed ratio does not credit.
        lowered = -across * np.log1p(-np.minimum(gain / across, 0.99))
        gain = np.where((of_domains == width) & (step.ratio > 0), np.maximum(lowered, gain), gain)
        # Chi-squares of any degrees of freedom as normal scores (Wilson and Hilferty 1931).
        score = (np.cbrt(gain / width) - 1 + 2 / (9 * width)) * np.sqrt(width)
        chosen.add(best := int(np.argmax(np.where(free, score, -np.inf))))
        step = Step.fitted(sums, best, [*used, *spans[best]])
