"""The assumptions of a sensitivity analysis: named priors, crossed with grids of numbers."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.bayes.cutoff.excluded_prior import ExcludedPrior
from bayes_sae.bayes.priors.distributions import describe, is_distribution
from bayes_sae.errors import InputError, finite_number, nearest

GRIDS = ("ratio", "shift", "slope_shift", "domain_sd", "scale", "tilt")


@dataclass(frozen=True)
class Scenario:
    prior: ExcludedPrior
    tilt: float | None = None
    certain: bool = False  # every distribution at its mean, and no effects of its own


def _values(name: str, given: object) -> list[Any]:
    single = hasattr(given, "owner") or isinstance(given, str | Mapping)
    values = list(given) if isinstance(given, Iterable) and not single else [given]
    if not values:
        raise InputError(f"The grid of {name} is empty.")
    return values


def scenarios_of(
    priors: object, grids: Mapping[str, object]
) -> tuple[dict[str, Scenario], pd.DataFrame]:
    """Every named prior at every point of the grid, and the numbers that each one sets."""
    if priors is None and not grids:
        raise InputError(
            "Give a grid, such as ratio=[0.8, 1.0, 1.2], or priors={'name': ExcludedPrior(...)}."
        )
    if not isinstance(priors, Mapping):
        listed = [] if priors is None else _values("priors", priors)
        priors = {
            "" if len(listed) == 1 and grids else getattr(p, "_summary", str)() or "same model": p
            for p in listed
        }
    axes: list[list[dict[Any, Any]]] = []
    for name, given in grids.items():
        if name not in GRIDS:
            raise InputError(f"There is no assumption {name!r}. {nearest(name, GRIDS)}")
        if name != "slope_shift":
            axes.append([{(name,): value} for value in _values(name, given)])
        elif isinstance(given, Mapping):
            axes += [
                [{(name, term): v} for v in _values(name, values)] for term, values in given.items()
            ]
        else:
            shifts = [
                ExcludedPrior(slope_shift=entry).slope_shift or {} for entry in _values(name, given)
            ]
            axes.append([{(name, term): v for term, v in shift.items()} for shift in shifts])
    scenarios, rows = {}, []
    for (label, base), *point in itertools.product(
        (priors or {"": ExcludedPrior()}).items(), *axes
    ):
        if not isinstance(base, ExcludedPrior):
            raise InputError(f"priors maps names to ExcludedPrior objects; got {base!r}.")
        setting = {key: value for part in point for key, value in part.items()}
        changes = {key[0]: value for key, value in setting.items() if len(key) == 1}
        tilt = finite_number("tilt", changes.pop("tilt")) if "tilt" in changes else None
        slopes = dict(base.slope_shift or {}) | {
            key[1]: value for key, value in setting.items() if len(key) == 2
        }
        prior = replace(base, **changes, slope_shift=slopes)
        named = {
            key[0] + "".join(f"[{term}]" for term in key[1:]): v if is_distribution(v) else float(v)
            for key, v in setting.items()
        }
        name = (
            ", ".join(filter(None, [str(label), *(f"{k}={describe(v)}" for k, v in named.items())]))
            or "same model"
        )
        if name in scenarios:
            raise InputError(f"The scenario {name!r} is asked for twice.")
        scenarios[name] = Scenario(prior, tilt)
        rows.append({key: np.nan if is_distribution(v) else v for key, v in named.items()})
    return scenarios, pd.DataFrame(rows, pd.Index(list(scenarios), name="scenario"))
