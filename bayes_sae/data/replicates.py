"""Replicate weights, and what multiplies the squared departure of each replicate's estimate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data import columns
from bayes_sae.errors import InputError, choose, few, finite_number

TYPES = ["jk1", "jkn", "brr", "fay", "bootstrap", "sdr"]
_ROUNDING = 1e-3  # of a replicate weight over the full one, in a published file


@dataclass(frozen=True)
class Replicates:
    names: tuple[str, ...]
    type: str
    scales: np.ndarray

    def weights(self, sample: pd.DataFrame) -> np.ndarray:
        """Replicates × units."""
        return _read(sample, self.names)

    def __str__(self) -> str:
        return f"{len(self.names)} replicate weights ({self.type})"


def _read(sample: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    columns.require_columns(sample.columns, names, "sample")
    return np.array([columns.numbers(sample[name], "sample") for name in names])


def declared_replicates(
    sample: pd.DataFrame, weight: str | None, names: Any, kind: str | None, scale: Any
) -> Replicates | None:
    if names is None:
        if kind is not None or scale is not None:
            raise InputError("replicate_type and replicate_scale need replicate_weights.")
        return None
    names = tuple(names) if pd.api.types.is_list_like(names) else (names,)
    if len(set(names)) < max(len(names), 2) or weight in names or weight is None:
        raise InputError(
            "replicate_weights lists two or more distinct columns, beside the full weight=."
        )
    choose("replicate_type", kind, TYPES)
    weights, full = _read(sample, names), columns.numbers(sample[weight], "sample")
    if not 0.5 < np.median(weights.sum(axis=1)) / full.sum() < 2:
        raise InputError(
            f"The replicate weights add up to about {np.median(weights.sum(axis=1)):,.0f}, and "
            f"{weight!r} to {full.sum():,.0f}. If they are factors, multiply them by the weight."
        )
    factors, count = weights / full, len(names)
    if np.abs(factors - 1).max() < _ROUNDING:
        raise InputError(f"The replicate weights {few(names, 3)} all equal {weight!r}.")
    if scale is None:
        usual = {"jk1": 1 - 1 / count, "brr": 1 / count, "bootstrap": 1 / (count - 1)}
        usual["sdr"] = 4 / count
        scale = usual.get(str(kind)) or (_of_strata if kind == "jkn" else _of_fay)(factors)
    scales = np.array([finite_number("replicate_scale", v) for v in np.atleast_1d(scale).tolist()])
    if len(scales) not in (1, count) or scales.min() < 0 or not scales.any():
        raise InputError(f"replicate_scale is a positive number, or one for each of the {count}.")
    if kind == "fay" and len(scales) == 1 and scales[0] < 1:
        # Documentation often gives Fay's coefficient, which the weights tell from the multiplier.
        rho = float(np.median(factors[factors < 1 - _ROUNDING]))
        if abs(scales[0] - rho) < min(0.05, abs(scales[0] - _fay(rho, count))):
            scales = np.array([_fay(scales[0], count)])
    return Replicates(names, str(kind), np.broadcast_to(scales, count))


def _fay(rho: float, count: int) -> float:
    return 1 / (count * (1 - rho) ** 2)


def _of_fay(factors: np.ndarray) -> float:
    moved = np.abs(factors - 1)[np.abs(factors - 1) > _ROUNDING]
    if np.ptp(moved) > 10 * _ROUNDING:
        raise InputError(
            "These weights do not show Fay's coefficient ρ, perhaps as they were calibrated. Give "
            f"replicate_scale=1 / ({len(factors)} * (1 - ρ) ** 2)."
        )
    return _fay(1 - float(np.median(moved)), len(factors))


def _of_strata(factors: np.ndarray) -> np.ndarray:
    """A replicate drops one of its stratum's n clusters, and raises the others by n / (n − 1)."""
    top = factors.max(axis=1)
    plain = np.min([np.abs(factors - level) for level in (0, 1, top[:, None])], axis=0)
    if plain.max() > _ROUNDING or top.min() <= 1:
        raise InputError(
            "These weights do not show each replicate's stratum, perhaps as they were calibrated. "
            "Give replicate_scale, with (n − 1) / n for each, for its stratum's n clusters."
        )
    return 1 / top
