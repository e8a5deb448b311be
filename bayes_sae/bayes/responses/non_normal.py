"""A continuous response whose errors are not normal, so that its effects must be sampled.

Where the error law sets outliers aside, units are predicted from the sample's other residuals.
"""

import numpy as np
from scipy import stats

from bayes_sae.bayes.algebra import NUMPY, Draws
from bayes_sae.bayes.responses.continuous import ContinuousResponse
from bayes_sae.bayes.responses.own_errors import mean_residuals, with_own_errors
from bayes_sae.bayes.responses.regression import Likelihood, Specification
from bayes_sae.error_laws.base import ErrorLaw
from bayes_sae.predict.parameters import Parameters
from bayes_sae.shape_parameters import Shapes
from bayes_sae.transforms.base import Transform

_COLLAPSED = 0.01  # of the rough residual sd


class NonNormalResponse(ContinuousResponse, Likelihood):
    def __init__(self, spec: Specification, transform: Transform, error_law: ErrorLaw) -> None:
        super().__init__(spec, transform, error_law)
        self.reach = self.scale
        self.start = self.layout.q @ self.layout.residuals(self.winsorised(self.z))[0]

    def winsorised(self, z: np.ndarray) -> np.ndarray:
        """Clipped to within four robust sds of the regression."""
        clipped, root = z, np.sqrt(self.layout.weight)
        for _ in range(25):
            fitted = clipped - self.layout.residuals(clipped)[1]
            residual = (z - fitted) * root
            centre = np.median(residual)
            reach = 4 * (stats.median_abs_deviation(residual, scale="normal") or residual.std())
            clipped = fitted + np.clip(residual, centre - reach, centre + reach) / root
        return clipped

    def _errors(
        self, predictor: np.ndarray, values: Draws
    ) -> tuple[np.ndarray, np.ndarray, Shapes]:
        sd, shapes = self.error_sds(values), self.shapes(values)
        return (self.z - predictor) * (1 / sd), sd, {k: v[:, None] for k, v in shapes.items()}

    def exact(self, predictor: np.ndarray, values: Draws) -> np.ndarray:
        errors, sd, shapes = self._errors(predictor, values)
        density = self.error_law.log_density(errors, shapes).sum(axis=1)
        return density - len(self.z) * np.log(sd).mean(axis=1)

    def score(self, predictor: np.ndarray, values: Draws) -> np.ndarray:
        errors, sd, shapes = self._errors(predictor, values)
        return self.error_law.slope(errors, shapes) * (-1 / sd)

    def information(self, predictor: np.ndarray, values: Draws) -> np.ndarray:
        errors, sd, shapes = self._errors(predictor, values)
        return self.error_law.weights(errors, shapes) / sd**2

    def start_apart(self) -> np.ndarray:
        return self.z

    def by_unit(self, predictor: np.ndarray, values: Draws) -> np.ndarray:
        errors, _, shapes = self._errors(predictor, values)
        return self.error_law.log_density(errors, shapes)

    def collapse(self, posterior: Draws) -> str:
        """Heavy tails let the errors' scale fall without end, if enough values are alike."""
        values, counts = np.unique(self.y, return_counts=True)
        scale, commonest = np.median(self.error_sd(NUMPY, posterior)), values[counts.argmax()]
        if counts.max() < 3 or scale > _COLLAPSED * self.scale:
            return ""
        return (
            f"The errors' scale has collapsed onto tied values, such as {commonest:g} "
            f"({counts.max() / len(self.y):.0%} of the sample), and all others pass for outliers. "
            "Use zeros=True if the ties are zeros, and otherwise normal errors or a family."
        )

    def outliers(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray] | None:
        if not self.error_law.sets_outliers_aside:
            return None
        residuals = mean_residuals(self, parameters)
        return self.error_law.outlying(residuals), residuals

    def predictive(self, parameters: Parameters) -> Parameters:
        if (found := self.outliers(parameters)) is None:
            return parameters
        left_out, order = found[0], np.argsort(found[1])
        return with_own_errors(self, parameters, order[~left_out[order]])
