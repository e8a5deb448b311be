"""What a family tells the rest of the package about itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd

from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.errors import InputError
from bayes_sae.indicators.base import Indicators, resolve_indicators
from bayes_sae.shape_parameters import ShapeParameter, Shapes
from bayes_sae.transforms.base import Transform

# Draws × units of the response, given those of the linear predictor and the error sd.
Sampler: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class UnitsToDraw:
    """What a family may need in order to draw some units' values, beside their predictor."""

    noise: np.ndarray  # draws × units: standardised errors if it has them, else uniform numbers
    size: Any  # each row's trials or exposure, or 1
    shapes: Shapes  # columns, with a row per draw
    transform: Transform
    variance_within: Any  # of the predictor among a row's trials, from clusters that none names
    later: Callable[[], Iterator[np.ndarray]]  # the predictors of any further regressions


class Family(ABC):
    """Outside its own file, code asks a family for these traits and never for its name."""

    shapes: ClassVar[tuple[ShapeParameter, ...]] = ()
    has_errors: ClassVar[bool] = False  # a value is a mean plus an error, on a transform's scale
    is_share: ClassVar[bool] = False  # its mean lies between 0 and 1
    has_categories: ClassVar[bool] = False
    has_events: ClassVar[bool] = False  # a row counts events, and so may hold a whole cluster
    # The option that names the column of the rows' sizes. Trials are units; an exposure is not.
    size_option: ClassVar[str | None] = None
    counts_trials: ClassVar[bool] = False
    # What to do if rows that count events vary more than it allows.
    if_overdispersed: ClassVar[str] = (
        "Give each row an effect: add (1 | id) for a column that names it in both tables."
    )
    default_indicators: ClassVar[tuple[str, ...]] = ("total", "mean")
    # The options that it does not combine with, by their keys in ``UnitOptions``, and why.
    refusals: ClassVar[Mapping[str, str]] = {
        "transform": "its link is its scale",
        "variance": "its mean fixes its variance",
        "errors": "it has no errors of its own",
        "zeros": "it gives zeros a probability already",
        "flat priors": "the posterior may be improper",
    }

    @property
    @abstractmethod
    def name(self) -> str:
        """What users give as ``family=``."""

    @abstractmethod
    def check(self, values: pd.Series, matrix: ModelMatrix) -> None:
        """Refuse a sample whose response, the column ``values``, is not of this kind."""

    @abstractmethod
    def sampler(self, units: UnitsToDraw, rng: np.random.Generator) -> Sampler:
        """Its calls share their random numbers, so that scenarios differ by assumption alone."""

    def classes(self, links: int) -> Sequence[float] | None:
        """If a unit passes along a chain of so many yes/no choices: its value at each exit."""
        return None

    def offset(self, size: np.ndarray) -> Any:
        """What the rows' sizes add to their expected values, on the predictor's scale."""
        return 0.0

    def indicators(self, requested: Indicators | None, matrix: ModelMatrix) -> list[Any]:
        """The requested indicators, as the prediction engine is to compute them."""
        named = self.default_indicators if requested is None else requested
        wanted = resolve_indicators(named, exposure=self.size_option is not None)
        offset = matrix.formula.free_right != matrix.formula.right
        if (
            offset
            and self.size_option not in matrix.roles
            and any(i.kind == "rate" for i in wanted)
        ):
            raise InputError(
                "'rate' is a count per unit of exposure=. Give that in place of offset()."
            )
        return wanted

    def require_departure(self, parts: Collection[str] = ()) -> None:
        """Refuse the parts of an ``ExcludedPrior`` that have no meaning here."""
        if "scale" in parts and not self.has_errors:
            raise InputError(f"family={self.name!r} has no error sd for scale= to multiply.")
        if "ratio" in parts and self.is_share:
            raise InputError(
                "A yes/no value cannot be multiplied by ratio=. Use shift=, in log-odds."
            )
