"""Plots take and return axes, and show the numbers of the table."""

from dataclasses import replace

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from support import QUICK, column, make_survey, make_units, make_years

import bayes_sae as bs


@pytest.mark.parametrize("domains", [12, 1000])
def test_plots_at_few_and_many_domains(domains):
    survey = make_survey(make_units(domains=domains, size=15, sampled=5))
    model = bs.eblup(survey, "y ~ x")
    both = bs.compare(model, bs.direct(survey, "y"))
    for kind in ("intervals", "scatter", "cv", "shrinkage"):
        ax = plt.subplots()[1]
        assert both.plot(kind=kind, ax=ax) is ax
        assert len(ax.get_yticklabels()) < 20
    points = model.plot().collections[1].get_offsets()
    assert_allclose(points[:, int(domains > 60)], np.sort(column(model)))


def test_map_joins_by_label():
    result = bs.eblup(make_survey(), "y ~ x")
    shapes = geopandas.GeoDataFrame(
        {"code": [str(k) for k in range(12, 0, -1)]},
        geometry=[shapely.box(k, 0, k + 1, 1) for k in range(12)],
    )
    above = column(result).median()
    for options, values in [
        ({}, column(result)),
        ({"value": "rank"}, column(result).rank()),
        ({"value": "probability", "threshold": above}, result.exceedance(above).probability),
    ]:
        drawn = result.plot_map(shapes, "code", **options).collections[0].get_array()
        assert_allclose(drawn, values[::-1])


def test_sensitivity_plots():
    grid = (
        bs.NestedError("y ~ x")
        .fit(make_survey(cut=True), **QUICK)
        .sensitivity("total", ratio=[1.2, 0.8, 1], seed=1)
    )
    expected = grid.table().query("domain == 3").estimate.sort_values()
    assert_allclose(grid.plot(domain=3).lines[0].get_ydata(), expected)
    assert grid.plot().get_xlabel() == "ratio"


def test_a_legend_names_a_label_that_starts_with_an_underscore():
    def entries(ax):
        return [text.get_text() for text in ax.get_legend().get_texts()]

    units = make_years()
    survey = make_survey(units.assign(area="_" + units.area.astype(str)), time="year")
    assert entries(bs.direct(survey, "y").plot_series(["_1", "_2"])) == ["_1", "_2"]
    plain = bs.direct(make_survey(), "y")
    both = bs.compare(plain, replace(plain, method="_own"))
    for kind in ("intervals", "scatter", "cv", "shrinkage"):
        assert any(entry.startswith("_own") for entry in entries(both.plot(kind=kind)))
