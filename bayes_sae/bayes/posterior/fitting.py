"""Make a ``Fit``, by sampling or from the user's own draws."""

from dataclasses import replace

import numpy as np
import xarray as xr

from bayes_sae.bayes.algebra import Draws
from bayes_sae.bayes.inference import compat, sampling
from bayes_sae.bayes.inference.compat import InferenceData
from bayes_sae.bayes.posterior import datasets
from bayes_sae.bayes.posterior.analysis import Analysis
from bayes_sae.bayes.posterior.fit import FIT_DRAWS, Fit
from bayes_sae.checks.convergence import convergence
from bayes_sae.errors import InputError, silenced
from bayes_sae.predict.engine import check_size
from bayes_sae.runtime.execution import serial_blas
from bayes_sae.runtime.streams import Seed, Stream, entropy, stream


def sampled_fit(analysis: Analysis, settings: sampling.SamplerSettings, seed: Seed) -> Fit:
    seed = entropy(seed)
    root = analysis.root(seed)
    check_size(settings.draws * settings.chains, len(analysis.labels))
    warnings, parts = analysis.warn_of_data(), []
    if settings.sampler != "auto" and any(map(analysis.likelihood_of, analysis.regressions)):
        rng = stream(root, Stream.SAMPLER)
        posterior, done = sampling.by_nuts(analysis.graph(collapsed=False), settings, rng)
        parts.append(replace(done, draws=datasets.selected(posterior, analysis.dimensions)[0]))
    with serial_blas:
        targets = [] if parts else [*analysis.targets()]
    for position, target in enumerate(targets):
        parts.append(sampling.sample(target, settings, stream(root, Stream.SAMPLER, position)))
    drawn = {name: values for part in parts for name, values in part.draws.items()}
    drawn = analysis.completed(drawn, stream(root, Stream.WEIGHT_MODEL))
    # Given the scalars, a normal model's coefficients are independent draws.
    exact = len(analysis.regressions) == 1 and analysis.collapsed is not None
    exact = exact and not analysis.regressions[0].coefficients.priors
    statistics = datasets.sampler_statistics(parts)
    assembled = _assembled(analysis, drawn, statistics, seed, warnings, not exact)
    return Fit(analysis, *assembled, _fallback(analysis, settings, root))


def _fallback(analysis: Analysis, settings: sampling.SamplerSettings, root: int) -> Fit | None:
    if analysis.fallback is None:
        return None
    with silenced():
        return sampled_fit(analysis.fallback, settings, stream(root, Stream.FALLBACK))


def fit_from_draws(analysis: Analysis, idata: InferenceData, seed: Seed) -> Fit:
    if not hasattr(idata, "posterior"):
        raise InputError("from_draws takes what pm.sample returns, with a group 'posterior'.")
    groups = compat.groups_of(idata)
    drawn, chains = datasets.selected(groups["posterior"], analysis.dimensions)
    for regression in analysis.regressions:
        for scalar in regression.scalars:
            if drawn[name := regression.named(scalar.name)].min() < scalar.lower:
                raise InputError(f"Some draws of {name!r} are below {scalar.lower:g}.")
    diverging = np.zeros(len(drawn["beta"]), dtype=bool)
    statistics = datasets.labelled({"diverging": diverging}, chains, {})
    if "diverging" in groups.get("sample_stats", ()):
        statistics["diverging"] = ("chain", "draw"), groups["sample_stats"]["diverging"].values
    seed = entropy(seed)
    completed = analysis.completed(drawn, stream(analysis.root(seed), Stream.WEIGHT_MODEL))
    # A fit's own draws are corrected for the selection of domains already.
    own = groups["posterior"].attrs.items() >= FIT_DRAWS.items()
    drawn = completed | drawn if own else completed
    analysis.own_draws = True
    parts = _assembled(analysis, drawn, statistics, seed, analysis.warn_of_data(), True)
    settings = sampling.SamplerSettings(len(diverging) // chains, None, chains, False, None, "auto")
    return Fit(analysis, *parts, _fallback(analysis, settings, analysis.root(seed)))


def _assembled(
    analysis: Analysis,
    drawn: Draws,
    statistics: xr.Dataset,
    seed: int,
    warnings: list[str],
    check_coefficients: bool,
) -> tuple[InferenceData, int, list[str]]:
    warnings = warnings + analysis.warn_of_misfit(drawn)
    group = datasets.labelled(drawn, statistics.sizes["chain"], analysis.dimensions)
    group.attrs |= FIT_DRAWS | {k: v for k, v in statistics.attrs.items() if k == "sampler"}
    table = datasets.diagnostics(group, vectors=check_coefficients)
    if not (check := convergence(table, statistics)).passed:
        warnings = [*warnings, analysis.once.warn(check.message)]
    return compat.make_idata({"posterior": group, "sample_stats": statistics}), seed, warnings
