"""Comparing and choosing covariates before a fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import make_survey, make_units

import bayes_sae as bs
from bayes_sae.exploration.stepwise import Step, Sums

UNITS = make_units(domains=30, size=300, sampled=25)
FORMULA = "y ~ x + group"


def differing(sample, population=UNITS, **design):
    check = bs.compare_covariates(bs.Survey(sample, population, domain="area", **design), FORMULA)
    assert check.passed != check.table().differs.any()
    return check.table().query("differs").covariate.tolist()


class TestCovariates:
    sample = UNITS.sample(900, random_state=1)

    @pytest.mark.parametrize(
        ("change", "found"),
        [
            ({}, []),
            ({"x": lambda t: t.x + 0.3}, ["x"]),
            ({"x": lambda t: 3 + (t.x - 3) / 2}, ["x"]),
            ({"group": lambda t: t.group.where(t.id % 3 > 0, "a")}, ["group[a]", "group[b]"]),
            ({"group": "a"}, ["group[a]", "group[others]"]),
        ],
    )
    def test_a_shift_a_spread_and_a_recoding_are_found(self, change, found):
        assert differing(self.sample.assign(**change)) == found

    def test_linked_units_are_compared_one_by_one(self):
        shuffled = self.sample.assign(x=self.sample.x.to_numpy()[::-1])
        assert (differing(shuffled), differing(shuffled, unit="id")) == ([], ["x"])

    def test_weights_and_a_cut_off_are_allowed_for(self):
        drawn = bs.ProportionalToSize(900, size="x").draw(UNITS, domain="area", seed=1).sample
        assert (differing(drawn), differing(drawn, weight="design_weight")) == (["x"], [])
        above, register = UNITS[UNITS.sampled], bs.Population(UNITS, included="inside")
        assert (differing(above), differing(above, register)) == (["x"], [])

    def test_clusters_are_allowed_for_with_the_error_of_direct(self):
        rng = np.random.default_rng(5)
        units = UNITS.assign(village=UNITS.id // 30, x=rng.normal(size=300)[UNITS.id // 30], w=10)
        drawn = units[units.village.isin(rng.choice(300, 30, replace=False))]
        survey = bs.Survey(drawn, units, domain="area", weight="w", cluster="village")
        table = bs.compare_covariates(survey, "~ x").table()
        whole = bs.direct(bs.Survey(drawn, domain="w", weight="w", cluster="village"), "x").table()
        assert_allclose(table[["sample", "se"]], whole[["estimate", "se"]][1:])
        assert not table.differs.any()


def with_candidates(seed=1, count=40):
    rng = np.random.default_rng(seed)
    noise = {f"z{k}": rng.normal(size=len(UNITS)) for k in range(count)}
    noise |= {f"d{k}": rng.normal(size=31)[UNITS.area] for k in range(count)}
    return UNITS.join(pd.DataFrame(noise)), " + ".join(noise)


class TestSelection:
    def test_it_finds_what_matters_and_is_not_fooled_by_the_domains(self):
        units, noise = with_candidates()
        units["y"] *= np.exp(0.1 * units.z3 + 0.4 * units.d5)
        chosen = bs.select_terms(make_survey(units), f"y ~ {noise} + x", transform="log", seed=1)
        assert {"x", "z3", "d5"} <= set(chosen.terms)
        assert len(chosen.terms) <= 5
        assert chosen.table().query("term == 'x'").share_of_folds.item() == 1
        assert chosen.plot().get_yticklabels()[1].get_text() == "x"

    def test_row_order_term_order_and_scale_change_nothing(self):
        units, noise = with_candidates(count=5)
        other = units.sample(frac=1, random_state=1).eval("x = 1e6 * x + 1e7").eval("y = y / 1e5")
        first = bs.select_terms(make_survey(units), f"y ~ x + {noise}", seed=1).table()
        second = bs.select_terms(make_survey(other), f"y ~ {noise} + x", seed=1).table()
        pd.testing.assert_frame_equal(first, second, atol=1e-6)

    def test_the_formula_can_be_fitted_whatever_the_terms(self):
        rng, units = np.random.default_rng(1), UNITS.assign(twin=2 * UNITS.x, constant=1.0)
        units["net size"], units["kind"] = rng.uniform(1, 9, 9000), rng.integers(0, 4, 9000)
        units["y"] = (
            rng.normal(
                units.x * (1 + (units.group == "a"))
                + np.log(units["net size"]) * 3
                + units.kind % 2 * 2
            )
            + 2 * (units.persons + units.w) ** 2 / 50
        )
        right = "x * group + twin + constant + log(`net size`) + C(kind) + I((persons + w) ** 2)"
        survey = make_survey(units)
        chosen = bs.select_terms(survey, f"y ~ {right}", seed=1)
        assert "constant" not in chosen.terms and len({"x", "twin"} & set(chosen.terms)) == 1
        assert bs.eblup(survey, chosen.formula).details["var_unit"] == pytest.approx(1, abs=0.2)

    def test_the_held_out_deviance_is_a_dense_normal(self):
        rows = UNITS[UNITS.sampled]
        values, old = np.column_stack([rows.x**0, rows.x, np.log(rows.y)]), rows.area.to_numpy() > 3
        step = Step.fitted(Sums.of(values[old], rows.area[old]), 0, [0, 1])
        fit = bs.ebp(make_survey(UNITS.query("area > 3")), "log(y) ~ x", mse=None).details
        assert_allclose(step.coef, fit["coefficients"], rtol=0.01)
        same = np.equal.outer(*[rows.area[~old].to_numpy()] * 2)
        law = stats.multivariate_normal(
            values[~old, :2] @ step.coef, step.noise * (np.eye(75) + step.ratio * same)
        )
        expected = -2 * law.logpdf(values[~old, 2]) - 75 * np.log(2 * np.pi)
        assert_allclose(step.deviance(Sums.of(values[~old], rows.area[~old])), expected)


def test_the_selection_of_domains_is_not_judged_without_their_weights():
    result = bs.informativeness(make_survey(UNITS, weight="w"), "log(y) ~ x")
    assert "cannot judge" in result.table().answer[1]
    assert repr(result).startswith("The selection of units does not appear informative")
