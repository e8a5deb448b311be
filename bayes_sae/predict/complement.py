"""Draws from the sample-complement density, of the units that were not selected."""

import numpy as np
from scipy.special import log_ndtr, ndtr

from bayes_sae.arrays.normal_draws import standard_normal

_REJECTION_ROUNDS = 12


def inclusion_probability(centre: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """E min(1, 1/w) for log w ~ N(centre, spread²), and the part of it where w exceeds 1."""
    standard = centre / spread
    uncut = np.exp(np.minimum(spread**2 / 2 - centre, 700)) * ndtr(standard - spread)
    return ndtr(-standard) + uncut, uncut


def log_survival(t: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The log of the integral of φ(s)·(1 − exp(−centre − spread·s)) above t ≥ −centre/spread."""
    tail = log_ndtr(-t)
    removed = spread**2 / 2 - centre + log_ndtr(-t - spread) - tail
    return tail + np.log(-np.expm1(np.minimum(removed, -1e-300)))


def not_selected(rng: np.random.Generator, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Standard normal t, given that a unit with log w = centre + spread·t was not selected."""
    shape = centre.shape
    centre, spread = centre.ravel(), np.broadcast_to(spread, shape).ravel()
    t = np.empty(centre.size)
    left = np.arange(centre.size)
    for _ in range(_REJECTION_ROUNDS):
        t[left] = proposal = standard_normal(rng, left.shape)
        left = left[rng.standard_exponential(len(left)) >= centre[left] + spread[left] * proposal]
        if not len(left):
            return t.reshape(shape)
    # Units that were nearly sure to be selected would be rejected for ever: invert the CDF.
    centre, spread = centre[left], spread[left]
    low = np.maximum(-centre / spread, -9.0)
    target = log_survival(low, centre, spread) - rng.standard_exponential(len(left))
    high = np.maximum(low, 0) + 9.0
    for _ in range(30):
        middle = (low + high) / 2
        above = log_survival(middle, centre, spread) > target
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    t[left] = (low + high) / 2
    return t.reshape(shape)
