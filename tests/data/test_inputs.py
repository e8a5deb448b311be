"""Awkward input works and bad input is refused, for every estimator."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import column, make_survey, make_units

import bayes_sae as bs
from bayes_sae.data.tables.distinct_rows import like_rows

UNITS = make_units(domains=7, size=40)
SAMPLE, REGISTER = UNITS[UNITS.sampled], UNITS.drop(columns="y")
OPTIONS = {"domain": "area", "unit": "id", "weight": "w"}
FORMULA = "y ~ x + group"
MODEL_BASED = {
    "eblup": lambda s: bs.eblup(s, FORMULA),
    "pseudo_eblup": lambda s: bs.pseudo_eblup(s, FORMULA),
    "ebp": lambda s: bs.ebp(s, FORMULA, transform="sqrt", replicates=4, seed=1),
    "pfeffermann_sverchkov": lambda s: bs.pfeffermann_sverchkov(s, FORMULA, replicates=4, seed=1),
    "bayes": lambda s: bs.NestedError(FORMULA).fit(s, draws=400, chains=1, seed=1).predict(seed=1),
    "informative": lambda s: (
        bs.NestedError(FORMULA, transform="log", informative=True)
        .fit(s, draws=400, chains=1, seed=1)
        .predict(seed=1)
    ),
}
DESIGN_BASED = {
    "hajek": lambda s: bs.direct(s, "y"),
    "horvitz_thompson": lambda s: bs.direct(s, "y", method="horvitz_thompson"),
    "post_stratified": lambda s: bs.direct(s, "y", method="post_stratified", group="group"),
    "lcal": lambda s: bs.greg(s, FORMULA),
    "lcaln": lambda s: bs.greg(s, FORMULA, calibrate="national"),
    "reg": lambda s: bs.regression(s, FORMULA, method="reg"),
    "mre": lambda s: bs.regression(s, FORMULA),
    "composite": lambda s: bs.composite(s, "y", group="group", ratio_to="x"),
}
ESTIMATORS = MODEL_BASED | DESIGN_BASED
every_estimator = pytest.mark.parametrize("name", ESTIMATORS)


def survey(sample=SAMPLE, register=REGISTER, **options):
    return bs.Survey(sample, register, **OPTIONS | options)


def assert_same(name, result, expected, factor=1.0):
    found, wanted = result.table(), expected.table()
    if name == "ebp" and factor != 1:
        # Rescaling a covariate deals the bootstrap's random numbers in another order.
        assert_allclose(found.estimate / factor, wanted.estimate, rtol=1e-6)
    elif result.draws is None:
        assert_allclose(
            found[["estimate", "se"]] / factor, wanted[["estimate", "se"]], rtol=1e-6, err_msg=name
        )
    else:
        assert (
            np.abs(found.estimate / factor - wanted.estimate) <= 4.5 * np.sqrt(2 / 400) * wanted.se
        ).all()


@every_estimator
def test_order_index_types_and_unused_levels(name):
    sample = SAMPLE.sample(frac=1, random_state=1).set_axis([0] * len(SAMPLE))
    sample = sample.astype(
        {"area": float, "id": "Int64", "x": "Float64", "y": "Float64", "group": "string"}
    )
    register = REGISTER[::-1].assign(
        area=lambda t: pd.Categorical(t.area.astype(str), list("97654321")),
        group=lambda t: pd.Categorical(t.group, ["z", "b", "a"]),
    )
    copies = sample.copy(), register.copy()
    result = ESTIMATORS[name](survey(sample, register))
    assert_same(name, result, ESTIMATORS[name](survey()))
    assert list(column(result).index) == list("1234567")
    assert sample.equals(copies[0]) and register.equals(copies[1])


@every_estimator
@pytest.mark.parametrize("factor", [1e-3, 1e11])
def test_scales(name, factor):
    result = ESTIMATORS[name](
        survey(
            SAMPLE.assign(y=SAMPLE.y * factor, x=SAMPLE.x * 1e9),
            REGISTER.assign(x=REGISTER.x * 1e9),
        )
    )
    assert_same(name, result, ESTIMATORS[name](survey()), factor)


@pytest.mark.parametrize("name", ["hajek", "lcal", "mre", "eblup", "pseudo_eblup", "bayes"])
def test_a_large_mean_does_not_swamp_the_spread(name):
    moved, plain = (
        ESTIMATORS[name](survey(SAMPLE.assign(y=SAMPLE.y + k))).select("mean").table()
        for k in (1e12, 0)
    )
    tolerance = 0.3 if name == "bayes" else 0.01
    assert_allclose(moved.estimate - 1e12, plain.estimate, atol=tolerance * plain.se.max())
    assert_allclose(moved.se, plain.se, rtol=tolerance)


@every_estimator
def test_one_unit_none_wholly_excluded_and_observed_in_full(name):
    units = UNITS.assign(inside=(UNITS.area != 6), w=UNITS.w.mask(UNITS.area == 2, 1))
    units["sampled"] = (
        (UNITS.sampled & ~UNITS.area.isin([1, 6]))
        | (UNITS.id == 0)
        | (UNITS.area == 2)
        | UNITS.id.between(80, 115)
    )
    result = ESTIMATORS[name](make_survey(units, cut=True, weight="w"))
    table = result.select("mean").table().set_index("domain")
    assert table.n.tolist()[:2] + table.n.tolist()[5:] == [1, 40, 0, 0]
    assert table.estimate[2] == pytest.approx(units.y[units.area == 2].mean(), rel=1e-12)
    assert table.se[2] == 0
    if name in MODEL_BASED:
        assert (table.se.drop(2) > 0).all()
    else:
        assert (table.se[[6, 7]] > 0).equals(table.estimate[[6, 7]].notna())
        assert np.isnan(table.se[1]) or (name in ("horvitz_thompson", "lcaln") and table.se[1] > 0)
        assert table.estimate[[6, 7]].isna().all() == (name not in ("reg", "mre", "composite"))


def test_leading_zeros_booleans_and_awkward_names():
    names = {"y": "año total", "x": "tamaño (m²)"}
    units = UNITS.assign(
        area=UNITS.area.map("{:03}".format), flag=UNITS.group == "b", y=UNITS.y.round().astype(int)
    ).rename(columns=names)
    result = bs.eblup(
        bs.Survey(units[units.sampled], units, domain="area", unit="id"),
        "`año total` ~ `tamaño (m²)` + flag",
    )
    assert column(result).index[0] == "001"
    assert_same("eblup", result, bs.eblup(make_survey(UNITS.assign(y=UNITS.y.round())), FORMULA))


@pytest.mark.parametrize("words", [(1, 0), ("yes", "no"), ("TRUE", "false")])
def test_included_in_any_words(words):
    result = bs.eblup(
        make_survey(UNITS.assign(inside=np.where(UNITS.inside, *words)), cut=True), "y ~ x"
    )
    assert_allclose(column(result, "N_excluded"), (~UNITS.inside).groupby(UNITS.area).sum())


def test_a_domain_variance_of_zero():
    sample = SAMPLE.assign(y=SAMPLE.y - SAMPLE.groupby("area").y.transform("mean"))
    with pytest.warns(bs.SAEWarning, match="domain variance is zero"):
        result = bs.eblup(survey(sample), "y ~ 1")
    assert result.details["var_domain"] == 0
    assert (result.table().se > 0).all()


@every_estimator
def test_sampled_domains_that_the_population_lacks(name):
    with pytest.warns(bs.SAEWarning, match="lacks 1 sampled domain: 3"):
        result = ESTIMATORS[name](survey(register=REGISTER[REGISTER.area != 3]))
    assert list(column(result).index) == [1, 2, 4, 5, 6, 7]


@every_estimator
def test_missing_values_are_refused_or_dropped_on_request(name):
    sample = SAMPLE.assign(y=SAMPLE.y.mask(SAMPLE.id == SAMPLE.id.iloc[3], np.inf))
    with pytest.raises(
        bs.InputError, match=rf"'y'.*1 row \(index {SAMPLE.index[3]}.*missing='drop'"
    ):
        ESTIMATORS[name](survey(sample))
    with pytest.warns(bs.SAEWarning, match="Dropped 1 sample row"):
        result = ESTIMATORS[name](survey(sample, missing="drop"))
    removed = ESTIMATORS[name](survey(SAMPLE.drop(SAMPLE.index[3])))
    if name in MODEL_BASED:
        assert_same(name, result, removed)
    else:
        # The row stays in the design, where its domain has now lost a tenth of its sample.
        assert_allclose(column(result), column(removed))
        assert column(result, "se")[1] > 1.0002 * column(removed, "se")[1]


@every_estimator
def test_a_row_of_weight_zero_gives_no_value(name):
    sample = SAMPLE.assign(w=SAMPLE.w.mask(SAMPLE.id % 5 == 0, 0))
    results = []
    for value in (1e9, np.nan):
        with pytest.warns(bs.SAEWarning, match="weight of 0"):
            declared = survey(sample.assign(y=sample.y.where(sample.w > 0, value)))
        results.append(ESTIMATORS[name](declared))
    assert_same(name, *results)
    assert_allclose(column(results[0]), column(ESTIMATORS[name](survey(sample[sample.w > 0]))))


@every_estimator
def test_fractional_counts_lie_between_the_whole_ones(name):
    def totals(extra):
        rest = bs.Population(
            REGISTER[~UNITS.sampled].assign(units=2 + extra), count="units", covers="nonsampled"
        )
        result = ESTIMATORS[name](survey(SAMPLE.assign(w=3 * SAMPLE.w), rest))
        assert column(result, "N")[1] == pytest.approx(10 + 30 * (2 + extra))
        return column(result)

    # A total is linear in the counts, but for simulation and the sample-size rules.
    assert_allclose(totals(0.35), 0.65 * totals(0) + 0.35 * totals(1), rtol=0.025)


@every_estimator
def test_a_domain_taken_whole_needs_no_row_among_the_nonsampled(name):
    taken = UNITS.sampled | (UNITS.area == 3)
    sample = UNITS.assign(w=UNITS.w.mask(UNITS.area == 3, 1))[taken]
    result = ESTIMATORS[name](survey(sample, bs.Population(REGISTER[~taken], covers="nonsampled")))
    assert_same(name, result, ESTIMATORS[name](survey(sample)))
    assert column(result)[3] == pytest.approx(UNITS.y[UNITS.area == 3].sum())


def changed(table, name, value):
    """The table with one sampled unit's value replaced."""
    return table.assign(
        **{
            name: table[name]
            .astype(object)
            .mask(table.id == SAMPLE.id.iloc[0], value)
            .infer_objects()
        }
    )


