"""Errors with heavy tails, so that outlying values do not move the fit.

Under a log, Student errors have no mean. So units are predicted from the sample's own residuals,
less the outlying ones, by a smoothed Bayesian bootstrap (Rubin 1981).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pymc as pm
from scipy import special, stats

from bayes_sae.arrays.normal_draws import keys_from
from bayes_sae.bayes.algebra import NUMPY, Algebra, Draws, Tensor, Values
from bayes_sae.bayes.priors.base import Default
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.bayes.responses.normal import Normal
from bayes_sae.bayes.responses.regression import IterativeRegression, Specification
from bayes_sae.predict.parameters import Parameters
from bayes_sae.transforms.base import Transform

# Juárez and Steel (2010): from very heavy tails to nearly normal ones.
NU = Scalar("nu", Default(pm.Gamma, mu=20, sigma=20 / np.sqrt(2)), 5.0, units=0)
# In units of the errors' scale: residuals beyond the first are outlying if a gap, of this factor,
# parts them from the others; those beyond the second always are.
_FAR, _VERY_FAR, _GAP = 5.0, 15.0, 1.5
_MOST_OUTLYING = 0.1  # of the sample
_TABLE = 2048  # equally likely errors that stand for each draw's distribution
_SMOOTHING = 0.3


def outlying(residuals: np.ndarray) -> np.ndarray:
    size = np.abs(residuals)
    ranked = np.sort(size)[::-1][: int(_MOST_OUTLYING * len(size)) + 2]
    parted = (ranked[:-1] > _FAR) & (ranked[:-1] > _GAP * ranked[1:])
    return size >= ranked[:-1][parted].min(initial=_VERY_FAR)


class Student(IterativeRegression, Normal):
    collapsible = False

    def __init__(self, spec: Specification, transform: Transform) -> None:
        super().__init__(spec, transform)
        self.scalars.insert(2, NU.settled(spec.given, 1.0))
        self.start = self.layout.q @ self.layout.residuals(self.winsorised(self.z))[0]

    def winsorised(self, z: np.ndarray) -> np.ndarray:
        """Pulled to within four robust sds of the regression."""
        clipped, root = z, np.sqrt(self.layout.weight)
        for _ in range(25):
            fitted = clipped - self.layout.residuals(clipped)[1]
            residual = (z - fitted) * root
            centre = np.median(residual)
            reach = 4 * (stats.median_abs_deviation(residual, scale="normal") or residual.std())
            clipped = fitted + np.clip(residual, centre - reach, centre + reach) / root
        return clipped

    def working(self, predictor: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        nu, sd = values["nu"], self.unit_sd(NUMPY, values, self.cells)
        weight = (nu + 1) / (nu + ((self.z - predictor) / sd) ** 2)
        # Scaled from the weights of the EM algorithm to the information of a unit.
        return self.z, weight * (nu + 1) / (nu + 3) / sd**2

    def exact(self, xp: Algebra, predictor: Tensor, values: Values) -> Tensor:
        nu, sd = values["nu"], self.error_sds(xp, values)
        squares, units = ((xp.data(self.z) - predictor) / sd) ** 2, xp.data(float(len(self.z)))
        constant = xp.gammaln((nu + 1) / 2) - xp.gammaln(nu / 2) - xp.log(nu) / 2
        tails = xp.log1p(squares / nu[..., None]).sum(axis=-1)
        return units * (constant - xp.log(sd).mean(axis=-1)) - (nu + 1) / 2 * tails

    def guide(self, predictor: np.ndarray, values: Draws) -> np.ndarray:
        runs = self._runs(len(values["nu"]))
        parts = ({name: own[run] for name, own in values.items()} for run in runs)
        return np.concatenate([self.exact(NUMPY, predictor, part) for part in parts])

    def error_logp(self, z: Tensor, mean: Tensor, sd: Tensor, nu: Tensor) -> Tensor:
        return pm.logp(pm.StudentT.dist(nu=nu, mu=mean, sigma=sd), z)

    def errors(self, rng: np.random.Generator, nu: np.ndarray) -> np.ndarray:
        return rng.standard_t(nu)

    def observe(self, name: str, predictors: Sequence[Tensor], values: Values) -> None:
        self.law(predictors[0], values, self.cells).observe(name, self.y)

    def parameters(self, posterior: Draws) -> Parameters:
        return replace(super().parameters(posterior), df=posterior["nu"][:, None])

    def standard_law(self, parameters: Parameters) -> stats.rv_continuous:
        return stats.t(parameters.df)

    def standard_density(self, parameters: Parameters, standard: np.ndarray) -> np.ndarray:
        return self.standard_law(parameters).logpdf(standard)

    def standardised(self, parameters: Parameters) -> np.ndarray:
        mean, sd = parameters.moments(self.cells, self.cells.domain)
        return (self.z - mean) / sd

    def scores(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        assert parameters.df is not None
        (score, precision), nu = super().scores(parameters), parameters.df
        return score * (nu + 1) / (nu + score**2 / precision), precision * (nu + 1) / (nu + 3)

    def residuals(self, parameters: Parameters, uniform: np.ndarray) -> np.ndarray:
        standard = self.standardised(parameters)
        tail = self.standard_law(parameters).sf(np.abs(standard))
        return -np.sign(standard) * special.ndtri(tail.clip(1e-300))

    def _runs(self, count: int) -> list[slice]:
        step = max(1, 1_000_000 // len(self.z))
        return [slice(first, first + step) for first in range(0, count, step)]

    def mean_residuals(self, parameters: Parameters) -> np.ndarray:
        runs = (self.standardised(parameters.take(run)) for run in self._runs(len(parameters)))
        return np.sum([run.sum(axis=0) for run in runs], axis=0) / len(parameters)

    def outliers(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        residuals = self.mean_residuals(parameters)
        return outlying(residuals), residuals

    def predictive(self, parameters: Parameters) -> Parameters:
        """A draw's residuals are a draw of the true errors, so they need no correction."""
        left_out, mean = self.outliers(parameters)
        # In order of size, so that a systematic sample keeps the tails, whatever the rows' order.
        kept = np.argsort(mean)[~left_out[np.argsort(mean)]]
        rng = np.random.default_rng(keys_from(parameters.sigma[:, 0])[:4])
        table = np.empty((len(parameters), _TABLE), dtype=np.float32)
        for run in self._runs(len(parameters)):
            for row, residuals in zip(
                table[run], self.standardised(parameters.take(run)), strict=True
            ):
                shares = np.cumsum(rng.standard_exponential(len(kept)))
                points = (np.arange(_TABLE) + rng.random()) * shares[-1] / _TABLE
                row[:] = residuals[kept[shares[:-1].searchsorted(points)]]
        # Shrunk first, so that the smoothing leaves the variance as it was (Silverman 1986).
        centre, variance = table.mean(axis=1, keepdims=True), table.var(axis=1, keepdims=True)
        table += (table - centre) * (np.sqrt(1 - _SMOOTHING**2 / variance.clip(_SMOOTHING**2)) - 1)
        table += _SMOOTHING * rng.standard_normal(table.shape, dtype=np.float32)
        return replace(parameters, errors=table)
