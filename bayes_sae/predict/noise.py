"""Random errors: fast normal draws, and draws from the sample-complement density."""

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

_REJECTION_ROUNDS = 12


def standard_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Single-precision normals by Box and Muller (1958).

    NumPy's vectorised log and sine make this three times as fast as its own sampler. Draws reach
    6.7 standard deviations, which leaves out a probability below 1e-10.
    """
    size = int(np.prod(shape))
    bits = rng.bit_generator.random_raw((size + 1) // 2).view(np.uint32)
    pairs = bits.astype(np.float32).reshape(2, -1)
    radius, angle = pairs
    radius += 0.5
    radius *= 2.0**-32
    np.log(radius, out=radius)
    radius *= -2
    np.sqrt(radius, out=radius)
    angle *= 2 * np.pi * 2.0**-32
    cosine = np.cos(angle)
    np.sin(angle, out=angle)
    angle *= radius
    radius *= cosine
    return pairs.reshape(-1)[:size].reshape(shape)


def _mixed(bits: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64 (Steele, Lea and Flood 2014), in place."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> shift
        bits *= np.uint64(factor)
    bits ^= bits >> 31
    return bits


def as_key(draws: np.ndarray) -> np.ndarray:
    """Draws cut to nine digits, since the last bits may differ from run to run on one machine."""
    mantissa, exponent = np.frexp(draws)
    return np.ldexp(np.round(mantissa * 2**30), exponent - 30)


def keys_from(draws: np.ndarray) -> np.ndarray:
    """A seed for each draw of a parameter, which any machine reads alike from a saved fit."""
    return _mixed(
        _mixed(draws.astype(np.float64).view(np.uint64)) + np.arange(len(draws), dtype="u8")
    )


def keyed_normal(keys: np.ndarray, codes: np.ndarray, columns: int) -> np.ndarray:
    """Keys × codes × columns of standard normals, each fixed by those three alone.

    So a level gets one value per draw, however its units are shared out, and none is stored.
    """
    own = _mixed(np.add.outer(codes.astype(np.int64) * columns, np.arange(columns)).view(np.uint64))
    return ndtri(((_mixed(keys[:, None, None] + own) >> 12) + 0.5) * 2.0**-52)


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
