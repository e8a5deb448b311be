"""Models whose effects cannot be integrated out, and are whitened instead.

A working normal model, with values z and weights w, stands in for the likelihood of the predictor
η. Given the scalars θ, its ``Conditional`` maps standard normal ξ to the coefficients, and so to η.
The sampler moves (θ, ξ), whose exact log-density is::

    log p(θ) + log p_working(z | θ) − ξ′ξ / 2 + Δ          Δ = log p(y | η, θ) + Σ w (z − η)² / 2

The nearer the working model, the flatter is the departure Δ, and the quicker the sampler. It starts
as that of penalised quasi-likelihood (Breslow and Clayton 1993), at the mode. In warm-up it is
matched to the likelihood's mean slope and curvature over the draws.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bayes_sae.bayes.algebra import NUMPY, Draws
from bayes_sae.bayes.inference.conditional import Conditional, EffectBlocks
from bayes_sae.bayes.inference.mixed_model import MixedModel
from bayes_sae.bayes.inference.modes import Mode, effect_sds, first_mode, search
from bayes_sae.bayes.inference.nesting import design_of
from bayes_sae.bayes.inference.target import State, Target, finite
from bayes_sae.bayes.inference.unconstrained import Unconstrained
from bayes_sae.bayes.responses.regression import Likelihood, Regression
from bayes_sae.runtime.execution import in_runs

_ONE = np.ones(())
_APART = 3.0  # sds between the scalars of two modes, beyond which a chain may never cross


def _add_products(total: np.ndarray, matrix: sparse.csr_array, vectors: np.ndarray) -> None:
    """SciPy takes long vectors quicker one by one, and short ones together."""
    if matrix.nnz < 8000:
        total += (matrix @ vectors.T).T
        return
    for row, vector in zip(total, vectors, strict=True):
        row += matrix @ vector


class Whitened(Target):
    @np.errstate(all="ignore")
    def __init__(self, regression: Regression, likelihood: Likelihood) -> None:
        self.likelihood, self.space = likelihood, Unconstrained(likelihood.sampled)
        units = len(regression.y[likelihood.rows])
        z, weight = likelihood.start[:units, None], np.ones(units)
        mixed = MixedModel(regression, z, weight, rows=likelihood.rows, with_spread=False)
        self.mixed, self.blocks = mixed, (blocks := EffectBlocks(mixed))
        self.noise_size = blocks.noise_size + len(likelihood.start) - units
        self.work = likelihood.cost * units + 2 * self.noise_size + len(mixed.columns.T) ** 2 // 4
        self._dense = np.ascontiguousarray(mixed.columns[:, :-1].T)
        self._centre = np.r_[np.zeros(mixed.effects), mixed.centre[:, 0]]
        self._nested = design_of(mixed.nested_columns, units)
        self._adding = sparse.csr_array(self._nested.T)
        # Fixed, so that the search does not depend on the seed.
        self._noise = np.random.default_rng(0).standard_normal((8, self.noise_size))

        # The blocks whose levels may have modes of their own.
        self.jumping = [
            at
            for at, block in enumerate(blocks if likelihood.start_apart() is not None else ())
            if block.term.effect.placement.columns is None and block.term.effect.field is None
        ]
        self.modes = self._searched(regression)

    def _searched(self, regression: Regression) -> list[Mode]:
        """It leaves the working model of the greatest mode in place."""
        likelihood, mixed = self.likelihood, self.mixed
        point, steps = self.space.start, np.diag(self.space.steps)
        found = [self._settled(likelihood.start, Mode(point, steps))]
        if (apart := likelihood.start_apart()) is not None:
            # Each level on its own: effects wide enough to reach any unit.
            factor = max(10, np.abs(apart - likelihood.start).max() / regression.scale)
            point = point + np.log(factor) * effect_sds(self.space, regression)
            found.append(self._settled(apart, Mode(point, steps)))
            found.sort(key=lambda own: -own[0].log_mass)
        (best, (self._z, self._weight, self._guide)), *others = found
        mixed.reduce(self._z[: mixed.units, None], self._weight[: mixed.units])
        first = first_mode(self.log_densities, self.space, best)
        # The others' masses come from their own working models, and are put on this one's scale.
        rivals = [
            replace(other, log_mass=first.log_mass + other.log_mass - best.log_mass)
            for other, _ in others
            if min(best.distance(other.centre), other.distance(best.centre)) > _APART
        ]
        return search(self.log_densities, self.space, regression, [first, *rivals])

    def linearise(self, predictor: np.ndarray, score: np.ndarray, information: np.ndarray) -> None:
        """Take the working model that has this slope and curvature at this predictor."""
        self._weight = information + 1e-10 / self.likelihood.reach**2
        self._z, units = predictor + score / self._weight, self.mixed.units
        self.mixed.reduce(self._z[:units, None], self._weight[:units])

    def moments(self, predictor: np.ndarray, values: Draws) -> np.ndarray:
        """The arguments of ``linearise``, averaged over draws."""
        score = self.likelihood.score(predictor, values)
        information = np.broadcast_to(self.likelihood.information(predictor, values), score.shape)
        return np.array([part.mean(axis=0) for part in (predictor, score, information)])

    def _settled(self, predictor: np.ndarray, mode: Mode) -> tuple[Mode, tuple[np.ndarray, ...]]:
        """Find effects and scalars by turns. Give the mode, with its working model and guide."""
        reach = 1.5 * self.likelihood.reach
        for attempt in range(8):
            values = self.space.log_prior(NUMPY, mode.centre[None])[0]
            for _ in range(15):
                self.linearise(*self.moments(predictor[None], values))
                given = self._given(values)
                step = self.predictor(given, 0 * self._noise[:1])[0] - predictor
                predictor = predictor + np.clip(step, -reach, reach)
                if np.abs(step / reach).max() < 0.1:
                    break
            # A draw, since residuals at the mode would understate the errors.
            self._guide = self.predictor(given, self._noise[:1])
            last, mode = mode, first_mode(self.log_densities, self.space, mode)
            if attempt and mode.distance(last.centre) < 0.7:
                break
        state = self.state(np.tile(mode.centre, (len(self._noise), 1)), self._noise)
        mass = np.mean(state.marginal + state.departure) + np.linalg.slogdet(mode.root)[1]
        return Mode(mode.centre, mode.root, mass), (self._z, self._weight, self._guide)

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """The scalars' working density. The likelihood's own are judged at one predictor."""

        @np.errstate(all="ignore")
        def of_run(run: slice) -> np.ndarray:
            values, density = self.space.log_prior(NUMPY, points[run])
            if self.likelihood.has_scalars:
                density = density + self.likelihood.exact(self._guide, values)
            return density + self._given(values).log_likelihood

        values_per_draw = self.work + self.mixed.values_per_draw
        return finite(np.concatenate([*in_runs(of_run, len(points), values_per_draw)]))

    def first_guess(self) -> Draws:
        """One draw, in which everything is at its mode."""
        given = self._given(self.space.log_prior(NUMPY, self.modes[0].centre[None])[0])
        return given.published(0 * self._noise[:1], np.random.default_rng(0))

    def _given(self, values: Draws) -> Conditional:
        return Conditional(self.mixed, self.blocks, values, _ONE, np.ones(1))

    def predictor(self, given: Conditional, noise: np.ndarray) -> np.ndarray:
        """Draws × units, and then any further coordinates that the likelihood has."""
        (residual, nested), units = given.coefficients(noise), self.mixed.units
        predictor = (self._centre - residual[:, :-1]) @ self._dense
        _add_products(predictor, self._nested, nested)
        if units == len(self._z):
            return predictor
        further = noise[:, self.blocks.noise_size :] / np.sqrt(self._weight[units:])
        return np.hstack([predictor, self._z[units:] + further])

    def working_terms(self, predictor: np.ndarray) -> np.ndarray:
        """What each unit adds to the departure, beside its log-likelihood."""
        return (predictor - self._z) ** 2 * (self._weight / 2)

    def departure(self, given: Conditional, noise: np.ndarray) -> np.ndarray:
        predictor = self.predictor(given, noise)
        exact = self.likelihood.exact(predictor, given.values)
        predictor -= self._z
        return finite(exact + np.square(predictor, out=predictor) @ self._weight / 2)

    def force(self, given: Conditional, noise: np.ndarray) -> np.ndarray:
        """The departure's slope in the noise."""
        predictor, units = self.predictor(given, noise), self.mixed.units
        slope = self.likelihood.score(predictor, given.values)
        predictor -= self._z
        predictor *= self._weight
        slope += predictor
        own = slope[:, :units]
        residual = np.zeros((len(own), len(self._dense) + 1))
        residual[:, :-1] = -(own @ self._dense.T)
        nested = np.zeros((len(own), self.blocks.size))
        _add_products(nested, self._adding, own)
        further = slope[:, units:] / np.sqrt(self._weight[units:])
        return np.hstack([given.slopes(residual, nested), further])

    def state(self, points: np.ndarray, noise: np.ndarray) -> State:
        values, prior = self.space.log_prior(NUMPY, points)
        given = self._given(values)
        marginal = finite(prior + given.log_likelihood)
        return State(points, noise, marginal, self.departure(given, noise), given)

    def variables(self, state: State, rng: np.random.Generator) -> Draws:
        given = state.conditional
        assert given is not None
        variables, units = given.published(state.noise, rng), self.mixed.units
        if units < len(self._z):
            further = self.predictor(given, state.noise)[:, units:]
            variables |= self.likelihood.further_variables(further, given.values)
        return variables
