"""Models whose effects cannot be integrated out, and are whitened instead.

A normal approximation of the likelihood gives each coefficient's conditional mean and sd. The
sampler moves in units of those, which suits well and thinly sampled domains alike. The
approximation affects speed only: the density is exact.

Given the scalars θ, the approximation is a ``MixedModel`` of working values and weights. Its step 3
maps standard normal ε to the coefficients, u = m(θ) + A(θ) ε, where A is triangular. The sampler
moves (θ, ε), whose density is::

    log p(θ) + log p(u | θ) + log |A(θ)| + log p(y | u, θ)

The two middle terms are −(Σ u² / v + the elimination's log-determinants) / 2. A position is a list
of vectors, with lengths ``sizes``; in NumPy each has a leading axis of draws.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_sae.bayes.algebra import NUMPY, Algebra, Draws, Tensor, Values, dot, weighted_cross
from bayes_sae.bayes.inference.collapsed import Collapsed
from bayes_sae.bayes.inference.mixed_model import Eliminated, MixedModel, log_determinant
from bayes_sae.bayes.inference.target import Target, in_runs
from bayes_sae.bayes.inference.unconstrained import Unconstrained
from bayes_sae.bayes.informative.take_all import TakeAll
from bayes_sae.bayes.responses.regression import IterativeRegression
from bayes_sae.runtime.progress import Advance

_ONE = np.ones(())


@dataclass(frozen=True)
class _Coefficients:
    residual: Tensor  # the combination of the dense columns that leaves residuals
    nested: list[Tensor]
    log_prior: Tensor  # with the Jacobian


class Whitened(Target):
    """After the scalars come the dense coefficients, the nested ones, and the likelihood's own."""

    tune, target_accept = 400, 0.85

    @abstractmethod
    def _exact(
        self, xp: Algebra, predictor: Tensor, values: Values, own: Sequence[Tensor]
    ) -> Tensor: ...

    def _guide_by(self, mixed: MixedModel, own: Sequence[int] = ()) -> None:
        self.mixed, self._free = mixed, mixed.regression.coefficients.free
        nested = [len(term.drawn) for term, _ in mixed.nested_columns]
        self.sizes = [len(self.unconstrained), mixed.effects + self._free, *nested, *own]
        # Held at the mode: only the priors' precisions follow the scalars from step to step.
        self._at_mode = mode = mixed.eliminate(NUMPY, self.unconstrained.at_centre(), _ONE)
        if mixed.field is not None:
            # In this basis the data and the prior both leave the field's coefficients independent.
            seen = mixed.field.root[mixed.nested[-1].levels]
            sizes, vectors = np.linalg.eigh(weighted_cross(seen, mode.sizes[-1]))
            self._at_mode = replace(
                mode,
                rows=[*mode.rows[:-1], (seen @ vectors).T @ mode.rows[-1]],
                sizes=[*mode.sizes[:-1], np.maximum(sizes, 0)],
                basis=mixed.field.root @ vectors,
            )

    def _eliminated(self, xp: Algebra, values: Values) -> Eliminated:
        mode, mixed, determinant = self._at_mode, self.mixed, xp.data(0.0)
        variances, pivots, couplings = (
            {term: term.variance(xp, values) for term in mixed.nested},
            [],
            [],
        )
        for (term, column), size, carry in zip(
            mixed.nested_columns, mode.sizes, mixed.carries(xp, values), strict=True
        ):
            variance = variances[term][..., column, None]
            pivots.append(xp.data(size) + 1 / variance)
            couplings.append(None if carry is None else carry / variance)
            determinant = determinant + xp.log1p(xp.data(size) * variance).sum(axis=-1)
        rows, basis = (
            [*map(xp.data, mode.rows)],
            None if mode.basis is None else xp.data(mode.basis),
        )
        return Eliminated(
            xp.data(mode.cross), determinant, rows, pivots, mode.sizes, couplings, basis=basis
        )

    def _coefficients(self, xp: Algebra, values: Values, noise: Sequence[Tensor]) -> _Coefficients:
        mixed, free, one = self.mixed, self._free, xp.as_tensor(1.0) if xp.symbolic else _ONE
        regression, eliminated = mixed.regression, self._eliminated(xp, values)
        known = mixed.known(xp, regression.coefficients.own(xp, values), free, xp.ones(1))
        precision = mixed.dense_precision(xp, values, one)
        factor, right, _ = mixed.solve(xp, eliminated.cross, precision, free, known)
        dense, squares = noise[0], xp.data(0.0)
        if self.sizes[1]:
            dense = xp.solve(factor.swapaxes(-1, -2), right + dense, lower=False)
            prior = xp.data(np.full(free, regression.coefficient_prior.precision))
            squares = (dense**2 * xp.joined(precision, prior)).sum(axis=-1)
        residual = xp.joined(-dense, known)
        nested, in_basis = mixed.substitute(
            xp, eliminated, residual, noise[1 : 1 + len(mixed.nested_columns)]
        )
        for at, ((term, column), carry) in enumerate(
            zip(mixed.nested_columns, mixed.carries(xp, values), strict=True)
        ):
            own = nested[at] if in_basis is None or term.effect.field is None else in_basis
            own = own if carry is None else own - carry * nested[at + 1]
            squares = squares + (own**2).sum(axis=-1) / term.variance(xp, values)[..., column]
        determinant = eliminated.log_determinant + log_determinant(xp, factor, precision)
        return _Coefficients(residual, nested, -(squares + determinant) / 2)

    def _predictor(self, xp: Algebra, drawn: _Coefficients) -> Tensor:
        mixed = self.mixed
        level = mixed.columns[:, mixed.effects : -1] @ mixed.centre[:, 0]
        predictor = xp.data(level) - dot(xp.data(mixed.columns[:, :-1]), drawn.residual[..., :-1])
        for (term, column), coefficients in zip(mixed.nested_columns, drawn.nested, strict=True):
            part, factor = (
                coefficients[..., xp.data(term.place[term.codes])],
                term.columns[:, column],
            )
            predictor = predictor + (part if (factor == 1).all() else part * xp.data(factor))
        return predictor

    def log_density(self, xp: Algebra, position: Sequence[Tensor]) -> Tensor:
        values, prior = self.unconstrained.log_prior(xp, position[0])
        return prior + self._given_scalars(xp, values, position[1:])

    def _given_scalars(self, xp: Algebra, values: Values, noise: Sequence[Tensor]) -> Tensor:
        drawn, own = (
            self._coefficients(xp, values, noise),
            noise[1 + len(self.mixed.nested_columns) :],
        )
        return drawn.log_prior + self._exact(xp, self._predictor(xp, drawn), values, own)

    def log_densities(
        self, positions: np.ndarray, advance: Advance = lambda amount: None
    ) -> np.ndarray:
        def of_run(run: slice) -> np.ndarray:
            advance(len(positions[run]))
            own = {name: drawn[run] for name, drawn in values.items()}
            with np.errstate(all="ignore"):
                return self._given_scalars(NUMPY, own, [part[run] for part in noise])

        scalars, *noise = np.split(positions, np.cumsum(self.sizes)[:-1], axis=1)
        with np.errstate(all="ignore"):
            values, density = self.unconstrained.log_prior(NUMPY, scalars)
            cost = 3 * self.sizes[1] ** 2 + 8 * self.mixed.units
            density = density + np.concatenate(list(in_runs(of_run, len(positions), cost)))
        return np.where(np.isfinite(density), density, -np.inf)

    def _variables(self, position: Sequence[np.ndarray], rng: np.random.Generator) -> Draws:
        values = self.unconstrained.values(NUMPY, position[0])[0]
        drawn = self._coefficients(NUMPY, values, position[1:])
        return self.mixed.published(values, np.ones(1), drawn.residual, drawn.nested, rng)


