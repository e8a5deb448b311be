"""The frequentist estimators against identities, dense algebra and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import column, make_survey, make_units

import bayes_sae as bs
from bayes_sae.baselines.unit_level import ebp as ebp_module

UNITS = make_units(sampled=16)
SURVEY = make_survey(UNITS, weight="w")
SAMPLE = SURVEY.sample


@pytest.mark.parametrize("members", [None, "persons"])
def test_hajek_is_lcal_on_a_constant(members):
    survey = make_survey(UNITS, cut=True, members=members, weight="w")
    tables = [
        r.table().drop(columns="method") for r in (bs.direct(survey, "y"), bs.greg(survey, "y ~ 1"))
    ]
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize("calibrate", ["domain", "national"])
def test_calibrated_weights_reproduce_the_totals(calibrate):
    result = bs.greg(make_survey(UNITS, cut=True, weight="w"), "y ~ x", calibrate=calibrate)
    sums = (
        SAMPLE.assign(one=1)[["one", "x", "y"]]
        .mul(result.details["weights"], axis=0)
        .groupby(SAMPLE.area)
        .sum()
    )
    known = UNITS.assign(one=1).groupby("area")[["one", "x"]].sum()
    assert_allclose(sums.y, column(result).dropna())
    assert_allclose(
        *(
            (sums[["one", "x"]], known[:-1])
            if calibrate == "domain"
            else (sums[["one", "x"]].sum(), known.sum())
        )
    )


def cells(ratio):
    """Known and estimated sizes, covariate totals and response totals, as domains × groups."""
    units = UNITS.assign(one=1, x=UNITS.x if ratio else 1)
    known = units.groupby(["area", "group"])[["one", "x"]].sum()
    sample = units[units.sampled]
    estimated = (
        sample[["one", "x", "y"]]
        .mul(sample.w, axis=0)
        .groupby([sample.area, sample.group])
        .sum()
        .reindex(known.index, fill_value=0)
    )
    return [table[name].unstack() for table in (known, estimated) for name in table]


@pytest.mark.parametrize("ratio", [False, True])
@pytest.mark.parametrize("method", ["synthetic", "reg", "alt", "mre"])
def test_general_formulas_give_the_count_and_ratio_ones(method, ratio):
    size, x, size_hat, x_hat, y_hat = cells(ratio)
    slope, expansion = (
        y_hat.sum() / x_hat.sum(),
        size.sum(axis=1) / size_hat.sum(axis=1).replace(0, np.inf),
    )
    factor = {
        "synthetic": 0,
        "reg": 1,
        "alt": expansion,
        "mre": np.minimum(expansion, 1 / expansion),
    }[method]
    options = (
        {"formula": "y ~ 0 + group:x", "variance": "x"} if ratio else {"formula": "y ~ 0 + group"}
    )
    assert_allclose(
        column(bs.regression(SURVEY, method=method, **options)),
        x @ slope + factor * (y_hat - x_hat * slope).sum(axis=1),
    )


@pytest.mark.parametrize("ratio", [False, True])
def test_composite_is_3_8_and_with_other_weights_mre(ratio):
    size, x, size_hat, x_hat, y_hat = cells(ratio)

    def blend(weight):
        return (
            x * (weight * (y_hat / x_hat).fillna(0) + (1 - weight) * (y_hat.sum() / x_hat.sum()))
        ).sum(axis=1)

    result = bs.composite(SURVEY, "y", group="group", ratio_to="x" if ratio else None)
    assert_allclose(column(result), blend(np.minimum(1, size_hat / size)))
    if not ratio:
        expansion = size.sum(axis=1) / size_hat.sum(axis=1)
        other = (size_hat / size).mul(np.minimum(expansion, 1 / expansion), axis=0)
        assert_allclose(column(bs.regression(SURVEY, "y ~ 0 + group")), blend(other))


def test_post_stratified():
    size, _, size_hat, _, y_hat = cells(False)
    result = bs.direct(SURVEY, "y", method="post_stratified", group="group")
    assert_allclose(column(result), (size * y_hat / size_hat).sum(axis=1, skipna=False))


def test_variance_3_4_under_simple_random_sampling():
    """With no covariate ALT borrows nothing, and their (3.4) is its whole variance."""
    survey = bs.SimpleRandom(200).draw(UNITS, domain="area", seed=1)
    by, fraction = survey.sample.groupby("area").y, 200 / len(UNITS)
    variance = (60 / by.size()) ** 2 * (1 - fraction) * 200 / 199 * by.var(ddof=0) * by.size()
    assert_allclose(column(bs.regression(survey, "y ~ 1", method="alt"), "se") ** 2, variance)


def test_the_variance_of_reg_is_that_of_its_g_weighted_residuals():
    survey = bs.SimpleRandom(200, included="inside").draw(UNITS, domain="area", seed=1)
    sample, size = survey.sample, UNITS.inside.sum()
    x = np.column_stack([np.ones(200), sample.x])
    own = pd.get_dummies(sample.area).to_numpy(dtype=float)
    gap = UNITS.assign(one=1).groupby("area")[["one", "x"]].sum() - size / 200 * own.T @ x
    g = own + x @ np.linalg.solve(size / 200 * x.T @ x, gap.T)
    residual = sample.y.to_numpy() - x @ np.linalg.lstsq(x, sample.y)[0]
    variance = size**2 * (1 / 200 - 1 / size) * (g * residual[:, None]).var(axis=0, ddof=1)
    assert_allclose(column(bs.regression(survey, "y ~ x", method="reg"), "se") ** 2, variance)


def test_the_paper_gives_zero_to_an_empty_domain_or_post_stratum():
    units = UNITS.assign(sampled=UNITS.sampled & ~((UNITS.area == 2) & (UNITS.group == "a")))
    survey, sample = make_survey(units, weight="w"), units[units.sampled]
    expansion = bs.direct(survey, "y", method="horvitz_thompson", empty="zero")
    assert_allclose(column(expansion), [*(sample.w * sample.y).groupby(sample.area).sum(), 0])
    by_cell = sample.assign(wy=sample.w * sample.y).groupby(["area", "group"])[["wy", "w"]].sum()
    cells = units.groupby(["area", "group"]).size() * by_cell.wy / by_cell.w
    with pytest.warns(bs.SAEWarning, match=r"too low in 1 domain \(2\)"):
        result = bs.direct(survey, "y", method="post_stratified", group="group", empty="zero")
    assert_allclose(column(result), cells.groupby("area").sum())


@pytest.mark.parametrize("method", ["lcal", "synthetic", "reg", "alt", "mre"])
def test_a_mean_over_members_is_exact_for_a_linear_response(method):
    units = UNITS.assign(y=4 + 2.5 * UNITS.x, persons=np.ceil(UNITS.x))
    survey = make_survey(units, cut=True, members="persons", weight="w")
    result = (
        bs.greg(survey, "y ~ x")
        if method == "lcal"
        else bs.regression(survey, "y ~ x", method=method)
    )
    true = (units.y * units.persons).groupby(units.area).sum() / units.groupby("area").persons.sum()
    assert_allclose(column(result, indicator="mean")[:11], true[:11])


def test_negative_totals_are_flagged_and_mre_falls_back():
    units = UNITS.assign(
        y=np.where(UNITS.area == 1, 0, UNITS.y),
        x=np.where((UNITS.area == 1) & ~UNITS.sampled, 0.01, UNITS.x),
    )
    survey = make_survey(units, weight="w")
    with pytest.warns(bs.SAEWarning, match="REG is negative in 1 domain"):
        bs.regression(survey, "y ~ 0 + x", method="reg")
    with pytest.warns(bs.SAEWarning, match="synthetic"):
        result = bs.regression(survey, "y ~ 0 + x")
    assert (
        column(result)[1] == column(bs.regression(survey, "y ~ 0 + x", method="synthetic"))[1] > 0
    )


def test_direct_under_a_cut_off():
    survey = make_survey(UNITS.assign(sampled=UNITS.inside), cut=True)
    with pytest.warns(bs.SAEWarning, match="leaves that bias out"):
        assert (column(bs.direct(survey, "y"), "se") == 0).all()
    by = survey.sample.groupby("area").y
    assert_allclose(
        column(bs.direct(survey, "y", variance="whole_domain"), "se") ** 2,
        60**2 * (1 - by.size() / 60) * by.var() / by.size(),
    )


def test_direct_poverty_and_quantiles():
    result = bs.direct(make_survey(UNITS), "y", indicators=[bs.poverty_rate(15), "median"])
    assert_allclose(column(result).dropna(), (SAMPLE.y < 15).groupby(SAMPLE.area).mean())
    assert_allclose(column(result, indicator="median").dropna(), SAMPLE.groupby("area").y.median())


def test_pseudo_eblup_against_you_and_rao():
    result = bs.pseudo_eblup(SURVEY, "y ~ x")
    by = SAMPLE.assign(one=1.0).groupby("area")
    means = by[["one", "x", "y", "w"]].apply(
        lambda g: g[["one", "x", "y"]].mul(g.w, axis=0).sum() / g.w.sum()
    )
    gamma = 1 / (
        1
        + result.details["var_unit"]
        / result.details["var_domain"]
        * by.w.agg(lambda w: (w**2).sum() / w.sum() ** 2)
    )
    x = np.column_stack([np.ones(len(SAMPLE)), SAMPLE.x])
    instrument = (
        x - means[["one", "x"]].mul(gamma, axis=0).loc[SAMPLE.area].to_numpy()
    ).T * SAMPLE.w.to_numpy()
    beta = np.linalg.solve(instrument @ x, instrument @ SAMPLE.y)
    residual = means.y - means[["one", "x"]] @ beta
    synthetic = (beta[0] + beta[1] * UNITS.x).groupby(UNITS.area).sum()
    assert_allclose(column(result), synthetic.add((16 + 44 * gamma) * residual, fill_value=0))


def test_pseudo_eblup_is_design_consistent():
    """Half the units are drawn, those above their domain's line three times as often."""
    rng, units = np.random.default_rng(2), make_units(domains=6, size=5000)
    units["y"] = 3 * units.x + rng.normal(0, 2, 6)[units.area - 1] + (e := rng.normal(0, 4, 30_000))
    units["w"] = np.where(e > 0, 4 / 3, 4)
    units["sampled"] = rng.random(len(units)) < 1 / units.w
    result = bs.pseudo_eblup(make_survey(units, weight="w"), "y ~ x", indicators="mean")
    # The unweighted sample is 1.6 too high; the design's standard error is 0.07.
    assert_allclose(column(result), units.groupby("area").y.mean(), atol=0.3)


