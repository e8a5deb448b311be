"""Move weights as little as will make them add up to known totals (Deville and Särndal 1992).

A weight d becomes d g, with g = 1 + x′λ / v cut at any bounds. λ maximises a concave dual, whose
slope is what the weighted totals still lack.
"""

from dataclasses import dataclass

import numpy as np

from bayes_sae.errors import InputError

_MOST_STEPS, _MET = 200, 1e-9


class OutOfBounds(InputError):
    """The totals could be met, but not within the bounds."""


@dataclass(frozen=True)
class Calibrated:
    weights: np.ndarray
    projection: np.ndarray  # its transpose gives the coefficients of a regression on the terms
    free: np.ndarray  # the units whose weights could move


def calibrated(
    terms: np.ndarray,
    start: np.ndarray,
    known: np.ndarray,
    variance: np.ndarray,
    certain: np.ndarray,
    bounds: tuple[float, float] | None,
) -> Calibrated | None:
    """The ``certain`` units keep their weights, unless the others cannot meet the totals alone.

    None if all together cannot.
    """
    gap, size = known - start @ terms, np.abs(known).max() + np.abs(start @ terms).max()
    for free in (~certain, np.ones(len(start), dtype=bool)):
        root = np.sqrt(start / variance) * free
        left, singular, right = np.linalg.svd(terms * root[:, None], full_matrices=False)
        kept = singular > 1e-10 * singular[0]
        left, singular, right = left[:, kept], singular[kept], right[kept]
        if np.abs(gap - gap @ right.T @ right).max() <= 1e-8 * size:
            projection = (left * root[:, None] / singular) @ right
            moves = projection @ gap
            if bounds is not None:
                # In these units the problem is the shortest move with orthonormal constraints.
                on = root > 0
                limits = (start[on] * (own - 1) / root[on] for own in bounds)
                moves[on] = root[on] * _shortest(left[on], right @ gap / singular, *limits)
            return Calibrated(start + moves, projection, free)
    return None


def _shortest(
    basis: np.ndarray, gap: np.ndarray, lowest: np.ndarray, highest: np.ndarray
) -> np.ndarray:
    """The least vector between the limits with ``vector @ basis == gap``, by Newton steps."""

    def dual(multipliers: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        unbounded = basis @ multipliers
        move = unbounded.clip(lowest, highest)
        return multipliers @ gap + move @ (move / 2 - unbounded), move, move == unbounded

    multipliers = gap
    for _ in range(_MOST_STEPS):
        value, move, inside = dual(multipliers)
        lacking = gap - move @ basis
        if np.linalg.norm(lacking) <= _MET * np.linalg.norm(gap):
            return move
        step = np.linalg.solve(basis[inside].T @ basis[inside] + 1e-9 * np.eye(len(gap)), lacking)
        while dual(multipliers + step)[0] < value - 1e-12 * abs(value):
            step = step / 2
        multipliers = multipliers + step
    raise OutOfBounds
