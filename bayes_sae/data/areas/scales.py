"""The scales on which an area-level model takes direct estimates."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayes_sae.data.formula.parse import parse_formula
from bayes_sae.data.tables import columns
from bayes_sae.errors import InputError, choose
from bayes_sae.transforms.log import Log


class AreaScale(ABC):
    """Unlike a unit's transform, it carries a sampling variance along, by the delta method."""

    is_identity: ClassVar[bool] = False
    for_shares: ClassVar[bool] = False
    relative: ClassVar[bool] = False  # an error on it is a coefficient of variation
    log_odds: ClassVar[bool] = False
    why_biased: ClassVar[str] = ""

    @abstractmethod
    def forward(
        self, y: np.ndarray, variance: np.ndarray, column: pd.Series
    ) -> tuple[np.ndarray, np.ndarray]:
        """Estimates and their variances on this scale. ``column`` is named in a refusal."""

    @abstractmethod
    def inverse(self, z: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slope(self, y: np.ndarray) -> np.ndarray:
        """dy/dz."""

    @abstractmethod
    def relative_bias(self, variance: float, rare: float) -> float:
        """From its curvature, at a typical variance on it and a share of the rarer outcome."""


class _Original(AreaScale):
    is_identity = True

    def forward(self, y: np.ndarray, variance: np.ndarray, column: pd.Series) -> Any:
        return y, variance

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return z

    def slope(self, y: np.ndarray) -> np.ndarray:
        return 1 + 0 * y

    def relative_bias(self, variance: float, rare: float) -> float:
        return 0.0


class _Log(AreaScale):
    relative = True
    why_biased = "the direct estimates are too noisy for the log scale"

    def forward(self, y: np.ndarray, variance: np.ndarray, column: pd.Series) -> Any:
        advice = "It has no log: drop the transform."
        columns.refuse_rows(y <= 0, column, "table", "is not positive", advice)
        return np.log(y), variance / y**2

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return np.exp(z)

    def slope(self, y: np.ndarray) -> np.ndarray:
        return y

    def relative_bias(self, variance: float, rare: float) -> float:
        return variance / 2


def _proportions(y: np.ndarray, column: pd.Series, scale: str) -> tuple[np.ndarray, np.ndarray]:
    """The checked values, and y (1 − y), which is missing at either end."""
    y = np.where(np.abs(y - np.rint(y)) < 1e-12, np.rint(y), y)
    advice = f"The {scale} scale is for proportions."
    columns.refuse_rows((y < 0) | (y > 1), column, "table", "is outside 0 to 1", advice)
    return y, np.where(y * (1 - y) > 0, y * (1 - y), np.nan)


class _Arcsine(AreaScale):
    for_shares = True
    why_biased = "the outcome is too rare, or too common, for the arcsine scale in such samples"

    def forward(self, y: np.ndarray, variance: np.ndarray, column: pd.Series) -> Any:
        y, spread = _proportions(y, column, "arcsine")
        return np.arcsin(np.sqrt(y)), variance / (4 * spread)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return np.sin(np.clip(z, 0, np.pi / 2)) ** 2

    def slope(self, y: np.ndarray) -> np.ndarray:
        return 2 * np.sqrt(y * (1 - y))

    def relative_bias(self, variance: float, rare: float) -> float:
        return variance * (1 - 2 * rare) / max(rare, 1e-300)


class _Logit(AreaScale):
    for_shares = log_odds = True
    why_biased = "the samples hold too few of the rarer outcome for the logit scale"

    def forward(self, y: np.ndarray, variance: np.ndarray, column: pd.Series) -> Any:
        y, spread = _proportions(y, column, "logit")
        return logit(y), variance / spread**2

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return expit(z)

    def slope(self, y: np.ndarray) -> np.ndarray:
        return y * (1 - y)

    def relative_bias(self, variance: float, rare: float) -> float:
        return variance * (1 - 2 * rare) / 2


AREA_SCALES: dict[str | None, AreaScale] = {
    None: _Original(),
    "log": _Log(),
    "arcsine": _Arcsine(),
    "logit": _Logit(),
}


def area_scale(formula: str, transform: Any) -> str | None:
    """The name of the scale that the formula and ``transform=`` ask for together."""
    written = parse_formula(formula).transform
    transform = "log" if transform == Log() else transform
    choose("transform", transform, list(AREA_SCALES))
    if written.is_identity:
        return transform
    if written != Log() or AREA_SCALES[transform].for_shares:
        raise InputError(
            "An area-level model takes one transform: 'log' (unshifted), 'arcsine' or 'logit'."
        )
    return "log"
