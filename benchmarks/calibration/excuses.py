"""Which faults each warning excuses, and how large they may be.

A warning says that a figure is somewhat off in a stated way. It does not excuse another fault, or
one of any size. The keys are words of the warnings. The bounds lie near the worst that the matrix's
populations show, so that a new fault stands out. Where a few cells are much worse than the rest,
they have bounds of their own in ``WIDER``, and do not loosen the others'.
"""

from dataclasses import dataclass

import numpy as np

LEVEL = 0.9
NO_ESTIMATE = "no estimate has none"  # the one warning that excuses a cell with nothing to judge


@dataclass(frozen=True)
class Excuse:
    """The least and the most of each measure. The defaults excuse nothing.

    ``bias`` is the mean error over the mean size of the true values. Where a warning excuses one,
    the other two are measured with it taken out, so that it cannot hide a wrong standard error.
    """

    bias: tuple = (0, 0)
    ratio: tuple = (1, 1)  # of the reported error to the actual one
    coverage: tuple = (LEVEL, LEVEL)

    @property
    def departures(self):
        """On the scales of the judge's measures, where those of several warnings add up."""
        return {
            "bias": np.array(self.bias, dtype=float),
            "ratio": np.log(self.ratio),
            "coverage": np.subtract(self.coverage, LEVEL),
        }


def narrow(ratio, coverage, **more):
    return Excuse(ratio=(ratio, 1), coverage=(coverage, LEVEL), **more)


def wide(ratio):
    return Excuse(ratio=(1, ratio), coverage=(LEVEL, 1))


EXCUSES = {
    # Design-based estimators.
    "cut-off": narrow(0.87, 0.83, bias=(-0.25, 0.25)),
    "too skewed": narrow(0.85, 0.8),
    "worth zero": Excuse((-0.15, 0), (1, 2.1), (LEVEL, 1)),
    "unequal weights make": Excuse((-0.06, 0.06)),
    "so few units or clusters": Excuse(ratio=(0.8, 1.2), coverage=(LEVEL, 1)),
    "too small for a direct": Excuse((-0.08, 0.08), (0.8, 1.25), (0.83, 0.95)),
    "does not fit the sample": Excuse(ratio=(0.85, 1.8), coverage=(0.8, 1)),
    "is biased by all": Excuse((-0.05, 0.05), (1, 1.25), (LEVEL, 0.96)),
    "relative change is unstable": Excuse((-0.15, 0.15), (0.8, 1.3), (0.8, 0.95)),
    NO_ESTIMATE: Excuse(),
    "will have moved": narrow(0.8, 0.8),
    # Models that leave out a part of the design.
    "ignores the clusters": narrow(0.7, 0.75),
    "ignores the weights": Excuse((-0.18, 0.1), (0.9, 1.15), (0.86, 0.95)),
    "selection of domains": narrow(0.85, 0.73, bias=(-0.04, 0.04)),
    "means of few units": Excuse((-0.1, 0.1)),
    "more in some periods": narrow(0.7, 0.75, bias=(-0.1, 0.1)),
    "borrows nothing": Excuse(ratio=(0.8, 1.5), coverage=(0.8, 1)),
    "not linked": wide(1.3),
    "on the wide side": wide(2.5),
    # Excluded units.
    "measured on totals": narrow(0.5, 0.6, bias=(-0.2, 0.2)),
    "long upper tail": Excuse((0, 0.3), (0.3, 5)),
    "continued straight": narrow(0.5, 0.6, bias=(-0.1, 0.1)),
    # Area-level models.
    "taken as known": narrow(0.85, 0.82),
    "the model keeps that": narrow(0.92, 0.85, bias=(-0.03, 0.03)),
    "for the logit scale": Excuse((-0.1, 0.1)),
    "successive periods are correlated": Excuse(ratio=(0.78, 1.4), coverage=(0.79, 0.98)),
    "no direct estimate": narrow(0.8, 0.83),
}

_POVERTY = ("poverty_rate", "poverty_gap", "poverty_severity", "rate by unit")
_INEQUALITY = ("gini", "quintile_share")
_BENCHMARKED = ("benchmark", "uncertain benchmark")
# The words, the levels that a cell must have, and its bounds. The first that fits applies.
WIDER = [
    # The excluded units hold most of the poverty. A benchmark mends the sum, but not the domains.
    ("cut-off", {"indicator": _POVERTY, "view": _BENCHMARKED}, narrow(0.33, 0.45)),
    ("cut-off", {"indicator": _POVERTY}, narrow(0.8, 0.83, bias=(-0.6, 0))),
    ("cut-off", {"indicator": ("median", "own")}, narrow(0.87, 0.83, bias=(0, 0.42))),
    ("cut-off", {"indicator": ("quintile_share",)}, narrow(0.75, 0.83, bias=(-0.15, 0))),
    # Wilson's interval is wider than a gap or a severity needs.
    ("too skewed", {"indicator": _POVERTY}, Excuse(ratio=(0.85, 1), coverage=(0.8, 0.97))),
    # A post-stratum of a domain may hold only a few rows, however many their trials.
    ("so few units or clusters", {"response": ("binomial",)}, Excuse((0, 0), (0.75, 1), (0.87, 1))),
    # A small error in a low rate is a large share of it.
    ("ignores the weights", {"indicator": _POVERTY}, Excuse((0, 0.9), (0.85, 1.5), (0.73, 0.97))),
    ("selection of domains", {"indicator": _POVERTY}, narrow(0.85, 0.73, bias=(0, 0.14))),
    (
        "ignores the weights",
        {"family": ("bernoulli", "poisson", "poisson with exposure")},
        Excuse((-0.42, 0.1), (0.9, 1.3), (0.86, 0.96)),
    ),
    # Inequality depends on how much of the variance lies within a domain.
    ("ignores the clusters", {"indicator": _INEQUALITY}, narrow(0.7, 0.75, bias=(-0.02, 0.02))),
    # The domains that were not drawn are off by more than the rest.
    (
        "ignores the weights",
        {"design": ("informative two-stage",)},
        Excuse((-0.18, 0.1), (0.8, 1.15), (0.68, 0.95)),
    ),
    # The same units in both periods make a change far more precise than the model knows.
    ("successive periods are correlated", {"view": ("national change",)}, wide(2.1)),
    # What the model leaves out of a future period is nearly all of a national change.
    ("no direct estimate", {"view": ("national change",)}, narrow(0.3, 0.4, bias=(-0.1, 0.1))),
]


def excuses_for(cell):
    """Each warning's bounds in this cell."""
    levels, bounds = dict(cell.levels), dict(EXCUSES)
    for words, when, excuse in reversed(WIDER):
        if all(levels.get(axis) in own for axis, own in when.items()):
            bounds[words] = excuse
    return bounds
