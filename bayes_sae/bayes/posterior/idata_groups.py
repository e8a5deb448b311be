"""The groups of draws that ArviZ takes beside the posterior, made on request."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayes_sae.bayes.algebra import NUMPY, Draws
from bayes_sae.bayes.inference import compat
from bayes_sae.bayes.inference.compat import InferenceData
from bayes_sae.bayes.posterior import datasets
from bayes_sae.bayes.posterior.analysis import Analysis
from bayes_sae.errors import InputError
from bayes_sae.predict.engine import MAX_VALUES
from bayes_sae.runtime.streams import Stream, stream

GROUPS = ("log_likelihood", "log_prior", "prior", "prior_predictive", "posterior_predictive")
_PRIOR_DRAWS = 500
_CHECKED_VALUES = 10_000_000  # draws × units that a check may hold


def by_unit(
    analysis: Analysis,
    compute: Callable[[Draws], np.ndarray],
    draws: Draws,
    chains: int,
    rows: np.ndarray | slice = slice(None),
) -> xr.Dataset:
    count, units, name = len(draws["beta"]), len(analysis.y[rows]), analysis.variable_name
    if count * units > MAX_VALUES:
        raise InputError(
            f"{count:,} draws × {units:,} units is more than the limit of {MAX_VALUES:,} values in "
            "memory. Fit with fewer draws; loo(), check() and compare_fits thin them by themselves."
        )
    values, step = np.empty((count, units)), max(1, 2_000_000 // len(analysis.y))
    for first in range(0, count, step):
        run = slice(first, first + step)
        values[run] = compute({key: drawn[run] for key, drawn in draws.items()})[:, rows]
    return datasets.labelled({name: values}, chains, {name: {"unit": pd.RangeIndex(units)}})


def log_prior(analysis: Analysis, idata: InferenceData) -> xr.Dataset:
    groups = compat.groups_of(idata)
    if "log_prior" in groups:
        return groups["log_prior"]
    draws, chains = datasets.thinned(groups["posterior"])
    densities = {k: v for part in analysis.regressions for k, v in part.log_prior(draws).items()}
    for scalar in analysis.selection.scalars if analysis.selection else ():
        densities[scalar.name] = scalar.prior.log_density(NUMPY, draws[scalar.name])
    return datasets.labelled(densities, chains, {})


def extend(analysis: Analysis, idata: InferenceData, names: Sequence[str], seed: int) -> None:
    draws, chains = datasets.thinned(compat.groups_of(idata)["posterior"])
    added = {}
    if "log_likelihood" in names:
        added["log_likelihood"] = by_unit(analysis, analysis.log_likelihood, draws, chains)
    if "log_prior" in names:
        added["log_prior"] = log_prior(analysis, idata)

    def replicated(draws: Draws, chains: int) -> xr.Dataset:
        return by_unit(analysis, lambda part: analysis.replicate(part, rng), draws, chains)

    if "posterior_predictive" in names:
        rng = stream(seed, Stream.POSTERIOR_PREDICTIVE)
        added["posterior_predictive"] = replicated(draws, chains)
    if "prior" in names or "prior_predictive" in names:
        rng = stream(seed, Stream.PRIOR_PREDICTIVE)
        drawn: Draws = {}
        for regression in analysis.regressions:
            drawn |= regression.prior_draws(_PRIOR_DRAWS, rng)
        drawn = analysis.completed(drawn, rng)
        if "prior_predictive" in names:
            added["prior_predictive"] = replicated(drawn, 1)
        for scalar in analysis.selection.scalars if analysis.selection else ():
            drawn[scalar.name] = scalar.prior.draw(_PRIOR_DRAWS, rng)
        added["prior"] = datasets.labelled(drawn, 1, analysis.dimensions)
    if any("unit" in group.dims for group in added.values()):
        observed = {analysis.variable_name: ("unit", analysis.y)}
        added["observed_data"] = xr.Dataset(observed, {"unit": np.arange(len(analysis.y))})
    for name, group in added.items():
        compat.add_group(idata, name, group)


def affordable(idata: InferenceData, units: int, most: int) -> tuple[Draws, int]:
    group = compat.groups_of(idata)["posterior"]
    chains, wanted = group.sizes["chain"], int(np.clip(_CHECKED_VALUES // units, 400, most))
    return datasets.thinned(group, chains * min(group.sizes["draw"], -(-wanted // chains)))


def for_loo(
    analysis: Analysis, idata: InferenceData, rows: np.ndarray | slice = slice(None)
) -> InferenceData:
    draws, chains = affordable(idata, len(analysis.y), 4000)
    if len(draws["beta"]) < 100:
        raise InputError("Cross-validation needs at least 100 draws.")
    groups = {
        "posterior": datasets.labelled({"beta": draws["beta"]}, chains, analysis.dimensions),
        "log_likelihood": by_unit(analysis, analysis.log_likelihood, draws, chains, rows),
    }
    return compat.make_idata(groups)
