"""What the engine takes for each group, and what it gives back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sae.arrays.cells import Cells

GroupUnits = tuple[Any, Cells, np.ndarray]  # first come Cells, which may be Held on a worker


@dataclass(frozen=True)
class Simulated:
    """Indicator draws by part, with axes (scenario, indicator, draw, group).

    An additive indicator is the sum of its three parts. Any other, and one whose line moves with
    the median, is whole in ``excluded``, the only part with the scenario axis.
    """

    sampled: np.ndarray
    nonsampled: np.ndarray
    excluded: np.ndarray
    medians: np.ndarray | None = None  # by scenario, draw and period, if a line follows them

    def values(self, scenario: int = 0) -> np.ndarray:
        return self.sampled + self.nonsampled + self.excluded[scenario]
