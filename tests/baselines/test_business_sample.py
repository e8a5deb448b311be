"""A skewed response in strata of size: take-all cells, and what the sample itself rules out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import QUICK, column

import bayes_sae as bs


def make_firms():
    """The one sampled firm of cell 0 is take-all, and that of cell 1 was drawn by chance."""
    rng = np.random.default_rng(3)
    x = np.sort(rng.lognormal(3, 1.8, 1200))
    firms = pd.DataFrame({"id": range(1200), "x": x, "y": x * rng.lognormal(0, 0.4, 1200)})
    firms["stratum"] = np.searchsorted([900, 1170], firms.id, side="right")
    firms["w"] = np.array([15.0, 5, 1])[firms.stratum]
    firms["sampled"] = firms.id % firms.w == 0
    firms["cell"] = rng.integers(2, 10, 1200)
    firms.loc[[1, 2, 1170], "cell"], firms.loc[[3, 15], "cell"] = 0, 1
    return firms


FIRMS = make_firms()
SAMPLE = FIRMS[FIRMS.sampled]
SEEN = SAMPLE.groupby("cell").y.sum()


def declare(firms=FIRMS, **options):
    design = {"domain": "cell", "unit": "id", "weight": "w", "strata": "stratum"} | options
    return bs.Survey(firms[firms.sampled], firms.drop(columns="y"), **design)


SURVEY, WHOLE = declare(), declare(FIRMS.assign(cell=0))
LINEAR = {
    "HT": lambda s: bs.direct(s, "y", method="horvitz_thompson"),
    "by": lambda s: bs.direct(s, "y", method="horvitz_thompson", by="stratum"),
    "LCALN": lambda s: bs.greg(s, "y ~ x", calibrate="national"),
    "REG": lambda s: bs.regression(s, "y ~ x", method="reg"),
}


@pytest.mark.parametrize("name", LINEAR)
def test_the_error_of_a_sum_does_not_depend_on_how_thin_its_cells_are(name):
    LINEAR[name](SURVEY).save("cells.nc")
    ours, expected = bs.Estimates.load("cells.nc").aggregate(), LINEAR[name](WHOLE).aggregate()
    assert_allclose(ours.table()[["estimate", "se"]], expected.table()[["estimate", "se"]])
    assert ours.table().upper.notna().all()


def test_a_take_all_cell_has_no_error_even_as_its_own_group():
    cells = LINEAR["REG"](SURVEY)
    alone = cells.aggregate({cell: min(cell, 2) for cell in range(10)})
    for result in (cells, alone, cells.benchmark(FIRMS.y.sum())):
        assert column(result, "se").isna().tolist()[:3] == [True, True, False]
    assert_allclose(column(alone.aggregate(), "se"), column(cells.aggregate(), "se"))


def test_take_all_units_do_not_stand_for_their_cell_in_a_national_mean():
    national, pooled = bs.direct(SURVEY, "y").aggregate(), bs.direct(WHOLE, "y")
    assert_allclose(national.table()[["estimate", "se"]], pooled.table()[["estimate", "se"]])


def test_other_estimators_give_a_national_error_or_say_why_not():
    survey = declare(FIRMS.assign(cell=FIRMS.cell.replace(1, 2)))
    for result in (bs.regression(survey, "y ~ x"), bs.composite(survey, "y", ratio_to="x")):
        assert (result.aggregate().table().se > 0).all()
    with pytest.warns(bs.SAEWarning, match="no standard error has none"):
        assert bs.regression(survey, "y ~ x", method="alt").aggregate().table().se.isna().all()


def test_replicates_give_the_national_error_too():
    drawn = np.random.default_rng(1).poisson(1, (len(FIRMS), 30))
    weights = pd.DataFrame(np.where(FIRMS[["w"]] > 1, drawn * FIRMS[["w"]].to_numpy(), 1))
    firms = FIRMS.join(weights.add_prefix("r"))
    design = {"replicate_weights": list(firms)[-30:], "replicate_type": "bootstrap"}
    cells, whole = (LINEAR["LCALN"](declare(f, **design)) for f in (firms, firms.assign(cell=0)))
    assert np.isnan(column(cells, "se")[0])
    assert_allclose(column(cells.aggregate(), "se"), column(whole, "se"))


FREQUENTIST = LINEAR | {
    "Hájek": lambda s: bs.direct(s, "y"),
    "MRE": lambda s: bs.regression(s, "y ~ 1"),
    "composite": lambda s: bs.composite(s, "y"),
    "EBLUP": lambda s: bs.eblup(s, "y ~ 1"),
    "EBP": lambda s: bs.ebp(s, "log(y) ~ 1", ["total", "median"], replicates=10, seed=1),
}


@pytest.mark.parametrize("name", sorted(FREQUENTIST.keys() - {"by"}))
def test_limits_stop_at_what_was_observed(name):
    FREQUENTIST[name](SURVEY).save("cells.nc")
    cells = bs.Estimates.load("cells.nc")
    totals = cells.select("total")
    possible = (column(totals) >= SEEN) & column(totals, "se").notna()
    assert (column(totals, "lower") >= SEEN - 1e-6)[possible].all()
    pairs = totals.aggregate({cell: cell // 2 for cell in range(10)})
    for result in (cells, pairs, totals.benchmark(FIRMS.y.sum())):
        assert not (result.table(0.9999).lower < 0).any()


def test_what_may_be_negative_is_not_cut():
    one_loss = declare(FIRMS.assign(y=FIRMS.y.mask(FIRMS.id == 0, -1)))
    assert (column(LINEAR["HT"](one_loss), "lower") < 0).any()
    years = pd.concat([SAMPLE.assign(year=1), SAMPLE.assign(year=2, y=SAMPLE.y / 2)])
    survey = bs.Survey(years, domain="cell", weight="w", time="year")
    means = bs.direct(survey, "y", indicators="mean")
    assert not (column(means, "lower") < 0).any()
    assert column(means.change(1, 2), "lower").min() < 0
    logs = bs.direct(SURVEY, "y", indicators=bs.Indicator("log", lambda y, w: -np.log(y) @ w))
    assert "negative" not in " ".join(logs.warnings)


def test_an_area_level_mean_is_not_negative_either():
    table = pd.DataFrame({"area": range(6), "y": [0.1, 9, 0.3, 6, 0.2, 12], "se": 1.0})
    assert column(bs.fay_herriot(table, "y ~ 1", domain="area", se="se"), "lower").min() == 0


def giants_apart(**options):
    """Cell 9 holds the largest firms, and its weights add up to more than its size."""
    firms = FIRMS.assign(cell=np.where(FIRMS.id >= 1195, 9, FIRMS.cell.clip(2, 8)))
    firms.loc[[901, 902, 905], "cell"] = 9
    firms["y"] = firms.y.mask(firms.id == 905, firms.y * 40).mask(firms.id > 1195, firms.y * 3)
    sample = firms[firms.sampled]
    return declare(firms, **options), sample.groupby("cell").y.sum()


@pytest.mark.parametrize("name", ["Hájek", "MRE", "composite"])
def test_a_total_below_what_was_observed_is_pointed_out(name):
    survey, seen = giants_apart()
    result = FREQUENTIST[name](survey)
    assert column(result)[9] < seen[9]
    assert sum("what was observed" in text or "negative" in text for text in result.warnings) == 1


def test_negative_calibrated_weights_are_pointed_out():
    survey = declare(FIRMS.assign(x=FIRMS.x.mask(FIRMS.sampled, 4 * FIRMS.x)))
    for terms, negative in (("x", True), ("C(stratum)", False)):
        result = bs.greg(survey, f"y ~ {terms}", calibrate="national")
        assert (result.details["weights"] < 0).any() == negative
        assert ("calibrated weight is negative" in " ".join(result.warnings)) == negative


def test_the_remedies_for_a_total_below_what_was_observed_work():
    (linked, seen), (unlinked, _) = giants_apart(), giants_apart(unit=None)
    assert "NestedError only adds" in " ".join(bs.direct(linked, "y").warnings)
    totals = bs.NestedError("log(y) ~ log(x)").fit(linked, **QUICK).predict("total", draws=50)
    assert (column(totals, "lower") >= seen).all()
    assert "horvitz_thompson" in " ".join(bs.direct(unlinked, "y").warnings)
    assert (column(LINEAR["HT"](unlinked), "lower") >= seen - 1e-6).all()