@pytest.mark.parametrize("estimator", [bs.eblup, bs.pseudo_eblup])
def test_the_errors_of_an_unlinked_census_count_the_sample_as_part_of_it(estimator):
    """With nine units in ten sampled, errors that ignore this are four times too large."""
    rng, errors, claimed = np.random.default_rng(4), [], []
    units = make_units(domains=25, size=40).assign(sampled=lambda u: u.id % 10 > 0, w=10 / 9)
    for _ in range(40):
        units["y"] = units.x + rng.normal(0, 1, 25)[units.area - 1] + rng.normal(size=len(units))
        survey = make_survey(units, unit=None, weight="w")
        result = estimator(survey, "y ~ x", indicators="total")
        errors.append(column(result) - units.groupby("area").y.sum())
        claimed.append(column(result, "se"))
    assert np.mean(np.square(claimed)) == pytest.approx(np.mean(np.square(errors)), rel=0.15)
    simulated = estimator(survey, "y ~ x", indicators="total", mse="bootstrap", seed=1)
    assert column(simulated, "se").mean() == pytest.approx(claimed[-1].mean(), rel=0.04)


def test_what_cannot_count_an_unlinked_sample_says_so():
    survey = make_survey(UNITS, unit=None)
    with pytest.warns(bs.SAEWarning, match="errors are too large.*unit="):
        bs.NestedError("y ~ x").fit(survey, draws=100, chains=1, seed=1).predict()
    with pytest.warns(bs.SAEWarning, match="errors are too large.*unit="):
        bs.ebp(survey, "y ~ x", by="group", replicates=2)