BAD_SURVEYS = {
    "Did you mean 'area'": lambda: survey(domain="areas"),
    "'area'.*missing": lambda: survey(changed(SAMPLE, "area", None)),
    "'w'.*missing": lambda: survey(changed(SAMPLE, "w", np.nan)),
    "'w'.*is negative": lambda: survey(changed(SAMPLE, "w", -1)),
    "0 in every row": lambda: survey(SAMPLE.assign(w=0)),
    "in common.*101.*1, 2": lambda: survey(SAMPLE.assign(area=SAMPLE.area + 100)),
    "case, spaces, accents": lambda: survey(
        SAMPLE.assign(area=SAMPLE.area.map("Léon {}".format)),
        REGISTER.assign(area=REGISTER.area.map("leon{}".format)),
    ),
    "'id' of the sample repeats": lambda: survey(pd.concat([SAMPLE, SAMPLE[:1]])),
    "'id' of the population repeats": lambda: survey(register=pd.concat([REGISTER, REGISTER[:1]])),
    "absent from the population": lambda: survey(changed(SAMPLE, "id", -1)),
    "another 'area'": lambda: survey(changed(SAMPLE, "area", 2)),
    "marks as excluded": lambda: survey(
        register=bs.Population(changed(REGISTER, "inside", False), included="inside")
    ),
    "n = 10, N = 4": lambda: survey(register=REGISTER[::10], unit=None),
    "neither true nor false": lambda: survey(
        register=bs.Population(changed(REGISTER, "inside", "maybe"), included="inside")
    ),
}


