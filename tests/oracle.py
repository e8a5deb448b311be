"""Sample any PyMC model without the minute that compiling it would take, and compare posteriors."""

import numpy as np
import nutpie
import pytensor
import pytensor.tensor as pt
import xarray as xr
from linker import translated
from numpy.testing import assert_allclose
from nutpie.compiled_pyfunc import from_pyfunc
from pytensor.graph import clone_replace, graph_replace, rewrite_graph
from support import flat

from bayes_sae.bayes.inference import compat
from bayes_sae.runtime.execution import serial_blas

BATCHES, ERRORS = 50, 5
# How far a mean may be let lie in sds, or a spread as a share: for a typical variable, and for any.
# A chain that mixes badly has large errors, and must not pass for that.
TYPICAL, LOOSEST = 0.25, 0.5


def _nuts(vectors, sizes, density, draws, tune, accept):
    """One chain's positions by the row, and its statistics."""
    density = rewrite_graph(clone_replace(density), include=("canonicalize", "stabilize"))
    gradient = pytensor.grad(density, vectors, disconnected_inputs="ignore")
    function, size, ends = translated(vectors, [density, *gradient]), sum(sizes), np.cumsum(sizes)
    parts = [slice(end - own, end) for own, end in zip(sizes, ends, strict=True)]

    @np.errstate(all="ignore")  # a wild step may overflow, harmlessly
    def with_gradient(position):
        value, *slopes = function(*[position[part] for part in parts])
        return float(value), np.concatenate(slopes)

    model = from_pyfunc(
        size,
        lambda: with_gradient,
        lambda *_: lambda position: {"position": np.array(position)},
        [np.dtype(float)],
        [(size,)],
        ["position"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
    )
    options = {"chains": 1, "cores": 1, "seed": 1, "target_accept": accept, "progress_bar": False}
    with serial_blas:
        groups = compat.groups_of(nutpie.sample(model, draws=draws, tune=tune, **options))
    return groups["posterior"]["position"].values[0], groups["sample_stats"]


def sample_without_compiling(model, draws=4000, tune=400, accept=0.85):
    """By NUTS on a translation of the graph to NumPy, which PyTensor itself then confirms.

    A wrong gradient would only slow the chain, so a confirmed density makes the draws PyMC's own.
    """
    start = model.initial_point()
    shapes = [start[value.name].shape for value in model.value_vars]
    sizes = [int(np.prod(shape)) for shape in shapes]

    def at(expressions, vectors):
        values = zip(model.value_vars, vectors, shapes, strict=True)
        replaced = {v: start[v.name] + 0.3 * x.reshape(shape) for v, x, shape in values}
        return graph_replace(expressions, replaced, strict=False)

    vectors = [pt.dvector() for _ in sizes]
    positions, statistics = _nuts(vectors, sizes, at(model.logp(), vectors), draws, tune, accept)
    named = [*model.free_RVs, *model.deterministics]
    outputs = at(model.replace_rvs_by_values(named), vectors)
    function = translated(vectors, outputs)
    points = [np.split(position, np.cumsum(sizes)[:-1]) for position in positions]
    rows = [function(*point) for point in points]
    interpreted = pytensor.function(
        vectors, [at(model.logp(), vectors), *outputs], mode="FAST_COMPILE"
    )
    for k in range(0, draws, draws // 10):
        own = statistics["logp"].values[0, k], *rows[k]
        for ours, theirs in zip(own, interpreted(*points[k]), strict=True):
            assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)
    variables = {}
    for variable, values in zip(named, zip(*rows, strict=True), strict=True):
        own = [f"{variable.name}_dim_{k}" for k in range(variable.ndim)]
        dims = model.named_vars_to_dims.get(variable.name) or own
        variables[variable.name] = (["chain", "draw", *dims], np.array(values)[None])
    coords = {"chain": [0], "draw": np.arange(draws)}
    coords |= {name: list(labels) for name, labels in model.coords.items() if name != "unit"}
    diverging = xr.Dataset({"diverging": (["chain", "draw"], statistics["diverging"].values)})
    return compat.make_idata(
        {"posterior": xr.Dataset(variables, coords), "sample_stats": diverging}
    )


def _mean_with_error(draws):
    """By column, with a Monte Carlo error from batches, which allows for autocorrelation."""
    batches = [batch.mean(axis=0) for batch in np.array_split(draws, BATCHES)]
    return draws.mean(axis=0), np.std(batches, axis=0, ddof=1) / np.sqrt(BATCHES)


def assert_same_distributions(pairs):
    """For each name, two sets of draws whose means and spreads agree within Monte Carlo error."""
    allowances = {"mean": [], "spread": []}
    for name, pair in pairs.items():
        pair = [np.asarray(draws, dtype=float).reshape(len(draws), -1) for draws in pair]
        varies = np.ptp(np.vstack(pair), axis=0) > 1e-9
        if not varies.any():
            continue
        pair = [draws[:, varies] for draws in pair]
        # The mean distance from the median measures spread steadily even where tails are long.
        apart = [np.abs(draws - np.median(draws, axis=0)) for draws in pair]
        units = {"mean": pair[1].std(axis=0), "spread": apart[1].mean(axis=0)}
        for what, values in (("mean", pair), ("spread", apart)):
            (first, first_error), (second, second_error) = map(_mean_with_error, values)
            allowed = ERRORS * np.hypot(first_error, second_error)
            assert (np.abs(first - second) <= allowed).all(), f"{what} of {name}: {first}, {second}"
            allowances[what].append(np.median(allowed / units[what]))
    for what, own in allowances.items():
        assert np.median(own) < TYPICAL and max(own) < LOOSEST, f"too few draws to test the {what}"


def assert_same_posterior(first, second):
    """Of two fits: every variable, and the predicted means of the domains."""
    assert set(first.idata.posterior) == set(second.idata.posterior)
    pairs = {name: (flat(first, name), flat(second, name)) for name in first.idata.posterior}
    results = [fit.predict("mean", seed=k) for k, fit in enumerate((first, second))]
    pairs["the means"] = [result.flat_draws(result.indicators[-1]) for result in results]
    assert_same_distributions(pairs)


def assert_matches_its_textbook_graph(model, survey):
    idata = sample_without_compiling(model.build(survey, collapsed=False))
    assert_same_posterior(model.from_draws(survey, idata), model.fit(survey, draws=2000, seed=1))