def test_pseudo_eblup_with_equal_weights_is_the_eblup():
    survey = make_survey(UNITS.assign(w=4), weight="w")
    tables = [
        f(survey, "y ~ x", variance="x").table().drop(columns="method")
        for f in (bs.eblup, bs.pseudo_eblup)
    ]
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize(
    ("estimator", "method"), [(bs.eblup, "reml"), (bs.eblup, "ml"), (bs.pseudo_eblup, "reml")]
)
def test_analytic_mse_against_the_bootstrap(estimator, method):
    survey = make_survey(make_units(domains=60, size=30, sampled=5), members="persons", weight="w")
    analytic, simulated = (
        estimator(survey, "y ~ x", method=method, mse=mse, replicates=600, seed=1)
        for mse in ("analytic", "bootstrap")
    )
    # The analytic form also corrects the bias of plugging in the variances, by a few per cent.
    assert np.mean(analytic.table().se ** 2 / simulated.table().se ** 2) == pytest.approx(
        1.02, abs=0.04
    )
    assert_allclose(
        analytic.aggregate().table().se, simulated.aggregate().table().se, rtol=4 / np.sqrt(2 * 600)
    )


def test_untransformed_ebp_is_the_eblup():
    survey = make_survey(UNITS, cut=True, members="persons")
    options = {"variance": "x", "mse": "bootstrap", "replicates": 20, "seed": 1}
    best, linear = (
        bs.ebp(survey, "y ~ x", ["total", "mean"], **options),
        bs.eblup(survey, "y ~ x", **options),
    )
    pd.testing.assert_frame_equal(*(r.table().drop(columns="method") for r in (best, linear)))
    pd.testing.assert_frame_equal(best.excluded_share(), linear.excluded_share())


