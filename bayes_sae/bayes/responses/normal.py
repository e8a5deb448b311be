"""A response that is normal on some scale."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from bayes_sae.arrays.cells import Cells
from bayes_sae.bayes.algebra import NUMPY, PYTENSOR, Algebra, Draws, Tensor, Values, dot
from bayes_sae.bayes.priors.base import Default, Improper
from bayes_sae.bayes.priors.coefficients import CoefficientPrior
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.bayes.responses.base import CustomLikelihood, Response
from bayes_sae.bayes.responses.power import PowerSeries
from bayes_sae.bayes.responses.regression import GaussianRegression, Regression, Specification
from bayes_sae.mixed.reml import fit_mixed
from bayes_sae.predict.parameters import DrawnSpread, Parameters
from bayes_sae.transforms.base import Asinh, FittedBoxCox, FittedShift, Log, Sqrt, Transform

SIGMA_UNIT = Scalar("sigma_unit", Default(pm.HalfStudentT, nu=4, sigma=2.5), 1.0)
# 1/σe² on (σe², σu²/σe²), as a density of the two sds.
FLAT = {"sigma_domain": Improper(1), "sigma_unit": Improper(-3)}


class Normal(GaussianRegression, Response):
    family = "normal"

    def __init__(self, spec: Specification, transform: Transform) -> None:
        super().__init__(spec)
        y, layout, self.power = self.y, self.layout, None
        # A flat prior needs more domains to give a proper posterior.
        between = 3 if isinstance(spec.given.get("sigma_domain"), Improper) else 1
        self.transform = self.rough_scale = transform.fitted(y)
        if transform.estimated:
            layout.identified(self.transform.at(0.0).forward(y), between)
            self.power = PowerSeries(self.transform, y, layout, spec.given)
            self.rough_scale = self.transform.at(self.power.best)
        self.z = z = self.rough_scale.forward(y)
        self.columns = z[:, None] if self.power is None else self.power.columns
        self.weight, self._unit_scale = layout.weight, np.sqrt(layout.precision)
        z = self.winsorised(z)
        rough = fit_mixed(layout, layout.identified(z, between))
        scale = rough.moments.scale
        sigma = SIGMA_UNIT.settled(spec.given, scale * self._unit_scale)
        own = [replace(sigma, start=np.sqrt(rough.var_unit))]
        own += [] if self.power is None else [self.power.scalar]
        self.settle(z, scale, CoefficientPrior(self.coefficients, z.mean(), z.std()), own)

    def winsorised(self, z: np.ndarray) -> np.ndarray:
        """The response from which the priors take their scale."""
        return z

    @property
    def regressions(self) -> Sequence[Regression]:
        return [self]

    @property
    def sampled(self) -> list[Scalar]:
        power = self.power
        return [power.narrowed if power and s is power.scalar else s for s in super().sampled]

    def mix(self, xp: Algebra, values: Values) -> Tensor:
        if self.power is None:
            return super().mix(xp, values)
        return self.power.mix(xp, self.shape(values))

    def shape(self, values: Values) -> Tensor:
        """The transform's estimated parameter, or a number in its stead."""
        return 1.0 if self.power is None else values[self.power.name]

    def error_sd(self, xp: Algebra, values: Values) -> Tensor:
        return values["sigma_unit"] / xp.data(self._unit_scale)

    def unit_sd(self, xp: Algebra, values: Values, cells: Cells) -> Tensor:
        """One for each unit, or a single one if they share it."""
        sd = values["sigma_unit"]
        if cells.variance is not None:
            sd = sd * xp.data(np.sqrt(cells.variance))
        if self.spread is None:
            return sd
        return sd * xp.exp(xp.data(self.spread.columns(cells)) @ self.spread.growth(xp, values))

    def error_sds(self, xp: Algebra, values: Values) -> Tensor:
        """The same for the sample, with the units on a last axis, which may have length one."""
        sd = values["sigma_unit"][..., None]
        if self.cells.variance is not None:
            sd = sd * xp.data(np.sqrt(self.cells.variance))
        if self.spread is None:
            return sd
        columns = xp.data(self.spread.columns(self.cells))
        return sd * xp.exp(dot(columns, self.spread.growth(xp, values)))

    def parameters(self, posterior: Draws) -> Parameters:
        spread = None
        if self.spread is not None:
            spread = DrawnSpread(self.spread.growth(NUMPY, posterior), self.spread.columns)
        return Parameters(
            self.predictor(posterior),
            posterior["sigma_unit"][:, None],
            self.transform,
            None if self.power is None else posterior[self.power.name][:, None],
            spread=spread,
        )

    def on_model_scale(self, y: Tensor, power: Tensor) -> Tensor:
        """The transform, as a PyTensor graph."""
        match self.transform:
            case Log(shift):
                return pt.log(y + shift)
            case Sqrt(shift):
                return pt.sqrt(y + shift)
            case Asinh(scale):
                return pt.arcsinh(y / scale)
            case FittedBoxCox(fixed, shift, scale):
                power = power if fixed is None else fixed
                return pt.expm1(power * pt.log((y + shift) / scale)) / power
            case FittedShift(_, least, scale):
                log_mean = pt.log((self.y - least) / scale + pt.exp(pt.mean(power))).mean()
                own = pt.log((y - least) / scale + pt.exp(power))
                return pt.exp(log_mean) * (own - log_mean)
        return y

    def error_logp(self, z: Tensor, mean: Tensor, sd: Tensor, nu: Tensor) -> Tensor:
        return pm.logp(pm.Normal.dist(mean, sd), z)

    def errors(self, rng: np.random.Generator, nu: np.ndarray) -> np.ndarray:
        return rng.standard_normal(nu.shape)

    def standard_law(self, parameters: Parameters) -> stats.rv_continuous:
        return stats.norm

    def standard_density(self, parameters: Parameters, standard: np.ndarray) -> np.ndarray:
        return -(standard**2 + np.log(2 * np.pi)) / 2

    def law(self, mean: Tensor, values: Values, cells: Cells) -> CustomLikelihood:
        def logp(y: Tensor, mean: Tensor, sd: Tensor, power: Tensor, nu: Tensor) -> Tensor:
            z = self.on_model_scale(y, power)
            slope = pt.grad(z.sum(), y)
            # At the edge of a transform's range the slope is no finite number, whatever the fit.
            jacobian = pt.log(pt.switch(y > self.transform.floor, slope, 1))
            return self.error_logp(z, mean, sd, nu) + jacobian

        def random(rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
            mean, sd, power, nu = parameters
            with np.errstate(over="ignore"):
                scale = self.transform.at(self.power and power)
                return scale.inverse(mean + sd * self.errors(rng, nu))

        shapes = self.shape(values), values.get("nu", 1.0)
        return CustomLikelihood(
            [mean, self.unit_sd(PYTENSOR, values, cells), *shapes], logp, random
        )

    def observe(self, name: str, predictors: Sequence[Tensor], values: Values) -> None:
        law = self.law(predictors[0], values, self.cells)
        if self.transform.is_identity:
            pm.Normal(name, *law.parameters[:2], observed=self.y, dims="unit")
        else:
            law.observe(name, self.y)

    @property
    def _at_edge(self) -> np.ndarray:
        """At the edge of a transform's range, a value stands for everything below it."""
        return self.y == self.transform.floor

    @property
    def atoms(self) -> int:
        return int(self._at_edge.sum())

    def density(self, parameters: Parameters, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        standard = (parameters.scale.forward(self.y) - mean) / sd
        with np.errstate(divide="ignore", invalid="ignore"):
            jacobian = parameters.scale.log_jacobian(self.y)
        density = jacobian + self.standard_density(parameters, standard) - np.log(sd)
        density[:, self._at_edge] = self.standard_law(parameters).logcdf(standard[:, self._at_edge])
        return density

    def log_likelihood(self, parameters: Parameters) -> np.ndarray:
        return self.density(parameters, *parameters.moments(self.cells, self.cells.domain))

    def scores(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = parameters.moments(self.cells, self.cells.domain)
        precision = np.broadcast_to(sd**-2, mean.shape)
        return precision * (parameters.scale.forward(self.y) - mean), precision

    def fitted(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean, sd = parameters.moments(self.cells, self.cells.domain)
        return parameters.scale.forward(self.y), mean, sd**2

    def unit_variance(self, parameters: Parameters) -> float:
        return float(self.fitted(parameters)[2].mean())

    def residuals(self, parameters: Parameters, uniform: np.ndarray) -> np.ndarray:
        score, precision = self.scores(parameters)
        return score / np.sqrt(precision)
