"""The arrays that a graph is built from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sae.baselines.weight_model import WeightModel
from bayes_sae.bayes.drift import SizeScale
from bayes_sae.bayes.graph import Draws
from bayes_sae.cells import Cells
from bayes_sae.transforms import Transform


@dataclass(frozen=True)
class Sample:
    """Sampled units, the domains that need effects, and the options that apply to them."""

    cells: Cells
    y: np.ndarray
    terms: list[str]
    domains: int
    transform: Transform = Transform()
    size_scale: SizeScale | None = None
    weights: WeightModel | None = None
    # The centred log first-stage weights, and how much each says about non-sampled domains.
    log_domain_weight: np.ndarray | None = None
    complement_shares: Any = None
    selection_offset: np.ndarray | None = None  # times b σ², a further part of each unit's mean

    def for_all_domains(
        self, sampled: np.ndarray, drawn: np.ndarray, sd: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Give the domains with no sample effects from their prior."""
        effects = np.empty((len(sd), self.domains))
        others = np.delete(np.arange(self.domains), sampled)
        effects[:, sampled] = drawn
        effects[:, others] = sd[:, None] * rng.standard_normal((len(sd), len(others)))
        return effects

    def split_coefficients(
        self, posterior: Draws, sampled: np.ndarray, rng: np.random.Generator
    ) -> Draws:
        """Move the slope on the first-stage weight out of ``beta`` and into the domain effects.

        A non-sampled domain borrows the weight of a sampled one, by a Bayesian bootstrap.
        """
        if self.log_domain_weight is None:
            return posterior
        beta, alpha = posterior["beta"][:, :-1], posterior["beta"][:, -1]
        logs = np.tile(self.log_domain_weight, (len(alpha), 1))
        others = np.delete(np.arange(self.domains), sampled)
        for row in logs if len(others) else []:
            chance = np.cumsum(
                self.complement_shares[sampled] * rng.standard_exponential(len(sampled))
            )
            row[others] = row[sampled[chance.searchsorted(chance[-1] * rng.random(len(others)))]]
        effect = posterior["domain_effect"] + alpha[:, None] * logs
        return posterior | {"beta": beta, "alpha": alpha, "domain_effect": effect}

    @property
    def weight_column(self) -> np.ndarray | None:
        return None if self.log_domain_weight is None else self.log_domain_weight[self.cells.domain]
