"""Replicate weights, and what multiplies the squared departure of each replicate's estimate."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.tables import columns
from bayes_sae.errors import InputError, choose, few, finite_number

TYPES = ["jk1", "jk2", "jkn", "brr", "fay", "bootstrap", "sdr"]
_ROUNDING = 1e-3  # of a replicate weight over the full one, in a published file
# Under the right scale each unit's factors have a variance of 1, less any sampling fraction.
_LEAST_VARIANCE, _MOST_VARIANCE = 0.6, 1.6


@dataclass(frozen=True)
class Replicates:
    names: tuple[str, ...]
    type: str
    scales: np.ndarray
    warnings: tuple[str, ...] = ()

    def weights(self, sample: pd.DataFrame) -> np.ndarray:
        """Replicates × units."""
        return _read(sample, self.names)

    def __str__(self) -> str:
        return f"{len(self.names)} replicate weights ({self.type})"


def _read(sample: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    columns.require_columns(sample.columns, names, "sample")
    return np.array([columns.numbers(sample[name], "sample", gaps=True) for name in names])


def replicate_names(names: Any) -> tuple[str, ...]:
    if names is None:
        return ()
    return tuple(names) if pd.api.types.is_list_like(names) else (names,)


def without_replicates(sample: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """The rows in which every replicate weight is blank."""
    return ~np.isfinite(_read(sample, names)).any(axis=0)


def _refuse_blanks(sample: pd.DataFrame, names: Sequence[str], weights: np.ndarray) -> None:
    blank = ~np.isfinite(weights)
    first = int(blank.any(axis=1).argmax())
    if (blank.any(axis=0) == blank.all(axis=0)).all():
        columns.complete(sample[names[first]], "sample")
    # Dropping the rows that a replicate leaves out would drop nearly all.
    advice = "If a blank means that the replicate leaves the unit out, fill the blanks with 0."
    columns.refuse_rows(blank[first], sample[names[first]], "sample", "is blank", advice)


def declared_replicates(
    sample: pd.DataFrame, weight: str | None, names: Any, kind: str | None, scale: Any
) -> Replicates | None:
    if names is None:
        if kind is not None or scale is not None:
            raise InputError("replicate_type and replicate_scale need replicate_weights.")
        return None
    names = replicate_names(names)
    columns.require_columns(sample.columns, names, "sample")
    if len(set(names)) < max(len(names), 2) or weight in names or weight is None:
        raise InputError(
            "replicate_weights lists two or more distinct columns, beside the full weight=."
        )
    choose("replicate_type", kind, TYPES)
    weights, full = _read(sample, names), columns.numbers(sample[weight], "sample")
    _refuse_blanks(sample, names, weights)
    if not 0.5 < np.median(weights.sum(axis=1)) / full.sum() < 2:
        raise InputError(
            f"The replicate weights add up to about {np.median(weights.sum(axis=1)):,.0f}, and "
            f"{weight!r} to {full.sum():,.0f}. If they are factors, multiply them by the weight."
        )
    factors, count = weights / full, len(names)
    if np.abs(factors - 1).max() < _ROUNDING:
        raise InputError(f"The replicate weights {few(names, 3)} all equal {weight!r}.")
    warning, given = _unlike_the_others(names, weights, full), scale is not None
    if warning and not given and kind in ("jkn", "fay"):
        raise InputError(warning)  # their scale would be read from that column too
    if not given:
        usual = {"jk1": 1 - 1 / count, "jk2": 1.0, "brr": 1 / count, "sdr": 4 / count}
        usual["bootstrap"] = 1 / (count - 1)
        scale = usual.get(str(kind)) or (_of_strata if kind == "jkn" else _of_fay)(factors)
    scales = np.array([finite_number("replicate_scale", v) for v in np.atleast_1d(scale).tolist()])
    if len(scales) not in (1, count) or scales.min() < 0 or not scales.any():
        raise InputError(f"replicate_scale is a positive number, or one for each of the {count}.")
    squares = (factors - 1) ** 2
    squares = squares[:, squares.max(axis=0) >= _ROUNDING**2]  # of the units left to chance
    if kind == "fay" and given and len(scales) == 1 and scales[0] < 1:
        # Documentation often gives Fay's coefficient, which the weights tell from the multiplier.
        readings = np.array([scales[0], _fay(scales[0], count)])
        scales = readings[[np.abs(np.log(readings * np.median(squares.sum(axis=0)))).argmin()]]
    scales = np.broadcast_to(scales, count)
    warning = warning or _wrong_scale(scales @ squares, str(kind), given)
    return Replicates(names, str(kind), scales, (warning,) if warning else ())


def _unlike_the_others(names: Sequence[str], weights: np.ndarray, full: np.ndarray) -> str | None:
    """Point out a flag, an id or a weight on another scale, as a pattern of names may catch."""
    sums, kept = (np.log(np.maximum(s, 1e-9)) for s in (weights.sum(axis=1), (weights != 0) @ full))
    level = np.where(weights.any(axis=1), sums - kept, -np.inf)
    # Dropping a heavy cluster lowers a replicate's sum, but not the level of what it keeps.
    odd = np.zeros(len(names), dtype=bool)
    for apart in (np.abs(level - np.median(level)), sums - np.median(sums)):
        odd |= apart > max(np.log(1.3), 4 * np.quantile(np.abs(apart), 0.8, method="lower"))
    if np.mean(full == 1) < 0.5:
        odd |= np.isin(weights, (0, 1)).all(axis=1)
    if not odd.any():
        return None
    return (
        f"The replicate weights include {few(compress(names, odd))}, whose values "
        "are unlike the others' and distort the standard errors. Leave out of replicate_weights "
        "any column that is not a replicate."
    )


def _wrong_scale(variances: np.ndarray, kind: str, given: bool) -> str | None:
    """From the variance of each unit's factors. A scale that was given may hold a correction."""
    typical, high = np.quantile(variances, [0.5, 0.9])
    if typical > _MOST_VARIANCE:
        how = f"{np.sqrt(typical):.1f} times too large"
    elif high < _LEAST_VARIANCE and not given:
        how = f"{1 / np.sqrt(high):.1f} times too small"
    else:
        return None
    return (
        f"The replicate weights do not vary as {'replicate_scale' if given else repr(kind)} "
        f"implies, so standard errors seem about {how}. Take replicate_type and replicate_scale "
        "from the survey's documentation."
    )


