"""Each warning and failed check is given once, when it is due, with one remedy that helps."""

import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import QUICK, column

import bayes_sae as bs
from bayes_sae.errors import remedy_of

FAST = {"draws": 400, "chains": 1, "seed": 1}


def issued(run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run()
    return [str(w.message) for w in caught if w.category is bs.SAEWarning]


def about(result, words):
    """The remedies of the result's warnings and failed checks that hold these words."""
    messages = [*result.warnings, *result.failed_checks.values()]
    return {remedy_of(text) for text in messages if words in text}


def make(seed=1, domains=30, size=200):
    rng, area = np.random.default_rng(seed), np.repeat(range(domains), size)
    units = pd.DataFrame({"id": 5000 + np.arange(len(area)), "area": area})
    units["x"], units["e"] = rng.uniform(1, 9, len(area)), rng.normal(size=len(area))
    return units.assign(u=rng.normal(size=domains)[area]), rng


def declared(units, rows, members=None, **design):
    flag = "inside" if "inside" in units else None
    population = bs.Population(units.drop(columns="y"), members=members, included=flag)
    return bs.Survey(rows, population, domain="area", unit="id", **design)


def every(units, step=10, **design):
    return declared(units, units[::step], **design)


def score(result, units):
    """The mean interval score of 90% intervals for the domains' means: width and misses."""
    table, truth = result.select("mean").table(0.9), units.groupby("area").y.mean().to_numpy()
    miss = (table.lower - truth).clip(0) + (truth - table.upper).clip(0)
    return (table.upper - table.lower + 20 * miss).mean()


def predicted(survey, formula="y ~ x", indicator="mean", **options):
    return bs.NestedError(formula, **options).fit(survey, **FAST).predict(indicator, seed=1)


def business(seed=1, cut_off=0, dead=0.0):
    """Firms in strata of size, with the largest all taken, whose errors grow with size."""
    units, rng = make(seed, domains=12, size=250)
    units["x"] = np.exp(rng.normal(5, 1.6, len(units)))
    units["y"] = units.x * np.exp(0.1 * units.u + 0.4 * units.e) * (rng.random(len(units)) >= dead)
    units["size"], units["inside"] = np.digitize(units.x, [100, 500, 3000]), units.x > cut_off
    strata = units[units.inside].groupby("size")
    drawn = [own.sample(len(own) if k == 3 else 90, random_state=seed) for k, own in strata]
    rows = pd.concat(drawn).assign(
        w=lambda t: t["size"].map(strata.size() / t["size"].value_counts())
    )
    return units, declared(units, rows, weight="w", strata="size")


def test_the_example_of_the_readme_prints_each_warning_once():
    def run():
        survey = bs.example_survey()
        fit = bs.NestedError("sqrt(sales) ~ sqrt(purchases)", flexible=True).fit(survey, **QUICK)
        fit.check()
        totals = fit.predict("total", seed=1)
        formula = "sales ~ purchases"
        beside = [bs.direct(survey, "sales"), bs.greg(survey, formula), bs.eblup(survey, formula)]
        fit.sensitivity("total", ratio=[0.8, 1.0])
        fit.report("report.html", totals, beside=beside)
        assert all(any("cut-off" in text for text in own.warnings) for own in beside[:2])

    said = issued(run)
    assert max(Counter(said).values()) == 1
    assert [sum(words in text for text in said) for words in ("cut-off", "extrapolated")] == [1, 1]


@pytest.mark.slow
def test_a_business_run_prints_each_warning_once_and_a_new_survey_warns_again():
    def run():
        survey = business(cut_off=30)[1]
        fit = bs.NestedError("log(y) ~ log(x)").fit(survey, draws=100, chains=1, seed=1)
        beside = [bs.direct(survey, "y"), bs.greg(survey, "y ~ x"), bs.regression(survey, "y ~ x")]
        fit.predict("mean")
        fit.report("report.html", fit.predict("total"), beside=beside)

    once, twice = issued(run), issued(lambda: (run(), run()))
    assert max(Counter(map(remedy_of, once)).values()) == 1, once
    assert {"cut-off", "too skewed", "not converged"} <= {
        words for words in ("cut-off", "too skewed", "not converged") if words in " ".join(once)
    }
    assert len(twice) == 2 * len(once)


def test_a_bend_or_an_uneven_spread_names_flexible_alone_which_helps():
    units, _ = make()
    units["y"] = 0.4 * (units.x - 5) ** 2 + 0.5 * units.x + units.u + units.e * units.x / 4
    plain, flexible = (predicted(every(units), flexible=own) for own in (False, True))
    assert about(plain, "residuals") == {"Use adaptive=True."}
    assert repr(plain).count("The residuals show") == 0  # the failed check has said it
    assert score(flexible, units) < 0.8 * score(plain, units)


@pytest.mark.slow
def test_a_skewed_response_names_a_transform_alone_which_helps():
    units, _ = make(domains=150)
    units["y"] = np.exp(0.2 * units.x + 0.3 * units.u + 0.7 * units.e)
    survey = every(units)
    fits = {f: bs.NestedError(f"{f} ~ x").fit(survey, **FAST) for f in ("y", "log(y)")}
    raw, logged = (fit.predict("mean", seed=1) for fit in fits.values())
    assert about(raw, "residuals") == {"Try another transform, ranked by compare_fits."}
    assert bs.compare_fits(raw=fits["y"], logged=fits["log(y)"]).model[0] == "logged"
    assert not about(logged, "residuals") and score(logged, units) < 0.9 * score(raw, units)


def test_an_outlier_is_named_by_its_id_and_student_errors_help():
    units, _ = make()
    units["y"] = units.x + units.u + units.e
    rows = units[::10].assign(y=lambda t: t.y + 300 * (t.id == 5070))
    survey = declared(units, rows)
    plain, student = (
        predicted(survey),
        bs.NestedError("y ~ x", errors="student").fit(survey, **FAST),
    )
    assert about(plain, "(id 5070)") == {"Use errors='student'."}
    assert about(bs.eblup(survey, "y ~ x"), "(id 5070)") == {"Use NestedError(errors='student')."}
    assert student.outliers().unit.tolist() == [5070] and student.outliers().index[0] == 70
    assert any("(id 5070)" in text for text in student.warnings)
    assert [text.get_text() for text in student.plot_outliers().texts] == ["5070"]
    assert score(student.predict("mean", seed=1), units) < 0.5 * score(plain, units)


def test_more_draws_cure_a_short_chain():
    units, _ = make()
    survey, model = every(units.assign(y=units.u + units.e)), bs.NestedError("y ~ x")
    short, long = (model.fit(survey, draws=n, seed=1).predict(seed=1) for n in (30, 1000))
    assert about(short, "converged") == {"Raise draws."} and not about(long, "converged")


def test_drift_helps_where_a_model_is_extrapolated():
    units, rng = make(size=100)
    units["x"] = np.exp(rng.uniform(0, 6, len(units)))
    units["y"] = 5 + np.log(units.x) + 0.12 * np.log(units.x) ** 2 + 0.3 * (units.u + units.e)
    units["inside"] = units.x > 60
    survey = declared(units, units[units.inside])
    plain, drifting = (predicted(survey, "y ~ log(x)", drift=own) for own in (None, "x"))
    assert about(plain, "extrapolated") == {"NestedError(drift=) allows for that."}
    assert not about(drifting, "extrapolated")
    assert score(drifting, units) < 0.5 * score(plain, units)


def test_a_model_helps_with_a_cut_off_skewed_values_and_a_variance_of_zero():
    units, survey = business(cut_off=30)
    direct, model = bs.regression(survey, "y ~ x"), predicted(survey, "log(y) ~ log(x)")
    assert all("NestedError" in own for w in ("cut-off", "skewed") for own in about(direct, w))
    assert about(direct, "cut-off") and about(direct, "skewed")
    assert score(model, units) < 0.7 * score(direct, units)

    covered = []
    for units, _ in (make(seed, domains=10) for seed in range(30)):
        survey = every(units := units.assign(y=units.x + 0.25 * units.u + units.e), 20)
        if about(bs.eblup(survey, "y ~ x"), "domain variance is zero"):
            # The analytic MSE makes up for it, but a bootstrap takes that variance as true.
            eblup = bs.eblup(survey, "y ~ x", mse="bootstrap", seed=1)
            truth = units.groupby("area").y.mean().to_numpy()
            tables = (own.select("mean").table(0.9) for own in (eblup, predicted(survey)))
            covered.append([((t.lower < truth) & (truth < t.upper)).mean() for t in tables])
    before, after = np.mean(covered, axis=0)
    assert len(covered) >= 5 and after > before + 0.03


def test_by_has_less_bias_than_a_sum_of_domains_with_unequal_weights():
    units, errors, warned = business()[0].assign(all=0), [], 0
    strata = units.groupby("size")
    for seed in range(60):
        drawn = [own.sample(len(own) if k == 3 else 25, random_state=seed) for k, own in strata]
        rows = pd.concat(drawn)
        rows["w"] = rows["size"].map(strata.size() / rows["size"].value_counts())
        survey = declared(units, rows, weight="w", strata="size")
        added = bs.direct(survey, "y", indicators="total").aggregate()
        warned += bool(about(added, "unequal weights make"))
        results = added, bs.direct(survey, "y", indicators="total", by="all")
        errors.append([column(result).sum() / units.y.sum() - 1 for result in results])
    before, after = np.abs(np.mean(errors, axis=0))
    assert warned > 50 and after < before / 4


def test_each_model_names_its_own_way_to_use_the_weights_which_helps():
    units, rng = make()
    units["y"], chance = units.x + units.u + units.e, 0.12 * np.exp(0.5 * units.e).clip(0, 8)
    survey = declared(
        units, units.assign(w=1 / chance)[rng.random(len(units)) < chance], weight="w"
    )
    ebp = {"mse": "bootstrap", "replicates": 30, "seed": 1}
    pairs = {
        "Set informative=True.": [predicted(survey, informative=own) for own in (False, True)],
        "Use pseudo_eblup.": [bs.eblup(survey, "y ~ x"), bs.pseudo_eblup(survey, "y ~ x")],
        "Use ebp(weighted=True).": [
            bs.ebp(survey, "y ~ x", weighted=w, **ebp) for w in (False, True)
        ],
    }
    for remedy, (before, after) in pairs.items():
        assert about(before, "ignores the weights") == about(before, "direct estimates") == {remedy}
        assert not about(after, "ignores the weights")
        assert score(after, units) < 0.5 * score(before, units)


@pytest.mark.parametrize("seed", range(3))
def test_a_design_that_follows_size_alone_is_not_called_informative(seed):
    units, survey = business(seed, dead=0.05)
    counts = np.random.default_rng(seed).poisson(np.sqrt(survey.sample.x))
    counted = declared(units, survey.sample.assign(y=counts), weight="w", strata="size")
    brief = {"draws": 50, "chains": 1, "seed": 1}
    results = [
        bs.NestedError("log(y) ~ log(x)", zeros=True).fit(survey, **brief),
        bs.NestedError("y ~ log(x)", family="poisson").fit(counted, **brief),
        bs.eblup(survey, "y ~ x"),
    ]
    assert not [text for own in results for text in own.warnings if "ignores the weights" in text]


@pytest.mark.parametrize("part", ["zeros", "values"])
def test_selection_on_either_part_of_a_model_with_zeros_is_found(part):
    units, rng = make()
    positive = rng.random(len(units)) < 0.7
    units["y"] = positive * np.exp(0.1 * units.x + 0.3 * units.u + 0.5 * units.e)
    chance = 0.06 * (1 + positive if part == "zeros" else np.exp(0.5 * units.e * positive))
    survey = declared(
        units, units.assign(w=1 / chance)[rng.random(len(units)) < chance], weight="w"
    )
    fit = bs.NestedError("log(y) ~ x", zeros=True).fit(survey, draws=50, chains=1, seed=1)
    assert sum("ignores the weights" in text for text in fit.warnings) == 1


@pytest.fixture(scope="module")
def households():
    units, rng = make(domains=40, size=500)
    units["persons"] = 1 + rng.poisson(rng.gamma(4, 1, len(units)))
    units["y"] = np.exp(
        3 + 0.05 * units.x - 0.5 * np.log(units.persons) + 0.1 * units.u + 0.3 * units.e
    )
    return units, every(units, 7, members="persons")


@pytest.mark.parametrize("method", ["Bayesian", "EBP", "EBLUP"])
def test_figures_of_persons_need_the_members_in_the_formula(households, method):
    units, survey = households
    rate = bs.poverty_rate(10)
    estimate = {
        "Bayesian": lambda terms, asked: predicted(survey, f"log(y) ~ {terms}", asked),
        "EBP": lambda terms, asked: bs.ebp(survey, f"log(y) ~ {terms}", asked, mse=None),
        "EBLUP": lambda terms, asked: bs.eblup(survey, f"y ~ {terms}", indicators=asked),
    }[method]
    asked, values = ("mean", units.y) if method == "EBLUP" else (rate, units.y < 10)
    truth = np.average(values, weights=units.persons)
    without, added = estimate("x", asked), estimate("x + log(persons)", asked)
    if method == "EBLUP":
        # On the response's own scale the log is not the whole relation.
        assert about(added, "members") == {"Add persons to the formula."}
        added = estimate("x + log(persons) + persons", asked)
    assert about(without, "members") == {"Add log(persons) to the formula."}
    assert "members" in without.failed_checks["direct estimates"]
    assert not about(added, "members") and "direct estimates" not in added.failed_checks
    errors = [abs(column(own.aggregate()).item() / truth - 1) for own in (without, added)]
    assert errors[1] < 0.03 < 0.08 < errors[0]
    assert not about(estimate("x", "total"), "members")


@pytest.mark.slow
def test_each_result_is_held_against_the_direct_estimates_of_its_own_indicators():
    units, rng = make(domains=20, size=2000)
    units["y"] = 10 + units.u / 2 + rng.choice([-2, 2], len(units)) + 0.3 * units.e
    fit = bs.NestedError("y ~ 1").fit(every(units), **FAST)
    wrong = {
        "poverty_rate": bs.poverty_rate(8.5),
        "poverty_gap": bs.poverty_gap(7),
        "quantile": bs.quantile(0.3),
    }
    for name, indicator in wrong.items():
        result = fit.predict(["mean", indicator], draws=100, seed=1)
        assert result.indicators[1] in result.failed_checks["direct estimates"], name
    assert "direct estimates" not in fit.predict("mean", seed=1).failed_checks

    # The fit's own check is of totals and means, and its pass hides nothing.
    assert fit.check()["direct estimates"].passed
    assert not result.check()["direct estimates"].passed
    result.save("rates.nc"), fit.report("report.html", result)
    assert "direct estimates" in bs.Estimates.load("rates.nc").failed_checks
    page = Path("report.html").read_text(encoding="utf-8").partition("</header>")[0]
    assert "Direct estimates: The model" in page


def test_domains_of_one_cluster_are_held_against_direct_estimates_too():
    units, rng = make(domains=150, size=100)
    units["y"], units["village"] = rng.choice([8, 12], len(units)) + 0.3 * units.e, units.id // 20
    survey = declared(units, units[units.id % 100 < 20].assign(w=5), weight="w", cluster="village")
    result = bs.ebp(survey, "y ~ 1", bs.poverty_rate(8.7), mse=None)
    assert "direct estimates" in result.failed_checks


@pytest.mark.parametrize("cut", [False, True])
def test_a_sound_model_seldom_fails_against_direct_estimates(cut):
    asked = ["total", "mean", "median", "gini", bs.poverty_gap(12), bs.poverty_rate("x")]
    asked.append(bs.poverty_rate(bs.share_of_median(0.6)))
    verdicts = []
    for seed in range(8):
        units, rng = make(seed, domains=10, size=400)
        units["y"] = np.exp(2 + 0.1 * units.x + 0.2 * units.u + 0.5 * units.e)
        units["persons"], units["inside"] = rng.integers(1, 6, len(units)), units.x > 3 * cut
        survey = declared(units, units[units.inside][::5], members="persons")
        result = bs.ebp(survey, "log(y) ~ x", asked, mse=None, simulations=20, seed=1)
        verdicts.append(result.check()["direct estimates"].verdict)
    assert verdicts == ["pass"] * 8


@pytest.mark.parametrize("family", ["normal", "bernoulli"])
def test_the_evidence_of_checks_hardly_moves_with_the_seed_or_the_order_of_rows(family):
    units, rng = make(domains=60, size=12)
    units["y"] = units.x + units.u + units.e * np.exp(0.04 * units.x)
    if family == "bernoulli":
        units["y"] = 1 * (rng.random(len(units)) < expit(units.y - 5))
    found = []
    for seed in range(3):
        survey = declared(units, units.sample(frac=1, random_state=seed))
        checks = bs.NestedError("y ~ x", family=family).fit(survey, seed=seed).predict().check()
        found.append(
            [*checks["residual pattern"].table().value, checks["residual shape"].table().value[0]]
        )
    # One draw's residuals would move these by about 0.015 and 0.04.
    assert (np.ptp(found, axis=0) < [0.003, 0.003, 0.008]).all()


def test_the_residuals_of_a_normal_model_are_the_same_under_any_seed_and_when_loaded():
    survey = business()[1]
    fits = [bs.NestedError("log(y) ~ log(x)").fit(survey, **FAST | {"seed": k}) for k in (1, 2)]
    fits[0].save("fit.nc")
    fits.append(bs.Fit.load("fit.nc", survey))
    for name in ("residual shape", "residual pattern"):
        first, *others = (fit.check()[name].table() for fit in fits)
        for other in others:
            pd.testing.assert_frame_equal(other, first, rtol=1e-7)


def test_a_check_does_not_depend_on_its_seed():
    units, _ = make(domains=20, size=30)
    fit = bs.NestedError("y ~ x").fit(every(units.assign(y=units.u + units.e), 3), **QUICK)
    pairs = pd.DataFrame({"a": range(19), "b": range(1, 20)})
    first, second = (fit.check(neighbours=pairs, seed=seed).table() for seed in (1, 2))
    pd.testing.assert_frame_equal(first, second)
