"""A cell drawn at once has the distribution of its units drawn singly."""

import numpy as np
import pandas as pd
import pytest
from oracle import assert_same_distributions
from support import QUICK, make_units

import bayes_sae as bs
from bayes_sae.bayes.inference import compat
from bayes_sae.predict import by_cell

SAMPLE = make_units(domains=6, size=40).eval("village = id // 5").assign(m=8)
CELLS = pd.DataFrame(
    {
        "area": np.repeat([1, 2, 3], 4),
        "x": np.tile([0.5, 1, 2, 3], 3),
        "n": np.tile([20, 45.5, 0.25, 30], 3),
        "persons": np.tile([1, 4, 2, 3], 3),
        "inside": np.tile([False, True, True, True], 3),
        "line": np.tile([10, 30, 12, 40], 3),
        "m": 8,
    }
)
SHIFT, RATIO = bs.ExcludedPrior(shift=-0.5), bs.ExcludedPrior(ratio=0.6, shift=0.1)
LINES = [bs.poverty_rate(25), bs.poverty_rate("line"), bs.poverty_rate(14)]
# The response, the model's options, the survey's clusters, the indicators and the excluded units.
CASES = {
    "yes/no": ("y > 20", {"family": "bernoulli"}, None, ["total", "mean"], SHIFT),
    "yes/no in clusters": ("y > 20", {"family": "bernoulli"}, "village", ["mean"], SHIFT),
    "categories": ("y // 1 % 3", {"family": "categorical"}, "village", ["total", "mean"], None),
    "counts": ("y // 8", {"family": "poisson", "exposure": "m"}, None, ["total", "mean"], RATIO),
    "trials": ("y // 15 % 8", {"family": "binomial", "trials": "m"}, "village", ["mean"], SHIFT),
    "poverty lines": ("y", {"transform": "log"}, "village", LINES, RATIO),
    "zeros": ("y * (persons > 1)", {"transform": "log", "zeros": True}, None, LINES, RATIO),
}


def at_one_draw(name, cells):
    """A fit whose draws are all alike, so that only the units' own chance is left."""
    response, options, cluster, *_ = CASES[name]
    members = None if "trials" in options else "persons"
    population = bs.Population(cells, count="n", members=members, included="inside")
    sample = SAMPLE.assign(y=SAMPLE.eval(response), line=20, inside=True)
    survey = bs.Survey(sample, population, domain="area", cluster=cluster)
    model = bs.NestedError("y ~ x", **options)
    drawn = compat.groups_of(model.fit(survey, **QUICK).idata)["posterior"]
    drawn = drawn.isel(chain=[0], draw=[0] * 4000).assign_coords(draw=range(4000))
    return model.from_draws(survey, compat.make_idata({"posterior": drawn}), seed=1)


@pytest.mark.parametrize("name", CASES)
def test_a_cell_is_like_its_units(name, monkeypatch):
    fit, (indicators, excluded) = at_one_draw(name, CELLS), CASES[name][3:]
    with monkeypatch.context() as patch:
        patch.setattr("bayes_sae.predict.engine.simulate_units", None)
        whole = fit.predict(indicators, excluded=excluded, seed=1)
    monkeypatch.setattr(by_cell, "_FEWEST_UNITS", np.inf)
    singly = fit.predict(indicators, excluded=excluded, seed=2)
    pairs = {k: [r.flat_draws(k)[:, :3] for r in (whole, singly)] for k in whole.indicators}
    # Their differences too, which show whether one population serves all indicators.
    first, *others = pairs.values()
    pairs |= {k: np.subtract(first, other) for k, other in enumerate(others)}
    assert_same_distributions(pairs)


def test_a_nation_of_cells_is_not_drawn_person_by_person():
    fit = at_one_draw("yes/no", CELLS.assign(n=10**9))
    table = fit.predict("mean", seed=1).table().dropna(subset="estimate")[:3]
    assert (table.se < 1e-4).all() and table.estimate.between(0.01, 0.99).all()
