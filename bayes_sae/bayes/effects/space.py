"""The domain's effect, of which neighbours share a part: BYM2 (Riebler et al. 2016)."""

import pymc as pm

from bayes_sae.bayes.algebra import NUMPY, Algebra, Draws, Tensor, Values
from bayes_sae.bayes.effects.base import Effect, EffectContext, LeftOut
from bayes_sae.bayes.effects.domain import Domain
from bayes_sae.bayes.effects.field import Field
from bayes_sae.bayes.priors.base import Default
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.data.sample.domain_periods import Grid
from bayes_sae.data.sample.neighbours import islands_note


class Unshared(Domain):
    def variance(self, xp: Algebra, values: Values) -> Tensor:
        return super().variance(xp, values) * (1 - values["spatial_share"][..., None])

    def left_out(self, posterior: Draws) -> LeftOut | None:
        return super().left_out(
            posterior | {self.name: posterior[self.name] - posterior[Shared.name]}
        )


class Shared(Effect):
    name, part_of, linear = "spatial_effect", "domain_effect", True
    scalars = (Scalar("spatial_share", Default(pm.Beta, alpha=1, beta=1), 0.5, upper=1, units=0),)
    field: Field

    def __init__(self, grid: Grid) -> None:
        assert grid.neighbours is not None
        self.pairs = grid.neighbours
        self.notes = [
            "Neighbours share a part of their effects.",
            *islands_note(self.pairs, grid.areas),
        ]

    def prepare(self, context: EffectContext) -> None:
        super().prepare(context)
        self.field = Field(self.pairs, len(context.domains))

    def variance(self, xp: Algebra, values: Values) -> Tensor:
        return (values["sigma_domain"] ** 2 * values["spatial_share"])[..., None]

    def variables(self, xp: Algebra, coefficients: Tensor) -> dict[str, Tensor]:
        return dict.fromkeys((self.name, self.part_of), coefficients[..., 0])

    def left_out(self, posterior: Draws) -> LeftOut | None:
        if self.grid.over_time:
            return None
        departure, variance = self.field.given_others(posterior[self.name])
        return departure, variance * self.variance(NUMPY, posterior)


def domain_effects(grid: Grid | None) -> list[Effect]:
    return [Domain()] if grid is None or grid.neighbours is None else [Unshared(), Shared(grid)]
