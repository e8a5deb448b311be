"""Choose how a regression is sampled."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayes_sae.bayes.algebra import PYTENSOR, Draws
from bayes_sae.bayes.inference import compat, independence, stepwise
from bayes_sae.bayes.inference.collapsed import Collapsed
from bayes_sae.bayes.inference.modes import RIVAL_MODE, has_rival
from bayes_sae.bayes.inference.target import Marginal, Sampled, Target
from bayes_sae.bayes.priors.distributions import pytensor_lock
from bayes_sae.errors import choose, probability, whole_number
from bayes_sae.runtime.execution import serial_blas, thread_count
from bayes_sae.runtime.progress import progress_bar

_TUNE, _TARGET_ACCEPT = 500, 0.8
# NUTS's statistics by the names that ArviZ knows, and nutpie's names where they differ.
_STATISTICS = ("diverging", "energy", "tree_depth", "n_steps", "step_size", "acceptance_rate", "lp")
_NUTPIE = {"tree_depth": "depth", "acceptance_rate": "mean_tree_accept", "lp": "logp"}


@dataclass(frozen=True)
class SamplerSettings:
    draws: int
    tune: int | None
    chains: int
    progress: bool
    target_accept: float | None
    sampler: str

    def __post_init__(self) -> None:
        checked: dict[str, float | None] = {
            "draws": whole_number("draws", self.draws, 2),
            "chains": whole_number("chains", self.chains),
        }
        if self.tune is not None:
            checked["tune"] = whole_number("tune", self.tune, 0)
        if self.target_accept is not None:
            checked["target_accept"] = probability("target_accept", self.target_accept)
        choose("sampler", self.sampler, ["auto", "nutpie", "pymc"])
        vars(self).update(checked)


def sample(target: Target, settings: SamplerSettings, rng: np.random.Generator) -> Sampled:
    if isinstance(target, Collapsed) and (settings.sampler != "auto" or settings.target_accept):
        return _scalars_by_nuts(target, settings, rng)
    shape, accept = (settings.draws, settings.chains), settings.target_accept or _TARGET_ACCEPT
    with serial_blas, progress_bar("Sampling", 1, settings.progress) as advance:
        done = isinstance(target, Marginal) and independence.sample(target, *shape, rng, advance)
        return done or stepwise.sample(target, *shape, accept, rng, advance)


def _scalars_by_nuts(
    target: Collapsed, settings: SamplerSettings, rng: np.random.Generator
) -> Sampled:
    mode = target.modes[0]
    with pytensor_lock, pm.Model(model=None) as graph:
        point = mode.centre + mode.root @ pm.Flat("standard", shape=len(mode.centre))
        values, prior = target.space.log_prior(PYTENSOR, point)
        pm.Potential("density", prior + target.log_likelihood(PYTENSOR, values))
    posterior, done = by_nuts(graph, settings, rng)
    points = mode.centre + posterior["standard"].values.reshape(-1, len(mode.centre)) @ mode.root.T
    faults = [RIVAL_MODE] if has_rival(target.modes) else []
    return replace(done, draws=target.draws(points, rng)[1], faults=faults)


def by_nuts(
    graph: pm.Model, settings: SamplerSettings, rng: np.random.Generator
) -> tuple[xr.Dataset, Sampled]:
    """The graph's posterior, and a result that still lacks its draws."""
    draws, chains, seed = settings.draws, settings.chains, int(rng.integers(2**32))
    tune = _TUNE if settings.tune is None else settings.tune
    options: dict[str, Any] = {"chains": chains, "target_accept": settings.target_accept or 0.9}
    name, names = "pymc" if settings.sampler == "pymc" else "nutpie", {}
    with pytensor_lock:
        if name == "pymc":
            options |= {"cores": 1, "random_seed": seed, "progressbar": settings.progress}
            options |= {"nuts_sampler": name, "compute_convergence_checks": False}
            idata = pm.sample(draws, tune=tune, model=graph, **options)
        else:
            import nutpie

            options |= {"cores": thread_count(), "seed": seed, "progress_bar": settings.progress}
            # nutpie cannot skip its warm-up.
            compiled, names = nutpie.compile_pymc_model(graph), _NUTPIE
            idata = nutpie.sample(compiled, draws=draws, tune=max(tune, 1), **options)
    groups = compat.groups_of(idata)
    # Both answer Ctrl-C with the draws so far, which must not pass for a whole fit.
    if (groups["posterior"].sizes["chain"], groups["posterior"].sizes["draw"]) != (chains, draws):
        raise KeyboardInterrupt
    statistics: Draws = {k: groups["sample_stats"][names.get(k, k)].values for k in _STATISTICS}
    return groups["posterior"], Sampled(f"NUTS, by {name}", {}, statistics)
