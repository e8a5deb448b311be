"""Normal coefficients and effects, integrated out of a normal likelihood.

The model is z = Q b + Σ Z_j u_j + e, with e ~ N(0, sd² / w) and u_j ~ N(0, v_j). Everything is
scaled by sd², so an effect's prior precision is λ = sd² / v, and the data enter only through the
weighted cross-products of the columns [Z | Q | z]. This is block Gaussian elimination of those.

1. **Nested effects**, whose levels nest in each other, go one column at a time, from the finest
   level to the coarsest. For a level with column a, and the later columns A::

       size    s = Σ w a²            pivot   d = s + λ            row   r = Σ w a A
       later cross-products −= r r′ / d          log-determinant += log(1 + s / λ)

   So the cost grows with the levels and not with the units. The finest sums may be taken about
   their levels' means, which has removed r r′ / s already: then r r′ λ / (s d) is added back.
   In a chained effect, such as an AR(1), u_k ~ N(c u_(k+1), v). That takes λ c off the row's entry
   for the next column, and adds λ c² to that column's size. A field over the domains comes last, as
   one sparse system.

2. **The other effects** join the free coefficients in one small dense system. With C what is left
   of the cross-products, f the unknown columns, and k the combination of the known ones::

       L L′ = C_ff + diag(λ)         t = L⁻¹ C_fk k          squares = k′ C_kk k − t′ t
       −2 log likelihood = log-determinants + squares / sd² + 2 (units − free) log sd

``conditional.py`` runs these steps backwards, to draw the coefficients. In NumPy an array that
depends on the scalars has a leading axis of draws, written … below.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from bayes_sae.arrays.by_group import domain_sums
from bayes_sae.bayes.algebra import NUMPY, Algebra, Draws, Tensor, Values, dot, weighted_cross
from bayes_sae.bayes.effects.field import ConditionedField
from bayes_sae.bayes.inference.nesting import SampledEffect, columns_of, nest
from bayes_sae.bayes.responses.regression import Regression

# The error sd is taken as constant within each of so many ranges of its position.
SPREAD_BINS = 20
_MOST_PRODUCTS = 2_000_000  # of the finest rows with themselves, that are worked out beforehand


@dataclass(frozen=True)
class Factorisation:
    log_likelihood: Tensor  # …
    # One of each for every nested column:
    rows: Sequence[Tensor]  # r: … × levels × later columns, the nested before the dense
    sizes: Sequence[Tensor]  # s: … × levels
    precisions: Sequence[Tensor]  # λ: … × 1
    couplings: Sequence[Tensor | None]  # λ c: … × 1, or None unless the column is chained
    field: ConditionedField | None
    factor: Tensor  # L: … × unknown × unknown
    right: Tensor  # t: … × unknown
    known: Tensor  # k: … × other dense columns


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
        self.terms = [SampledEffect(effect, cells) for effect in regression.effects]
        self.nested, self.dense = nest([term for term in self.terms if term.size])
        self.nested_columns = columns_of(self.nested)
        self.field = self.nested[-1].effect.field if self.nested else None
        self.effects, self.units = sum(term.size for term in self.dense), len(cells)
        prior, q = regression.coefficient_prior, regression.layout.q[rows]
        # Taken off first, so that a mean far above the spread costs no digits.
        self.centre = (
            regression.layout.residuals(responses)[0] if prior.is_flat else prior.centre[:, None]
        )
        self.columns = np.hstack([*(t.dense() for t in self.dense), q, responses])
        self.spread = regression.spread if with_spread else None
        self._bins = np.zeros(self.units, dtype=int)
        if self.spread is not None:
            columns, self._bins = self.spread.columns(cells), _bins(self.spread.position(cells))
            sums = domain_sums(self._bins, columns, self._bins.max() + 1)
            self.by_bin, self.summed = sums / np.bincount(self._bins)[:, None], sums.sum(axis=0)
        self.offset = q @ self.centre
        self.reduce(responses, weight)
        self.values_per_draw = 2 * self.columns.shape[1] ** 2
        for at, sums in enumerate(self.row_sums):
            self.values_per_draw += sums[0].size if at or not self._by_size else 3 * len(sums[0])
        if self.field is not None:
            # Its right sides, and a factor that fills in.
            self.values_per_draw += 2 * self.columns.shape[1] * self.field.size
            self.values_per_draw += int(8 * self.field.size**1.5)

    def reduce(self, responses: np.ndarray, weight: np.ndarray) -> None:
        """Sum the units' cross-products, by level and by bin of the error variance.

        Each of ``size_sums`` is bins × levels, and each of ``row_sums`` has a further axis of later
        columns. ``cross_sums`` is bins × dense columns × dense columns.
        """
        self.columns[:, -responses.shape[1] :] = responses - self.offset
        bins, count, width = self._bins, self._bins.max() + 1, self.columns.shape[1]
        whole = np.column_stack([*(own.values for own in self.nested_columns), self.columns])
        self.size_sums, self.row_sums, self.centred = [], [], False
        for at, column in enumerate(self.nested_columns):
            term, units = column.term, np.flatnonzero(whole[:, at])
            later, levels = [*column.parents, *range(-width, 0)], len(term.levels)
            cell, own = (bins * levels + term.codes)[units], whole[units, at]
            adding = sparse.csr_array(
                (weight[units] * own, (cell, units)), (count * levels, len(bins))
            )
            sums = (adding @ whole).reshape(count, levels, -1)
            self.size_sums.append(sums[..., at].copy())
            self.row_sums.append(sums.take(later, axis=-1))
            first = not (at or term.effect.chained or term.effect.field)
            if self.spread is None and first and sums[..., 0].all():
                # Sums about the finest levels' means stay exact when those dwarf the errors.
                whole, self.centred = (
                    whole - whole[:, :1] * (sums / sums[..., :1])[0, term.codes],
                    True,
                )
        parts = [slice(None)] if count == 1 else [bins == k for k in range(count)]
        self.cross_sums = np.array([weighted_cross(whole[at, -width:], weight[at]) for at in parts])
        # Finest levels of one size share a pivot, so their products can be added up beforehand.
        self._by_size: tuple[np.ndarray, ...] = ()
        if self.centred:
            _, ones, kind = np.unique(self.size_sums[0][0], return_index=True, return_inverse=True)
            rows = self.row_sums[0][0, :, -width:]
            if len(ones) * width**2 <= _MOST_PRODUCTS:
                adding = sparse.csr_array((np.ones(len(kind)), (kind, np.arange(len(kind)))))
                self._by_size = ones, np.hstack([adding @ (own[:, None] * rows) for own in rows.T])

    def factorised(
        self, xp: Algebra, values: Values, sd: Tensor, mix: Tensor, coef: Tensor, free: int
    ) -> Factorisation:
        """Given ``coef``, with the first ``free`` coefficients and all effects integrated out."""
        sums, determinant = (self.size_sums, self.row_sums, [self.cross_sums]), 0 * sd
        if self.spread is None:
            sizes, rows, (cross,) = ([part[0] for part in parts] for parts in sums)
        else:
            growth = self.spread.growth(xp, values)
            weight, determinant = xp.exp(-2 * dot(self.by_bin, growth)), 2 * growth @ self.summed
            sizes, rows, (cross,) = ([xp.tensordot(weight, p, 1) for p in parts] for parts in sums)
        variances = {term: term.variance(xp, values) for term in self.terms if term.size}
        carries = {t: t.effect.carry(xp, values) for t in self.nested if t.effect.chained}
        precisions, couplings, field = [], [], None
        width = self.columns.shape[1]
        for at, column in enumerate(self.nested_columns):
            term, size, row = column.term, sizes[at], rows[at]
            precisions.append(precision := (sd**2 / variances[term][..., column.index])[..., None])
            carry = carries[term][..., column.index, None] if column.chained else None
            couplings.append(None if carry is None else precision * carry)
            if term.effect.field is not None:
                explained, own, field = self._across(xp, precision, size, row)
                cross, determinant = cross - explained, determinant + own
                break
            pivot, sign = size + precision, 1 if self.centred and not at else -1
            gain = precision / (size * pivot) if sign > 0 else 1 / pivot
            determinant = determinant + xp.log1p(size / precision).sum(axis=-1)
            if carry is not None:
                # What the coupling adds to the next column, beside what their shared data do.
                share, shared = precision * carry / pivot, at + 1 in column.parents
                sizes[at + 1] = sizes[at + 1] + share * (carry * size + 2 * shared * row[..., 0])
                rows[at + 1] = xp.added(rows[at + 1], share[..., None] * row[..., int(shared) :])
            for k, (later, parents) in enumerate(column.parents.items()):
                share = sign * gain * row[..., k]
                part = (
                    share[..., None] * row if parents is None else xp.add_rows(share, row, parents)
                )
                sizes[later] = sizes[later] + part[..., k]
                part = part[..., -self.row_sums[later].shape[2] :]
                rows[later] = xp.added(rows[later], part)
            if self._by_size and not at:
                products = gain[..., self._by_size[0]] @ self._by_size[1]
                cross = cross + products.reshape((*products.shape[:-1], width, width))
            else:
                products = weighted_cross(row[..., -width:], gain)
                cross = cross + products if sign > 0 else cross - products

        each = [variances[t][..., np.arange(t.size) % len(t.kept)] for t in self.dense]
        precision = sd[..., None] ** 2 / xp.joined(*each) if each else np.zeros(0)
        known, unknown = xp.joined(dot(self.centre[free:], mix) - coef, mix), self.effects + free
        squares = (dot(cross[..., unknown:, unknown:], known) * known).sum(axis=-1)
        factor, right = cross[..., :0, :0], cross[..., 0, :0]
        if unknown:
            prior = xp.joined(precision, np.full(free, self.regression.coefficient_prior.precision))
            matrix = cross[..., :unknown, :unknown] + prior[..., None] * np.eye(unknown)
            factor, right = xp.half_solve(
                matrix, dot(cross[..., :unknown, unknown:], known), squares
            )
            diagonal = xp.diagonal(factor, axis1=factor.ndim - 2, axis2=factor.ndim - 1)
            determinant = determinant + 2 * xp.log(diagonal).sum(axis=-1)
            determinant = determinant - xp.log(precision).sum(axis=-1)
            squares = squares - (right**2).sum(axis=-1)
        squares = xp.sqrt(squares) ** 2  # NaN where rounding has made it negative
        likelihood = -(determinant + squares / sd**2) / 2 - (self.units - free) * xp.log(sd)
        return Factorisation(
            likelihood, rows, sizes, precisions, couplings, field, factor, right, known
        )

    def _across(
        self, xp: Algebra, precision: Tensor, size: Tensor, row: Tensor
    ) -> tuple[Tensor, Tensor, ConditionedField | None]:
        """What the field explains of the cross-products, and its log-determinant."""
        assert self.field is not None
        if xp.symbolic:
            root = self.field.root[self.nested[-1].levels]
            factor = xp.cholesky((root.T * size) @ root / precision + np.eye(self.field.size))
            half = xp.library.linalg.solve_triangular(factor, root.T @ row, lower=True)
            return half.T @ half / precision, 2 * xp.log(xp.diagonal(factor)).sum(), None
        field = ConditionedField(self.field, precision, self.on_map(size))
        row = self.on_map(row)
        return row.mT @ field.means(row), field.log_determinant(), field

    def on_map(self, values: np.ndarray) -> np.ndarray:
        """From draws × sampled levels of the field to all of its levels."""
        term = self.nested[-1]
        whole = np.zeros((len(values), term.effect.levels, *values.shape[2:]))
        whole[:, term.levels] = values
        return whole

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray, float] | None:
        """With one nested column and nothing else, the model can be diagonalised once, so that no
        evaluation needs a matrix (Kang et al. 2008).
        """
        terms = len(self.centre)
        plain = (
            self.centred and len(self.nested_columns) == 1 and self.columns.shape[1] == terms + 1
        )
        if (
            not plain
            or self.regression.coefficients.free < terms
            or self.row_sums[0].shape[1] > 500
        ):
            return None
        size, sums = self.size_sums[0][0], self.row_sums[0][0]
        within = self.cross_sums[0]
        factor = NUMPY.cholesky(within + weighted_cross(sums, 1 / size))
        if not within[-1, -1] > 1e-6 * factor[-1, -1] ** 2:
            return None  # rounding would swamp the errors
        loadings = solve_triangular(factor, sums.T, lower=True).T
        eigenvalues, vectors = np.linalg.eigh(np.diag(size) - loadings[:, :-1] @ loadings[:, :-1].T)
        projections = (factor[-1, -1] * loadings[:, -1] @ vectors) ** 2
        # What the terms take up has no eigenvalue, and only rounding gives it a projection.
        real = eigenvalues > 1e-12 * size.max()
        return eigenvalues[real], projections[real], factor[-1, -1] ** 2

    def spectral_likelihood(self, values: Draws, sd: np.ndarray) -> np.ndarray:
        assert self.spectrum is not None
        (eigenvalues, projections, squares), term = self.spectrum, self.nested[0]
        precision = sd[..., None] ** 2 / term.variance(NUMPY, values)
        squares = squares - (1 / (eigenvalues + precision)) @ projections
        determinant = np.log1p(eigenvalues / precision).sum(axis=-1)
        return -(determinant + squares / sd**2) / 2 - (self.units - len(self.centre)) * np.log(sd)


def _bins(position: np.ndarray) -> np.ndarray:
    """Of equal width on a scale halfway between the positions and their ranks."""
    values, codes, counts = np.unique(position, return_inverse=True, return_counts=True)
    if len(values) <= SPREAD_BINS:
        return codes
    scale = (values - values[0]) / np.ptp(values) + (np.cumsum(counts) - counts) / len(codes)
    return np.unique((scale / 2 * SPREAD_BINS).astype(int), return_inverse=True)[1][codes]
