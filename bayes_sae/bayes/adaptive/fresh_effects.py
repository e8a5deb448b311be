"""Give sampled units the effects that non-sampled ones would have, of clusters and the like.

A cluster's fitted effect absorbs whatever the model gets wrong there. But most non-sampled units
lie in other clusters, and get a new effect from the prior. Only residuals from that show a misfit.
"""

from dataclasses import replace

import numpy as np

from bayes_sae.arrays.by_group import divide
from bayes_sae.arrays.cells import Cells
from bayes_sae.data.matrix.reporting_groups import ReportingGroups
from bayes_sae.predict.effects import DrawnEffect
from bayes_sae.predict.parameters import Parameters, Predictor


class FreshEffects:
    """``sample`` holds the sampled units, and ``codes`` their groups."""

    def __init__(
        self, groups: ReportingGroups, parameters: Parameters, sample: Cells, codes: np.ndarray
    ) -> None:
        levels = (e.placement.level for e in parameters.mean.effects if e.sd is not None)
        inputs = sorted({at for at in levels if isinstance(at, int)})
        counts = np.zeros((len(groups), 1 + len(inputs)))
        for group, cells in enumerate(groups if inputs else ()):
            units = cells.count * ~cells.excluded
            counts[group] = units.sum(), *(units @ (cells.input(at) >= 0) for at in inputs)
        shares = np.nan_to_num(divide(counts[:, 1:], counts[:, :1]), nan=1.0)[codes]
        # By input and level: the share of its group's non-sampled units that lie in sampled levels.
        self.staying: dict[int, np.ndarray] = {}
        for at, share in zip(inputs, shares.T, strict=True):
            if (share < 1).any():
                seen = sample.input(at) >= 0
                level = sample.input(at)[seen].astype(int)
                self.staying[at] = divide(np.bincount(level, share[seen]), np.bincount(level))

    def drawn(self, parameters: Parameters, rng: np.random.Generator) -> Parameters:
        """Each level keeps its fitted effect with that chance, and else gets a new one."""
        if not self.staying:
            return parameters

        def of_effect(effect: DrawnEffect) -> DrawnEffect:
            if effect.sd is None or (at := effect.placement.level) not in self.staying:
                return effect
            chance = np.ones(effect.values.shape[1])
            chance[: len(self.staying[at])] = self.staying[at][: len(chance)]
            new = rng.random(effect.values.shape[:2]) > chance
            values = effect.sd[:, None] * rng.standard_normal(effect.values.shape)
            return replace(effect, values=np.where(new[..., None], values, effect.values))

        def of(predictor: Predictor) -> Predictor:
            return replace(predictor, effects=tuple(map(of_effect, predictor.effects)))

        nonzero, later = parameters.nonzero and of(parameters.nonzero), map(of, parameters.later)
        return replace(parameters, mean=of(parameters.mean), nonzero=nonzero, later=(*later,))
