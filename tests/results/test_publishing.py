"""Margins, benchmarks, ranks and protection, against sums and linear algebra done by hand."""

import pickle
import re
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import QUICK, column, make_survey, make_units, make_years

import bayes_sae as bs

UNITS = make_units(size=90, sampled=15).assign(
    region=lambda t: t.area % 3, sampled=lambda t: t.id % 6 == 0
)
SURVEY = make_survey(UNITS, members="persons")
BY = ["region", "group"]


@pytest.fixture(scope="module")
def fit():
    return bs.NestedError("log(y) ~ x + group").fit(SURVEY, **QUICK)


@pytest.fixture(scope="module")
def results(fit):
    wanted = ["total", "mean", bs.poverty_rate(15), bs.poverty_count(15)]
    return {
        "model": fit.predict(wanted, by=BY, seed=1),
        "direct": bs.direct(SURVEY, "y", indicators=wanted, by=BY),
        "ebp": bs.ebp(SURVEY, "log(y) ~ x + group", wanted, by=BY, replicates=50, seed=1),
    }


every_method = pytest.mark.parametrize("method", ["model", "direct", "ebp"])


@every_method
def test_crossed_cells_have_margins_that_add_up(results, method):
    table = results[method].table(margins=True).set_index(["indicator", *BY])
    np.testing.assert_array_equal(table.N["total"][:6], UNITS.groupby(BY).size())
    for name in "total", "poverty_count":
        wide = table.estimate[name].unstack().loc[[0, 1, 2, "all"], ["a", "b", "all"]].to_numpy()
        np.testing.assert_allclose(wide[:-1].sum(axis=0), wide[-1])
        np.testing.assert_allclose(wide[:, :-1].sum(axis=1), wide[:, -1])
    results[method].to_csv("table.csv", margins=True)
    assert len(pd.read_csv("table.csv")) == len(table) == 48


@every_method
def test_the_number_of_poor_is_their_rate_times_the_persons(results, method):
    table, figures = results[method].table(margins=True), ["estimate", "se", "lower", "upper"]
    rate, count = (
        table[table.indicator == f"poverty_{k}"][figures].to_numpy() for k in ("rate", "count")
    )
    persons = [*UNITS.groupby(BY).persons.sum(), *UNITS.groupby("region").persons.sum()]
    np.testing.assert_allclose(count[:9], rate[:9] * np.array(persons)[:, None])


def test_domains_are_joined_by_any_column_in_which_they_nest(fit):
    groups = dict(zip(UNITS.area, UNITS.region, strict=True))
    for result in fit.predict(seed=1), bs.eblup(SURVEY, "y ~ x"), bs.direct(SURVEY, "y"):
        pd.testing.assert_frame_equal(
            result.aggregate("region").table(), result.aggregate(groups).table()
        )
        with pytest.raises(bs.InputError, match="'group' splits 12 domains"):
            result.aggregate("group")
    with pytest.raises(bs.InputError, match="give the groups as a dict"):
        pickle.loads(pickle.dumps(result)).aggregate("region")


@every_method
def test_several_margins_are_met_at_once(results, method):
    targets = {name: 1.1 * UNITS.groupby(name).y.sum() for name in BY}
    met = results[method].select("total").benchmark(margins=targets)
    for name, target in targets.items():
        np.testing.assert_allclose(column(met.aggregate(name)), target)
        assert (column(met.aggregate(name), "se") < 1e-4).all()
    with pytest.raises(bs.InputError, match="add up to different figures"):
        results[method].benchmark(margins=targets | {"group": targets["group"] * 2})


def test_several_indicators_meet_their_own_targets(results):
    met = results["model"].benchmark(
        {"total": 25_000, "poverty_rate": 0.3}, indicator=["total", "poverty_rate"]
    )
    whole = met.aggregate().table().set_index("indicator").estimate
    expected = {"total": 25_000, "poverty_rate": 0.3, "poverty_count": 0.3 * UNITS.persons.sum()}
    assert whole.to_dict() == pytest.approx(expected)


@pytest.mark.parametrize("method", ["model", "ebp"])
def test_groups_take_the_direct_estimates_and_their_errors(results, method):
    direct = bs.direct(SURVEY, "y", indicators=["total", bs.poverty_rate(15)], by="region")
    found = (
        results[method].benchmark(direct).aggregate("region").select(*direct.indicators).table(0.9)
    )
    if method == "model":
        np.testing.assert_allclose(
            *(t[["lower", "upper"]] for t in (found, direct.table(0.9))), 5e-3
        )
    else:
        np.testing.assert_allclose(*(t[["estimate", "se"]] for t in (found, direct.table())), 1e-6)
    with pytest.raises(bs.InputError, match="none of these indicators"):
        results[method].benchmark(bs.direct(SURVEY, "x"))


