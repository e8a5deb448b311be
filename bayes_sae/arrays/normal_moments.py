"""Expectations under a normal distribution."""

import numpy as np
from scipy.special import ndtr


def partial_moment(mean: np.ndarray, sd: np.ndarray, order: int) -> np.ndarray:
    """E max(z, 0)^order for z ~ N(mean, sd²), and order 1 or 2."""
    t = mean / sd
    density = sd * np.exp(-t * t / 2) / np.sqrt(2 * np.pi)
    return mean * ndtr(t) + density if order == 1 else (mean**2 + sd**2) * ndtr(t) + mean * density
