"""Between plain arrays of draws and ArviZ's labelled groups."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayes_sae.bayes.algebra import Draws
from bayes_sae.bayes.inference import compat
from bayes_sae.bayes.inference.target import Sampled
from bayes_sae.data.formula.parse import is_offset
from bayes_sae.errors import InputError, few, whole_number
from bayes_sae.results.storage import coordinate

Dimensions = Mapping[str, Mapping[str, pd.Index]]  # by variable; one with none may be left out


def labelled(draws: Draws, chains: int, dimensions: Dimensions) -> xr.Dataset:
    length = len(next(iter(draws.values()))) // chains
    variables, coords = {}, {"chain": np.arange(chains), "draw": np.arange(length)}
    for name in sorted(draws, key=lambda name: name != "beta"):
        own, values = dimensions.get(name, {}), draws[name]
        variables[name] = (["chain", "draw", *own], values.reshape(chains, -1, *values.shape[1:]))
        coords |= {key: coordinate(labels) for key, labels in own.items() if key not in coords}
    return xr.Dataset(variables, coords)


def sampler_statistics(parts: Sequence[Sampled]) -> xr.Dataset:
    """Those of the first part of a model, with the divergences, samplers and faults of all."""
    diverging = np.any([part.statistics["diverging"] for part in parts], axis=0)
    merged = parts[0].statistics | {"diverging": diverging}
    group = labelled({k: v.ravel() for k, v in merged.items()}, len(diverging), {})
    group.attrs["sampler"] = "; ".join(dict.fromkeys(part.sampler for part in parts))
    if faults := dict.fromkeys(fault for part in parts for fault in part.faults):
        group.attrs["faults"] = "; ".join(faults)
    return group


def thinned(group: xr.Dataset, count: int | None = None) -> tuple[Draws, int]:
    """Evenly spaced draws with the chains joined, and the number of equal chains among them."""
    chains, length = group.sizes["chain"], group.sizes["draw"]
    rows: slice | np.ndarray = slice(None)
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


def selected(group: xr.Dataset, dimensions: Dimensions) -> tuple[Draws, int]:
    """A model's variables, from draws that a user brings, in the model's order of labels."""
    if missing := [name for name in dimensions if name not in group]:
        raise InputError(
            f"The draws lack {few(missing, 20)}. Sample the graph of build(..., collapsed=False), "
            "or one that keeps these names; a pm.Deterministic will do."
        )
    variables = {}
    for name, coords in dimensions.items():
        variable, shape = group[name], tuple(map(len, coords.values()))
        if not {"chain", "draw"} <= set(variable.dims):
            raise InputError(f"{name!r} needs the dimensions 'chain' and 'draw'.")
        variable = variable.transpose(
            "chain", "draw", *(k for k in coords if k in variable.dims), ...
        )
        if variable.shape[2:] != shape:
            raise InputError(
                f"A draw of {name!r} has the shape {variable.shape[2:]}, where this model needs "
                f"{shape}: {', '.join(coords) or 'a single number'}."
            )
        for key in coords.keys() & variable.indexes.keys():
            own, found = (
                pd.Index(coordinate(v)).astype(str) for v in (coords[key], variable.indexes[key])
            )
            if set(own) != set(found):
                raise InputError(
                    f"The draws of {name!r} have no {key} {few(own.difference(found))}. They are "
                    "from other data, or labelled otherwise."
                )
            variable = variable.isel({key: found.get_indexer(own)})
        if not np.isfinite(variable.values).all():
            raise InputError(f"Some draws of {name!r} are missing or infinite.")
        variables[name] = variable.values.reshape(-1, *shape).astype(float)
    return variables, group.sizes["chain"]


def diagnostics(group: xr.Dataset, vectors: bool) -> pd.DataFrame:
    """R-hat and ESS of every single parameter and, with ``vectors``, of the coefficients."""
    rows = []
    for name, variable in group.items():
        series = {str(name): variable.values} if variable.ndim == 2 else {}
        if vectors and "term" in variable.dims:
            series = {
                f"{name}[{term}]": variable.values[..., j]
                for j, term in enumerate(variable["term"].values)
                if not is_offset(term)
            }
        rows += [
            (label, *compat.rhat_and_ess(v), v)
            for label, v in series.items()
            if np.ptp(v) > 0 or (name != "tilt" and name != "weight_sd")
        ]
    return pd.DataFrame(rows, columns=["parameter", "r_hat", "ess", "chains"])