def test_targets_are_not_ignored(results, fit):
    direct = bs.direct(SURVEY, "y", indicators="total", by="region")
    direct.save("direct.nc")
    with pytest.raises(bs.InputError, match="Say with groups="):
        results["model"].benchmark(loaded := bs.Estimates.load("direct.nc"))
    met = results["model"].benchmark(loaded, "region").aggregate("region")
    np.testing.assert_allclose(column(met), column(direct), 2e-3)
    with pytest.raises(bs.InputError, match="follows from the others"):
        both = {"poverty_rate": 0.3, "poverty_count": 500}
        results["model"].benchmark(both, indicator=[*both])
    targets = {name: UNITS.groupby(name).y.sum() for name in BY}
    with pytest.warns(bs.SAEWarning, match="is scaled to the first"):
        fit.predict(by=BY, seed=1).benchmark(margins=targets | {"group": targets["group"] + 5})
    with pytest.warns(bs.SAEWarning, match="is far from the estimated total"):
        results["ebp"].benchmark(margins={k: 1000 * own for k, own in targets.items()})
    with pytest.raises(bs.InputError, match="only draws can carry"):
        results["ebp"].benchmark(margins={k: bs.direct(SURVEY, "y", by=k) for k in BY})


def test_the_number_of_poor_stays_within_the_population(fit):
    wanted = [bs.poverty_count(45), bs.poverty_rate(45)]
    result, persons = fit.predict(wanted, seed=1), UNITS.groupby("area").persons.sum().to_numpy()
    for target in bs.direct(SURVEY, "y", indicators=wanted, by="region"), persons.sum() - 40:
        assert (result.benchmark(target).flat_draws("poverty_count") <= persons + 1e-6).all()


def test_a_mean_follows_its_total_to_several_margins():
    result = bs.ebp(make_survey(UNITS), "log(y) ~ x + group", ["total", "mean"], by=BY, seed=1)
    met = result.benchmark(margins={name: UNITS.groupby(name).y.sum() for name in BY})
    for name in "estimate", "se":
        np.testing.assert_allclose(column(met, name, "mean") * column(met, "N"), column(met, name))


def test_under_a_cut_off_margins_update_the_prior_and_direct_estimates_are_refused():
    import pymc as pm

    survey = make_survey(UNITS.assign(sampled=UNITS.sampled & UNITS.inside), cut=True)
    prior = bs.ExcludedPrior(ratio=pm.LogNormal.dist(0, 0.5))
    result = (
        bs.NestedError("log(y) ~ x").fit(survey, **QUICK).predict(excluded=prior, by=BY, seed=1)
    )
    targets = {name: UNITS.groupby(name).y.sum() for name in BY}
    met, single = result.benchmark(margins=targets), result.benchmark(targets["region"], "region")
    pd.testing.assert_frame_equal(met.excluded_prior(), single.excluded_prior())
    np.testing.assert_allclose(column(met.aggregate("group")), targets["group"])
    with pytest.raises(bs.InputError, match="would pass its bias on"):
        result.benchmark(bs.direct(survey, "y"))


def test_a_direct_estimate_of_few_units_is_still_met():
    units = UNITS.assign(region=UNITS.region.mask(UNITS.id < 12, 3))
    survey = make_survey(units)
    result = bs.NestedError("log(y) ~ x").fit(survey, **QUICK).predict("total", by=BY, seed=1)
    direct = bs.direct(survey, "y", indicators="total", by="region")
    with pytest.warns(bs.SAEWarning, match="rest on so few units"):
        met = result.benchmark(direct).aggregate("region")
    assert (abs(column(met) - column(direct)) < 0.25 * column(direct, "se")).all()


def test_a_domain_of_one_sampled_unit_does_not_stop_a_direct_benchmark():
    units = UNITS.assign(sampled=UNITS.sampled & ~UNITS.id.between(1, 89), whole=1, w=6.5)
    survey = make_survey(units, weight="w")
    low = {"indicators": bs.poverty_rate(bs.share_of_median(0.8))}
    result = bs.NestedError("log(y) ~ x").fit(survey, **QUICK).predict(**low, seed=1)
    found = result.benchmark(bs.direct(survey, "y", **low)).aggregate().table()
    expected = bs.direct(survey, "y", **low, by="whole").table()
    np.testing.assert_allclose(found[["lower", "upper"]], expected[["lower", "upper"]], 1e-2)