@pytest.mark.parametrize("message", BAD_SURVEYS)
def test_bad_surveys(message):
    with pytest.raises(bs.InputError, match=message):
        BAD_SURVEYS[message]()


BAD_COVARIATES = {
    "'x' of the sample is missing": lambda: survey(changed(SAMPLE, "x", np.nan)),
    "'x' of the population is missing": lambda: survey(register=changed(REGISTER, "x", np.nan)),
    "'group'.*lacks: 'c'": lambda: survey(register=changed(REGISTER, "group", "c")),
    "'x' holds text in the population": lambda: survey(register=REGISTER.astype({"x": str})),
    "no column 'x'": lambda: survey(register=REGISTER.drop(columns="x")),
    "collinear.*'x'": lambda: survey(SAMPLE.assign(x=2.0 * (SAMPLE.group == "b"))),
}


@pytest.mark.parametrize("name", [*MODEL_BASED, "lcal", "lcaln", "mre"])
@pytest.mark.parametrize("message", BAD_COVARIATES)
def test_bad_covariates(name, message):
    with pytest.raises(bs.InputError, match=message):
        ESTIMATORS[name](BAD_COVARIATES[message]())


@pytest.mark.parametrize("name", MODEL_BASED)
@pytest.mark.parametrize(
    "sample", [SAMPLE.groupby("area").head(1), SAMPLE[SAMPLE.area == 1]], ids=["units", "domains"]
)
def test_too_few_to_tell_the_variances_apart(name, sample):
    with pytest.raises(bs.InputError, match=r"units in \d domain.*cannot tell"):
        ESTIMATORS[name](survey(sample))


