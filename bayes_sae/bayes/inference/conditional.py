"""The coefficients and effects of a normal model given its scalars, as a linear map of noise.

This runs the elimination of ``mixed_model.py`` backwards, from standard normal ξ. The dense
coefficients are L′⁻¹ (t + ξ). Then, coarsest first, a nested one is::

    (r · what the later columns leave + λ c u_(k+1)) / d + ξ / √d

A block is a nested column, or all the periods of a chained effect if they share no data. Every
array has a leading axis of draws. Nested coefficients lie end to end, column by column.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count, groupby, pairwise

import numpy as np

from bayes_sae.bayes.algebra import NUMPY, Draws, dot
from bayes_sae.bayes.effects.field import ConditionedField
from bayes_sae.bayes.inference.mixed_model import MixedModel
from bayes_sae.bayes.inference.nesting import SampledEffect


@dataclass(frozen=True)
class EffectBlock:
    term: SampledEffect
    columns: slice  # among the nested columns
    nested: slice  # among the nested coefficients
    noise: slice
    parents: np.ndarray  # later columns × its coefficients: those that its rows multiply


class EffectBlocks(list[EffectBlock]):
    def __init__(self, mixed: MixedModel) -> None:
        columns, self.dense = (
            mixed.nested_columns,
            mixed.effects + mixed.regression.coefficients.free,
        )
        ends = np.cumsum([0, *(len(column.term.drawn) for column in columns)]).tolist()
        more = 0 if mixed.field is None else mixed.field.noise_size - mixed.field.size
        self.size, self.noise_size = ends[-1], self.dense + ends[-1] + more
        for _, group in groupby(enumerate(columns), lambda own: (own[1].term, *own[1].parents)):
            (first, column), *others = group
            term, last = column.term, first + 1 + len(others)
            each = [
                ends[later] + columns[later].term.place[slice(None) if own is None else own]
                for later, own in column.parents.items()
            ]
            parents = np.tile(np.array(each, dtype=int).reshape(-1, len(term.levels)), last - first)
            noise = slice(
                self.dense + ends[first], self.dense + ends[last] + more * (last == len(columns))
            )
            self.append(
                EffectBlock(
                    term, slice(first, last), slice(ends[first], ends[last]), noise, parents
                )
            )


class Conditional:
    def __init__(
        self,
        mixed: MixedModel,
        blocks: EffectBlocks,
        values: Draws,
        sd: np.ndarray,
        mix: np.ndarray,
    ) -> None:
        self.mixed, self.blocks, self.values, self.mix = mixed, blocks, values, mix
        coefficients = mixed.regression.coefficients
        own = mixed.factorised(
            NUMPY, values, sd, mix, coefficients.own(NUMPY, values), coefficients.free
        )
        self.log_likelihood, self.factor, self.right = own.log_likelihood, own.factor, own.right
        self.known = np.tile(own.known, (len(own.right), 1)) if own.known.ndim == 1 else own.known
        # For each block: r, 1 / √d, and λ c / d as draws × columns × levels for the chained ones.
        self.rows, self.sds, self.carries = [], [], []
        variances = [1 / (s + p) for s, p in zip(own.sizes, own.precisions, strict=True)]
        for block in blocks:
            rows, each = own.rows[block.columns], variances[block.columns]
            self.rows.append(
                rows[0] if len(rows) == 1 else np.concatenate(np.broadcast_arrays(*rows), -2)
            )
            self.sds.append(np.sqrt(np.hstack(each)))
            pairs = zip(own.couplings[block.columns], each, strict=True)
            self.carries.append([c * variance for c, variance in pairs if c is not None])
        if own.field is not None:
            self.field, self._field = own.field, [own.precisions[-1], own.sizes[-1]]

    @cached_property
    def field(self) -> ConditionedField:
        assert self.mixed.field is not None
        tau, size = self._field
        return ConditionedField(self.mixed.field, tau, self.mixed.on_map(size))

    def _by_draw(self) -> list[np.ndarray]:
        arrays = [*self.values.values(), self.factor, self.right, self.known, *self.sds]
        arrays += [row for row in self.rows if row.ndim > 2] + getattr(self, "_field", [])
        return arrays + [carry for own in self.carries for carry in own]

    def take_from(self, other: "Conditional", draws: np.ndarray) -> None:
        """Replace some draws by those of another."""
        if draws.all():
            vars(self).update(vars(other))
            return
        vars(self).pop("field", None)
        for old, new in zip(self._by_draw(), other._by_draw(), strict=True):
            old[draws] = new[draws]

    def coefficients(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The combination of the dense columns that leaves residuals, and the nested ones."""
        dense = _solved(self.factor.mT, self.right + noise[:, : self.blocks.dense])
        residual, nested = np.hstack([-dense, self.known]), np.empty((len(noise), self.blocks.size))
        for block, row, sd, carries in [*self._each()][::-1]:
            later, own = len(block.parents), noise[:, block.noise]
            left = dot(row[..., later:], residual)
            if later:
                left -= np.einsum(
                    "...lk,...kl->...l", row[..., :later], nested.take(block.parents, 1)
                )
            if block.term.effect.field is not None:
                nested[:, block.nested] = self.field.values(self.mixed.on_map(left), own)
                continue
            nested[:, block.nested] = (left * sd + own) * sd
            for carry, (this, following) in [*zip(carries, _links(block), strict=False)][::-1]:
                nested[:, this] += carry * nested[:, following]
        return residual, nested

    def slopes(self, residual: np.ndarray, nested: np.ndarray) -> np.ndarray:
        """From a function's slopes in the two results of ``coefficients``, those in the noise.

        It overwrites its arguments.
        """
        noise, dense = np.empty((len(nested), self.blocks.noise_size)), self.blocks.dense
        offsets = np.arange(len(nested))[:, None, None] * self.blocks.size
        for block, row, sd, carries in self._each():
            for carry, (this, following) in zip(carries, _links(block), strict=False):
                nested[:, following] += carry * nested[:, this]
            later, own = len(block.parents), nested[:, block.nested]
            if block.term.effect.field is None:
                noise[:, block.noise], left = own * sd, own * sd**2
            else:
                left, noise[:, block.noise] = self.field.slopes(own)
                left = left[:, block.term.levels]
            if later:
                parts, into = left[:, None] * row[..., :later].mT, offsets + block.parents
                nested -= np.bincount(into.ravel(), parts.ravel(), nested.size).reshape(
                    nested.shape
                )
            residual += dot(row[..., later:].mT, left)
        noise[:, :dense] = -_solved(self.factor, residual[:, :dense])
        return noise

    def _each(self) -> Iterator[tuple[EffectBlock, np.ndarray, np.ndarray, list[np.ndarray]]]:
        return zip(self.blocks, self.rows, self.sds, self.carries, strict=True)

    def published(self, noise: np.ndarray, rng: np.random.Generator) -> Draws:
        """The posterior's variables. What the sample does not bear on is drawn from its prior."""
        mixed, (residual, nested) = self.mixed, self.coefficients(noise)
        regression, dense, drawn = mixed.regression, -residual, {}
        for term in mixed.nested:
            own, nested = np.hsplit(nested, [len(term.drawn) * len(term.kept)])
            drawn[term] = own.reshape(len(own), len(term.kept), -1).mT
        for term in mixed.dense:
            own, dense = np.hsplit(dense, [term.size])
            drawn[term] = own.reshape(len(own), -1, len(term.kept))
        effects = []
        for term in mixed.terms:
            if term in drawn and drawn[term][0].size == term.effect.levels * term.width:
                effects.append(drawn[term])
                continue
            effects.append(regression.from_prior(term.effect, self.values, rng))
            if term in drawn:
                effects[-1][:, term.drawn[:, None], term.kept] = drawn[term]
        coef = dot(mixed.centre, self.mix) + dense[:, : len(mixed.centre)]
        return regression.published(self.values, coef, effects)


def _solved(triangles: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.linalg.solve(triangles, right[..., None])[..., 0]


def _links(block: EffectBlock) -> Iterator[tuple[slice, slice]]:
    """Each of its columns among the nested coefficients, with the next."""
    levels = len(block.term.levels)
    return pairwise(slice(first, first + levels) for first in count(block.nested.start, levels))