class Generalised(Whitened):
    """Guided by penalised quasi-likelihood (Breslow and Clayton 1993), with damped steps."""

    def __init__(self, regression: IterativeRegression) -> None:
        self.regression, self.unconstrained = regression, Unconstrained(regression.sampled)
        self._mode = regression.start
        for attempt in range(4):
            if attempt:
                self.unconstrained.approximate(self._working_density)
            values, rows = self.unconstrained.at_centre(), regression.rows
            for _ in range(15):
                z, weight = regression.working(self._mode, values)
                self._guide_by(
                    MixedModel(regression, z[:, None], weight, rows=rows, with_spread=False)
                )
                mode = self._coefficients(
                    NUMPY, values, [np.zeros(size) for size in self.sizes[1:]]
                )
                step = (self._predictor(NUMPY, mode) - self._mode) / regression.scale
                self._mode = self._mode + np.clip(step, -1.5, 1.5) * regression.scale
                if np.abs(step).max() < 0.02:
                    break

    def _working_density(self, positions: np.ndarray) -> np.ndarray:
        def of_run(run: slice) -> np.ndarray:
            part = {name: drawn[run] for name, drawn in values.items()}
            own = self.regression.coefficients.own(NUMPY, part)
            with np.errstate(all="ignore"):
                return self.mixed.log_likelihood(NUMPY, part, _ONE, np.ones(1), own, self._free)

        with np.errstate(all="ignore"):
            values, density = self.unconstrained.log_prior(NUMPY, positions)
            density = density + self.regression.guide(self._mode, values)
        runs = in_runs(of_run, len(positions), self.mixed.values_per_draw)
        return np.nan_to_num(density + np.concatenate(list(runs)), nan=-np.inf, neginf=-np.inf)

    def _exact(
        self, xp: Algebra, predictor: Tensor, values: Values, own: Sequence[Tensor]
    ) -> Tensor:
        return self.regression.exact(xp, predictor, values)


class Censored(Whitened):
    """Guided by the normal model that leaves out the weights of take-all units."""

    def __init__(self, selection: TakeAll) -> None:
        self.selection, normal = selection, selection.normal
        plain = Collapsed(normal, selection)
        self.unconstrained = plain.unconstrained
        self.unconstrained.approximate(plain.log_densities)
        values, z = self.unconstrained.at_centre(), normal.z
        if selection.offset is not None:
            z = z - selection.shift(NUMPY, values) * selection.offset
        weight = np.ones(len(z)) / normal.unit_sd(NUMPY, values, normal.cells) ** 2
        self._guide_by(MixedModel(normal, z[:, None], weight, with_spread=False), selection.sizes)

    def _exact(
        self, xp: Algebra, predictor: Tensor, values: Values, own: Sequence[Tensor]
    ) -> Tensor:
        return self.selection.exact(xp, predictor, values, own)

    def _variables(self, position: Sequence[np.ndarray], rng: np.random.Generator) -> Draws:
        values, own = (
            self.unconstrained.values(NUMPY, position[0])[0],
            position[-len(self.selection.sizes) :],
        )
        return super()._variables(position, rng) | self.selection.own_variables(NUMPY, values, own)
