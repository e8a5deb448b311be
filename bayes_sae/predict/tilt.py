"""From the sample's model to that of the other units, whose density is exp(b·y) times as great.

Each regression's predictor moves:

- a continuous part's errors are tilted by b σ, which for normal ones adds b σ² to the mean;
- the odds of being above zero grow by their own e^b, and by that part's mean of exp(b z);
- a category's odds against the later ones grow by its e^b, over the mean of theirs;
- a count's family says how its rate moves. Where that depends on the rate, the sample's log mean
  is bent if the population's is straight, and the fit has straightened it. The move is straightened
  likewise. It does not follow a unit's own offset, whose coefficient the fit has held at one.

An effect that the sample has not seen was selected along with its units, and is tilted with them.
To first order it moves by its variance times the change in the unit's mean.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from bayes_sae.arrays.cells import Cells
from bayes_sae.families.discrete import Exponential
from bayes_sae.predict.parameters import DrawnTilt, Parameters, Predictor
from bayes_sae.shape_parameters import Shapes

MOST_LEVEL = 2.5  # sds of the sample's predictors, beyond which the tilt's trend is not continued


class Unsampled(NamedTuple):
    """The law of some units outside the sample. Arrays broadcast to draws × units."""

    mean: np.ndarray  # of the first regression
    sd: np.ndarray
    others: list[np.ndarray]  # the log-odds of any further ones
    shapes: Shapes


def unsampled(parameters: Parameters, cells: Cells, domain: np.ndarray) -> Unsampled:
    """The units are all excluded or all included."""
    (mean, sd), family = parameters.population_moments(cells, domain), parameters.family
    others, tilt = [own.at(cells, domain) for own in parameters.others], parameters.tilt
    shapes: Shapes = parameters.shapes
    if tilt is None:
        return Unsampled(mean, sd, others, shapes)
    slopes = tilt.slopes.T[..., None]
    if tilt.cluster is not None and tilt.within is not None:
        slopes = slopes + tilt.within.T[..., None] * (cells.input(tilt.cluster) >= 0)
    slopes = slopes * (tilt.excluded if cells.excluded[0] else tilt.included)[:, domain]
    if tilt.strength is not None and tilt.line is not None:
        level, *line = tilt.line.T[..., None]
        level = level + sum(c * own for c, own in zip(line, [mean, *others], strict=True))
        slopes = slopes * (
            tilt.strength[:, domain] + tilt.trend * level.clip(-MOST_LEVEL, MOST_LEVEL)
        )
    unseen = [_unseen(parameters.mean, tilt, cells, parameters.is_normal)]
    unseen += [_unseen(own, tilt, cells, False) for own in parameters.others]
    if family.has_errors:
        b, (at, cumulant, centre, variance) = slopes[0], tilt.errors.T[..., None]
        gap = b * sd - at
        if others:
            log_mean = cumulant + gap * centre + (gap**2 * variance + b**2 * unseen[0]) / 2
            log_mean = log_mean + b * (mean - tilt.origin)
            others = [_moved(others[0], slopes[1] + log_mean, unseen[1])]
        return Unsampled(mean + sd * gap * variance + b * unseen[0], sd, others, shapes)
    if isinstance(family, Exponential):
        given = cells.or_ones("exposure"), parameters.shapes
        if tilt.levelling:
            moved, shapes = mean + slopes[0], family.levelled(slopes[0], shapes)
        elif tilt.anchors is None or tilt.offset_terms is None:
            moved = family.tilted(mean, slopes[0], shapes)
        else:
            low, high, *offsets, spread = tilt.anchors.T[..., None]
            first, second = (
                sum(family.tilted(at + k * spread, slopes[0], shapes) for k in (-1, 1)) / 2 - at
                for at in (low + offsets[0], high + offsets[1])
            )
            along = (mean - cells.times(tilt.offset_terms) - low) / (high - low)
            moved = mean + first + along * (second - first)
        if np.any(unseen[0]):
            moved += unseen[0] * (
                family.moments(moved, *given)[0] - family.moments(mean, *given)[0]
            )
        return Unsampled(moved, sd, others, shapes)
    chain, rest = [mean, *others], np.zeros(1)
    for k, log_odds in reversed([*enumerate(chain)]):
        chain[k] = _moved(log_odds, slopes[k] - rest, unseen[k])
        rest = np.logaddexp(slopes[k] + log_expit(log_odds), rest + log_expit(-log_odds))
    return Unsampled(chain[0], sd, chain[1:], shapes)


def _moved(log_odds: np.ndarray, shift: np.ndarray, unseen: np.ndarray | float) -> np.ndarray:
    moved = log_odds + shift
    return moved + unseen * (expit(moved) - expit(log_odds)) if np.any(unseen) else moved


def _unseen(
    predictor: Predictor, tilt: DrawnTilt, cells: Cells, hidden_in_sd: bool
) -> np.ndarray | float:
    """The variance of such effects, less any part that the error sd holds already."""
    variance: np.ndarray | float = 0.0
    for effect in predictor.effects:
        level = effect.placement.level
        if level in tilt.stages and effect.sd is not None and effect.placement.columns is None:
            hidden = effect.hidden(cells) if hidden_in_sd else None
            share = (cells.input(level) < 0) - (hidden[1] if hidden else 0.0)
            variance = variance + effect.sd**2 * share
    return variance


def with_tilted_errors(parameters: Parameters, sd: np.ndarray) -> Parameters:
    """Reweight the table of errors, for a unit of this typical ``sd``.

    Other units' errors are shifted from there, by the tilted table's variance.
    """
    if (table := parameters.error_table) is None or (tilt := parameters.tilt) is None:
        return parameters
    tilted, moments = np.empty_like(table), []
    points = (np.arange(table.shape[1]) + 0.5) / table.shape[1]
    for row, errors, at in zip(tilted, np.sort(table), tilt.slopes[:, 0] * sd, strict=True):
        largest = max(at * errors[0], at * errors[-1])
        shares = np.cumsum(np.exp(at * errors - largest))
        row[:] = errors[shares[:-1].searchsorted(points * shares[-1])]
        moments.append((at, largest + np.log(shares[-1] / len(errors)), row.mean(), row.var()))
    return replace(parameters, error_table=tilted, tilt=replace(tilt, errors=np.array(moments)))
