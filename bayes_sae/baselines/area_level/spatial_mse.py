"""The analytic MSE of the spatial Fay-Herriot estimator (Singh, Shukla and Kundu 2005).

G = σ²C⁻¹ is the effects' covariance, with C = (I − ρW)'(I − ρW), and V adds the sampling
variances. Both are applied by sparse solves, to a block of domains at a time.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bayes_sae.baselines.area_level.space_time import LinkedAreas, Variances
from bayes_sae.results.base import MAX_COVARIANCE
from bayes_sae.results.from_arrays import MSE

_BLOCK = 128


def spatial_errors(model: LinkedAreas, v: Variances) -> tuple[MSE, np.ndarray]:
    """The errors, and the weight that each domain's own direct estimate gets."""
    variance, rho, w, q, weight = v.domain[0], v.rho_space[0], model.w, model.q, model.weight
    root, count = model.precision(rho), len(q)
    c, c_slope = root.T @ root, 2 * rho * w.T @ w - w - w.T
    prior, posterior = (
        splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
        for matrix in (c, c + sparse.diags_array(variance * weight[:, 0]))
    )

    def v_inverse(x: np.ndarray) -> np.ndarray:
        return weight * (x - variance * posterior(weight * x))

    def slopes(x: np.ndarray) -> np.ndarray:
        """G's derivatives in σ² and in ρ, the latter over σ², applied to x."""
        first = prior(x)
        return np.array([first, -prior(c_slope @ first)])

    def projected(x: np.ndarray) -> np.ndarray:
        return v_inverse(x) - vq @ (of_coef @ (vq.T @ x))

    vq = v_inverse(q)
    of_coef = np.linalg.inv(q.T @ vq)
    lever = q - variance * posterior(weight * q)
    covariance = lever @ of_coef @ lever.T if count <= MAX_COVARIANCE else None
    known, information = np.zeros(count), np.zeros((2, 2))
    gradient, bend, spread = np.zeros((2, count)), np.zeros((2, count)), np.zeros((2, 2, count))
    for first in range(0, count, _BLOCK):
        at = slice(first, first + _BLOCK)
        unit = np.eye(count, min(_BLOCK, count - first), -first)
        left = variance * posterior(unit)
        known[at], k = left[at].diagonal(), unit - weight * left
        if covariance is not None:
            covariance[:, at] += left
        moved = slopes(k)
        gradient[:, at] = (moved * k).sum(axis=1)
        spread[..., at] = np.einsum("kad,lad->kld", moved, [*map(v_inverse, moved)])
        second = -2 * (moved[1] * (c_slope @ moved[0])) - 2 * (w @ moved[0]) ** 2
        bend[:, at] = gradient[1, at], second.sum(axis=0)
        information += (
            np.einsum("kad,lad->kl", slopes(projected(unit)), [*map(projected, slopes(unit))]) / 2
        )
    # Of σ² and of σ²ρ, which stays finite as σ² goes to zero.
    inverse = np.linalg.pinv(information)
    estimated = np.einsum("kl,kld->d", inverse, spread)
    curvature = (
        (inverse[0, 1] * bend[0] + inverse[1, 1] * bend[1] / 2) / variance if variance else 0
    )
    # The expansion fails where ρ is barely identified, so it may at most double or undo a term.
    limit = np.maximum(estimated, 0.1 * known)
    mse = (
        known
        + ((lever @ of_coef) * lever).sum(axis=1)
        + 2 * estimated
        - np.clip(curvature, -limit, limit)
    )
    if model.method == "ml":
        shortfall = inverse @ np.einsum("ap,kaq,pq->k", vq, slopes(vq), of_coef) / 2
        mse += shortfall @ gradient
    return MSE(mse, covariance), known * weight[:, 0]
