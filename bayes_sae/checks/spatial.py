"""Whether neighbours' effects are alike, by Moran's (1950) I."""

from functools import partial

import numpy as np
import pandas as pd

from bayes_sae.checks.result import Check
from bayes_sae.data.sample.neighbours import adjacency
from bayes_sae.plots import diagnostics

_NAME = "spatial correlation"
_PERMUTATIONS, FALSE_ALARMS, _FEWEST = 1999, 0.01, 8


def spatial_correlation(
    effect: np.ndarray,
    change: np.ndarray,
    sampled: np.ndarray,
    pairs: np.ndarray,
    modelled: bool,
    rng: np.random.Generator,
) -> Check:
    """Among the sampled domains that have a sampled neighbour, against random permutations."""
    touching = adjacency(pairs, len(effect))[sampled][:, sampled]
    linked = np.flatnonzero(touching.sum(axis=1))
    if len(linked) < _FEWEST:
        return Check(
            _NAME, "not run", f"It needs {_FEWEST} sampled domains with a sampled neighbour."
        )
    touching = touching[linked][:, linked]
    degree = touching.sum(axis=1)

    def moran(values: np.ndarray) -> float:
        return float(values @ (touching @ values / degree) / (values @ values))

    def tested(values: np.ndarray) -> tuple[np.ndarray, float, float]:
        own = values[sampled][linked] - values[sampled][linked].mean()
        found = moran(own)
        beyond = sum(moran(rng.permutation(own)) >= found for _ in range(_PERMUTATIONS))
        return own, found, (1 + beyond) / (1 + _PERMUTATIONS)

    (own, found, p), what = tested(effect), "effects"
    remedy = (
        "Add a covariate, or an effect for regions: neighbours= alone does not explain it."
        if modelled
        else "The estimates would gain, and sums over regions be more honest, with neighbours= on "
        "the Survey or on FayHerriot.fit."
    )
    worth_testing = np.ptp(change) and (modelled or p > FALSE_ALARMS)
    if worth_testing and (of_change := tested(change))[2] <= FALSE_ALARMS:
        (own, found, p), what = of_change, "changes"
        remedy = (
            "The model leaves that out, so intervals of change may be too narrow. Add a term for "
            "each region in each period."
        )
    message = f"Neighbours' {what} are alike (Moran's I {found:.2f}, p = {p:.2g}). {remedy}"
    if p > FALSE_ALARMS:
        message = f"No spatial correlation is left in the domain effects (Moran's I {found:.2f})."
    words = (f"Domains' {what} against their neighbours'", "own", "mean of the neighbours")
    draw = partial(diagnostics.points, own, touching @ own / degree, words, lines=[0], slope=found)
    table = pd.DataFrame({"morans_i": [found], "p_value": p, "domains": len(own)})
    return Check(_NAME, "pass" if p > FALSE_ALARMS else "warn", message, table, draw)
