"""The weight model of informative sampling, with all but the tilt integrated out."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_sae.baselines.weight_model import WeightModel
from bayes_sae.bayes.response import Response


class WeightLikelihood:
    """With flat priors on k and a, and 1/τ on τ, the likelihood is a power of the residual sum."""

    def __init__(self, model: WeightModel, response: Response) -> None:
        self.model, self.slope = model, model.tilt(response.z)
        self.coef, residual = model.split(response.columns)
        # With no residual the likelihood is unbounded, and least squares is the answer.
        self.sampled = not (model.constant or (self.slope.exact and not response.estimated))
        target = model.weight_residual
        self.data = {
            "weight_squares": (target @ target) * (1 + 1e-6 * response.estimated),
            "weight_cross": target @ residual,
            "response_squares": residual.T @ residual,
            "weight_freedom": model.freedom + 1.0,
        }

    @staticmethod
    def _squares(d: Any, tilt: Any, mix: Any) -> Any:
        spread = ((mix @ d.response_squares) * mix).sum(axis=-1)
        return d.weight_squares - 2 * tilt * (mix @ d.weight_cross) + tilt**2 * spread

    def log_likelihood(self, d: Any, tilt: Any, mix: Any) -> Any:
        return -d.weight_freedom / 2 * pt.log(self._squares(d, tilt, mix))

    def complete(
        self, d: Any, free: dict[str, Any], mix: np.ndarray, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        count = len(mix)
        if self.model.constant:
            return {"tilt": np.zeros(count)}
        tilt = free["tilt"] if self.sampled else np.full(count, self.slope.value)
        squares = np.maximum(self._squares(d, tilt, mix), 0) * self.sampled
        sd = np.sqrt(squares / rng.chisquare(d.weight_freedom, count))
        coef = self.model.weight_coef - tilt[:, None] * (mix @ self.coef.T)
        coef += sd[:, None] * rng.standard_normal(coef.shape)
        return {"tilt": tilt, "weight_sd": sd, "weight_beta": coef @ self.model.to_terms.T}