def test_groups_that_share_their_codes_with_domains_are_not_taken_for_them(fit):
    groups = {area: 1 + (area + 1) % 3 for area in SURVEY.domains}
    survey = make_survey(UNITS.assign(part=UNITS.area.map(groups)), members="persons")
    direct = bs.direct(survey, "y", indicators="total", by="part")
    met = fit.predict("total", seed=1).benchmark(direct, groups)
    np.testing.assert_allclose(column(met.aggregate(groups)), column(direct), 2e-3)


def test_ranks_and_exceedance_count_the_draws(fit):
    result = fit.predict("mean", seed=1)
    draws, table = result.flat_draws("mean"), result.ranks(level=0.8)
    np.testing.assert_array_equal(result.exceedance(20).probability, (draws > 20).mean(axis=0))
    np.testing.assert_array_equal(table["rank"], column(result).rank())
    ranks = draws.argsort().argsort() + 1
    assert (
        ((table.lower.to_numpy() <= ranks) & (ranks <= table.upper.to_numpy())).mean(0) >= 0.8
    ).all()
    assert "rank" in result.plot(value="rank").get_xlabel()
    assert "above 20" in result.plot(value="probability", threshold=20).get_xlabel()
    eblup = bs.eblup(SURVEY, "y ~ x", indicators="mean")
    expected = stats.norm.sf(20, column(eblup), column(eblup, "se"))
    np.testing.assert_allclose(eblup.exceedance(20).probability, expected, atol=0.03)


def random_table(seed):
    rng = np.random.default_rng(seed)
    names = ["a", "b", "c"][: 1 + seed % 3]
    cells = pd.DataFrame(product(*(range(rng.integers(2, 6)) for _ in names)), columns=names)
    counts = rng.choice([0, 1, 2, 5, 9], len(cells), p=[0.15, 0.1, 0.1, 0.35, 0.3])
    units = cells.loc[cells.index.repeat(np.r_[5, 1, counts[2:]])].reset_index(drop=True)
    return units.assign(y=rng.lognormal(0, 1.2, len(units))), names


@pytest.mark.parametrize("seed", range(60))
def test_no_hidden_figure_follows_from_the_published_ones(seed):
    units, names = random_table(seed)
    result = bs.direct(bs.Survey(units, units, domain=names), "y", indicators="total")
    table = result.protect().table(margins=True)
    keys = table[names if len(names) > 1 else ["domain"]].to_numpy()
    holds = ((keys[:, None] == units[names].to_numpy()) | (keys[:, None] == "all")).all(axis=2)
    hidden, sizes = table.suppressed.notna().to_numpy(), np.sort(holds * units.y.to_numpy())
    breaks = (holds.sum(axis=1) < 3) | (sizes[:, -2:].sum(axis=1) > 0.85 * sizes.sum(axis=1))
    np.testing.assert_array_equal(table.suppressed == "primary", breaks)
    np.testing.assert_array_equal(table.estimate.isna(), hidden)
    rank = np.linalg.matrix_rank(holds[~hidden]) if not hidden.all() else 0
    assert all(
        np.linalg.matrix_rank(np.vstack([holds[~hidden], own])) > rank for own in holds[hidden]
    )


def table_of(values, sampled=None, **design):
    """From each cell's values, and how many of them are sampled: by default all."""
    rows = [
        (*cell, y, k < (sampled or {}).get(cell, np.inf))
        for cell, own in values.items()
        for k, y in enumerate(own)
    ]
    units = pd.DataFrame(rows, columns=["a", "b", "y", "sampled"]).assign(w=5.0, x=1.0)
    return bs.Survey(units[units.sampled], units, domain=["a", "b"], **design)


def hidden_cells(result, **rules):
    table = result.protect(**rules).table(margins=True)
    return set(table.domain[table.suppressed.notna()])


FULL = {
    a + b: np.random.default_rng(ord(a) * ord(b)).uniform(80, 120, 40) for a in "ABC" for b in "xyz"
}


def test_cells_of_zeros_cover_nothing():
    zeros = {"Ax": [777], "Ay": [40] * 5, "Bx": [0] * 5, "By": [0] * 5}
    hidden = hidden_cells(bs.direct(table_of(FULL | zeros), "y", indicators="total"))
    assert len(hidden) >= 4 and not hidden & {"B:x", "B:y"}


def test_two_single_units_do_not_cover_each_other():
    survey = table_of(FULL | {"Ax": [777], "Ay": [333]})
    assert "A:z" in hidden_cells(bs.direct(survey, "y", indicators="total"))


