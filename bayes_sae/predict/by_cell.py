"""Draw the sum over a cell of like units at once, where that is exact.

Units that fall into classes make a multinomial, drawn as a chain of binomials. The classes are
those of a yes/no or categorical response, or the ranges between poverty lines. Counts of events add
up to one count of their own family.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import ndtr

from bayes_sae.arrays.cells import Cells
from bayes_sae.families.discrete import Exponential
from bayes_sae.families.links import mean_chance
from bayes_sae.indicators.base import Poverty
from bayes_sae.predict.parameters import Departure, Parameters, Predictor
from bayes_sae.predict.tilt import unsampled
from bayes_sae.predict.units import Block, units_to_draw
from bayes_sae.shape_parameters import Shapes

_FEWEST_UNITS = 15  # in the average cell, below which drawing them singly is as quick


def applies(cells: Cells, parameters: Parameters, indicators: Sequence[Any]) -> bool:
    family = parameters.family
    if cells.count.sum() <= _FEWEST_UNITS * len(cells) or parameters.log_k is not None:
        return False
    if parameters.nonrespondents or parameters.fallback or parameters.chain:
        return False
    if family.classes(1) is not None:
        return all(indicator.additive for indicator in indicators)
    if parameters.is_normal:
        return all(isinstance(i, Poverty) and i.order == 0 for i in indicators)
    # An effect that hides in each unit's count would make their sum a mixture.
    return (
        isinstance(family, Exponential)
        and all(indicator.linear for indicator in indicators)
        and not any(
            effect.hidden(cells) and not (family.counts_trials and effect.unshared is not None)
            for effect in parameters.mean.effects
        )
    )


def sums(
    block: Block,
    parameters: Parameters,
    departures: Sequence[Departure],
    indicators: Sequence[Any],
    rng: np.random.Generator,
) -> np.ndarray:
    """Departures × indicators × draws. Each departure starts from the same random numbers.

    What is left of a fractional count is one more unit, which counts for that fraction.
    """
    cells, whole = block.cells, np.floor(block.cells.count).astype(np.int64)
    parts = [(whole, np.ones(len(cells)))]
    if cells.fractional:
        parts.append((np.ones_like(whole), cells.count - whole))
    mean, sd, others, shapes = unsampled(parameters, cells, block.domain)
    result, start = np.zeros((len(departures), len(indicators), len(mean))), rng.bit_generator.state
    for into, departure in zip(result, departures, strict=True):
        rng.bit_generator.state = start
        ratio = 1.0 if departure.ratio is None else departure.ratio
        if departure.domain_ratio is not None:
            ratio = ratio * departure.domain_ratio[:, block.domain]
        moved = departure.moved(mean, cells, block.domain)
        law = _Law(block, parameters, moved, departure.scaled(sd), others, shapes, ratio, rng)
        for count, share in parts:
            terms = law.summed([indicator.among(cells) for indicator in indicators], count)
            for row, indicator, own in zip(into, indicators, terms, strict=True):
                row += own @ (share * cells.counts_for(indicator.by_members))
    return result


@dataclass(frozen=True)
class _Law:
    """Of one unit of each cell, under one departure. Arrays are draws × cells."""

    block: Block
    parameters: Parameters
    mean: np.ndarray
    sd: np.ndarray
    others: list[np.ndarray]  # the log-odds of any further regressions
    shapes: Shapes
    ratio: np.ndarray | float
    rng: np.random.Generator

    def summed(self, indicators: Sequence[Any], count: np.ndarray) -> list[np.ndarray]:
        """Each indicator's terms, summed over so many units of each cell."""
        parameters, cells, family = self.parameters, self.block.cells, self.parameters.family
        if parameters.is_normal:
            return [*self._poor(indicators, count)]
        if (values := family.classes(1 + len(parameters.later))) is not None:
            chances = [
                self._chance(parameters.mean, self.mean),
                *map(self._chance, parameters.later, self.others),
            ]
            classes = [*zip(values, self._multinomial(count, chances), strict=True)]
            return [
                np.sum([n * i.term(np.full(len(cells), y)) for y, n in classes], 0)
                for i in indicators
            ]
        assert isinstance(family, Exponential)
        units = units_to_draw(
            replace(cells, exposure=count * cells.or_ones("exposure")), parameters
        )
        units = replace(units, shapes=family.of_sum(self.shapes, count))
        return [self.ratio * family.draw(self.rng, self.mean, units)] * len(indicators)

    def _chance(self, predictor: Predictor, log_odds: np.ndarray) -> np.ndarray:
        cells = self.block.cells
        hidden = sum((by_draw * by_unit for by_draw, by_unit in predictor.hidden(cells)), 0.0)
        return mean_chance(log_odds, hidden)

    def _multinomial(self, left: np.ndarray, chances: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        """Each chance is of stopping there, among the units that are left. Last come the rest."""
        for chance in chances:
            yield (stopped := self.rng.binomial(left, chance))
            left = left - stopped
        yield left

    def _poor(self, indicators: Sequence[Any], count: np.ndarray) -> np.ndarray:
        """Lines × draws × cells of the units below each."""
        parameters = self.parameters
        lines = np.array([np.broadcast_to(own.line, count.shape) for own in indicators])[:, None]
        ranked = np.sort(lines, axis=0)
        with np.errstate(divide="ignore"):
            below = [
                ndtr((parameters.scale.threshold(own / self.ratio) - self.mean) / self.sd)
                for own in ranked
            ]
        if parameters.nonzero is not None:
            nonzero = self._chance(parameters.nonzero, self.others[0])
            below = [
                nonzero * own + (1 - nonzero) * (line > 0)
                for own, line in zip(below, ranked, strict=True)
            ]
        chances = [
            np.nan_to_num((own - last) / (1 - last)).clip(0, 1)
            for last, own in pairwise([0, *below])
        ]
        poor = np.cumsum([*self._multinomial(count, chances)][:-1], axis=0)
        return np.take_along_axis(poor, np.argsort(np.argsort(lines, axis=0), axis=0), axis=0)
