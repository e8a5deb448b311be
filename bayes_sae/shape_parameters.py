"""A parameter of a family or an error law, declared without loading PyMC."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

Shapes: TypeAlias = Mapping[str, Any]  # the values of such parameters, by name


@dataclass(frozen=True)
class ShapeParameter:
    """It has no units, so its default prior is the same for any data.

    ``prior`` names a PyMC distribution, which takes the ``arguments``. The search for the posterior
    begins at ``start``.
    """

    name: str
    prior: str
    arguments: Mapping[str, float]
    start: float
    lower: float = 0.0
    upper: float = np.inf
