"""Choose how a regression is sampled, and fall back on PyMC's own route if need be."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm

from bayes_sae.bayes.algebra import PYTENSOR, REUSABLE, Draws
from bayes_sae.bayes.inference import compat, independence
from bayes_sae.bayes.inference.collapsed import Collapsed
from bayes_sae.bayes.inference.target import Target
from bayes_sae.bayes.inference.whitened import Censored, Generalised
from bayes_sae.bayes.informative.ignorable import SelectionModel
from bayes_sae.bayes.informative.take_all import TakeAll
from bayes_sae.bayes.priors.distributions import pytensor_lock
from bayes_sae.bayes.responses.regression import GaussianRegression, IterativeRegression, Regression
from bayes_sae.errors import InputError, choose, probability, warn, whole_number
from bayes_sae.runtime.execution import serial_blas
from bayes_sae.runtime.progress import progress_bar

_STATISTICS = ("diverging", "energy", "tree_depth", "n_steps", "step_size", "acceptance_rate", "lp")
_PYMC_TUNE = 500  # its adaptation is slower than nutpie's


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


@dataclass(frozen=True)
class SamplerOutput:
    draws: Draws
    statistics: Draws  # by chain and draw
    warnings: list[str]
    exact_coefficients: bool  # whether they are independent draws, given the scalars


def target_of(regression: Regression, selection: SelectionModel | None) -> Target:
    if isinstance(selection, TakeAll):
        return Censored(selection)
    if isinstance(regression, IterativeRegression):
        return Generalised(regression)
    assert isinstance(regression, GaussianRegression)
    target = Collapsed(regression, selection)
    target.unconstrained.approximate(target.log_densities)
    return target


def sample(target: Target, settings: SamplerSettings, rng: np.random.Generator) -> SamplerOutput:
    seed, warnings, result = int(rng.integers(2**32)), [], None
    if settings.sampler != "pymc":
        try:
            result = _fast_route(target, settings, seed)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            reason = f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"
            warnings.append(
                warn(
                    f"The fast route failed ({reason}), so PyMC's own sampler is used. It gives "
                    "the same posterior, more slowly."
                )
            )
    positions, statistics = result or _by_pymc(target, settings, seed)
    with serial_blas, progress_bar("Drawing effects", len(positions), settings.progress) as advance:
        draws = target.draws(positions, int(rng.integers(2**63)), advance)
    exact = isinstance(target, Collapsed) and not target.regression.coefficients.priors
    return SamplerOutput(draws, statistics, warnings, exact)


def _fast_route(target: Target, settings: SamplerSettings, seed: int) -> tuple[np.ndarray, Draws]:
    free_choice = settings.sampler == "auto" and settings.target_accept is None
    whitened = sum(target.sizes[1:])
    few = len(target.unconstrained) <= independence.MOST_DIMENSIONS
    if free_choice and few and whitened <= independence.MOST_WHITENED:
        count, rng = settings.draws * settings.chains, np.random.default_rng(seed)
        with serial_blas, progress_bar("Sampling", 3 * count, settings.progress) as advance:
            densities = partial(target.log_densities, advance=advance)
            costly = target.mixed.field is not None or whitened > 0
            shape = settings.draws, settings.chains, rng, costly, whitened
            if result := independence.sample(densities, target.unconstrained.root, *shape):
                return result
    # Imported here, so that a name which a library has moved fails this route alone.
    from bayes_sae.bayes.inference import nuts

    return nuts.sample(
        nuts.translated(partial(target.log_density, REUSABLE), target.sizes, settings.progress),
        sum(target.sizes),
        draws=settings.draws,
        tune=target.tune if settings.tune is None else settings.tune,
        chains=settings.chains,
        seed=seed,
        progress=settings.progress,
        target_accept=settings.target_accept or target.target_accept,
    )


def _by_pymc(target: Target, settings: SamplerSettings, seed: int) -> tuple[np.ndarray, Draws]:
    with pytensor_lock, pm.Model(model=None):
        position = pm.Flat("position", shape=sum(target.sizes))
        ends = np.cumsum(target.sizes)
        parts = [position[end - size : end] for size, end in zip(target.sizes, ends, strict=True)]
        pm.Potential("density", target.log_density(PYTENSOR, parts))
        idata = pm.sample(
            settings.draws,
            tune=_PYMC_TUNE if settings.tune is None else settings.tune,
            chains=settings.chains,
            cores=1,
            random_seed=seed,
            progressbar=settings.progress,
            nuts_sampler="pymc",
            target_accept=settings.target_accept or target.target_accept,
            compute_convergence_checks=False,
        )
    groups = compat.groups_of(idata)
    positions = groups["posterior"]["position"].values
    # PyMC answers Ctrl-C with the draws so far, which must not pass for a whole fit.
    if positions.shape[:2] != (settings.chains, settings.draws):
        raise KeyboardInterrupt
    statistics = {name: groups["sample_stats"][name].values for name in _STATISTICS}
    return positions.reshape(-1, positions.shape[-1]), statistics
