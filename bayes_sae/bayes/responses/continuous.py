"""A continuous response: on the scale of its transform, a regression plus an error."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_sae.arrays.cells import Cells
from bayes_sae.bayes.algebra import NUMPY, PYTENSOR, Algebra, Draws, Tensor, Values, dot
from bayes_sae.bayes.priors.base import Default, Improper
from bayes_sae.bayes.priors.coefficients import CoefficientPrior
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.bayes.responses.base import CustomLikelihood, Response
from bayes_sae.bayes.responses.power import PowerSeries
from bayes_sae.bayes.responses.regression import GaussianRegression, Regression, Specification
from bayes_sae.error_laws.base import ErrorLaw
from bayes_sae.error_laws.normal import NormalErrors
from bayes_sae.mixed.reml import fit_mixed
from bayes_sae.predict.parameters import DrawnSpread, Parameters
from bayes_sae.transforms.base import Transform

SIGMA_UNIT = Scalar("sigma_unit", Default(pm.HalfStudentT, nu=4, sigma=2.5), 1.0)
# 1/σe² on (σe², σu²/σe²), as a density of the two sds.
FLAT = {"sigma_domain": Improper(1), "sigma_unit": Improper(-3)}
_NORMAL = NormalErrors()


class ContinuousResponse(GaussianRegression, Response):
    """With normal errors. :class:`NonNormalResponse` adds what any other law needs."""

    def __init__(
        self, spec: Specification, transform: Transform, error_law: ErrorLaw = _NORMAL
    ) -> None:
        super().__init__(spec)
        self.error_law = error_law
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
        own += [Scalar.of_shape(shape).settled(spec.given, 1.0) for shape in error_law.shapes]
        own += [] if self.power is None else [self.power.scalar]
        self.settle(z, scale, CoefficientPrior(self.coefficients, z.mean(), z.std()), own)

    def winsorised(self, z: np.ndarray) -> np.ndarray:
        """The response from which the priors take their scale."""
        return z

    @property
    def regressions(self) -> Sequence[Regression]:
        return [self]

    @property
    def selected_on(self) -> np.ndarray:
        return self.winsorised(self.z)[:, None]

    @property
    def sampled(self) -> list[Scalar]:
        power = self.power
        return [power.narrowed if power and s is power.scalar else s for s in super().sampled]

    def mix(self, xp: Algebra, values: Values) -> Tensor:
        if self.power is None:
            return super().mix(xp, values)
        return self.power.mix(xp, self.power_of(values))

    def shapes(self, values: Values) -> dict[str, Tensor]:
        return {shape.name: values[shape.name] for shape in self.error_law.shapes}

    def power_of(self, values: Values) -> Tensor:
        """The transform's estimated parameter, or a number in its stead."""
        return 1.0 if self.power is None else values[self.power.name]

    def error_sd(self, xp: Algebra, values: Values) -> Tensor:
        return values["sigma_unit"] / self._unit_scale

    def unit_sd(self, values: Values, cells: Cells) -> Tensor:
        """In a graph: one for each unit, or a single one if they share it."""
        sd = values["sigma_unit"]
        if cells.variance is not None:
            sd = sd * np.sqrt(cells.variance)
        if self.spread is None:
            return sd
        return sd * pt.exp(self.spread.columns(cells) @ self.spread.growth(PYTENSOR, values))

    @cached_property
    def _spread_columns(self) -> np.ndarray | None:
        return None if self.spread is None else self.spread.columns(self.cells)

    def error_sds(self, values: Draws) -> np.ndarray:
        """Draws × sampled units, or one column if they share it."""
        sd = values["sigma_unit"][:, None]
        if self.cells.variance is not None:
            sd = sd * np.sqrt(self.cells.variance)
        if self.spread is None:
            return sd
        return sd * np.exp(dot(self._spread_columns, self.spread.growth(NUMPY, values)))

    def parameters(self, posterior: Draws) -> Parameters:
        spread = None
        if self.spread is not None:
            spread = DrawnSpread(self.spread.growth(NUMPY, posterior), self.spread.columns)
        return Parameters(
            self.predictor(posterior),
            posterior["sigma_unit"][:, None],
            self.transform,
            None if self.power is None else posterior[self.power.name][:, None],
            error_law=self.error_law,
            shapes={name: draws[:, None] for name, draws in self.shapes(posterior).items()},
            spread=spread,
        )

    def on_model_scale(self, y: Tensor, power: Tensor) -> Tensor:
        """The transform, as a PyTensor graph."""
        return self.transform.at(self.power and power).forward(y, pt)

    def likelihood(self, mean: Tensor, values: Values, cells: Cells) -> CustomLikelihood:
        """Of the response itself. Its parameters are the mean, the sd, the power and any shapes."""
        law, shapes = self.error_law, self.shapes(values)

        def logp(y: Tensor, mean: Tensor, sd: Tensor, power: Tensor, *own: Tensor) -> Tensor:
            z = self.on_model_scale(y, power)
            slope = pt.grad(z.sum(), y)
            # At the edge of a transform's range the slope is no finite number, whatever the fit.
            jacobian = pt.log(pt.switch(y > self.transform.floor, slope, 1))
            errors = law.textbook(mean, sd, dict(zip(shapes, own, strict=True)))
            return pm.logp(errors, z) + jacobian

        def random(rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
            mean, sd, power, *own = parameters
            errors = law.distribution(dict(zip(shapes, own, strict=True)))
            with np.errstate(over="ignore"):
                z = mean + sd * errors.rvs(size=mean.shape, random_state=rng)
                return self.transform.at(self.power and power).inverse(z)

        sd, power = self.unit_sd(values, cells), self.power_of(values)
        return CustomLikelihood([mean, sd, power, *shapes.values()], logp, random)

    def observe(self, name: str, predictors: Sequence[Tensor], values: Values) -> None:
        likelihood = self.likelihood(predictors[0], values, self.cells)
        if self.transform.is_identity and isinstance(self.error_law, NormalErrors):
            pm.Normal(name, *likelihood.parameters[:2], observed=self.y, dims="unit")
        else:
            likelihood.observe(name, self.y)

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
        law, shapes = self.error_law, parameters.shapes
        density = jacobian + law.log_density(standard, shapes) - np.log(sd)
        density[:, self._at_edge] = law.distribution(shapes).logcdf(standard[:, self._at_edge])
        return density

    def log_likelihood(self, parameters: Parameters) -> np.ndarray:
        return self.density(parameters, *parameters.moments(self.cells, self.cells.domain))

    def standardised(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """The errors over their sds, and those sds."""
        mean, sd = parameters.moments(self.cells, self.cells.domain)
        return (parameters.scale.forward(self.y) - mean) / sd, np.broadcast_to(sd, mean.shape)

    def scores(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        (errors, sd), law, shapes = self.standardised(parameters), self.error_law, parameters.shapes
        return -law.slope(errors, shapes) / sd, law.information(shapes) / sd**2

    def fitted(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean, sd = parameters.moments(self.cells, self.cells.domain)
        return parameters.scale.forward(self.y), mean, sd**2

    def unit_variance(self, parameters: Parameters) -> float:
        return float(self.fitted(parameters)[2].mean())

    def residuals(self, parameters: Parameters, uniform: np.ndarray) -> np.ndarray:
        return self.error_law.normal_scores(self.standardised(parameters)[0], parameters.shapes)
