"""Whether neighbours' effects are alike, by Moran's (1950) I."""

from functools import partial

import numpy as np
import pandas as pd

from bayes_sae.checks.result import Check
from bayes_sae.data.neighbours import adjacency
from bayes_sae.plots import diagnostics

_NAME = "spatial correlation"
_PERMUTATIONS, FALSE_ALARMS, _FEWEST = 1999, 0.01, 8


def spatial_correlation(
    effect: np.ndarray,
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
    touching, own = touching[linked][:, linked], effect[sampled][linked]
    own, degree = own - own.mean(), touching.sum(axis=1)

    def moran(values: np.ndarray) -> float:
        return float(values @ (touching @ values / degree) / (values @ values))

    found = moran(own)
    p = (1 + sum(moran(rng.permutation(own)) >= found for _ in range(_PERMUTATIONS))) / (
        1 + _PERMUTATIONS
    )
    remedy = (
        "Add a covariate, or an effect for regions: neighbours= alone does not explain it."
        if modelled
        else "The estimates would gain, and sums over regions be more honest, with neighbours= on "
        "the Survey or on FayHerriot.fit."
    )
    message = f"Neighbours' effects are alike (Moran's I {found:.2f}, p = {p:.2g}). {remedy}"
    if p > FALSE_ALARMS:
        message = f"No spatial correlation is left in the domain effects (Moran's I {found:.2f})."
    words = ("Effects against their neighbours'", "domain effect", "mean of the neighbours")
    draw = partial(diagnostics.points, own, touching @ own / degree, words, lines=[0], slope=found)
    table = pd.DataFrame({"morans_i": [found], "p_value": p, "domains": len(own)})
    return Check(_NAME, "pass" if p > FALSE_ALARMS else "warn", message, table, draw)
