"""The assumptions of a sensitivity analysis: named priors, crossed with grids of numbers."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.bayes.cutoff.excluded_prior import NEUTRAL, ExcludedPrior
from bayes_sae.bayes.priors.distributions import describe, is_distribution
from bayes_sae.errors import InputError, finite_number, nearest
from bayes_sae.results.base import DEPARTING

GRIDS = ("ratio", "shift", "slope_shift", "domain_sd", "scale", "tilt")
NONRESPONDENTS = "nonrespondents_"  # begins the names of their parts


@dataclass(frozen=True)
class Scenario:
    prior: ExcludedPrior
    tilt: float | None = None
    certain: bool = False  # every distribution at its mean, and no effects of its own
    nonrespondents: Any = None  # an ExcludedPrior, once that has been checked

    @property
    def of_included(self) -> "Scenario":
        """What it assumes of the included units, which are simulated once for each such."""
        certain = self.certain and self.nonrespondents is not None
        return replace(self, prior=AS_FITTED.prior, certain=certain)

    @property
    def notes(self) -> list[str]:
        """What it states of non-respondents."""
        if self.nonrespondents is None or not (stated := self.nonrespondents._summary()):
            return []
        return [
            f"{DEPARTING} from the model by {stated}, and so are as many of the units that were "
            "not asked as would not have responded."
        ]

    @property
    def is_vague(self) -> bool:
        return any(
            prior.domains is not None
            or any(k == "domain_sd" or is_distribution(v) for k, v in prior._parts().items())
            for prior in (self.prior, self.nonrespondents or self.prior)
        )


AS_FITTED = Scenario(ExcludedPrior())


def _values(name: str, given: object) -> list[Any]:
    single = hasattr(given, "owner") or isinstance(given, str | Mapping)
    values = list(given) if isinstance(given, Iterable) and not single else [given]
    if not values:
        raise InputError(f"The grid of {name} is empty.")
    return values


def scenarios_of(
    priors: object, grids: Mapping[str, object], nonrespondents: Any = None
) -> tuple[dict[str, Scenario], pd.DataFrame]:
    """Those about excluded units and the tilt, crossed with those about non-respondents."""
    if nonrespondents is None:
        return _on_grid(priors, grids)
    is_grid = isinstance(nonrespondents, Mapping) and not any(
        isinstance(own, ExcludedPrior) for own in nonrespondents.values()
    )
    if is_grid and "tilt" in nonrespondents:
        raise InputError("A tilt is of the selection, so give it beside nonrespondents=.")
    theirs, _ = _on_grid(None, nonrespondents) if is_grid else _on_grid(nonrespondents, {})
    varied = dict.fromkeys(name for own in theirs.values() for name in own.prior._parts())
    ours, settings = {"": AS_FITTED}, pd.DataFrame(index=[""])
    if priors is not None or grids:
        ours, settings = _on_grid(priors, grids)
    scenarios, rows = {}, []
    for (name, scenario), (label, own) in itertools.product(ours.items(), theirs.items()):
        both = "; ".join(filter(None, [name, f"non-respondents: {label}"]))
        scenarios[both] = replace(scenario, nonrespondents=own.prior)
        parts = {k: own.prior._parts().get(k, NEUTRAL.get(k, 0.0)) for k in varied}
        row = {NONRESPONDENTS + k: np.nan if is_distribution(v) else v for k, v in parts.items()}
        rows.append(settings.loc[name].to_dict() | row)
    return scenarios, pd.DataFrame(rows, pd.Index(list(scenarios), name="scenario"))


def _on_grid(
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
