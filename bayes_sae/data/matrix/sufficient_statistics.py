"""The sufficient statistics of a nested-error model, on a well-conditioned scale."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from bayes_sae.arrays.by_group import domain_sums
from bayes_sae.data.formula.encoder import well_conditioned
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.errors import InputError, counted


@dataclass(frozen=True)
class Moments:
    """One response, reduced to its least-squares residual with unit variance.

    The response is ``q @ centre + scale * residual``. The residual is the last column of
    ``means`` (by sampled domain) and of ``within`` (the pooled cross-product about them).
    """

    centre: np.ndarray
    scale: float
    residual: np.ndarray
    means: np.ndarray
    within: np.ndarray


class Layout:
    """A sample's covariates made orthonormal, and how its units fall into domains.

    ``q = x @ to_terms``. Units are weighted by ``weight``, the inverse of their variance factor
    scaled to a mean of one, so an error variance on this scale is ``sigma_unit² / precision``.
    """

    def __init__(self, x: np.ndarray, codes: np.ndarray, variance: np.ndarray | None) -> None:
        self.units, self.terms = x.shape
        present = np.bincount(codes) > 0
        self.sampled, self.codes = np.flatnonzero(present), (np.cumsum(present) - 1)[codes]
        self.domains = len(self.sampled)
        inverse = np.ones(self.units) if variance is None else 1 / variance
        self.precision = float(inverse.mean())
        self.weight = inverse / self.precision
        self.count = np.bincount(self.codes)
        self.size = np.bincount(self.codes, self.weight)
        root = np.sqrt(self.weight)[:, None]
        weighted = x if variance is None else x * root
        gram = weighted.T @ weighted
        r = np.linalg.cholesky(gram).T if well_conditioned(gram) else None
        q, r = np.linalg.qr(weighted) if r is None else (None, r)
        self.from_terms = r / np.sqrt(self.units)
        self.to_terms = lapack.dtrtri(self.from_terms)[0]
        self.q = (
            (self.to_terms.T @ x.T).T
            if q is None
            else np.asfortranarray(q * (np.sqrt(self.units) / root))
        )
        self.q_means = self.mean(self.q)
        self.q_within = self.q - self.q_means.T.take(self.codes, axis=1).T
        self._weighted = self.q_within if variance is None else self.q_within * self.weight[:, None]
        self.within = self._weighted.T @ self.q_within

    @classmethod
    def of(cls, matrix: ModelMatrix) -> "Layout":
        if "layout" not in matrix.cache:
            matrix.cache["layout"] = cls(matrix.x, matrix.survey.codes, matrix.sample.variance)
        return matrix.cache["layout"]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Weighted means by sampled domain."""
        sums = domain_sums(self.codes, (values.T * self.weight).T, self.domains)
        return (sums.T / self.size).T

    def residuals(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Least-squares coefficients on ``q``, and residuals, of one response or of columns."""
        centre = self.q.T @ (z.T * self.weight).T / self.units
        residual = z - self.q @ centre
        # A second pass recovers what rounding lost when the mean dwarfs the spread.
        again = self.q.T @ (residual.T * self.weight).T / self.units
        return centre + again, residual - self.q @ again

    def moments(self, z: np.ndarray) -> Moments:
        centre, residual = self.residuals(z)
        scale = float(np.sqrt(self.weight @ residual**2 / self.units))
        residual /= scale or 1.0
        mean = self.mean(residual)
        apart = residual - mean[self.codes]
        cross = self._weighted.T @ apart
        within = np.block([[self.within, cross[:, None]], [cross, self.weight @ apart**2]])
        return Moments(centre, scale, residual, np.column_stack([self.q_means, mean]), within)

    def identified(self, z: np.ndarray, between: int = 1) -> Moments:
        """The moments of a response, once it is clear that they tell the two variances apart."""
        spread, directions = np.linalg.eigh(self.within)
        varies = spread > 1e-12 * self.units
        inside = self.units - self.domains - int(varies.sum())
        across = self.domains - int((~varies).sum())
        if inside < 1 or across < between:
            advice = (
                "Domains need more sampled units, or use fay_herriot on direct estimates."
                if inside < 1
                else "Sample more domains, or drop terms that are constant within domains."
            )
            raise InputError(
                f"{counted(self.units, 'unit')} in {counted(self.domains, 'domain')}, with "
                f"{counted(self.terms, 'term')}, cannot tell the domain variance from the unit "
                f"variance: that leaves {inside} degrees of freedom within domains (1 is needed) "
                f"and {across} between them ({between} needed). {advice}"
            )
        moments = self.moments(z)
        explained = (directions[:, varies].T @ moments.within[:-1, -1]) ** 2 / spread[varies]
        left = (moments.within[-1, -1] - explained.sum()) / self.units
        if left < 1e-12 or moments.scale <= 1e-15 * np.abs(z).max():
            raise InputError(
                "The response is constant within domains, or an exact function of the terms, so "
                "there is no unit variance to estimate. Check the formula."
            )
        return moments
