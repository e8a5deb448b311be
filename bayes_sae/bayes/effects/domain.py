"""The effect that every model has: one for each domain."""

import pymc as pm

from bayes_sae.bayes.algebra import NUMPY, Draws
from bayes_sae.bayes.effects.base import Effect, LeftOut
from bayes_sae.bayes.priors.base import Default
from bayes_sae.bayes.priors.scalars import Scalar


class Domain(Effect):
    name = "domain_effect"
    # The least-squares residual sd bounds this one from above.
    scalars = (Scalar("sigma_domain", Default(pm.HalfStudentT, nu=4, sigma=1), 0.5),)
    linear = True

    def left_out(self, posterior: Draws) -> LeftOut | None:
        if self.grid.over_time:
            return None
        return posterior[self.name], self.variance(NUMPY, posterior)