@pytest.mark.parametrize("estimate", [bs.ebp, lambda s, formula: bs.NestedError(formula).fit(s)])
def test_values_outside_a_transforms_range(estimate):
    with pytest.raises(bs.InputError, match=r"1 value outside.*Log\(shift=.*zeros=True"):
        estimate(survey(changed(SAMPLE, "y", 0)), "log(y) ~ x")
    with pytest.raises(bs.InputError, match=r"log\(x\).*1 row"):
        estimate(survey(changed(SAMPLE, "x", 0)), "y ~ log(x)")


@pytest.mark.parametrize("name", ["informative", "pfeffermann_sverchkov"])
def test_weights_that_cannot_be_inverse_probabilities(name):
    with pytest.raises(bs.InputError, match="below 1 in"):
        ESTIMATORS[name](survey(SAMPLE.assign(w=np.where(SAMPLE.id % 2, 0.5, 9))))
    with pytest.raises(bs.InputError, match="weight="):
        ESTIMATORS[name](survey(weight=None))


@pytest.mark.parametrize("name", [name for name in DESIGN_BASED if name != "composite"])
def test_a_stratum_with_one_cluster(name):
    half = np.where(SAMPLE.id % 2, "a", "b")
    sample = SAMPLE.assign(half=half, block=np.where(half == "a", -1, SAMPLE.id))
    with pytest.raises(bs.InputError, match=r"'a'.*single_cluster="):
        ESTIMATORS[name](survey(sample, strata="half", cluster="block"))
    low, high = (
        column(
            ESTIMATORS[name](survey(sample, strata="half", cluster="block", single_cluster=policy)),
            "se",
        )
        for policy in ("certainty", "centre")
    )
    # The lone cluster holds units of every sampled domain.
    assert (low[:6] < high[:6]).all()


def test_limits_are_stated_before_any_work():
    with pytest.raises(bs.InputError, match="limit of 200,000,000"):
        bs.NestedError("y ~ x").fit(survey(), draws=10**8)
    with pytest.raises(bs.InputError, match="limit is 300"):
        bs.eblup(survey(), "y ~ C(id):C(area)")
    with pytest.raises(bs.InputError, match="'reml', 'ml'"):
        bs.eblup(survey(), "y ~ x", method="REML2")


@pytest.mark.parametrize(
    "term",
    [
        "open('made', 'w')",
        "I(x.__class__)",
        "I(x - x.mean())",
        "I([1 for _ in x])",
        "np.save('made', x)",
        "UNITS",
    ],
)
def test_formulas_run_no_code(term, tmp_path):
    with pytest.raises(bs.InputError):
        bs.eblup(survey(), f"y ~ {term}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("terms", ["center(x)", "scale(x)", "poly(x, 1)", "I(2 * x + 1)"])
def test_terms_that_learn_keep_the_samples_state(terms):
    assert_same(terms, bs.eblup(survey(), f"y ~ {terms}"), bs.eblup(survey(), "y ~ x"))


def test_a_row_of_totals_is_pointed_out():
    means = pd.DataFrame({"area": [*"1234567", "Total"], "size": [40] * 7 + [280]})
    with pytest.warns(bs.SAEWarning, match="'Total'"):
        bs.Survey(SAMPLE, bs.Population.from_means(means, size="size"), domain="area")


@pytest.mark.parametrize("values", [[0, 1, 5], [-1, 0, 1], [0, 1, 2**40], [0.5, 1, 2], list("abc")])
def test_like_rows_are_the_distinct_ones(values):
    table = pd.DataFrame(np.random.default_rng(1).choice(values, (40_000, 3)))
    table[3] = table.index % 7 == 0
    some, kind = like_rows([table[name] for name in table])
    assert len(some) == len(table.drop_duplicates())
    assert table.iloc[some[kind]].reset_index(drop=True).equals(table)


def test_a_register_of_many_like_rows_is_its_cells():
    units = make_units(domains=4, size=6000).assign(x=lambda table: table.x.round())
    rest = units[~units.sampled]
    cells = rest.groupby(["area", "x", "group", "persons"], as_index=False).size()
    counted = bs.Population(cells, count="size", members="persons", covers="nonsampled")
    surveys = (
        make_survey(units, members="persons"),
        bs.Survey(units[units.sampled], counted, domain="area"),
    )
    tables = (bs.ebp(s, "log(y) ~ x + group", by="group", mse=None).table() for s in surveys)
    pd.testing.assert_frame_equal(*tables)
    with pytest.raises(bs.InputError, match="undefined in 3 rows"):
        bs.eblup(
            make_survey(units.assign(x=units.x.mask(units.index.isin(rest.index[:3]), 0))),
            "y ~ log(x)",
        )
