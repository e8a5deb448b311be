"""Each part of the adaptive model mends the fault that it is for, and they work as one."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from oracle import assert_matches_its_textbook_graph
from support import (
    QUICK,
    assert_calibrated,
    assert_predicts_the_same_when_loaded,
    column,
    flat,
    make_survey,
    make_units,
    make_years,
)

import bayes_sae as bs
from bayes_sae.design.bayesian_bootstrap import BayesianBootstrap

ADAPTIVE = bs.NestedError("log(y) ~ x + z", adaptive=True)


def world(response, domains=40, size=150, sampled=20):
    """Two covariates, and a response from a function of the units and a generator."""
    units, rng = make_units(domains=domains, size=size), np.random.default_rng(1)
    units["z"] = rng.normal(rng.normal(0, 0.7, domains + 1)[units.area])
    units["sampled"] = (units.id % size < sampled) & (units.area < domains)
    return units.assign(y=response(units, rng))


def stepped(units, rng):
    step = (units.x > 3) * (units.z > 0)
    return np.exp(0.2 * units.x + step + rng.normal(0, 0.3, len(units)))


STEPPED = world(stepped, domains=20, size=60)
SURVEY = make_survey(STEPPED)


def rmse(result, truth, indicator=None):
    return np.sqrt(np.mean((column(result, indicator=indicator) - truth) ** 2))


class TestWhatTheDiscrepancySees:
    @pytest.mark.parametrize("named", [True, False])
    def test_cluster_effects_that_are_not_normal(self, named):
        units, rng = make_units(domains=20, size=1000), np.random.default_rng(2)
        village = units.id // 10
        z = 0.1 * units.x + rng.choice([0, 0, 0, 0, 2], 2000)[village] + rng.normal(0, 0.2, 20_000)
        units = units.assign(y=np.exp(z), village=village)
        register = units if named else units.drop(columns="village")
        design = {"domain": "area", "unit": "id", "cluster": "village"}
        survey = bs.Survey(units[village % 8 == 0], register, **design)
        fit = bs.NestedError("log(y) ~ x", discrepancy=True).fit(survey, draws=50, seed=1)
        whole = fit.predict(bs.poverty_rate(2.2), seed=1).aggregate().table().iloc[0]
        assert abs(whole.estimate - (units.y < 2.2).mean()) < 3 * whole.se < 0.1

    def test_lasting_effects_that_are_not_normal(self):
        rows, rng = make_years(sampled=40, size=400).query("year < 2021"), np.random.default_rng(2)
        z = rng.choice([0, 0, 0, 0, 2], 3600)[rows.id] + rng.normal(0, 0.2, len(rows))
        rows = rows.assign(y=np.exp(z), sampled=rows.id % 10 == 0)
        fit = bs.NestedError("log(y) ~ x", discrepancy=True).fit(
            make_survey(rows, time="year"), draws=50, seed=1
        )
        whole = fit.predict(bs.poverty_rate(2), seed=1).aggregate()
        table = whole.table()
        assert (abs(table.estimate - (rows.y < 2).mean()) < 3 * table.se).all()
        assert whole.change(2018, 2019).table().se[0] < table.se.min() < 0.04

    def test_each_domain_has_its_own_scale_where_values_are_negative(self):
        units, rng = make_units(size=1000), np.random.default_rng(2)
        size = np.where(units.area < 4, 300, 3) * units.x
        units = units.assign(size=size, y=size * rng.normal(1, 1, len(units)))
        model = bs.NestedError("y ~ size", variance="v", discrepancy=True)
        survey = make_survey(units.assign(sampled=units.id % 10 == 0, v=size**2))
        result = model.fit(survey, draws=50, seed=1).predict(["mean", bs.poverty_gap(1)], seed=1)
        assert column(result, "se")[4:].max() < 1.5
        gaps = (1 - units.y).clip(0).groupby(units.area).mean()
        assert (column(result, indicator="poverty_gap") / gaps).between(0.5, 2).all()

    def test_groups_that_the_sample_does_not_name(self):
        units = world(lambda t, rng: np.exp(rng.choice([0, 0, 0, 2], len(t)) + 0.1 * t.x))
        census = units.assign(region=units.area % 2).drop(columns="y")
        survey = bs.Survey(units[units.sampled][["area", "x", "y"]], census, domain="area")
        fit = bs.NestedError("log(y) ~ x", discrepancy=True).fit(survey, draws=50, seed=1)
        rates = column(fit.predict(bs.poverty_rate(2), by="region", seed=1))
        assert_allclose(rates, (units.y < 2).mean(), atol=0.05)
        with pytest.raises(bs.InputError, match="needs each sampled unit's 'group'"):
            fit.predict(by="group")

    def test_a_weight_just_below_one_changes_nothing(self):
        units = STEPPED.assign(sampled=STEPPED.sampled | (STEPPED.x > 4.5))
        units["w"] = np.where(units.x > 4.5, 1, 3.0)
        other = units.assign(w=units.w.mask(units.index == units.x.idxmax(), 0.99))
        model = bs.NestedError("y ~ x", discrepancy=True)
        first, second = (
            column(model.fit(make_survey(own, weight="w"), draws=50, seed=1).predict(seed=1))
            for own in (units, other)
        )
        assert_allclose(first, second)


class TestOptions:
    def test_it_lists_the_parts_that_are_on_and_a_stated_one_wins(self):
        shown = repr(bs.NestedError("y ~ x", adaptive=True, trees=False, flexible=False))
        for part in ("context=True", "trees=False", "flexible=False", "errors='learned'"):
            assert part in shown
        assert repr(plain := bs.NestedError("y ~ x")) == "NestedError('y ~ x')"
        assert (plain.flexible, plain.errors, plain.trees) == (False, "normal", False)

    @pytest.mark.parametrize("option", [{"family": "poisson"}, {"family": "bernoulli"}])
    def test_learned_errors_are_left_off_or_refused_where_they_do_not_suit(self, option):
        assert bs.NestedError("y ~ x", adaptive=True, **option).errors == "normal"
        with pytest.raises(bs.InputError, match="does not combine"):
            bs.NestedError("y ~ x", adaptive=True, errors="learned", **option)

    def test_it_is_not_silently_plain(self):
        with pytest.raises(bs.InputError, match="every part turned off"):
            replace(bs.NestedError("y ~ x"), adaptive=True)

    def test_the_form_of_the_population_turns_parts_off(self):
        means = STEPPED.groupby("area", as_index=False).agg(x=("x", "mean"), N=("x", "size"))
        sample, model = STEPPED[STEPPED.sampled], bs.NestedError("y ~ x", adaptive=True)
        survey = bs.Survey(sample, bs.Population.from_means(means, size="N"), domain="area")
        fit = model.fit(survey, **QUICK)
        assert (fit.model.trees, fit.model.errors, fit.model.context) == (False, "normal", True)
        assert_predicts_the_same_when_loaded(fit, survey)
        with pytest.raises(bs.InputError, match="known by domain means"):
            bs.NestedError("y ~ x", adaptive=True, trees=True).fit(survey)
        alone = bs.Survey(sample, domain="area")
        assert not model.fit(alone, **QUICK).model.context
        with pytest.raises(bs.InputError, match="context=True"):
            bs.NestedError("y ~ x", context=True).fit(alone)

    def test_a_vector_prior_cannot_know_the_added_terms(self):
        priors = {"beta": pm.Normal.dist([0, 0], 1)}
        with pytest.raises(bs.InputError, match="add terms of their own"):
            bs.NestedError("y ~ x", trees=True, priors=priors).fit(SURVEY)


def test_context_is_the_registers_mean_and_explains_the_domains():
    units = world(lambda u, rng: rng.normal(u.z + 2 * u.groupby("area").z.transform("mean")))
    plain, fit = (
        bs.NestedError("y ~ z", context=own).fit(make_survey(units), **QUICK) for own in (0, 1)
    )
    terms = fit.summary().set_index("parameter")["mean"]
    assert flat(fit, "sigma_domain").mean() < 0.15 < 0.8 < flat(plain, "sigma_domain").mean()
    assert terms["beta[domain mean]"] == pytest.approx(2, abs=0.3)
    assert_calibrated(fit.predict("mean", seed=1), units.groupby("area").y.mean())


def test_named_clusters_have_a_context_too():
    def response(units, rng):
        units["village"] = units.area * 100 + units.id % 150 // 5
        return rng.normal(units.z + 2 * units.groupby("village").z.transform("mean"), 0.5)

    units = world(response)
    fit = bs.NestedError("y ~ z", context=True).fit(make_survey(units, cluster="village"), **QUICK)
    assert flat(fit, "sigma_cluster").mean() < 0.2
    assert_calibrated(fit.predict("mean", seed=1), units.groupby("area").y.mean())


class TestTrees:
    def test_they_find_an_interaction(self):
        units = world(stepped).assign(noise=lambda u: np.sin(u.id))
        truth, survey = units.groupby("area").y.mean(), make_survey(units)
        plain, fit = (
            bs.NestedError("log(y) ~ x + z + noise", trees=own).fit(survey, **QUICK)
            for own in (False, True)
        )
        result = fit.predict("mean", seed=1)
        assert rmse(result, truth) < 0.8 * rmse(plain.predict("mean", seed=1), truth)
        assert_calibrated(result, truth)
        shares = fit.importance().set_index("term")["share"]
        assert shares.sum() == pytest.approx(1) and shares["noise"] < 0.1 < shares["x"]
        with pytest.raises(bs.InputError, match="trees=True"):
            plain.importance()

    def test_a_domains_own_values_do_not_reach_its_trees(self):
        """Only the few coefficients that all folds share can carry them."""
        moved = STEPPED.assign(y=STEPPED.y * np.exp((STEPPED.area == 3) * 1.0 * (STEPPED.x < 2)))
        model = bs.NestedError("log(y) ~ x + z", trees=True)
        before, after = (
            model.fit(make_survey(own), **QUICK)._analysis.matrix for own in (STEPPED, moved)
        )
        own = before.sample.domain == 2
        gain = (after.x - before.x)[own, -1]
        assert abs(gain[before.x[own, 1] < 2].mean()) < 0.25

    def test_where_there_is_nothing_to_find_they_are_left_out(self):
        fit = bs.NestedError("log(y) ~ x", trees=True).fit(make_survey(), **QUICK)
        assert fit.importance().empty and "trees" not in fit.idata.posterior["term"]
        assert any("found nothing" in note for note in fit.predict(draws=10).notes)


def test_learned_errors_have_the_samples_shape_and_spread():
    units = world(lambda u, rng: u.x + (rng.exponential(size=len(u)) - 1) * np.exp(0.4 * u.z))
    truth, line = (units.y < 2).groupby(units.area).mean(), bs.poverty_rate(2)
    plain, fit = (
        bs.NestedError("y ~ x + z", errors=own).fit(make_survey(units), **QUICK)
        for own in ("normal", "learned")
    )
    result = fit.predict(line, seed=1)
    assert_calibrated(result, truth)
    assert rmse(result, truth) < 0.85 * rmse(plain.predict(line, seed=1), truth)
    sample = fit._analysis.matrix.sample
    slope = np.polyfit(sample.x[:, 2], np.log(sample.variance) / 2, 1)[0]
    assert slope == pytest.approx(0.4, abs=0.12)
    assert fit.check().passed and not plain.check()["residual shape"].passed


def test_one_wrong_value_is_warned_of_though_the_shape_takes_it():
    wrong = STEPPED.assign(y=STEPPED.y * np.where(STEPPED.id == 7, 1e4, 1))
    with pytest.warns(bs.SAEWarning, match=r"outliers \(id 7\).*errors='student'"):
        fit = ADAPTIVE.fit(make_survey(wrong), **QUICK)
    assert "id 7" in fit.check()["residual shape"].message


class TestDiscrepancy:
    """The model is a normal one on the log scale, where the errors are far from normal."""

    units = world(lambda u, rng: np.exp(0.2 * u.x + rng.choice([-1, 0, 0, 0, 0, 2.0], len(u))))
    indicators = ("total", "mean", bs.poverty_rate(2.5), "gini")

    def predicted(self, survey, discrepancy=True, **options):
        fit = bs.NestedError("log(y) ~ x", discrepancy=discrepancy).fit(survey, **QUICK)
        return fit.predict(self.indicators, seed=1, **options)

    def test_the_national_figure_becomes_a_design_based_one(self):
        survey = make_survey(self.units)
        plain, result = (self.predicted(survey, own) for own in (False, True))
        truth = {"mean": self.units.y.mean(), "poverty_rate": (self.units.y < 2.5).mean()}
        for name, true in truth.items():
            before, after = (
                r.select(name).aggregate().table().set_index("indicator").loc[name]
                for r in (plain, result)
            )
            assert abs(after.estimate - true) < 2.5 * after.se
            values = (self.units.y < 2.5 if name != "mean" else self.units.y)[self.units.sampled]
            design = values.std() * np.sqrt((1 - len(values) / len(self.units)) / len(values))
            assert 0.7 < after.se / design < 1.15
        assert abs(before.estimate - true) > 4 * before.se
        assert_allclose(result.flat_draws("total"), 150 * result.flat_draws("mean"))
        assert_allclose(result.flat_draws("gini"), plain.flat_draws("gini"))
        assert any("not 'gini'" in note for note in result.notes)
        sizes = result.details["discrepancy"].set_index("indicator")
        assert sizes.overall["poverty_rate"] > 3 * sizes.se["poverty_rate"]

    def test_a_large_sample_overrules_the_model_in_its_domain(self):
        def response(units, rng):
            return np.exp(rng.normal(0, np.where(units.area % 2, 0.3, 1)))

        units = world(response, domains=11, size=4000, sampled=800)
        truth = units.groupby("area").y.mean()[:-1]
        plain, result = (self.predicted(make_survey(units), own) for own in (False, True))
        errors = [(column(r, indicator="mean") - truth).abs().max() for r in (plain, result)]
        assert errors[1] < 0.4 * errors[0]

    def test_weights_correct_what_the_model_ignores(self):
        units = world(lambda u, rng: rng.normal(10 + u.x, 2))
        chance = (0.15 * np.exp(0.25 * (units.y - 13))).clip(0, 1)
        units = units.assign(
            w=1 / chance, sampled=np.random.default_rng(2).random(len(units)) < chance
        )
        model, survey = bs.NestedError("y ~ x", discrepancy=True), make_survey(units, weight="w")
        whole = model.fit(survey, **QUICK).predict("mean", seed=1).aggregate().table()
        assert abs(whole.estimate[0] - units.y.mean()) < 2.5 * whole.se[0] < 0.4

    def test_excluded_units_are_left_alone(self):
        units = self.units.assign(sampled=self.units.sampled & self.units.inside)
        parts = [self.predicted(make_survey(units, cut=True), own).total_parts for own in (0, 1)]
        assert_allclose(*(own.sel(part="excluded") for own in parts))

    def test_a_tilt_still_moves_the_estimates(self):
        fit = bs.NestedError("log(y) ~ x", discrepancy=True).fit(make_survey(self.units), **QUICK)
        table = fit.sensitivity("total", tilt=[0, 0.5], seed=1).aggregate().table()
        assert table.estimate[1] > 1.2 * table.estimate[0]


@pytest.mark.parametrize("replicated", [False, True])
def test_the_bootstrap_of_the_weights_has_the_designs_variance(replicated):
    sample = STEPPED[STEPPED.sampled].eval("village = id // 10").eval("stratum = area // 2")
    design = {"strata": "stratum", "cluster": "village"}
    if replicated:
        rng = np.random.default_rng(1)
        columns = {
            f"r{k}": sample.w * rng.choice([0.5, 1.5], 200)[sample.village] for k in range(40)
        }
        sample = sample.assign(**columns)
        design = {"replicate_weights": [*columns], "replicate_type": "bootstrap"}
    else:
        sample = sample.assign(w=1e4 * sample.w)  # which leaves no finite population correction
    survey = bs.Survey(sample.assign(one=1), domain="one", weight="w", **design)
    factors = BayesianBootstrap(survey, np.arange(len(sample))).factors(
        8000, np.random.default_rng(1)
    )
    totals = factors @ (survey.weights * sample.y)
    assert totals.std() == pytest.approx(
        bs.direct(survey, "y", indicators="total", method="horvitz_thompson").table().se[0],
        rel=0.04,
    )


class TestTheWhole:
    def test_it_saves_as_text_and_takes_its_own_draws_back(self):
        fit = ADAPTIVE.fit(SURVEY, **QUICK)
        assert_predicts_the_same_when_loaded(fit, SURVEY)
        again = ADAPTIVE.from_draws(SURVEY, fit.idata, seed=1)
        assert again.predict(seed=1).draws.equals(fit.predict(seed=1).draws)
        result = fit.predict(["mean", bs.poverty_rate(2)], seed=1)
        result.save("result.nc")
        for name, table in bs.Estimates.load("result.nc").details.items():
            if name.startswith("discrepancy"):
                pd.testing.assert_frame_equal(table, result.details[name], check_dtype=False)
        result.report("report.html")
        with open("report.html", encoding="utf-8") as page:
            assert "What the model learnt" in page.read()
        plots = fit.plot_importance(), fit.plot_errors(), result.plot_discrepancy("poverty_rate")
        assert all(ax.has_data() for ax in plots)

    @pytest.mark.slow
    def test_it_has_the_posterior_of_its_textbook_graph(self):
        assert_matches_its_textbook_graph(ADAPTIVE, SURVEY)

    def test_row_order_and_scale_change_nothing(self):
        other = STEPPED.sample(frac=1, random_state=1).assign(y=lambda u: 1000 * u.y)
        first, second = (
            column(ADAPTIVE.fit(make_survey(own), **QUICK).predict("mean", seed=1))
            for own in (STEPPED, other)
        )
        assert_allclose(second / 1000, first, rtol=0.01)

    def test_a_streamed_register_gives_the_same_draws(self, monkeypatch):
        monkeypatch.setattr("bayes_sae.data.sample.population.STREAM_ABOVE", 100)
        monkeypatch.setattr("bayes_sae.data.sample.population.BATCH_ROWS", 250)
        STEPPED.drop(columns="y").to_parquet("register.parquet")
        streamed = bs.Survey(SURVEY.sample, "register.parquet", domain="area", unit="id")
        results = (
            ADAPTIVE.fit(own, **QUICK).predict(by="group", seed=1) for own in (SURVEY, streamed)
        )
        assert_allclose(*(own.flat_draws("total") for own in results), rtol=1e-5)

    @pytest.mark.parametrize(
        ("response", "options"),
        [
            ("y > 2.5", {"family": "bernoulli"}),
            ("y // 1", {"family": "poisson"}),
            ("successes", {"family": "binomial", "trials": "m"}),
            ("(y > 2) * 1 + (y > 4) * 1", {"family": "categorical"}),
            ("y * (persons > 1)", {"zeros": True, "transform": "log"}),
            ("y", {"transform": "boxcox"}),
            ("y", {"transform": "log", "errors": "student"}),
        ],
    )
    def test_every_response(self, response, options):
        successes = np.random.default_rng(2).binomial(3, STEPPED.y / (3 + STEPPED.y))
        units = STEPPED.assign(y=1 * STEPPED.assign(successes=successes).eval(response), m=3)
        survey = make_survey(units)
        fit = bs.NestedError("y ~ x + z", adaptive=True, **options).fit(survey, **QUICK)
        result = fit.predict("total", seed=1)
        assert_predicts_the_same_when_loaded(fit, survey)
        if options.get("family") == "categorical":
            assert_allclose(sum(map(result.flat_draws, result.indicators)), 60)
            units["y"] = units.y == int(result.indicators[0][-1])
        assert_calibrated(result, units.groupby("area").y.sum())

    def test_over_time(self):
        years = make_years(sampled=10, size=40)
        fit = bs.NestedError("log(y) ~ x", adaptive=True).fit(
            make_survey(years, time="year"), **QUICK
        )
        table = fit.predict("mean", seed=1).table()
        errors = (table.estimate - years.groupby(["area", "year"]).y.mean().values) / table.se
        assert 0.5 < errors.std() < 1.4

    def test_it_is_no_surer_below_a_cut_off_than_drift_alone(self):
        def response(units, rng):
            return np.exp(np.sin(1.5 * units.x) + 0.3 * units.z + rng.normal(0, 0.3, len(units)))

        units = world(response).eval("inside = x > 2.5").eval("sampled = sampled & inside")
        survey, widths = make_survey(units, cut=True), []
        for parts in ({}, {"adaptive": True, "flexible": False}):
            fit = bs.NestedError("log(y) ~ log(x) + z", drift="x", **parts).fit(survey, **QUICK)
            excluded = fit.predict("total", seed=1).total_parts.sel(part="excluded").sum("domain")
            widths.append(np.log(excluded).std())
        assert widths[1] > 0.85 * widths[0]
