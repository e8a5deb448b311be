"""Saved files, exports and reports."""

import datetime
import decimal
import gzip
import html
import runpy
import shutil
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from support import FIXTURES, QUICK, column, make_survey, make_units, slow_except

import bayes_sae as bs

UNITS = make_units(domains=7, sampled=14)
SURVEY = make_survey(UNITS, cut=True, weight="w")
SHORT = {"draws": 100, "chains": 2, "tune": 100, "seed": 1}
MODELS = {
    "everything": (
        bs.NestedError(
            "y ~ x + group", transform="boxcox", drift="x", variance="x", informative=True
        ),
        UNITS.y,
    ),
    "own priors": (bs.NestedError("log(y + 1) ~ x", priors={"x": pm.Normal.dist(0, 1)}), UNITS.y),
    "zeros": (bs.NestedError("sqrt(y) ~ x", zeros=True), UNITS.y * (UNITS.id % 3 > 0)),
    "bernoulli": (bs.NestedError("y ~ x", family="bernoulli"), np.where(UNITS.y > 20, "Yes", "No")),
    "poisson": (bs.NestedError("y ~ x", family="poisson", exposure="w"), UNITS.y // 5),
    "area-level": (bs.FayHerriot("y ~ 1", transform="log"), UNITS.y),
}


@pytest.mark.parametrize("name", slow_except(MODELS, "everything", "bernoulli", "area-level"))
def test_every_model_saves_loads_checks_and_reports(name, tmp_path):
    model, y = MODELS[name]
    survey = make_survey(UNITS.assign(y=y), cut=True, weight="w")
    fit = model.fit(bs.direct(survey, "y") if name == "area-level" else survey, **SHORT)
    fit.save("fit.nc")
    shuffled = make_survey(UNITS.assign(y=y).sample(frac=1, random_state=1), cut=True, weight="w")
    loaded = bs.Fit.load("fit.nc", None if name == "area-level" else shuffled)
    assert repr(loaded.model) == repr(model)
    pd.testing.assert_frame_equal(loaded.predict(seed=1).table(), fit.predict(seed=1).table())
    loaded.report("report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(
        f"<h2>{heading}" in page for heading in ("Assumptions", "Estimates", "Checks", "Versions")
    )
    groups = loaded.extend("log_likelihood"), fit.extend()
    densities = [own.log_likelihood["y"].values.sum(axis=-1) for own in groups]
    np.testing.assert_allclose(*densities, equal_nan=False)


@pytest.fixture(scope="module")
def fit():
    return bs.NestedError("log(y) ~ x").fit(SURVEY, **QUICK)


@pytest.mark.parametrize(
    "labels",
    [
        str,
        "0{}".format,
        float,
        lambda k: pd.Timestamp(2020, 1, k),
        lambda k: k if k % 2 else f"é{k}",
    ],
)
@pytest.mark.parametrize("bayesian", [True, False])
def test_estimates_round_trip(labels, bayesian):
    survey = make_survey(UNITS.assign(area=pd.Categorical(UNITS.area.map(labels))), cut=True)
    prior = bs.ExcludedPrior(ratio=pm.LogNormal.dist(0, 0.1))
    result = (
        bs.NestedError("y ~ x").fit(survey, **SHORT).predict(excluded=prior)
        if bayesian
        else bs.eblup(survey, "y ~ x")
    )
    result.save("estimates.nc")
    loaded = bs.Estimates.load("estimates.nc")
    assert repr(loaded) == repr(result)
    assert loaded.details.keys() == result.details.keys()
    for view in (
        lambda r: r.table(),
        lambda r: r.benchmark(9000).table(),
        lambda r: r.excluded_share(),
    ):
        pd.testing.assert_frame_equal(view(loaded), view(result))


@pytest.mark.parametrize("writer", ["pymc5", "pymc6"])
def test_format_1_from_either_generation(writer):
    """fixtures/format_1/write.py wrote these under Python 3.11 and 3.13."""
    folder = FIXTURES / "format_1"
    units = pd.read_csv(folder / "units.csv")
    loaded = bs.Fit.load(folder / f"fit_{writer}.nc", make_survey(units, cut=True, weight="w"))
    saved = bs.Estimates.load(folder / f"estimates_{writer}.nc")
    np.testing.assert_allclose(
        loaded.predict(seed=1).flat_draws("total"), saved.flat_draws("total"), rtol=1e-5
    )
    assert bs.Estimates.load(folder / "eblup.nc").details["var_unit"] == pytest.approx(
        bs.eblup(loaded.survey, "y ~ x").details["var_unit"]
    )
    with xr.open_dataset(folder / "area_level.nc", group="posterior") as raw:
        means = (raw.beta.squeeze("term") + raw.domain_effect).mean(["chain", "draw"]).values
    np.testing.assert_allclose(column(bs.Fit.load(folder / "area_level.nc").predict()), means)


def test_format_2():
    """fixtures/format_2/write.py wrote these."""
    folder, rate = FIXTURES / "format_2", bs.poverty_rate(15)
    survey = make_survey(pd.read_csv(FIXTURES / "format_1" / "units.csv"), cut=True, weight="w")
    again = {
        "estimates": bs.Fit.load(folder / "fit.nc", survey).predict(["total", rate], seed=1),
        "direct": bs.direct(survey, "y", indicators=["mean", rate]),
    }
    for name, expected in again.items():
        saved = bs.Estimates.load(folder / f"{name}.nc")
        pd.testing.assert_frame_equal(saved.table(), expected.table(), rtol=1e-5)
        np.testing.assert_allclose(saved.observed[rate.name], expected.observed[rate.name])


def test_a_fit_of_format_2_keeps_its_weights_as_they_were_given():
    folder = FIXTURES / "format_2"
    survey = runpy.run_path(str(folder / "write_short_weights.py"))["survey"]
    again = bs.Fit.load(folder / "short_weights.nc", survey).predict("total", seed=1)
    saved = pd.read_csv(folder / "short_weights.csv")
    np.testing.assert_allclose(again.table().estimate, saved.estimate, rtol=1e-6)


def test_format_3():
    """fixtures/format_3/write.py wrote these."""
    folder = FIXTURES / "format_3"
    survey = runpy.run_path(str(folder / "write.py"))["survey"]
    again = bs.Fit.load(folder / "fit.nc", survey).predict("mean", seed=1)
    saved = bs.Estimates.load(folder / "estimates.nc")
    pd.testing.assert_frame_equal(saved.table(), again.table(), rtol=1e-5)


def test_format_3_with_trees_a_fallback_and_suppression():
    folder = FIXTURES / "format_3"
    made = runpy.run_path(str(folder / "write_chain.py"))
    Path("joint.nc").write_bytes(gzip.decompress((folder / "joint.nc.gz").read_bytes()))
    fit = bs.Fit.load("joint.nc", made["survey"])
    again = fit.predict(**made["request"]).protect(dominance=(2, 0.4))
    saved = bs.Estimates.load(folder / "protected.nc").table(margins=True)
    pd.testing.assert_frame_equal(saved, again.table(margins=True), rtol=1e-4)
    assert 0 < saved.suppressed.count() < len(saved) and len(fit["y"].importance())


@pytest.mark.parametrize(
    "label",
    [
        lambda k: datetime.date(2020, 1, k),
        lambda k: pd.Timestamp(2020, k, 1, tz="America/Lima"),
        lambda k: pd.Interval(k, k + 0.5, "left"),
        lambda k: pd.Timedelta(days=k),
        lambda k: decimal.Decimal(k) / 4,
        lambda k: (k, "a"),
        lambda k: f"{k}\0",
    ],
    ids=["date", "zone", "interval", "duration", "decimal", "tuple", "NUL"],
)
def test_labels_come_back_as_they_were(label):
    survey = make_survey(UNITS.assign(area=[*map(label, UNITS.area.tolist())]))
    result = bs.eblup(survey, "y ~ x")
    result.save("estimates.nc")
    loaded = bs.Estimates.load("estimates.nc")
    pd.testing.assert_frame_equal(loaded.table(), result.table())
    pd.testing.assert_series_equal(loaded.details["shrinkage"], result.details["shrinkage"])
    fit = bs.NestedError("y ~ x").fit(survey, draws=20, chains=1, seed=1)
    fit.idata.to_netcdf("idata.nc", engine="h5netcdf")
    fit.predict().save("draws.nc")
    assert bs.Estimates.load("draws.nc").sizes.domain.equals(result.sizes.domain)


def test_a_workbook_holds_only_what_xml_allows():
    labels = ["a\ufffe", "b\uffff", "c\0", "d\x1b", "e\t", "f", "g"]
    survey = make_survey(UNITS.assign(area=[labels[k - 1] for k in UNITS.area]))
    bs.direct(survey, "y", indicators="mean").to_excel("estimates.xlsx")
    cells = openpyxl.load_workbook("estimates.xlsx")["estimates"]["A"][1:]
    assert [cell.value.strip() for cell in cells] == list("abcdefg")


def test_bad_files_and_the_wrong_survey_are_refused(fit, tmp_path):
    fit.save("fit.nc")
    (tmp_path / "short.nc").write_bytes((tmp_path / "fit.nc").read_bytes()[:-500])
    with h5py.File(shutil.copy("fit.nc", "newer.nc"), "r+") as file:
        file.attrs["format_version"] = 99
    edited = make_survey(
        UNITS.assign(y=UNITS.y + 0.01 * (UNITS.id == SURVEY.sample.id.iloc[0])), cut=True
    )
    cases = [
        ("short.nc", SURVEY, "cut short"),
        ("newer.nc", SURVEY, "Upgrade"),
        ("fit.nc", edited, "sampled values differ"),
        ("fit.nc", make_survey(UNITS), "population's sizes"),
        ("fit.nc", None, "Give its survey"),
    ]
    for path, survey, match in cases:
        with pytest.raises(bs.InputError, match=match):
            bs.Fit.load(path, survey)
    with pytest.raises(bs.InputError, match=r"Fit\.load"):
        bs.Estimates.load("fit.nc")


def test_an_interrupted_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    fit.save("fit.nc")
    before = (tmp_path / "fit.nc").read_bytes()

    def interrupted(descriptor):
        raise KeyboardInterrupt

    monkeypatch.setattr("os.fsync", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.save("fit.nc")
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("fit.nc", before)]


def test_a_file_says_whether_it_holds_unit_records():
    def holds(result):
        result.save("saved.nc")
        return xr.load_dataset("saved.nc", engine="h5netcdf").attrs["holds_unit_records"]

    fit = bs.NestedError("y ~ x").fit(SURVEY, **SHORT)
    assert [holds(fit), holds(fit.predict()), holds(bs.greg(SURVEY, "y ~ x"))] == [
        "no",
        "no",
        "yes",
    ]
    fit.extend("log_likelihood")
    assert holds(fit) == "yes"


def test_a_slash_in_the_response_does_not_reach_netcdf(tmp_path):
    units = make_units().rename(columns={"y": "kg/ha"})
    survey = bs.Survey(units[units.sampled], domain="area")
    idata = bs.NestedError("`kg/ha` ~ x").fit(survey, **QUICK).extend("log_likelihood")
    idata.to_netcdf(str(tmp_path / "idata.nc"), engine="h5netcdf")
    assert list(idata.log_likelihood) == ["kg_ha"]


def test_labels_stay_text(tmp_path):
    labels = ["<b>", "=1+1", "@SUM(A1)", "<script>alert(1)</script>", "$x^$", "-2+3", "plain"]
    result = bs.eblup(
        make_survey(UNITS.assign(area=[labels[k - 1] for k in UNITS.area])),
        "y ~ x",
        indicators="total",
    )
    result.report("report.html", title="<i>")
    for page in (result._repr_html_(), (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert all(html.escape(label) in page for label in labels)
        assert not any(tag in page for tag in ("<b>", "<script>", "<i>"))
    result.to_excel("estimates.xlsx")
    cells = openpyxl.load_workbook("estimates.xlsx")["estimates"]["A"][1:]
    assert {(cell.value, cell.data_type) for cell in cells} == {(label, "s") for label in labels}
    result.to_csv("estimates.csv")
    assert not pd.read_csv("estimates.csv").domain.str.match("[-=+@]").any()
