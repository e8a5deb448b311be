"""Declaring neighbours and periods, and results that have periods."""

from functools import cache

import geopandas
import libpysal
import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from support import PAIRS, QUICK, make_survey, make_years

import bayes_sae as bs
from bayes_sae.cli import main
from bayes_sae.data.sample import population

YEARS = make_years()
SURVEY = make_survey(YEARS, cut=True, time="year", neighbours=PAIRS)
# Two rows of four squares, and one far away.
SHAPES = geopandas.GeoDataFrame(
    {"area": range(1, 10)},
    geometry=[shapely.box(x, y, x + 1, y + 1) for x, y in [*np.ndindex(4, 2), (6, 0)]],
)


@cache
def fit():
    return bs.NestedError("log(y) ~ x").fit(SURVEY, **QUICK)


@cache
def predicted():
    return fit().predict(seed=1)


def pairs_of(source):
    return make_survey(YEARS, time="year", neighbours=source).grid.neighbours.tolist()


def test_polygons_graphs_and_files_give_the_same_pairs(tmp_path):
    corners = np.array([*np.ndindex(4, 2)])
    near = np.argwhere(np.triu(np.abs(corners - corners[:, None]).max(axis=2) == 1))
    (pd.DataFrame(near) + 1).to_csv(tmp_path / "pairs.csv", index=False, header=["a", "b"])
    SHAPES.set_crs(3857).to_file(tmp_path / "map.gpkg")
    graph = libpysal.graph.Graph.build_contiguity(SHAPES.set_index("area"), rook=False)
    for source in (
        SHAPES[::-1],
        graph,
        graph.to_W(),
        tmp_path / "pairs.csv",
        tmp_path / "map.gpkg",
    ):
        assert pairs_of(source) == near.tolist()


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        (PAIRS.replace(7, 77), "unknown domain: 77"),
        (SHAPES[1:], "lacks 1 domain: 1"),
        (SHAPES.rename(columns={"area": "name"}), "no column 'area'"),
        (SHAPES.set_geometry(SHAPES.centroid), "no polygon"),
        (PAIRS.assign(weight=1), "two columns"),
        (PAIRS.assign(b=PAIRS.a), "No two domains"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_neighbours_are_refused_by_name(source, reason):
    with pytest.raises(bs.InputError, match=reason):
        pairs_of(source)


SEASONS = pd.Categorical(
    ["spring", "summer", "winter"], ["spring", "summer", "fall", "winter"], True
)
WINTER = pd.Categorical([11, 12, 2], [11, 12, 1, 2], True)
COUNTDOWN = pd.Categorical([9, 6, 0], [9, 6, 0], True)
# Summer time starts among them.
DAYS = pd.to_datetime(["2024-03-30", "2024-03-31", "2024-04-02"]).tz_localize("Europe/Paris")


@pytest.mark.parametrize(
    ("own", "in_population"),
    [
        (["9", "10", "12"], [9.0, 10.0, 12.0]),
        (["2019Q4", "2020-Q1", "2020q3"], pd.PeriodIndex(["2019Q4", "2020Q1", "2020Q3"], freq="Q")),
        (
            ["2020-01-31", "2020-02-29", "2020-04-30"],
            pd.to_datetime(["2020-01-31", "2020-02-29", "2020-04-30"]),
        ),
        (SEASONS, list(SEASONS)),
        (WINTER, list(WINTER)),
        (COUNTDOWN, list(COUNTDOWN)),
        (["202312", "202401", "202403"], [202312, 202401, 202403]),
        (DAYS, DAYS.tz_convert("UTC")),
        (DAYS, DAYS.tz_localize(None)),
        ([*map(str, DAYS)], DAYS),
    ],
    ids=[
        "numbers",
        "quarters",
        "dates",
        "ordered",
        "winter",
        "countdown",
        "YYYYMM",
        "two zones",
        "one zone",
        "offsets",
    ],
)
def test_periods_are_ordered_matched_and_saved(own, in_population, tmp_path):
    at = np.searchsorted([2018, 2019, 2021], YEARS.year)
    sample = YEARS.assign(year=pd.Series(own).array[at])[YEARS.sampled]
    register = YEARS.assign(year=pd.Series(in_population).array[at])
    survey = bs.Survey(sample, register, domain="area", unit="id", time="year")
    assert survey.grid.gaps.tolist() == [1, 2]
    result, expected = bs.direct(survey, "y"), bs.direct(make_survey(YEARS, time="year"), "y")
    result.save(tmp_path / "result.nc")
    loaded = bs.Estimates.load(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(loaded.table(), result.table())
    pd.testing.assert_frame_equal(
        loaded.change(*own[:2]).table(), expected.change(2018, 2019).table()
    )


@pytest.mark.parametrize(
    ("units", "options", "reason"),
    [
        (
            YEARS.assign(year=YEARS.year.map({2018: "old", 2019: "new", 2021: "next"})),
            {},
            "'old', 'new'.*order",
        ),
        (YEARS.assign(year=YEARS.year.astype(str).replace("2021", "2021Q1")), {}, "'2021Q1'"),
        (YEARS.assign(id=YEARS.id // 2), {}, "repeats"),
        (YEARS, {"weight": "w", "domain_weight": "w"}, "does not combine with time"),
    ],
    ids=["words", "mixed", "ids", "two stages"],
)
def test_bad_periods_are_refused_by_name(units, options, reason):
    with pytest.raises(bs.InputError, match=reason):
        make_survey(units, time="year", **options)


@pytest.mark.parametrize(
    "options", [{}, {"weight": "w"}, {"weight": "w", "strata": "group"}], ids=str
)
def test_a_direct_estimate_is_that_of_its_period_alone(options):
    for by in (None, "group"):
        both = bs.direct(make_survey(YEARS, time="year", **options), "y", by=by).table()
        alone = bs.direct(make_survey(YEARS[YEARS.year == 2019], **options), "y", by=by).table()
        own = both[both.time == 2019].drop(columns="time").reset_index(drop=True)
        pd.testing.assert_frame_equal(own, alone, check_dtype=False)


def test_the_change_in_a_panel_is_the_mean_of_its_units_changes():
    change = bs.direct(make_survey(YEARS, time="year"), "y", indicators="mean").change(2018, 2019)
    early, late = (YEARS[YEARS.year == year].reset_index() for year in (2018, 2019))
    expected = bs.direct(make_survey(late.assign(y=late.y - early.y)), "y", indicators="mean")
    pd.testing.assert_frame_equal(change.table(), expected.table())


def test_a_bayesian_change_is_taken_draw_by_draw():
    result = predicted()
    old, new = (result.draws["mean"].sel(time=year, drop=True) for year in (2018, 2021))
    assert_allclose(result.change(2018, "2021").draws["mean"], new - old)
    assert_allclose(result.change(2018, 2021, relative=True).draws["mean"], new / old - 1)
    with pytest.raises(bs.InputError, match="no period 2020"):
        result.change(2018, 2020)
    with pytest.raises(bs.InputError, match="and then take the change"):
        result.change(2018, 2019).aggregate()


def test_domains_are_joined_and_benchmarked_within_each_period():
    result, groups = predicted(), {area: area % 2 for area in range(1, 10)}
    assert_allclose(
        result.aggregate().draws["total"].sel(domain="all"), result.draws["total"].sum("domain")
    )
    targets = {2018: 4000, "2019": 4100, 2021: 4200}
    assert_allclose(result.benchmark(targets).aggregate().table().estimate[:3], [4000, 4100, 4200])
    by_group = {(g, year): 2000 + g + year for g in (0, 1) for year in (2018, 2019, 2021)}
    joined = result.benchmark(by_group, groups).aggregate(groups).table()
    assert_allclose(joined.estimate[:6], list(by_group.values()))


def test_a_streamed_population_and_a_missing_year_of_a_domain(tmp_path, monkeypatch):
    units = YEARS[(YEARS.area != 2) | (YEARS.year != 2018)]
    units.to_parquet(tmp_path / "units.parquet")
    monkeypatch.setattr(population, "STREAM_ABOVE", 10)
    monkeypatch.setattr(population, "BATCH_ROWS", 200)
    results = [
        bs.NestedError("y ~ x")
        .fit(
            bs.Survey(units[units.sampled], source, domain="area", unit="id", time="year"), **QUICK
        )
        .predict("mean", seed=1)
        for source in (units, tmp_path / "units.parquet")
    ]
    pd.testing.assert_frame_equal(*(result.table() for result in results))
    assert len(results[0].table()) == 26
    assert results[0].draws["mean"].sel(domain=2, time=2018).isnull().all()
    assert 2 not in results[0].change(2018, 2019).table().domain.tolist()


def test_an_area_level_model_takes_direct_estimates_by_period(tmp_path):
    direct = bs.direct(make_survey(YEARS, time="year"), "y", indicators="mean")
    covariates = YEARS.groupby("area", as_index=False).x.mean()
    links = {"domain": "area", "time": "year", "neighbours": PAIRS, **QUICK}
    with pytest.warns(bs.SAEWarning, match="successive periods are correlated"):
        own = bs.FayHerriot("y ~ x").fit(direct, covariates=covariates, **links)
    table = direct.table().rename(columns={"domain": "area", "time": "year", "estimate": "y"})
    own.save(tmp_path / "fit.nc")
    other = bs.FayHerriot("y ~ x").fit(table.merge(covariates), se="se", **links)
    for result in (other, bs.Fit.load(tmp_path / "fit.nc")):
        assert_allclose(result.predict().table().estimate, own.predict().table().estimate)


def test_comparisons_sensitivity_and_backtests_go_by_period():
    both = bs.compare(predicted(), bs.direct(SURVEY, "y"), bs.eblup(SURVEY, "y ~ x"))
    assert both.wide().index.names == ["domain", "time"]
    assert_allclose(both.wide("total")["Bayesian"], predicted().table().estimate[:27])
    assert any("borrows nothing" in message for message in both.estimates["EBLUP"].warnings)
    sensitivity = fit().sensitivity(ratio=[0.5, 1.5], seed=1)
    whole = predicted().aggregate().table().estimate[0]
    assert_allclose(sensitivity.tipping_point(whole, time=2018), 1, atol=1e-6)
    assert "in 2021" in repr(sensitivity)
    assert list(sensitivity.exposure())[:2] == ["domain", "time"]
    backtest = bs.backtest(fit().model, SURVEY, size="x", hide=0.3, **QUICK).by_domain()
    hidden = SURVEY.sample[SURVEY.sample.x <= backtest.cut_off[0]]
    assert_allclose(backtest.actual, hidden.groupby(["area", "year"]).y.sum())


def test_series_and_maps():
    result = predicted()
    line = result.plot_series([3], "mean").lines[0]
    assert_allclose(
        line.get_xydata().T,
        [[2018, 2019, 2021], result.draws["mean"].sel(domain=3).mean(["chain", "draw"])],
    )
    maps = result.plot_map(SHAPES, "area")
    assert [ax.get_title("left") for ax in maps] == ["2018", "2019", "2021"]
    assert len({ax.collections[0].get_clim() for ax in maps}) == 1
    assert "2019" in result.plot_map(SHAPES, "area", time=2019).get_title("left")
    plt.close("all")


def test_the_command_line(tmp_path):
    for name, table in (
        ("sample", YEARS[YEARS.sampled]),
        ("population", YEARS),
        ("neighbours", PAIRS),
    ):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    files = [f"--{name}={tmp_path / name}.csv" for name in ("sample", "population", "neighbours")]
    options = "--domain area --unit id --included inside --time year --change 2018 2021 --seed 1"
    options += " --draws 300 --chains 2 --compare hajek --formula log(y)~x"
    assert main(["estimate", *files, *options.split(), "--out", str(tmp_path / "out")]) == 0
    expected = predicted().change(2018, 2021).table()
    assert_allclose(
        pd.read_csv(tmp_path / "out" / "change.csv").estimate, expected.estimate, rtol=1e-6
    )
    assert "spatial correlation" in (tmp_path / "out" / "report.html").read_text()


def over(periods):
    """Direct estimates of six areas in each period."""
    rng, count = np.random.default_rng(0), len(periods)
    table = pd.DataFrame({"area": np.repeat(range(6), count), "y": rng.normal(size=6 * count)})
    return table.assign(se=1.0, time=pd.Series(periods).array[np.tile(range(count), 6)])


def area_model(periods):
    columns = {"domain": "area", "se": "se", "time": "time"}
    return bs.fay_herriot(over(periods), "y ~ 1", **columns, replicates=2, seed=1, progress=False)


def in_periods(periods):
    at = np.searchsorted([2018, 2019, 2021], YEARS.year)
    return YEARS.assign(year=pd.Series(periods).array[at])


@pytest.mark.parametrize(
    ("periods", "gaps"),
    [
        ([202311, 202312, 202402], [1, 2]),
        ([2311, 2312, 2402], [1, 2]),
        ([2023.11, 2023.12, 2024.02], [1, 2]),
        ([20233, 20234, 20242], [1, 2]),
        ([2023.3, 2023.4, 2024.2], [1, 2]),
        ([202052, 202053, 202102], [1, 2]),
        ([20231130, 20231231, 20240229], [1, 2]),
        ([20231224, 20231231, 20240114], [1, 2]),
        ([1901, 1911, 2001], [1, 9]),
        ([2023.5, 2023.75, 2024.25], [1, 2]),
        ([201819, 201920, 202122], [1, 2]),
    ],
    ids=str,
)
def test_numbers_that_spell_dates_have_their_real_gaps(periods, gaps):
    survey = bs.Survey(in_periods(periods), domain="area", time="year")
    assert (survey.grid.gaps.tolist(), survey.grid.warnings) == (gaps, [])
    assert survey.grid.periods.tolist() == periods


def test_months_as_numbers_are_evenly_spaced_in_a_model_and_its_plot():
    months, plain = area_model([202311, 202312, 202401]), area_model([1, 2, 3])
    assert_allclose(months.table().estimate, plain.table().estimate)
    assert months.warnings == plain.warnings
    assert np.diff(months.plot_series().get_xticks()).tolist() == [1, 1]


@pytest.mark.parametrize("periods", [[20231, 20232, 20241], [202320, 202330, 202410]], ids=str)
def test_numbers_that_may_count_other_periods_are_pointed_out(periods):
    words = f"{periods[1]} and {periods[2]} are taken as"
    assert any(words in warning for warning in area_model(periods).warnings)


@pytest.mark.parametrize("periods", [SEASONS, WINTER], ids=["words", "numbers"])
@pytest.mark.parametrize("by", [["area"], ["area", "year"]], ids=" and ".join)
def test_a_direct_result_keeps_its_order_beside_covariates(periods, by):
    units = in_periods(periods)
    direct = bs.direct(bs.Survey(units, domain="area", time="year"), "y", indicators="mean")
    covariates = units.astype({"year": object}).groupby(by, as_index=False).x.mean()
    options = {"domain": "area", "time": "year", "replicates": 2, "seed": 1, "progress": False}
    grid = bs.fay_herriot(direct, "y ~ x", covariates=covariates, **options).grid
    assert (grid.periods.tolist(), grid.gaps.tolist()) == (list(periods), [1, 2])


def test_periods_that_would_be_misread_are_refused():
    with pytest.raises(bs.InputError, match="same number"):
        area_model(["2023.1", "2023.9", "2023.10"])
    sample = in_periods(list(WINTER))[YEARS.sampled]
    with pytest.raises(bs.InputError, match="same categories"):
        bs.Survey(sample, in_periods(WINTER), domain="area", time="year")


@pytest.mark.parametrize(
    ("periods", "first"),
    [
        (["2023Q3", "2023Q4", "2024Q1"], "2023Q3"),
        (DAYS, "2024-03-30"),
        (pd.cut([1, 2, 3], range(4)), "(0, 1]"),
    ],
    ids=["quarters", "zone", "intervals"],
)
def test_draws_over_any_periods_are_saved_by_xarray(periods, first):
    fitted = bs.FayHerriot("y ~ 1").fit(
        over(periods), domain="area", se="se", time="time", draws=20, chains=1, seed=1
    )
    fitted.idata.to_netcdf("idata.nc", engine="h5netcdf")
    fitted.predict().draws.to_netcdf("draws.nc", engine="h5netcdf")
    saved = xr.load_dataset("draws.nc", engine="h5netcdf")["mean"].sel(time=first)
    assert_allclose(saved.mean(["chain", "draw"]), fitted.predict().table().estimate[::3])


def test_days_in_a_time_zone_are_named_and_written_as_days():
    result = area_model(DAYS)
    assert result.change("2024-03-30", DAYS[2].tz_convert("UTC")).response.endswith("2024-04-02")
    result.to_excel("days.xlsx")
    assert openpyxl.load_workbook("days.xlsx")["estimates"]["B2"].value == pd.Timestamp(2024, 3, 30)
    area_model(DAYS + pd.Timedelta(hours=1)).to_excel("hours.xlsx")
    cell = openpyxl.load_workbook("hours.xlsx")["estimates"]["B2"]
    assert cell.value == "2024-03-30 01:00:00+01:00"


def test_a_fit_that_took_ordered_numbers_by_value_still_loads():
    by_value = make_survey(in_periods(list(WINTER)), time="year")
    fitted = bs.NestedError("y ~ x").fit(by_value, draws=20, chains=1, seed=1)
    fitted.save("fit.nc")
    with pytest.warns(bs.SAEWarning, match="Fit again"):
        loaded = bs.Fit.load("fit.nc", make_survey(in_periods(WINTER), time="year"))
    pd.testing.assert_frame_equal(loaded.predict(seed=1).table(), fitted.predict(seed=1).table())


def test_a_model_of_units_points_out_half_years():
    survey = make_survey(in_periods([20231, 20232, 20241]), time="year")
    fitted = bs.NestedError("y ~ x").fit(survey, draws=20, chains=1, seed=1)
    assert any("20232 and 20241" in warning for warning in fitted.warnings)
