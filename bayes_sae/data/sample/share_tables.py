"""A population known by its cells' shares, taken as one so large that its size does not matter."""

from typing import Any

import numpy as np

# The units that stand for a domain: so many that their own noise adds 1% to an error.
_FEWEST_UNITS, _PER_SAMPLED_UNIT = 2000, 50
_MOST_UNITS = 5_000_000  # in all, unless the sample asks for more


def are_within_domains(shares: np.ndarray) -> bool:
    """Whether each domain's add up to the same, so that they say nothing of its size."""
    rounded = any(np.allclose(shares, whole, rtol=0.1) for whole in (1, 100))
    return len(shares) > 1 and (rounded or np.ptp(shares) < 0.02 * shares.mean())


def nominal_sizes(survey: Any, shares: np.ndarray) -> np.ndarray:
    """In proportion to the domains' shares, or else to the sample's estimate of those."""
    n = np.bincount(survey.codes, minlength=len(shares))[: len(shares)]
    if are_within_domains(shares):
        weights = None if survey.weight is None else survey.sample[survey.weight].astype(float)
        shares = np.bincount(survey.codes, weights, len(shares))[: len(shares)]
        shares = np.maximum(shares, shares[shares > 0].min())
    wanted, shares = np.maximum(_FEWEST_UNITS, _PER_SAMPLED_UNIT * n), shares / shares.sum()
    whole = min(np.max(wanted[shares > 0] / shares[shares > 0]), max(_MOST_UNITS, wanted.sum()))
    return shares * max(whole, 2 * np.max(n / shares.clip(1e-300)))