def _fay(rho: float, count: int) -> float:
    return 1 / (count * (1 - rho) ** 2)


def _of_fay(factors: np.ndarray) -> float:
    moves = np.abs(factors - 1) > _ROUNDING
    moved = np.abs(factors - 1)[moves]
    if np.ptp(moved) > 10 * _ROUNDING:
        raise InputError(
            "These weights do not show Fay's coefficient ρ, perhaps as they were calibrated. Give "
            f"replicate_scale=1 / ({len(factors)} * (1 - ρ) ** 2)."
        )
    step = float(np.median(moved))
    # Successive differences move a unit by √½ in half of the replicates: as much as ρ = ½ does.
    if abs(step - 0.5**0.5) < 10 * _ROUNDING and moves[:, moves.any(axis=0)].mean() < 0.75:
        step = 0.5
    return _fay(1 - step, len(factors))


def _of_strata(factors: np.ndarray) -> np.ndarray:
    """A replicate drops one of its stratum's n clusters, and raises the others by n / (n − 1)."""
    top = factors.max(axis=1)
    plain = np.min([np.abs(factors - level) for level in (0, 1, top[:, None])], axis=0)
    if plain.max() > _ROUNDING or top.min() <= 1:
        raise InputError(
            "These weights do not show each replicate's stratum, perhaps as they were calibrated. "
            "Give replicate_scale, with (n − 1) / n for each, for its stratum's n clusters."
        )
    # A paired jackknife leaves out one replicate of each pair or triplet: the rest stand for it.
    strata = pd.Series([np.packbits(np.abs(own - 1) > _ROUNDING).tobytes() for own in factors])
    made = strata.map(strata.value_counts()).to_numpy()
    paired = (made <= 2) & (np.abs(top - (made + 1) / made) < _ROUNDING)
    return np.where(paired, 1.0, 1 / top)
