"""REML and ML for the two-fold model of Stukel and Rao (1999): clusters within domains."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from bayes_sae.arrays.by_group import domain_sums
from bayes_sae.arrays.normal_draws import keys_from
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.matrix.sufficient_statistics import Layout, Moments
from bayes_sae.errors import InputError
from bayes_sae.mixed.reml import MixedFit
from bayes_sae.predict.effects import DrawnEffect, Placement

_PLACEMENT = Placement(0)  # the clusters' codes are the model's only input
_GRID = (0.1, 1.0, 10.0)  # of each sd over the errors', from which the search starts


class TwoFoldLayout:
    """How a sample's units fall into clusters, and those into the sampled domains."""

    def __init__(self, matrix: ModelMatrix) -> None:
        self.layout = layout = Layout.of(matrix)
        self.codes = _PLACEMENT.codes(matrix.sample)
        self.size = np.bincount(self.codes, layout.weight)
        self.parent = np.zeros(len(self.size), dtype=int)
        self.parent[self.codes] = layout.codes
        self.domain = layout.sampled[self.parent]
        if len(self.size) == layout.domains:
            raise InputError(
                "Each domain has one sampled cluster, so clusters=True cannot tell their variance "
                "from that of the domains."
            )

    def fit(self, moments: Moments, method: str) -> "TwoFoldFit":
        layout, size, p = self.layout, self.size, self.layout.terms
        columns, restricted = np.column_stack([layout.q, moments.residual]), method == "reml"
        means = domain_sums(self.codes, columns * layout.weight[:, None], len(size)) / size[:, None]
        apart, df = columns - means[self.codes], layout.units - (p if restricted else 0)
        within, starts = (apart.T * layout.weight) @ apart, np.argsort(self.parent, kind="stable")
        first = self.parent[starts].searchsorted(np.arange(layout.domains))

        def solve(sds: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
            weight = size / (1 + size * sds[1] ** 2)
            whole = np.bincount(self.parent, weight)
            level = np.add.reduceat((means * weight[:, None])[starts], first) / whole[:, None]
            off, inflation = means - level[self.parent], 1 + whole * sds[0] ** 2
            cross = within + (off.T * weight) @ off + (level.T * (whole / inflation)) @ level
            logs = 2 * np.log(np.linalg.cholesky(cross).diagonal())
            deviance = df * logs[-1] + (logs[:-1].sum() if restricted else 0)
            return (
                deviance + np.log(size / weight).sum() + np.log(inflation).sum(),
                cross,
                whole,
                level,
            )

        start = min(([u, c] for u in _GRID for c in _GRID), key=lambda s: solve(np.array(s))[0])
        options = {"xatol": 1e-6, "fatol": 1e-10}
        sds = minimize(lambda s: solve(s)[0], start, method="Nelder-Mead", options=options).x
        sds = np.where(np.abs(sds) < 1e-4, 0, sds)
        deviance, cross, whole, level = solve(sds)
        coef = np.linalg.solve(cross[:p, :p], cross[:p, p])
        noise = float(moments.scale**2 * (cross[p, p] - coef @ cross[:p, p]) / df)
        to_residual = moments.scale * np.r_[-coef, 1]
        return TwoFoldFit(
            layout,
            moments,
            moments.centre + moments.scale * coef,
            cross[:p, :p],
            noise * sds[0] ** 2,
            noise,
            float(deviance + 2 * df * np.log(moments.scale)),
            self,
            noise * sds[1] ** 2,
            whole,
            level @ to_residual,
            means @ to_residual,
        )


@dataclass(frozen=True)
class TwoFoldFit(MixedFit):
    nesting: TwoFoldLayout
    var_cluster: float
    effective_size: np.ndarray  # of each sampled domain
    domain_residual: np.ndarray
    cluster_residual: np.ndarray

    @property
    def shrinkage(self) -> np.ndarray:
        return self.var_domain / (self.var_domain + self.noise / self.effective_size)

    @property
    def mean_residual(self) -> np.ndarray:
        return self.domain_residual

    def _given(self, domain_effect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The clusters' predicted effects given their domains', and their shrinkage."""
        shrinkage = self.var_cluster / (self.var_cluster + self.noise / self.nesting.size)
        return shrinkage * (
            self.cluster_residual - domain_effect[..., self.nesting.domain]
        ), shrinkage

    def _drawn(self, values: np.ndarray, rng: np.random.Generator) -> tuple[DrawnEffect, ...]:
        sd = np.full((len(values), 1), np.sqrt(self.var_cluster))
        return (DrawnEffect(values[..., None], _PLACEMENT, sd, keys_from(rng.random(len(sd)))),)

    def fresh_clusters(self, count: int, rng: np.random.Generator) -> tuple[DrawnEffect, ...]:
        values = rng.normal(0, np.sqrt(self.var_cluster), (count, len(self.nesting.size)))
        return self._drawn(values, rng)

    def clusters_given(
        self, domain_effects: np.ndarray, rng: np.random.Generator
    ) -> tuple[DrawnEffect, ...]:
        mean, shrinkage = self._given(domain_effects)
        return self._drawn(rng.normal(mean, np.sqrt(self.var_cluster * (1 - shrinkage))), rng)

    @classmethod
    def expected_clusters(
        cls, fits: Sequence[MixedFit], effects: np.ndarray
    ) -> tuple[tuple[DrawnEffect, ...], tuple[DrawnEffect, ...]]:
        means, variances, sds = [], [], []
        for fit, (effect, variance) in zip(fits, effects, strict=True):
            assert isinstance(fit, cls)
            mean, shrinkage = fit._given(effect)
            # A sampled cluster takes up part of the error in its domain's effect.
            taken = ((1 - shrinkage) ** 2 - 1) * variance[fit.nesting.domain]
            means.append(mean)
            variances.append(fit.var_cluster * (1 - shrinkage) + taken)
            sds.append([np.sqrt(fit.var_cluster)])
        mean_effect = DrawnEffect(np.array(means)[..., None], _PLACEMENT, np.array(sds))
        return (mean_effect,), (DrawnEffect(np.array(variances)[..., None], _PLACEMENT),)
