"""Normal coefficients and effects, integrated out of a normal likelihood and drawn afterwards.

The model is z = Q b + Σ Z_j u_j + e, with e ~ N(0, sd² / w) and u_j ~ N(0, v_j). Everything is
scaled by sd², so an effect's prior precision is λ = sd² / v, and the data enter only through the
weighted cross-products of the columns [Z | Q | z]. This is block Gaussian elimination of those.

1. **Nested effects**, whose levels nest in each other, go one column at a time, from the finest
   level to the coarsest. For a level with column a, and the later columns A::

       size    s = Σ w a²            pivot   d = s + λ            row   r = Σ w a A
       later cross-products −= r r′ / d          log-determinant += log(1 + s / λ)

   So the cost grows with the levels and not with the units. The finest sums may be taken about
   their levels' means, which has removed r r′ / s already: then r r′ λ / (s d) is added back.
   In a chained effect, such as an AR(1), u_k ~ N(c u_(k+1), v). That takes λ c off the row's first
   entry, and adds λ c² to the next column's size. A field over the domains comes last, as one
   sparse system.

2. **The other effects** join the free coefficients in one small dense system. With C what is left
   of the cross-products, f the unknown columns, and k the combination of the known ones::

       L L′ = C_ff + diag(λ)         t = L⁻¹ C_fk k          squares = k′ C_kk k − t′ t
       −2 log likelihood = log-determinants + squares / sd² + 2 (units − free) log sd

3. **Draws** run backwards. The dense coefficients are L′⁻¹ (t + sd ε). Then, coarsest first, a
   nested one is (r · what the later columns leave + λ c u_(k+1)) / d + sd ε / √d.

In NumPy an array that depends on the scalars has a leading axis of draws, written … below.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_sae.arrays.by_group import domain_sums
from bayes_sae.arrays.cells import Cells
from bayes_sae.bayes.algebra import NUMPY, Algebra, Draws, Tensor, Values, dot, weighted_cross
from bayes_sae.bayes.effects.field import Conditioned
from bayes_sae.bayes.inference.nesting import SampledEffect, nest
from bayes_sae.bayes.responses.regression import Regression

# The error sd is taken as constant within each of so many ranges of its position.
SPREAD_BINS = 20


@dataclass(frozen=True)
class Eliminated:
    """What is left of the cross-products for errors of variance one, and how it came about."""

    cross: Tensor  # C: … × dense columns × dense columns
    log_determinant: Tensor  # …
    # One of each for every nested column:
    rows: Sequence[Tensor]  # r: … × levels × later columns, the nested before the dense
    pivots: Sequence[Tensor]  # d: … × levels
    sizes: Sequence[Tensor]  # s: … × levels
    couplings: Sequence[Tensor | None]  # λ c: … × 1, or None unless the next column is chained
    # A field is either solved, or given in a basis in which its coefficients are independent.
    field: Conditioned | None = None
    basis: Tensor | None = None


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
        self.nested_columns = [(term, k) for term in self.nested for k in range(len(term.kept))]
        self.effects, self.units = sum(term.size for term in self.dense), len(cells)
        prior, q = regression.coefficient_prior, regression.layout.q[rows]
        # Taken off first, so that a mean far above the spread costs no digits.
        self.centre = (
            regression.layout.residuals(responses)[0] if prior.is_flat else prior.centre[:, None]
        )
        self.columns = np.hstack([*(t.dense() for t in self.dense), q, responses - q @ self.centre])
        self.spread = regression.spread if with_spread else None
        self._sum(weight, cells)
        self.parents = [
            [fine.parents(term) for term, _ in self.nested_columns]
            for fine, _ in self.nested_columns
        ]
        width = self.columns.shape[1]
        self.values_per_draw = 3 * width**2 + sum(3 * rows[0].size for rows in self.row_sums)
        self.field = self.nested[-1].effect.field if self.nested else None
        if self.field is not None:
            self.values_per_draw += 3 * width * self.field.size

    def _sum(self, weight: np.ndarray, cells: Cells) -> None:
        """Reduce the units to cross-products, by level and by bin of the error variance.

        Each of ``row_sums`` is bins × levels × (1 + later columns), and holds s and then r.
        ``cross_sums`` is bins × dense columns × dense columns.
        """
        bins = np.zeros(self.units, dtype=int)
        if self.spread is not None:
            columns, bins = self.spread.columns(cells), _bins(self.spread.position(cells))
            sums = domain_sums(bins, columns, bins.max() + 1)
            self.by_bin, self.summed = sums / np.bincount(bins)[:, None], sums.sum(axis=0)
        count = bins.max() + 1
        later = np.column_stack(
            [*(term.columns[:, k] for term, k in self.nested_columns), self.columns]
        )
        self.row_sums, self.centred = [], False
        for term, _ in self.nested_columns:
            cell, levels = bins * len(term.levels) + term.codes, len(term.levels)
            sums = domain_sums(cell, later * (weight * later[:, 0])[:, None], count * levels)
            self.row_sums.append(sums.reshape(count, levels, -1))
            own, later = later[:, :1], later[:, 1:]
            first = len(self.row_sums) == 1 and not (term.effect.chained or term.effect.field)
            if self.spread is None and first and sums[:, 0].all():
                # Sums about the finest levels' means stay exact when those dwarf the errors.
                later, self.centred = later - own * (sums[:, 1:] / sums[:, :1])[term.codes], True
        parts = [slice(None)] if count == 1 else [bins == k for k in range(count)]
        self.cross_sums = np.array([weighted_cross(later[at], weight[at]) for at in parts])

    def carries(self, xp: Algebra, values: Values) -> list[Tensor | None]:
        """For each nested column, how much of the next one its prior mean holds."""
        own = {term: term.effect.carry(xp, values) for term in self.nested if term.effect.chained}
        return [
            own[t][..., k, None] if t in own and k < t.width - 1 else None
            for t, k in self.nested_columns
        ]

    def eliminate(
        self, xp: Algebra, values: Values, sd: Tensor, rng: np.random.Generator | None = None
    ) -> Eliminated:
        """Step 1. With ``rng``, a field is drawn too, while its system is factored."""
        sums, log_determinant = [*self.row_sums, self.cross_sums], 0 * sd
        if self.spread is None:
            *rows, cross = (xp.data(part[0]) for part in sums)
        else:
            growth = self.spread.growth(xp, values)
            weight = xp.exp(-2 * dot(xp.data(self.by_bin), growth))
            *rows, cross = (xp.tensordot(weight, xp.data(part), 1) for part in sums)
            log_determinant = 2 * growth @ xp.data(self.summed)
        variances = {term: term.variance(xp, values) for term in self.nested}
        pivots, sizes, couplings, field = [], [], [], None
        for at, ((term, column), carry) in enumerate(
            zip(self.nested_columns, self.carries(xp, values), strict=True)
        ):
            precision = (sd**2 / variances[term][..., column])[..., None]
            size, rows[at] = rows[at][..., 0], rows[at][..., 1:]
            pivots.append(size + precision)
            sizes.append(size)
            couplings.append(None if carry is None else precision * carry)
            row = rows[at]
            if term.effect.field is not None:
                explained, determinant, field = self._across(xp, precision, size, row, rng)
                cross, log_determinant = cross - explained, log_determinant + determinant
                break
            if carry is not None:
                # A vector: PyTensor does not broadcast an axis of data that has length one.
                first = xp.data(np.eye(self.row_sums[at + 1].shape[2])[0])
                towards = (precision * carry)[..., None] * first
                row, rows[at + 1] = row - towards, rows[at + 1] + towards * carry[..., None]
            gain = precision / (size * pivots[at]) if self.centred and not at else -1 / pivots[at]
            for k, later in enumerate(range(at + 1, len(rows))):
                if (
                    k
                    and term.effect.chained
                    and self.nested_columns[later][0] is term is self.nested[0]
                ):
                    continue  # nothing finer links a period to any but the next
                part = (gain * row[..., k])[..., None] * row[..., k:]
                if len(self.nested_columns[later][0].levels) < len(term.levels):
                    part = xp.add_rows(part, self.parents[at][later])
                elif self.nested_columns[later][0] is not term:
                    part = part[..., xp.data(np.argsort(self.parents[at][later])), :]
                rows[later] = rows[later] + part
            cross = cross + weighted_cross(row[..., len(rows) - at - 1 :], gain)
            log_determinant = log_determinant + xp.log1p(size / precision).sum(axis=-1)
        return Eliminated(cross, log_determinant, rows, pivots, sizes, couplings, field)

    def _across(
        self,
        xp: Algebra,
        precision: Tensor,
        size: Tensor,
        row: Tensor,
        rng: np.random.Generator | None,
    ) -> tuple[Tensor, Tensor, Conditioned | None]:
        """What the field explains of the cross-products, and its log-determinant."""
        field, seen = self.field, self.nested[-1].levels
        assert field is not None
        if xp.symbolic:
            root, count = xp.data(field.root[seen]), xp.data(field.size)
            factor = xp.cholesky(weighted_cross(root, size) / precision + xp.eye(count))
            half = xp.solve(factor, root.T @ row, lower=True)
            return half.T @ half / precision, 2 * xp.log(xp.diagonal(factor)).sum(), None
        lead, both = precision.shape[:-1], np.zeros((precision.size, field.size, row.shape[-1] + 1))
        both[:, seen, 0], both[:, seen, 1:] = size, row
        solved = field.condition(precision.ravel(), both[..., 0], both[..., 1:], rng)
        explained = (both[..., 1:].mT @ solved.means).reshape(*lead, row.shape[-1], -1)
        return explained, solved.log_determinant.reshape(lead), solved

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
        """Step 2, for the dense effects and ``free`` coefficients: L, t and the squares.

        They are … × unknown × unknown, … × unknown, and ….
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
    ) -> tuple[list[Tensor], Tensor | None]:
        """Step 3: the nested coefficients, each … × levels, as is its ``noise`` sd ε.

        ``residual`` is the combination of the dense columns that leaves residuals: … × columns.
        A field has them for every domain, and also in any basis.
        """
        count, drawn, in_basis = len(self.nested_columns), list(noise), None
        for at in reversed(range(count)):
            if eliminated.field is not None and at == count - 1:
                drawn[at] = dot(eliminated.field.means, residual) + noise[at]
                continue
            row, pivot = eliminated.rows[at], eliminated.pivots[at]
            left = dot(row[..., count - at - 1 :], residual)
            for k, later in enumerate(range(at + 1, count)):
                parents = self.nested_columns[later][0].place[self.parents[at][later]]
                left = left - row[..., k] * drawn[later][..., xp.data(parents)]
            if (coupling := eliminated.couplings[at]) is not None:
                left = left + coupling * drawn[at + 1]
            drawn[at] = left / pivot + noise[at] / xp.sqrt(pivot)
            if eliminated.basis is not None and at == count - 1:
                in_basis, drawn[at] = drawn[at], dot(eliminated.basis, drawn[at])
        return drawn, in_basis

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
        drawn = {term: np.zeros((count, len(term.drawn), len(term.kept))) for term in self.terms}
        for (term, column), coefficients in zip(self.nested_columns, nested, strict=True):
            drawn[term][..., column] = coefficients
        for term in self.dense:
            drawn[term], dense = (
                dense[:, : term.size].reshape(drawn[term].shape),
                dense[:, term.size :],
            )
        effects = []
        for term, seen in drawn.items():
            effects.append(seen)
            if seen[0].size < term.effect.levels * term.width:
                effects[-1] = regression.from_prior(term.effect, values, rng)
                effects[-1][:, term.drawn[:, None], term.kept] = seen
        coef = dot(self.centre, mix) + dense[:, : len(self.centre)]
        return regression.published(values, coef, effects)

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
