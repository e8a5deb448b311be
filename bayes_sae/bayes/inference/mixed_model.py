"""Normal coefficients and effects, integrated out of a normal likelihood and drawn afterwards.

Effects whose levels nest in each other are eliminated a column at a time, from the finest level
to the coarsest, at a cost that grows with the levels and not with the units. The others join the
regression's columns, in one small dense system.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_sae.bayes.algebra import NUMPY, Algebra, Draws, Tensor, Values, dot, weighted_cross
from bayes_sae.bayes.effects.base import Effect
from bayes_sae.bayes.responses.regression import Regression
from bayes_sae.cells import Cells
from bayes_sae.data.model_matrix import domain_sums
from bayes_sae.errors import InputError

MOST_DENSE = 600  # coefficients of effects that do not nest
# The error sd is taken as constant within each of so many ranges of its position.
SPREAD_BINS = 20


class Term:
    """The part of an effect that the sample bears on: some levels, and some columns."""

    def __init__(self, effect: Effect, cells: Cells) -> None:
        self.effect, columns = effect, effect.columns(cells)
        self.levels, self.codes = np.unique(effect.placement.codes(cells), return_inverse=True)
        self.width, self.kept = columns.shape[1], np.flatnonzero(columns.any(axis=0))
        self.columns = columns[:, self.kept]
        self.size = len(self.levels) * len(self.kept)

    def parents(self, other: "Term") -> np.ndarray:
        """The other's level that holds each of these levels, if they nest."""
        parents = np.zeros(len(self.levels), dtype=int)
        parents[self.codes] = other.codes
        return parents

    def is_within(self, other: "Term") -> bool:
        return bool((self.parents(other)[self.codes] == other.codes).all())

    def variance(self, xp: Algebra, values: Values) -> Tensor:
        variance = self.effect.variance(xp, values)
        if self.width == 1:
            return variance
        return (variance * xp.data(np.ones(self.width)))[..., xp.data(self.kept)]

    def dense(self) -> np.ndarray:
        matrix = np.zeros((len(self.codes), len(self.levels), len(self.kept)))
        matrix[np.arange(len(self.codes)), self.codes] = self.columns
        return matrix.reshape(len(self.codes), -1)


@dataclass(frozen=True)
class Eliminated:
    """What is left of the cross-products for errors of variance one, and how it came about."""

    cross: Tensor  # of the dense columns
    log_determinant: Tensor
    rows: Sequence[Tensor]  # for each nested column: levels × later columns
    pivots: Sequence[Tensor]
    sizes: Sequence[Tensor]  # the pivots, less the priors' precisions


