"""Which faults each warning excuses, and how large they may be.

A warning says that a figure is somewhat off in a stated way. It does not excuse another fault, or
one of any size. The keys are words of the warnings.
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
    "cut-off": narrow(0.5, 0.6, bias=(-0.6, 0.3)),
    "too skewed": narrow(0.7, 0.7),
    "worth zero": Excuse((-0.2, 0), (1, 3), (LEVEL, 1)),
    "unequal weights make": Excuse((-0.1, 0.1)),
    "so few units or clusters": Excuse(ratio=(0.6, 1), coverage=(LEVEL, 1)),
    "too small for a direct": Excuse((-0.15, 0.15), (0.6, 1.6), (0.7, 1)),
    "does not fit the sample": Excuse(ratio=(0.5, 2), coverage=(0.7, 1)),
    "is biased by all": Excuse(ratio=(0.7, 1.4), coverage=(0.75, 1)),
    "relative change is unstable": Excuse((-0.2, 0.2), (0.5, 2), (0.8, 1)),
    NO_ESTIMATE: Excuse(),
    # Models that leave out a part of the design.
    "ignores the clusters": narrow(0.5, 0.6),
    "ignores the weights": narrow(0.6, 0.7, bias=(-0.2, 0.6)),
    "selection of domains": narrow(0.7, 0.75, bias=(-0.15, 0.15)),
    "means of few units": Excuse((-0.1, 0.1)),
    "more in some periods": narrow(0.7, 0.75, bias=(-0.1, 0.1)),
    "borrows nothing": Excuse(ratio=(0.6, 2), coverage=(0.7, 1)),
    "not linked": wide(1.3),
    "on the wide side": wide(2.5),
    # Excluded units.
    "measured on totals": narrow(0.5, 0.6, bias=(-0.2, 0.2)),
    "long upper tail": Excuse((0, 0.3), (0.3, 5)),
    "continued straight": narrow(0.5, 0.6, bias=(-0.1, 0.1)),
    # Area-level models.
    "taken as known": narrow(0.7, 0.75),
    "the model keeps that": Excuse((-0.1, 0.1)),
    "for the logit scale": Excuse((-0.1, 0.1)),
    "successive periods are correlated": Excuse(ratio=(0.7, 1.5), coverage=(0.75, 1)),
    "no direct estimate": narrow(0.5, 0.6),
}
