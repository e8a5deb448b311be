"""One of several categories, as a chain of yes/no choices (continuation ratios).

The first is of the commonest category against all others, the second of the next against those
that remain, and so on. A unit's value is the place in that chain at which it stops.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.errors import InputError
from bayes_sae.families.base import Family, Sampler, UnitsToDraw
from bayes_sae.indicators.base import Category, Indicators, Kind, require_linear


class Categorical(Family):
    name = "categorical"
    has_categories = True
    default_indicators = ("mean",)

    def check(self, values: pd.Series, matrix: ModelMatrix) -> None:
        """The model matrix has checked the categories in coding them."""

    def indicators(self, requested: Indicators | None, matrix: ModelMatrix) -> list[Any]:
        indicators = super().indicators(requested, matrix)
        require_linear(indicators, f"family={self.name!r}", "Its mean is the share.")
        kinds: list[Kind] = ["total" if i.kind == "total" else "share" for i in indicators]
        return [
            Category(f"{kind}_{matrix.categories[code]}", kind, code)
            for kind in kinds
            for code in matrix.by_label
        ]

    def require_departure(self, parts: Collection[str] = ()) -> None:
        raise InputError(
            "family='categorical' does not combine with a departure of the excluded units, which "
            "would need a direction for each category. Model the one in doubt with "
            "family='bernoulli'."
        )

    def classes(self, links: int) -> Sequence[float]:
        return range(links + 1)

    def sampler(self, units: UnitsToDraw, rng: np.random.Generator) -> Sampler:
        def draw(log_odds: np.ndarray, sd: np.ndarray) -> np.ndarray:
            passing = units.noise >= expit(log_odds)
            place = passing.astype(float)
            for later in units.later():
                passing &= rng.random(place.shape) >= expit(later)
                place += passing
            return place

        return draw
