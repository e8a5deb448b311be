"""Slices of the benchmarks that hold the samplers to quadrature, and to their own priors."""

import hard_posteriors
import numpy as np
import pandas as pd
import pytest
import simulation_based_calibration as calibration
from support import slow_except

QUICK_CASES = "two modes: a prior in the balance", "rare events: 4 in 8 domains"
# Under Student errors the quadrature takes a minute, so these answers of it are written down:
# the mean, the sd and the 2.5% and 97.5% points.
WRITTEN_DOWN = {
    "two modes: a domain far apart": {
        "sd": (1.935, 0.259, 1.492, 2.527),
        "first": (10.042, 0.342, 9.359, 10.704),
    },
    "two modes: a domain split in two": {
        "sd": (1.322, 0.317, 0.809, 2.046),
        "first": (0.766, 2.21, -3.467, 4.037),
    },
    "two modes: a domain in the balance": {
        "sd": (1.283, 0.337, 0.316, 1.828),
        "first": (5.708, 1.701, 0.179, 7.33),
    },
}
CASES = [name for name in hard_posteriors.CASES if not name.startswith("ties")]


@pytest.mark.parametrize("name", slow_except(CASES, *QUICK_CASES, "two modes: a domain far apart"))
def test_a_hard_posterior_is_found(name, monkeypatch):
    if name in WRITTEN_DOWN:
        monkeypatch.setattr(hard_posteriors, "exact", WRITTEN_DOWN.get)
    found = hard_posteriors.run(name, seed=1)
    assert found["warns"] if name.endswith("a domain in the balance") else found["right"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["normal", "yes/no, clusters", "take-all"])
def test_true_values_have_uniform_ranks(name):
    ranks = pd.DataFrame([calibration.ranks((name, seed)) for seed in range(40)])
    assert calibration.judged(ranks)["p"] > 0.001


@pytest.mark.parametrize(("shift", "factor"), [(0.4, 1), (0, 1.4), (0, 0.7)])
def test_the_judge_of_ranks_sees_a_shift_or_a_wrong_spread(shift, factor):
    truth, draws = np.split(np.random.default_rng(1).normal(size=(100, 200, 3)), [1])
    right, wrong = (pd.DataFrame((own < truth).sum(0)) for own in (draws, factor * draws + shift))
    assert calibration.judged(wrong)["p"] < 0.001 < calibration.judged(right)["p"]
