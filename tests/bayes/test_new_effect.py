"""An effect that the package lacks is added here, as docs/architecture.md describes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from oracle import assert_matches_its_textbook_graph
from support import QUICK, column, flat, make_survey, make_units

import bayes_sae as bs
from bayes_sae.bayes.effects import registry
from bayes_sae.bayes.effects.base import Effect
from bayes_sae.bayes.priors.base import Default
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.data.formula.effect_inputs import Input, Reader
from bayes_sae.predict.effects import Placement


@dataclass(frozen=True)
class Month(Input):
    needs = ("month",)

    def reader(self, sample):
        return Reader(lambda table, where: table["month"].to_numpy(dtype=float))


class Season(Effect):
    """A yearly wave in each domain."""

    name = "season"
    scalars = (Scalar("sigma_season", Default(pm.HalfNormal, sigma=1), start=0.5),)
    inputs = (Month(),)

    def prepare(self, context):
        self.at = context.inputs.position(Month())
        self.placement = Placement("domain", self.waves)
        self.coords = {"domain": context.domains, "wave": pd.Index(["sine", "cosine"])}

    def waves(self, cells):
        angle = 2 * np.pi * cells.input(self.at) / 12
        return np.column_stack([np.sin(angle), np.cos(angle)])


@pytest.fixture(autouse=True)
def one_line_names_it(monkeypatch):
    monkeypatch.setattr(registry, "EFFECTS", [*registry.EFFECTS, lambda options: [Season()]])


rng = np.random.default_rng(1)
UNITS = make_units(domains=20, size=80, sampled=25).assign(month=rng.integers(0, 12, 1600))
WAVE = rng.normal(0, 0.5, 21)
UNITS["y"] *= np.exp(WAVE[UNITS.area] * np.sin(2 * np.pi * UNITS.month / 12))
SURVEY = make_survey(UNITS)


def test_it_is_fitted_predicted_saved_and_loaded(tmp_path):
    fit = bs.NestedError("log(y) ~ x").fit(SURVEY, **QUICK)
    assert_allclose(flat(fit, "season").mean(axis=0)[:-1, 0], WAVE[1:-1], atol=0.25)
    assert_allclose(flat(fit, "sigma_unit").mean(), 0.3, atol=0.03)
    by_month = fit.predict("mean", by="month", seed=1)
    errors = column(by_month) - UNITS.groupby("month").y.mean()
    assert (errors.abs() < 3.5 * column(by_month, "se")).all()
    assert fit.check()["residual shape"].passed
    fit.save(tmp_path / "fit.nc")
    again = bs.Fit.load(tmp_path / "fit.nc", SURVEY).predict("mean", by="month", seed=1)
    pd.testing.assert_frame_equal(again.table(), by_month.table())


@pytest.mark.slow
def test_it_has_a_textbook_graph_and_takes_a_prior():
    model = bs.NestedError("y ~ x", priors={"sigma_season": pm.Exponential.dist(0.2)})
    assert_matches_its_textbook_graph(model, SURVEY)


def test_it_serves_another_family():
    survey = make_survey(UNITS.assign(y=rng.poisson(UNITS.y)))
    fit = bs.NestedError("y ~ x", family="poisson").fit(survey, **QUICK | {"chains": 1})
    assert np.corrcoef(flat(fit, "season").mean(axis=0)[:-1, 0], WAVE[1:-1])[0, 1] > 0.9