@pytest.mark.parametrize("transform", [None, bs.Log(2), "sqrt", "asinh"], ids=str)
def test_closed_forms_against_simulation(transform, monkeypatch):
    indicators = ["mean", bs.poverty_rate(15), bs.poverty_gap(15), bs.poverty_severity(15)]
    exact = bs.ebp(
        SURVEY, "y ~ x", indicators, transform=transform, mse=None, seed=1, simulations=4000
    )
    monkeypatch.setattr(ebp_module, "has_expectation", lambda *_: False)
    simulated = bs.ebp(
        SURVEY, "y ~ x", indicators, transform=transform, mse=None, seed=2, simulations=4000
    )
    assert_allclose(exact.table().estimate, simulated.table().estimate, rtol=0.003, atol=0.003)


def test_ebp_estimates_the_power_and_a_gini():
    result = bs.ebp(
        make_survey(make_units(sampled=40)),
        "y ~ x",
        "gini",
        transform="boxcox",
        replicates=12,
        seed=1,
    )
    assert abs(result.details["power"]) < 0.2
    true = (
        make_units()
        .groupby("area")
        .y.agg(lambda y: np.abs(np.subtract.outer(*[y.to_numpy()] * 2)).mean() / 2 / y.mean())
    )
    assert 0.3 < (((column(result) - true) / column(result, "se")) ** 2).mean() < 3


def test_bootstrap_of_calibration_against_its_model_variance():
    survey = make_survey(UNITS, cut=True)
    model = bs.eblup(survey, "y ~ x")
    result = bs.greg(survey, "y ~ x", mse="bootstrap", model=model, replicates=800, seed=1)
    # LCAL reproduces N and the total of x, so only unit errors are left.
    expected = model.details["var_unit"] * (
        ((result.details["weights"] - 1) ** 2).groupby(SAMPLE.area).sum() + 44
    )
    assert_allclose(column(result, "se").dropna() ** 2, expected, rtol=4 * np.sqrt(2 / 800))
    assert (
        column(
            bs.greg(
                survey,
                "y ~ x",
                mse="bootstrap",
                model=bs.ebp(survey, "log(y) ~ x", mse=None),
                replicates=5,
            ),
            "se",
        )[1]
        > 0
    )
    with pytest.raises(bs.InputError, match="same sample"):
        bs.greg(make_survey(make_units(2, sampled=16)), "y ~ x", mse="bootstrap", model=model)


@pytest.mark.slow
def test_fay_herriot_mse_against_simulation():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {"area": range(40), "x": rng.normal(size=40), "se": rng.uniform(0.6, 1.4, 40)}
    )
    ratios = []
    for _ in range(300):
        true = 5 + table.x.to_numpy() + rng.normal(size=40)
        result = bs.fay_herriot(
            table.assign(y=np.where(table.area < 10, np.nan, rng.normal(true, table.se))),
            "y ~ x",
            domain="area",
            se="se",
        )
        ratios.append([(result.point["mean"] - true) ** 2, result.se["mean"] ** 2])
    for rows in (slice(10), slice(10, None)):
        actual, claimed = np.array(ratios)[:, :, rows].mean(axis=2).T
        assert abs(actual.mean() - claimed.mean()) < 3.5 * stats.sem(actual - claimed)


def test_comparison():
    both = bs.compare(bs.direct(SURVEY, "y"), model=bs.eblup(SURVEY, "y ~ x"))
    assert list(both.table().method.unique()) == ["Hájek", "model"]
    assert_allclose(both.wide("mean")["model"] * 60, column(both.estimates["model"]))


def test_the_eblup_of_crossed_groups_sums_the_units_predictions():
    plain = bs.eblup(SURVEY, "y ~ x", indicators="total")
    start, slope = plain.details["coefficients"]
    line = start + slope * UNITS.x
    residual = (UNITS.y - line)[UNITS.sampled].groupby(UNITS.area).mean()
    effect = UNITS.area.map(plain.details["shrinkage"] * residual).fillna(0)
    expected = UNITS.y.where(UNITS.sampled, line + effect).groupby([UNITS.area, UNITS.group]).sum()
    cells = bs.eblup(SURVEY, "y ~ x", indicators="total", by=["area", "group"], seed=1)
    assert cells.method == "EBLUP"
    assert_allclose(cells.table().estimate, expected)
    # 200 replicates give an error to 5%.
    assert_allclose(column(cells.aggregate("area"), "se"), column(plain, "se"), rtol=0.2)
