"""Seeds, and the named random streams that grow from them."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, unique
from typing import TypeAlias

import numpy as np

from bayes_sae.errors import whole_number

Seed: TypeAlias = int | np.random.Generator | None
_default_seed: ContextVar[np.random.Generator | None] = ContextVar("seed", default=None)


@unique
class Stream(Enum):
    """Each job that draws random numbers. The keys never change, since seeded results would."""

    PREDICTION = (0,)
    BOOTSTRAP = (1,)
    EMPIRICAL_BEST = (2,)
    BENCHMARK = (3,)
    EXCLUDED_PRIOR = (4,)
    EXCLUDED_DOMAIN_SHIFTS = (5,)
    EXCLUDED_MEASURED_DOMAINS = (5, 1)
    SAMPLER = (6,)
    POSTERIOR_PREDICTIVE = (7, 0)
    PRIOR_PREDICTIVE = (7, 1)
    SPATIAL_CHECK = (7, 2)
    PREDICTIVE_CHECK = (7, 3)
    RESIDUALS = (7, 4)
    DIRECT_CHECK = (7, 5)
    DRAWS_AT_MODE = (7, 6)
    BACKTEST = (8,)
    GENERATED_POPULATION = (9,)
    SAMPLE_SELECTION = (10,)
    STUDY_ESTIMATORS = (11,)
    RELATIVE_LINE = (12,)
    CROSS_VALIDATION_FOLDS = (13,)
    RESPONSE_ROOT = (14,)
    WEIGHT_MODEL = (15,)
    MEASURED_DEPARTURE = (16,)
    DISCREPANCY = (17,)
    NONRESPONDENTS = (18,)
    RANKS = (19,)
    CONTRIBUTIONS = (20,)
    WHOLE_POPULATION = (21,)
    FALLBACK = (22,)
    PLAN = (23,)
    MOVERS = (24,)
    EFFECTS = ()  # under a root of its own, which the sampler draws


def is_seeded() -> bool:
    """Whether this call is one of many in a study."""
    return _default_seed.get() is not None


@contextmanager
def seeded(rng: np.random.Generator) -> Iterator[None]:
    """Let calls that name no seed take one from ``rng``, and show no progress of their own."""
    token = _default_seed.set(rng)
    try:
        yield
    finally:
        _default_seed.reset(token)


def entropy(seed: Seed) -> int:
    """Turn a user's seed into the root of every random stream of a call."""
    seed = _default_seed.get() if seed is None else seed
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    return whole_number("seed", seed, minimum=0)


def signature(values: np.ndarray, groups: np.ndarray) -> int:
    """A number that tells one variable from another, whatever its units, labels and row order.

    Mixed into a seed, it keeps results that share the seed from sharing their random numbers.
    """
    values = np.nan_to_num(values, posinf=0, neginf=0)
    # The offset keeps round values away from the edges of the steps.
    steps = np.floor(1000 * (values - values.min()) / (np.ptp(values) or 1) + 1 / np.pi)
    sums = np.bincount(groups, steps + 1)
    return zlib.crc32(np.sort(sums[sums > 0]).astype("<i8").tobytes())


def stream(root: int, job: Stream, *piece: int) -> np.random.Generator:
    """The random stream of one fixed piece of work, whoever runs it."""
    sequence = np.random.SeedSequence(root, spawn_key=(*job.value, *piece))
    return np.random.Generator(np.random.SFC64(sequence))
