"""Domains crossed from two columns give what one column of their labels gives."""

import numpy as np
import pandas as pd
import pytest
from support import PAIRS, QUICK, make_survey, make_units, make_years

import bayes_sae as bs

CROSSED = ["region", "size"]


def split(units):
    return units.assign(
        region=(units.area - 1) // 3 + 1, size=np.array([*"abc"])[(units.area - 1) % 3]
    )


UNITS = split(make_units())
ESTIMATORS = {
    "direct": lambda s: bs.direct(s, "y"),
    "greg": lambda s: bs.greg(s, "y ~ x"),
    "ebp": lambda s: bs.ebp(s, "log(y) ~ x + size", replicates=5, seed=1),
    "Bayesian": lambda s: bs.NestedError("log(y) ~ x").fit(s, **QUICK).predict(seed=1),
    "area-level": lambda s: bs.fay_herriot(bs.direct(s, "y"), "y ~ 1", replicates=3, seed=1),
}


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("time", [None, "year"])
def test_results_keep_the_columns_and_are_saved(name, time):
    units = UNITS if time is None else split(make_years((2018, 2019, 2020)))
    plain, result = (
        ESTIMATORS[name](make_survey(units, domain=domain, time=time, unit=None))
        for domain in ("area", CROSSED)
    )
    result.save("result.nc")
    for own in (result, bs.Estimates.load("result.nc")):
        table = own.table()
        assert list(table)[:3] == ["domain", *CROSSED]
        assert table.domain.tolist() == (table.region.astype(str) + ":" + table["size"]).tolist()
        pd.testing.assert_frame_equal(table.iloc[:, 3:], plain.table().iloc[:, 1:])
    regions = plain.aggregate(units.groupby("area").region.first()).table()
    by_pairs = {(region, size): region for region, size in units[CROSSED].to_numpy()}
    for groups in ("region", by_pairs, dict(zip(table.domain, table.region, strict=True))):
        pd.testing.assert_frame_equal(result.aggregate(groups).table(), regions)


def test_each_column_is_matched_by_its_own_type_and_streamed():
    register = UNITS.drop(columns="y").assign(region=UNITS.region.map("{:02}".format))
    register.to_parquet("register", partition_cols=["group"])
    sample = UNITS[UNITS.sampled].assign(region=lambda t: 1.0 * t.region)
    survey = bs.Survey(sample, "register", domain=CROSSED, unit="id")
    table, plain = (bs.eblup(own, "y ~ x").table() for own in (survey, make_survey(UNITS)))
    assert table.domain[:2].tolist() == ["01:a", "01:b"]
    pd.testing.assert_series_equal(table.estimate, plain.estimate)


def test_labels_that_would_join_alike_stay_apart_and_names_do_not_clash():
    rows = pd.DataFrame({"domain": ["a:b", "a"] * 2, "n": ["c", "b:c"] * 2, "y": [1, 2, 3, 6]})
    table = bs.direct(bs.Survey(rows, domain=["domain", "n"]), "y", indicators="mean").table()
    assert table[["domain_", "n_", "estimate"]].to_numpy().tolist() == [
        ["a", "b:c", 4],
        ["a:b", "c", 2],
    ]


@pytest.mark.slow
def test_covariates_priors_studies_and_reports_take_the_list():
    survey, model = make_survey(UNITS, cut=True, domain=CROSSED), bs.NestedError("log(y) ~ x")
    means = UNITS.groupby(["area", *CROSSED], as_index=False).x.mean()[::-1]
    crossed = bs.fay_herriot(bs.direct(survey, "y"), "y ~ x + size", covariates=means)
    direct = bs.direct(make_survey(UNITS, cut=True), "y")
    plain = bs.fay_herriot(direct, "y ~ x + size", covariates=means, domain="area")
    pd.testing.assert_series_equal(crossed.table().estimate, plain.table().estimate)
    again = bs.fay_herriot(crossed.table(), "estimate ~ 1", domain=CROSSED, se="se")
    assert again.table().domain.tolist() == crossed.table().domain.tolist()

    fit = model.fit(survey, **QUICK)
    fit.save("fit.nc")
    prior = bs.ExcludedPrior.from_census(model, UNITS, domain=CROSSED, included="inside", seed=1)
    result = bs.Fit.load("fit.nc", survey).predict(excluded=prior, seed=1)
    assert result.draws["total"].sel(domain="2:b").mean() == pytest.approx(
        result.table().estimate[4]
    )
    fit.report("report.html", result)
    assert list(fit.residuals())[:3] == ["domain", *CROSSED]
    study = bs.run_study(
        UNITS,
        bs.Stratified(5),
        {"own": ESTIMATORS["direct"]},
        domain=CROSSED,
        response="y",
        replicates=2,
    )
    assert study.failures.empty


def test_neighbours_are_refused():
    with pytest.raises(bs.InputError, match="Crossed domains do not combine"):
        make_survey(UNITS, domain=CROSSED, neighbours=PAIRS)