class MixedModel:
    """``responses @ mix = q @ coef + effects + error``, with variance ``sd² / weight``.

    The dense columns are the effects', then ``q``, then the responses less ``q @ centre``.
    """

    def __init__(
        self,
        regression: Regression,
        responses: np.ndarray,
        weight: np.ndarray,
        *,
        rows: np.ndarray | slice = slice(None),
        with_spread: bool = True,
    ) -> None:
        self.regression, cells = regression, regression.cells.take(rows)
        self.terms = [Term(effect, cells) for effect in regression.effects]
        self.nested, self.dense = _nest([term for term in self.terms if term.size])
        self.strips = [(term, k) for term in self.nested for k in range(len(term.kept))]
        self.effects, self.units = sum(term.size for term in self.dense), len(cells)
        prior, q = regression.coefficient_prior, regression.layout.q[rows]
        # Taken off first, so that a mean far above the spread costs no digits.
        self.centre = (
            regression.layout.residuals(responses)[0] if prior.is_flat else prior.centre[:, None]
        )
        self.columns = np.hstack([*(t.dense() for t in self.dense), q, responses - q @ self.centre])
        self.spread = regression.spread if with_spread else None
        self._sum(weight, cells)
        self.parents = [[fine.parents(term) for term, _ in self.strips] for fine, _ in self.strips]
        width = self.columns.shape[1]
        self.values_per_draw = 3 * width**2 + sum(3 * rows[0].size for rows in self.row_sums)

    def _sum(self, weight: np.ndarray, cells: Cells) -> None:
        """Reduce the units to cross-products, by level and by bin of the error variance."""
        bins = np.zeros(self.units, dtype=int)
        if self.spread is not None:
            columns, bins = self.spread.columns(cells), _bins(self.spread.position(cells))
            sums = domain_sums(bins, columns, bins.max() + 1)
            self.by_bin, self.summed = sums / np.bincount(bins)[:, None], sums.sum(axis=0)
        count = bins.max() + 1
        later = np.column_stack([*(term.columns[:, k] for term, k in self.strips), self.columns])
        self.row_sums, self.centred = [], False
        for term, _ in self.strips:
            cell, levels = bins * len(term.levels) + term.codes, len(term.levels)
            sums = domain_sums(cell, later * (weight * later[:, 0])[:, None], count * levels)
            self.row_sums.append(sums.reshape(count, levels, -1))
            own, later = later[:, :1], later[:, 1:]
            if self.spread is None and len(self.row_sums) == 1 and sums[:, 0].all():
                # Sums about the finest levels' means stay exact when those dwarf the errors.
                later, self.centred = later - own * (sums[:, 1:] / sums[:, :1])[term.codes], True
        parts = [slice(None)] if count == 1 else [bins == k for k in range(count)]
        self.cross_sums = np.array([weighted_cross(later[at], weight[at]) for at in parts])

    def eliminate(self, xp: Algebra, values: Values, sd: Tensor) -> Eliminated:
        sums, log_determinant = [*self.row_sums, self.cross_sums], 0 * sd
        if self.spread is None:
            *rows, cross = (xp.data(part[0]) for part in sums)
        else:
            growth = self.spread.growth(xp, values)
            weight = xp.exp(-2 * dot(xp.data(self.by_bin), growth))
            *rows, cross = (xp.tensordot(weight, xp.data(part), 1) for part in sums)
            log_determinant = 2 * growth @ xp.data(self.summed)
        variances = {term: term.variance(xp, values) for term in self.nested}
        pivots, sizes = [], []
        for at, (term, column) in enumerate(self.strips):
            precision = (sd**2 / variances[term][..., column])[..., None]
            size, rows[at] = rows[at][..., 0], rows[at][..., 1:]
            pivots.append(size + precision)
            sizes.append(size)
            gain = precision / (size * pivots[at]) if self.centred and not at else -1 / pivots[at]
            for k, later in enumerate(range(at + 1, len(rows))):
                part = (gain * rows[at][..., k])[..., None] * rows[at][..., k:]
                if len(self.strips[later][0].levels) < len(term.levels):
                    part = xp.add_rows(part, self.parents[at][later])
                elif self.strips[later][0] is not term:
                    part = part[..., xp.data(np.argsort(self.parents[at][later])), :]
                rows[later] = rows[later] + part
            cross = cross + weighted_cross(rows[at][..., len(rows) - at - 1 :], gain)
            log_determinant = log_determinant + xp.log1p(size / precision).sum(axis=-1)
        return Eliminated(cross, log_determinant, rows, pivots, sizes)

    def dense_precision(self, xp: Algebra, values: Values, sd: Tensor) -> Tensor:
        """The prior precision of the dense effects' coefficients, times sd²."""
        each = [
            term.variance(xp, values)[..., xp.data(np.arange(term.size) % len(term.kept))]
            for term in self.dense
        ]
        return sd[..., None] ** 2 / xp.joined(*each) if each else xp.data(np.zeros(0))

    def known(self, xp: Algebra, coef: Tensor, first: int, mix: Tensor) -> Tensor:
        """The combination of the last columns that takes off the coefficients from ``first`` on."""
        return xp.joined(dot(xp.data(self.centre[first:]), mix) - coef, mix)

    def solve(
        self, xp: Algebra, cross: Tensor, precision: Tensor, free: int, known: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For the dense effects and ``free`` coefficients: a Cholesky factor, the right side that
        is solved by it, and the residual sum of squares.
        """
        unknown = xp.data(self.effects + free)
        squares = (dot(cross[..., unknown:, unknown:], known) * known).sum(axis=-1)
        if not self.effects + free:
            return xp.data(np.zeros((0, 0))), xp.data(np.zeros(0)), squares
        prior = np.full(free, self.regression.coefficient_prior.precision)
        diagonal = xp.joined(precision, xp.data(prior))[..., None] * xp.eye(unknown)
        factor = xp.cholesky(cross[..., :unknown, :unknown] + diagonal)
        right = xp.solve(factor, dot(cross[..., :unknown, unknown:], known), lower=True)
        return factor, right, squares - (right**2).sum(axis=-1)

    def log_likelihood(
        self, xp: Algebra, values: Values, sd: Tensor, mix: Tensor, coef: Tensor, free: int
    ) -> Tensor:
        """Given ``coef``, with the first ``free`` coefficients and all effects integrated out."""
        eliminated, precision = self.eliminate(xp, values, sd), self.dense_precision(xp, values, sd)
        known = self.known(xp, coef, free, mix)
        factor, _, squares = self.solve(xp, eliminated.cross, precision, free, known)
        determinant = eliminated.log_determinant + log_determinant(xp, factor, precision)
        return -(determinant + squares / sd**2) / 2 - xp.data(self.units - free * 1.0) * xp.log(sd)

    def substitute(
        self, xp: Algebra, eliminated: Eliminated, residual: Tensor, noise: Sequence[Tensor]
    ) -> list[Tensor]:
        """The nested coefficients, given the dense columns' combination that leaves residuals."""
        count, drawn = len(self.strips), list(noise)
        for at in reversed(range(count)):
            row, pivot = eliminated.rows[at], eliminated.pivots[at]
            left = dot(row[..., count - at - 1 :], residual)
            for k, later in enumerate(range(at + 1, count)):
                left = left - row[..., k] * drawn[later][..., xp.data(self.parents[at][later])]
            drawn[at] = left / pivot + noise[at] / xp.sqrt(pivot)
        return drawn

    def published(
        self,
        values: Draws,
        mix: np.ndarray,
        residual: np.ndarray,
        nested: Sequence[np.ndarray],
        rng: np.random.Generator,
    ) -> Draws:
        """The posterior's variables. What the sample does not bear on is drawn from its prior."""
        regression, count, dense = self.regression, len(residual), -residual
        drawn = {term: np.zeros((count, len(term.levels), len(term.kept))) for term in self.terms}
        for (term, column), coefficients in zip(self.strips, nested, strict=True):
            drawn[term][..., column] = coefficients
        for term in self.dense:
            drawn[term], dense = (
                dense[:, : term.size].reshape(drawn[term].shape),
                dense[:, term.size :],
            )
        effects = []
        for term, seen in drawn.items():
            effects.append(seen)
            if term.size < term.effect.levels * term.width:
                effects[-1] = regression.from_prior(term.effect, values, rng)
                effects[-1][:, term.levels[:, None], term.kept] = seen
        coef = dot(self.centre, mix) + dense[:, : len(self.centre)]
        return regression.published(values, coef, effects)

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray, float] | None:
        """With one nested column and nothing else, the model can be diagonalised once, so that no
        evaluation needs a matrix (Kang et al. 2008).
        """
        terms = len(self.centre)
        plain = self.centred and len(self.strips) == 1 and self.columns.shape[1] == terms + 1
        if (
            not plain
            or self.regression.coefficients.free < terms
            or self.row_sums[0].shape[1] > 500
        ):
            return None
        size, sums = self.row_sums[0][0, :, 0], self.row_sums[0][0, :, 1:]
        within = self.cross_sums[0]
        factor = NUMPY.cholesky(within + weighted_cross(sums, 1 / size))
        if not within[-1, -1] > 1e-6 * factor[-1, -1] ** 2:
            return None  # rounding would swamp the errors
        loadings = NUMPY.solve(factor, sums, lower=True)
        eigenvalues, vectors = np.linalg.eigh(np.diag(size) - loadings[:, :-1] @ loadings[:, :-1].T)
        projections = (factor[-1, -1] * loadings[:, -1] @ vectors) ** 2
        return np.maximum(eigenvalues, 0), projections, factor[-1, -1] ** 2

    def spectral_likelihood(self, values: Draws, sd: np.ndarray) -> np.ndarray:
        assert self.spectrum is not None
        (eigenvalues, projections, squares), term = self.spectrum, self.nested[0]
        precision = sd[..., None] ** 2 / term.variance(NUMPY, values)
        squares = squares - (1 / (eigenvalues + precision)) @ projections
        determinant = np.log1p(eigenvalues / precision).sum(axis=-1)
        return -(determinant + squares / sd**2) / 2 - (self.units - len(self.centre)) * np.log(sd)


