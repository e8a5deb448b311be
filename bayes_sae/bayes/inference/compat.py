"""Everything that differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

import warnings
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import xarray as xr

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import arviz as az

_TREES = int(az.__version__.split(".")[0]) >= 1
InferenceData: TypeAlias = "az.InferenceData"  # under ArviZ 1, an xarray.DataTree
LeaveOneOut: TypeAlias = "az.ELPDData"


def make_idata(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    return xr.DataTree.from_dict(dict(groups)) if _TREES else az.InferenceData(**groups)


def groups_of(idata: InferenceData) -> dict[str, xr.Dataset]:
    if _TREES:
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def add_group(idata: InferenceData, name: str, group: xr.Dataset) -> None:
    if _TREES:
        idata[name] = xr.DataTree(group)
    else:
        idata.extend(az.InferenceData(**{name: group}), join="right")


def rhat_and_ess(chains: np.ndarray) -> tuple[float, float]:
    """Rank-normalised R-hat and bulk ESS. One chain is judged by its two halves."""
    half = chains.shape[1] // 2
    if half < 4:
        return np.nan, float(chains.size)
    split = chains if len(chains) > 1 else chains[0, : 2 * half].reshape(2, half)
    # A chain that never moved has no variance; the result is then missing, which fails the check.
    with np.errstate(all="ignore"):
        return float(az.rhat(split)), float(az.ess(chains))


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the tail of importance weights."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if not _TREES:
            return float(az.psislw(log_weights)[1])
        from arviz_stats.base import array_stats

        # This one takes log-likelihoods, whose negatives are the log weights of cross-validation.
        return float(array_stats.psislw(-log_weights)[1])


def leave_one_out(idata: InferenceData) -> LeaveOneOut:
    # Pareto k is reported in our own words; thinned draws are close to independent.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", UserWarning)
        return az.loo(idata, pointwise=True, reff=1.0)


def pointwise_elpd(loo: LeaveOneOut) -> np.ndarray:
    return np.asarray(loo.elpd_i if _TREES else loo.loo_i)
