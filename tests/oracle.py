"""Sample any PyMC model by NUTS, without the minute that compiling it would take."""

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import graph_replace

from bayes_sae.bayes.inference import compat, nuts


def sample_without_compiling(model, draws=1200, tune=300):
    """CI also runs the scripts and a notebook through ``pm.sample`` itself."""
    start = model.initial_point()
    shapes = [start[value.name].shape for value in model.value_vars]
    sizes = [int(np.prod(shape)) for shape in shapes]

    def at(expressions, vectors):
        values = zip(model.value_vars, vectors, shapes, strict=True)
        replaced = {v: start[v.name] + 0.3 * x.reshape(shape) for v, x, shape in values}
        return graph_replace(expressions, replaced, strict=False)

    positions, statistics = nuts.sample(
        nuts.translated(lambda vectors: at(model.logp(), vectors), sizes),
        sum(sizes),
        **{"draws": draws, "tune": tune, "chains": 1, "seed": 1},
        **{"progress": False, "target_accept": 0.85},
    )
    named = [*model.free_RVs, *model.deterministics]
    vectors = [pt.dvector() for _ in sizes]
    outputs = at(model.replace_rvs_by_values(named), vectors)
    function = nuts.Program(vectors, outputs, data := nuts.data_of(outputs)).bind(
        nuts.values_of(data)
    )
    rows = [function(*np.split(position, np.cumsum(sizes)[:-1])) for position in positions]
    variables = {}
    for variable, values in zip(named, zip(*rows, strict=True), strict=True):
        own = [f"{variable.name}_dim_{k}" for k in range(variable.ndim)]
        dims = model.named_vars_to_dims.get(variable.name) or own
        variables[variable.name] = (["chain", "draw", *dims], np.array(values)[None])
    coords = {"chain": [0], "draw": np.arange(draws)}
    coords |= {name: list(labels) for name, labels in model.coords.items() if name != "unit"}
    diverging = xr.Dataset({"diverging": (["chain", "draw"], statistics["diverging"])})
    return compat.make_idata(
        {"posterior": xr.Dataset(variables, coords), "sample_stats": diverging}
    )
