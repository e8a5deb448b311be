"""How many other units a sampled one stands for: E(w − 1 | y, x) = k exp(a′x + b′g(y)).

It is fitted by Poisson's quasi-likelihood, with each group's k conditioned out (Wooldridge 1999).
That needs no law for the weights. It also reproduces their weighted sums of g, so the mean of g is
corrected even where the weights are not log-linear in it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayes_sae.arrays.by_group import domain_sums
from bayes_sae.design.weight_model import WeightModel

_LEAST_SE = 1e-4  # per sd of g, where the weights are an exact function of it


@dataclass(frozen=True)
class ComplementRegression:
    """Arrays by unit are of the weight model's rows."""

    tilts: np.ndarray
    covariance: np.ndarray  # a sandwich, by cluster
    fitted: np.ndarray
    residual: np.ndarray
    deviance: float
    apart: np.ndarray  # g, less its group's mean

    @classmethod
    def of(cls, model: WeightModel, g: np.ndarray, scale: np.ndarray, cluster: np.ndarray) -> Self:
        """``scale`` is constant within groups, and evens out their say."""
        codes, groups, rows = model.codes, len(model.count), model.rows
        others, sd = np.expm1(model.log_weight[rows]) / scale[rows], g.std(axis=0)
        sd[sd == 0] = 1
        columns = np.hstack([model.basis * np.sqrt(len(rows)), g[rows] / sd])
        coef, whole = np.zeros(columns.shape[1]), np.bincount(codes, others)[codes]
        for _ in range(50):
            share = np.exp(model.centred(columns @ coef))
            share /= np.bincount(codes, share)[codes]
            apart = columns - domain_sums(codes, share[:, None] * columns, groups)[codes]
            fitted = share * whole
            inverse = np.linalg.pinv((apart.T * fitted) @ apart, 1e-10, hermitian=True)
            step = inverse @ ((others - fitted) @ apart)
            coef += step / max(1, np.abs(apart @ step).max() / 2)
            if np.abs(step).max() < 1e-9:
                break
        own, influence = slice(-len(sd), None), apart @ inverse
        leverage = share + fitted * (influence * apart).sum(axis=1)
        residual = (others - fitted) / np.sqrt(np.maximum(1 - leverage, 0.05))
        cluster = np.unique(cluster[rows], return_inverse=True)[1]
        sums = domain_sums(cluster, influence[:, own] * residual[:, None], int(cluster.max()) + 1)
        covariance = (sums.T @ sums + _LEAST_SE**2 * np.eye(len(sd))) / np.outer(sd, sd)
        deviance = 2 * others @ np.log(others / fitted)
        return cls(coef[own] / sd, covariance, fitted, residual, deviance, apart[:, own] * sd)

    def strengths(
        self, along: np.ndarray, area: np.ndarray, cluster: np.ndarray, areas: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """How far each area's own tilts exceed the common ones, in units of ``along``.

        Each is one scoring step from there, and comes with its precision.
        """
        score = self.apart @ along
        slope, information, noise = (
            np.bincount(area, own, areas)
            for own in (
                self.residual * score,
                self.fitted * score**2,
                (self.fitted * score) ** 2,
            )
        )
        parts = np.unique(cluster * areas + area, return_inverse=True)[1]
        spread = np.sum(np.bincount(parts, self.residual * score) ** 2)
        seen = information > 1e-12 * information.max()
        measured, precision = np.zeros((2, areas))
        measured[seen] = slope[seen] / information[seen]
        precision[seen] = information[seen] ** 2 / noise[seen]
        return measured, precision / (spread / max(noise.sum(), 1e-300) + _LEAST_SE)