@pytest.mark.parametrize("method", ["hajek", "horvitz_thompson"])
def test_a_margin_that_weighs_hidden_cells_anew_is_hidden(method):
    survey = table_of(FULL, dict.fromkeys(FULL, 8) | {"Ax": 1, "Az": 0}, weight="w")
    hidden = hidden_cells(bs.direct(survey, "y", indicators="total", method=method))
    assert ("A:all" in hidden) == ("all:all" in hidden) == (method == "hajek")


@pytest.mark.parametrize(
    "estimate",
    [
        lambda s: bs.direct(s, "y").benchmark(36_000),
        lambda s: bs.greg(s, "y ~ 1"),
        lambda s: bs.regression(s, "y ~ 1", method="alt"),
    ],
)
def test_any_design_based_figure_of_one_sampled_unit_is_hidden(estimate):
    assert "A:x" in hidden_cells(estimate(table_of(FULL, dict.fromkeys(FULL, 8) | {"Ax": 1})))


@pytest.mark.parametrize("wanted", ["total", "mean", bs.ratio("y", "x")], ids=str)
def test_a_unit_that_dominates_its_sample_is_hidden_whatever_its_weight(wanted):
    survey = table_of(FULL | {"Ax": [1e6, *FULL["Ax"]]}, dict.fromkeys(FULL, 8))
    assert "A:x" in hidden_cells(bs.direct(survey, ["y", "x"], indicators=wanted))


def test_draws_that_stop_at_one_unit_are_hidden():
    units = UNITS.assign(group=UNITS.group.mask(UNITS.id < 4, "c"), y=UNITS.y * (UNITS.id % 4 == 0))
    fit = bs.NestedError("log(y) ~ x", zeros=True).fit(make_survey(units), draws=50, seed=1)
    assert "c" in hidden_cells(fit.predict("total", by="group", seed=1), dominance=None)


def test_no_output_holds_a_hidden_figure():
    units = UNITS.assign(
        group=UNITS.group.mask(UNITS.id == 0, "c"), y=UNITS.y.mask(UNITS.id == 0, 43.21)
    )
    units = units.assign(x=units.x.mask(units.id == 100, 22))  # a giant that was not sampled
    fit = bs.NestedError("log(y) ~ x").fit(make_survey(units, domain=BY), **QUICK)
    result = fit.predict(seed=1).benchmark(margins={"group": {"a": 14e3, "b": 14e3, "c": 43.21}})
    with pytest.warns(bs.SAEWarning, match="one or two observed units"):
        result.to_csv("open.csv")
    assert "43.21" in Path("open.csv").read_text()
    giant = f"{units.region[100]}:{units.group[100]}"
    assert (
        fit.predict(seed=1)
        .protect(dominance=(1, 0.3))
        .table()
        .set_index("domain")
        .suppressed[giant]
        .iloc[0]
        == "primary"
    )
    safe = result.protect()
    safe.to_csv("safe.csv", margins=True)
    safe.to_excel("safe.xlsx", margins=True)
    safe.save("safe.nc")
    fit.report("safe.html", safe)
    sheets = pd.read_excel("safe.xlsx", None, engine="openpyxl")
    texts = [
        Path("safe.csv").read_text(),
        repr(safe),
        *map(pd.DataFrame.to_string, sheets.values()),
    ]
    texts += [
        Path("safe.html").read_text(encoding="utf-8"),
        repr(vars(bs.Estimates.load("safe.nc"))),
    ]
    assert not any(re.search(r"(?<![\d,])43\.2", text) for text in texts)
    assert np.float64(43.21).tobytes() not in pickle.dumps(safe) + Path("safe.nc").read_bytes()
    hidden = safe.table().query("indicator == 'total'").suppressed.notna()
    assert np.isnan(safe.flat_draws("total")[:, hidden]).all() and "total_parts" not in safe.draws
    assert safe.ranks()["rank"][hidden].isna().all() and np.isnan(
        column(safe.aggregate("group"))["c"]
    )
    with pytest.raises(bs.InputError, match="protect last"):
        safe.benchmark(1.0)


def test_each_period_has_its_own_margins_and_protection():
    rows = make_years().query("sampled and (area > 1 or id < 4)")
    result = bs.direct(bs.Survey(rows, rows, domain="area", time="year"), "y", indicators="total")
    table = result.protect(dominance=None, min_units=5).table(margins=True)
    assert table.groupby("time").suppressed.count().tolist() == [2, 2]
    np.testing.assert_allclose(table.estimate[table.domain == "all"], rows.groupby("year").y.sum())