def log_determinant(xp: Algebra, factor: Tensor, precision: Tensor) -> Tensor:
    """Of the dense system, relative to the prior of its effects."""
    diagonal = xp.diagonal(factor, axis1=factor.ndim - 2, axis2=factor.ndim - 1)
    return 2 * xp.log(diagonal).sum(axis=-1) - xp.log(precision).sum(axis=-1)


def _bins(position: np.ndarray) -> np.ndarray:
    """Of equal width on a scale halfway between the positions and their ranks."""
    values, codes, counts = np.unique(position, return_inverse=True, return_counts=True)
    if len(values) <= SPREAD_BINS:
        return codes
    scale = (values - values[0]) / np.ptp(values) + (np.cumsum(counts) - counts) / len(codes)
    return np.unique((scale / 2 * SPREAD_BINS).astype(int), return_inverse=True)[1][codes]


def _nest(terms: Sequence[Term]) -> tuple[list[Term], list[Term]]:
    """The largest effects whose levels nest, finest first, and the others."""

    def chain(first: Term) -> list[Term]:
        nested = [first]
        for term in sorted(grouped, key=lambda term: -term.size):
            if term is not first and all(term.is_within(t) or t.is_within(term) for t in nested):
                nested.append(term)
        return nested

    grouped = [term for term in terms if len(term.levels) > 1]
    nested = max(map(chain, grouped), key=lambda own: sum(t.size for t in own), default=[])
    dense = [term for term in terms if term not in nested]
    if (size := sum(term.size for term in dense)) > MOST_DENSE:
        raise InputError(
            f"Effects that do not nest in the others have {size:,} coefficients "
            f"({', '.join(term.effect.name for term in dense)}); the limit is {MOST_DENSE}."
        )
    return sorted(nested, key=lambda term: (-len(term.levels), terms.index(term))), dense
