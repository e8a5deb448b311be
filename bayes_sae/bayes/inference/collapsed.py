"""A normal model with its coefficients and effects integrated out, which leaves a few scalars.

The samplers see only p(θ | y) ∝ p(θ) ∫ p(y | u, θ) p(u | θ) du, where ``MixedModel`` gives the
integral. For each kept θ, the coefficients and effects u are then one exact draw from p(u | θ, y).
"""

from collections.abc import Sequence

import numpy as np

from bayes_sae.bayes.algebra import NUMPY, Algebra, Draws, Tensor, Values
from bayes_sae.bayes.inference.mixed_model import MixedModel
from bayes_sae.bayes.inference.target import Target, in_runs
from bayes_sae.bayes.inference.unconstrained import Unconstrained
from bayes_sae.bayes.informative.ignorable import SelectionModel
from bayes_sae.bayes.responses.regression import GaussianRegression
from bayes_sae.runtime.progress import Advance


class Collapsed(Target):
    tune, target_accept = 300, 0.85

    def __init__(self, regression: GaussianRegression, selection: SelectionModel | None) -> None:
        self.regression, self.selection, responses = regression, selection, regression.columns
        if selection is not None and selection.offset is not None:
            responses = np.column_stack([responses, -selection.offset])
        self.mixed = MixedModel(regression, responses, regression.weight)
        self.unconstrained = Unconstrained(
            [*regression.sampled, *(selection.scalars if selection else ())]
        )
        self.sizes = [len(self.unconstrained)]

    def _mix(self, xp: Algebra, values: Values) -> Tensor:
        mix, selection = self.regression.mix(xp, values), self.selection
        if selection is None or selection.offset is None:
            return mix
        return xp.joined(mix, selection.shift(xp, values)[..., None])

    def log_likelihood(self, xp: Algebra, values: Values, coef: Tensor | None = None) -> Tensor:
        """Given all coefficients, or else with those that have the default prior integrated out."""
        mixed, coefficients = self.mixed, self.regression.coefficients
        sd = self.regression.error_sd(xp, values)
        weights = self.selection.log_density(xp, values) if self.selection else 0.0
        if coef is None and xp is NUMPY and mixed.spectrum is not None:
            return weights + mixed.spectral_likelihood(dict(values), sd)
        given = (coefficients.own(xp, values), coefficients.free) if coef is None else (coef, 0)
        return weights + mixed.log_likelihood(xp, values, sd, self._mix(xp, values), *given)

    def log_density(self, xp: Algebra, position: Sequence[Tensor]) -> Tensor:
        values, prior = self.unconstrained.log_prior(xp, position[0])
        return prior + self.log_likelihood(xp, values)

    def log_densities(
        self, positions: np.ndarray, advance: Advance = lambda amount: None
    ) -> np.ndarray:
        def of_run(run: slice) -> np.ndarray:
            advance(len(positions[run]))
            with np.errstate(all="ignore"):
                return self.log_likelihood(NUMPY, {k: v[run] for k, v in values.items()})

        spectrum = self.mixed.spectrum
        cost = self.mixed.values_per_draw if spectrum is None else len(spectrum[0])
        with np.errstate(all="ignore"):
            values, density = self.unconstrained.log_prior(NUMPY, positions)
            density = density + np.concatenate(list(in_runs(of_run, len(positions), cost)))
        return np.where(np.isfinite(density), density, -np.inf)

    def _variables(self, position: Sequence[np.ndarray], rng: np.random.Generator) -> Draws:
        values = self.unconstrained.values(NUMPY, position[0])[0]
        variables = self._given(values, rng, noisy=True)
        return variables | (self.selection.variables(values, rng) if self.selection else {})

    def first_guess(self) -> Draws:
        """One draw, in which the scalars are at their start and the rest at their mean."""
        values = {scalar.name: np.asarray(scalar.start)[None] for scalar in self.regression.sampled}
        return self._given(values, np.random.default_rng(0), noisy=False)

    def _given(self, values: Draws, rng: np.random.Generator, noisy: bool) -> Draws:
        mixed, regression, xp = self.mixed, self.regression, NUMPY
        sd, mix = regression.error_sd(xp, values), self._mix(xp, values)
        count, scale = len(next(iter(values.values()))), sd[..., None] if noisy else 0.0

        def noise(size: int) -> np.ndarray:
            return scale * rng.standard_normal((count, size))

        free, eliminated = regression.coefficients.free, mixed.eliminate(xp, values, sd, rng)
        known = mixed.known(xp, regression.coefficients.own(xp, values), free, mix)
        precision = mixed.dense_precision(xp, values, sd)
        factor, right, _ = mixed.solve(xp, eliminated.cross, precision, free, known)
        dense = xp.solve(factor.mT, right + noise(right.shape[-1]), lower=False)
        residual = xp.joined(-dense, known)
        noises = [noise(len(term.levels)) for term, _ in mixed.nested_columns]
        if eliminated.field is not None:
            noises[-1] = scale * eliminated.field.noise
        nested = mixed.substitute(xp, eliminated, residual, noises)[0]
        return mixed.published(values, mix, residual, nested, rng)
