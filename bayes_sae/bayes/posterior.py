"""Between plain arrays of draws and ArviZ's labelled groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_sae.bayes import compat
from bayes_sae.bayes.graph import Draws
from bayes_sae.errors import InputError, whole_number
from bayes_sae.results.storage import coordinate

DIMENSIONS = {
    **dict.fromkeys(("beta", "nonzero_beta"), "term"),
    **dict.fromkeys(("domain_effect", "domain_slope", "nonzero_effect"), "domain"),
    "drift_curve": "knot",
    "weight_beta": "weight_term",
}
# nutpie's names, as ArviZ knows them.
_STATISTICS = {"depth": "tree_depth", "mean_tree_accept": "acceptance_rate", "logp": "lp"}


def labelled(
    draws: Mapping[str, np.ndarray],
    chains: int,
    coords: Mapping[str, Any],
    dimension: str | None = None,
) -> xr.Dataset:
    """A group of draws. ``dimension`` names the last axis of every variable that has one."""
    variables, used = (
        {},
        {"chain": np.arange(chains), "draw": np.arange(len(next(iter(draws.values()))) // chains)},
    )
    for name, values in draws.items():
        own = [dimension or DIMENSIONS[name]] if values.ndim > 1 else []
        variables[name] = (["chain", "draw", *own], values.reshape(chains, -1, *values.shape[1:]))
        used |= {key: coordinate(coords[key]) for key in own if key not in used}
    return xr.Dataset(variables, used)


def sampler_statistics(parts: list[dict[str, np.ndarray]]) -> xr.Dataset:
    """Those of the first part of a model, with the divergences of all."""
    merged = parts[0] | {"diverging": np.any([part["diverging"] for part in parts], axis=0)}
    flat = {_STATISTICS.get(name, name): values.ravel() for name, values in merged.items()}
    return labelled(flat, len(merged["diverging"]), {})


def thinned(group: xr.Dataset, count: int | None = None) -> tuple[Draws, int]:
    """Evenly spaced draws with the chains joined, and the number of equal chains among them."""
    chains, length = group.sizes["chain"], group.sizes["draw"]
    rows: Any = slice(None)
    if count is not None:
        if whole_number("draws", count) > chains * length:
            raise InputError(
                f"draws={count:,} is more than the {chains * length:,} that "
                "the fit holds. Fit with more."
            )
        rows = np.arange(count) * (chains * length) // count
        chains = 1 if count % chains else chains
    arrays = {str(name): v.transpose("chain", "draw", ...).values for name, v in group.items()}
    return {name: v.reshape(-1, *v.shape[2:])[rows] for name, v in arrays.items()}, chains


def diagnostics(group: xr.Dataset, vectors: bool) -> pd.DataFrame:
    """R-hat and ESS of every single parameter and, with ``vectors``, of the coefficients."""
    rows = []
    for name, variable in group.items():
        series = {str(name): variable.values} if variable.ndim == 2 else {}
        if vectors and "term" in variable.dims:
            series = {
                f"{name}[{term}]": variable.values[..., j]
                for j, term in enumerate(variable["term"].values)
            }
        rows += [
            (label, *compat.rhat_and_ess(v), v)
            for label, v in series.items()
            if np.ptp(v) > 0 or (name != "tilt" and name != "weight_sd")
        ]
    return pd.DataFrame(rows, columns=["parameter", "r_hat", "ess", "chains"])
