"""Gaussian coefficients and domain effects, integrated out of a likelihood and drawn afterwards.

Functions that take ``xp`` serve twice: with ``pytensor.tensor`` they build the graph, and with
NumPy they run on many draws at once, along a leading axis.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from scipy.linalg import lapack

from bayes_sae.data.moments import Layout, Moments


def weighted_cross(rows: Any, weights: Any) -> Any:
    return (rows.swapaxes(-1, -2) * weights[..., None, :]) @ rows


class _Integral(Op):
    """The integral with its gradient in closed form, at a third of the cost of differentiating."""

    __props__ = ()

    def make_node(self, precision: Any) -> Any:
        return Apply(self, [precision], [pt.dscalar(), pt.dmatrix()])

    @staticmethod
    def compute(precision: np.ndarray) -> tuple[Any, np.ndarray]:
        factor, failed = lapack.dpotrf(precision, True, True)
        last = factor[-1, -1]
        if failed:
            return np.float64(np.nan), precision
        factor[-1, -1] = 1.0
        inverse = lapack.dtrtri(factor, True)[0]
        return -np.log(factor.diagonal()).sum() - last * last / 2, -0.5 * inverse.T.dot(inverse)

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0], outputs[1][0] = map(np.asarray, self.compute(inputs[0]))

    def L_op(self, inputs: Any, outputs: Any, gradients: Any) -> list[Any]:
        return [gradients[0] * outputs[1]]

    pullback = L_op


def integrated(precision: Any, for_sampler: bool) -> Any:
    """The log of the integral of exp(−v'Mv/2) over c, for v = (−c, 1), less a constant."""
    if for_sampler:
        return _Integral()(precision)[0]
    diagonal = pt.diagonal(pt.linalg.cholesky(precision))
    return -pt.log(diagonal[:-1]).sum() - diagonal[-1] ** 2 / 2


def spectrum(layout: Layout, moments: Moments) -> dict[str, Any]:
    """Diagonalise the plain model once, so that no gradient needs a matrix (Kang et al. 2008)."""
    loadings = layout.q_means * layout.size[:, None] / np.sqrt(layout.units)
    values, vectors = np.linalg.eigh(np.diag(layout.size) - loadings @ loadings.T)
    return {
        "eigenvalues": np.maximum(values, 0),
        "projections": ((layout.size * moments.means[:, -1]) @ vectors) ** 2,
        "freedom": float(layout.units - layout.terms),
    }


def spectral_likelihood(d: Any, sigma_domain: Any, sd: Any) -> Any:
    log_sd = pt.log(sd / d.scale)
    log_ratio = 2 * (log_sd - pt.log(sigma_domain / d.scale))
    shifted, precision = pt.exp(log_ratio) + d.eigenvalues, pt.exp(-2 * log_sd)
    by_domain = (pt.log(shifted) - precision * d.projections / shifted).sum()
    return (
        d.eigenvalues.shape[0] * log_ratio - by_domain - d.units * precision
    ) / 2 - d.freedom * log_sd


def residual_vector(xp: Any, precision: Any, noise: Any) -> Any:
    """A draw of (−c, 1), given standard normal ``noise`` for c."""
    factor = xp.linalg.cholesky(precision)
    right = factor[..., -1, :-1] + noise
    drawn = xp.linalg.solve(factor[..., :-1, :-1].swapaxes(-1, -2), right[..., None])[..., 0]
    return xp.concatenate([-drawn, xp.ones_like(factor[..., 0, :1])], axis=-1)


class RandomIntercepts:
    """One effect per domain. A gradient costs O(m p²) for m domains, whatever the units."""

    def __init__(self, layout: Layout, columns: np.ndarray) -> None:
        means = layout.mean(columns)
        apart = columns - means[layout.codes]
        self.data = {
            "size": layout.size,
            "means": means,
            "within": weighted_cross(apart, layout.weight),
        }
        self.values_per_draw = means.size

    def cross(self, xp: Any, d: Any, free: dict[str, Any], sd: Any) -> tuple[Any, Any]:
        """The columns' cross-product and the log-determinant, for errors of variance one."""
        inflation = 1 + d.size * ((free["sigma_domain"] / sd) ** 2)[..., None]
        return d.within + weighted_cross(d.means, d.size / inflation), xp.log(inflation).sum(
            axis=-1
        )

    def effects(
        self,
        d: Any,
        free: dict[str, Any],
        sd: np.ndarray,
        residual: np.ndarray,
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        """Draw the sampled domains' effects; ``residual`` combines the columns into residuals."""
        ratio = ((free["sigma_domain"] / sd) ** 2)[:, None]
        variance = ratio / (1 + d.size * ratio)
        noise = sd[:, None] * rng.standard_normal(variance.shape)
        return {
            "domain_effect": variance * d.size * (residual @ d.means.T) + np.sqrt(variance) * noise
        }
