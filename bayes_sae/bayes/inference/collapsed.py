"""A normal model with its coefficients and effects integrated out, which leaves a few scalars.

The samplers see only p(θ | y) ∝ p(θ) ∫ p(y | u, θ) p(u | θ) du, where ``MixedModel`` gives the
integral. For each kept θ, the coefficients and effects u are then one exact draw from p(u | θ, y).
"""

from functools import cached_property

import numpy as np

from bayes_sae.bayes.algebra import NUMPY, Algebra, Draws, Tensor, Values
from bayes_sae.bayes.inference.conditional import Conditional, EffectBlocks
from bayes_sae.bayes.inference.mixed_model import MixedModel
from bayes_sae.bayes.inference.modes import Mode, first_mode, search
from bayes_sae.bayes.inference.target import Marginal, finite
from bayes_sae.bayes.inference.unconstrained import Unconstrained
from bayes_sae.bayes.informative.ignorable import SelectionModel
from bayes_sae.bayes.responses.regression import GaussianRegression
from bayes_sae.runtime.execution import in_runs
from bayes_sae.runtime.progress import Advance
from bayes_sae.runtime.streams import Stream, stream

_WIDE = 40  # dense columns, beyond which a density costs far more than a draw of the effects


class Collapsed(Marginal):
    def __init__(self, regression: GaussianRegression, selection: SelectionModel | None) -> None:
        self.regression, self.selection, responses = regression, selection, regression.columns
        if selection is not None and selection.offset is not None:
            responses = np.column_stack([responses, -selection.offset])
        self.mixed = MixedModel(regression, responses, regression.weight)
        self.blocks = EffectBlocks(self.mixed)
        self.space = Unconstrained([*regression.sampled, *(selection.scalars if selection else ())])
        spectrum = self.mixed.spectrum
        self.work = self.mixed.values_per_draw if spectrum is None else 1 + len(spectrum[0])
        wide = self.mixed.field is not None or self.mixed.columns.shape[1] > _WIDE
        self.costly = wide and self.work > 10_000

    @cached_property
    def modes(self) -> list[Mode]:  # type: ignore[override]
        first = first_mode(self.log_densities, self.space)
        return search(self.log_densities, self.space, self.regression, [first])

    def _mix(self, xp: Algebra, values: Values) -> Tensor:
        mix, selection = self.regression.mix(xp, values), self.selection
        if selection is None or selection.offset is None:
            return mix
        return xp.joined(mix, selection.shift(xp, values)[..., None])

    def _of_weights(self, xp: Algebra, values: Values) -> Tensor | float:
        return self.selection.log_density(xp, values) if self.selection else 0.0

    def log_likelihood(self, xp: Algebra, values: Values, coef: Tensor | None = None) -> Tensor:
        """Given all coefficients, or else with those that have the default prior integrated out."""
        mixed, coefficients = self.mixed, self.regression.coefficients
        sd, weights = self.regression.error_sd(xp, values), self._of_weights(xp, values)
        if coef is None and xp is NUMPY and mixed.spectrum is not None:
            return weights + mixed.spectral_likelihood(dict(values), sd)
        given = (coefficients.own(xp, values), coefficients.free) if coef is None else (coef, 0)
        own = mixed.factorised(xp, values, sd, self._mix(xp, values), *given)
        return weights + own.log_likelihood

    def log_densities(
        self, points: np.ndarray, advance: Advance = lambda amount: None
    ) -> np.ndarray:
        @np.errstate(all="ignore")
        def of_run(run: slice) -> np.ndarray:
            advance(len(points[run]))
            return self.log_likelihood(NUMPY, {k: v[run] for k, v in values.items()})

        with np.errstate(all="ignore"):
            values, prior = self.space.log_prior(NUMPY, points)
            return finite(prior + np.concatenate([*in_runs(of_run, len(points), self.work)]))

    def draws(
        self, points: np.ndarray, rng: np.random.Generator, advance: Advance = lambda amount: None
    ) -> tuple[np.ndarray, Draws]:
        @np.errstate(all="ignore")
        def of_run(run: slice) -> tuple[slice, Draws]:
            own, rng = (
                {k: v[run] for k, v in values.items()},
                stream(seed, Stream.EFFECTS, run.start),
            )
            given, part = self.given(own, rng)
            density[run] += given.log_likelihood + self._of_weights(NUMPY, own)
            return run, part | (self.selection.variables(own, rng) if self.selection else {})

        with np.errstate(all="ignore"):
            seed, (values, density) = int(rng.integers(2**63)), self.space.log_prior(NUMPY, points)
        levels = sum(term.effect.levels * term.width for term in self.mixed.terms)
        whole: Draws = {}
        for run, part in in_runs(of_run, len(points), self.mixed.values_per_draw + levels):
            whole = whole or {k: np.empty((len(points), *v.shape[1:])) for k, v in part.items()}
            for name, drawn in part.items():
                whole[name][run] = drawn
            advance(len(points[run]))
        return finite(density), whole

    def first_guess(self) -> Draws:
        """One draw, in which the scalars are at their start and the rest at their mean."""
        values = {scalar.name: np.asarray(scalar.start)[None] for scalar in self.regression.sampled}
        return self.given(values, np.random.default_rng(0), noisy=False)[1]

    def given(
        self, values: Draws, rng: np.random.Generator, noisy: bool = True
    ) -> tuple[Conditional, Draws]:
        sd = self.regression.error_sd(NUMPY, values)
        given = Conditional(self.mixed, self.blocks, values, sd, self._mix(NUMPY, values))
        noise = rng.standard_normal((len(given.right), self.blocks.noise_size))
        noise *= sd[..., None] if noisy else 0.0
        return given, given.published(noise, rng)


class WeightsAlone(Marginal):
    """A weight model that is independent of the response's."""

    def __init__(self, selection: SelectionModel) -> None:
        self.selection, self.space = selection, Unconstrained(selection.scalars)
        self.work = len(selection.selected)
        self.modes = [first_mode(self.log_densities, self.space)]

    @np.errstate(all="ignore")
    def log_densities(
        self, points: np.ndarray, advance: Advance = lambda amount: None
    ) -> np.ndarray:
        values, prior = self.space.log_prior(NUMPY, points)
        advance(len(points))
        return finite(prior + self.selection.log_density(NUMPY, values))

    @np.errstate(all="ignore")
    def draws(
        self, points: np.ndarray, rng: np.random.Generator, advance: Advance = lambda amount: None
    ) -> tuple[np.ndarray, Draws]:
        values = dict(self.space.log_prior(NUMPY, points)[0])
        return self.log_densities(points, advance), self.selection.variables(values, rng)
