"""Direct estimates of domains, whose sampling variances are taken as known."""

import numpy as np

from bayes_sae.bayes.priors.base import Improper
from bayes_sae.bayes.priors.coefficients import CoefficientPrior
from bayes_sae.bayes.responses.regression import GaussianRegression, Specification

FLAT = {"sigma_domain": Improper(1)}  # flat in the variance


class DirectEstimates(GaussianRegression):
    """``asked.y`` is on the model's scale, with a row for each domain that has an estimate."""

    def __init__(self, spec: Specification, variance: np.ndarray) -> None:
        super().__init__(spec)
        z, self.weight = self.y, 1 / variance
        self.columns = z[:, None]
        scale = np.sqrt(max(np.mean(self.layout.residuals(z)[1] ** 2), np.median(variance)))
        prior = CoefficientPrior(self.coefficients, z.mean(), max(z.std(), scale))
        self.settle(z, scale, prior, [])
