"""Smoothed and pooled sampling variances, by repeated sampling."""

import numpy as np
import pandas as pd
import pytest
from support import QUICK

import bayes_sae as bs


def draw(seed, clusters=(1, 1, 2, 2, 3, 6), units=(4, 10, 30), domains=150):
    """A sample of villages, the true means, and the number of villages in each domain."""
    rng = np.random.default_rng(seed)
    counts, true = rng.choice(clusters, domains), rng.normal(0, 0.6, domains)
    village = np.repeat(np.arange(counts.sum()), rng.choice(units, counts.sum()))
    area = np.repeat(np.arange(domains), counts)[village]
    y = true[area] + rng.normal(0, 1, counts.sum())[village] + rng.normal(0, 1, len(area))
    return pd.DataFrame({"area": area, "village": village, "y": y, "w": 50.0}), true, counts


def direct(sample, **design):
    survey = bs.Survey(sample, domain="area", weight="w", **(design or {"cluster": "village"}))
    return bs.direct(survey, "y", indicators="mean")


def covered(result, true):
    table = result.table(0.9)
    return ((table.lower <= true) & (true <= table.upper)).to_numpy()


def said(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize(("bayesian", "samples"), [(False, 12), (True, 5)])
def test_smoothed_intervals_cover_in_domains_of_one_cluster(bayesian, samples):
    single, others = [], []
    for seed in range(samples):
        sample, true, counts = draw(seed)
        if bayesian:
            result = bs.FayHerriot("y ~ 1", smooth_se=True).fit(direct(sample), **QUICK).predict()
        else:
            result = bs.fay_herriot(direct(sample), "y ~ 1", smooth_se=True)
        single += [*covered(result, true)[counts == 1]]
        others += [*covered(result, true)[counts > 1]]
        assert not said(result, "narrow")
    assert [np.mean(single), np.mean(others)] == pytest.approx([0.9, 0.9], abs=0.05)


@pytest.mark.parametrize("options", [{"smooth_se": True}, {"unknown_se": "pool"}], ids=str)
def test_one_cluster_gets_the_variance_of_one_cluster(options):
    sample, _, counts = draw(1, units=(8, 12, 15), domains=900)
    result = bs.fay_herriot(direct(sample), "y ~ 1", **options)
    variance = result.details["var_domain"] * (1 / result.details["shrinkage"] - 1)
    ratio = (variance / (1 + 1 / result.table().n))[counts == 1]
    assert ratio.between(0.8, 1.25).all()


@pytest.mark.parametrize("clusters", [(1, 2, 3), (12, 20)])
def test_replicate_weights_leave_a_warning_where_clusters_are_few(clusters):
    sample, _, counts = draw(2, clusters, units=(5,))
    halves = np.random.default_rng(0).choice([25.0, 75.0], (counts.sum(), 60))
    weights = pd.DataFrame(halves[sample.village]).add_prefix("r")
    design = {"replicate_weights": list(weights), "replicate_type": "sdr"}
    result = bs.fay_herriot(direct(sample.join(weights), **design), "y ~ 1", smooth_se=True)
    assert said(result, "too narrow") == (1 in clusters)


def test_smoothing_is_a_remedy_for_small_unclustered_samples():
    hits = {False: [], True: []}
    for seed in range(8):
        sample, true, _ = draw(seed, clusters=(2, 3, 4, 6), units=(1,))
        estimates = direct(sample, cluster=None)
        for smooth, own in hits.items():
            result = bs.fay_herriot(estimates, "y ~ 1", smooth_se=smooth)
            assert said(result, "taken as known") == said(result, "smooth_se=True") == (not smooth)
            own.append(covered(result, true))
    assert np.mean(hits[False]) < 0.8
    assert np.mean(hits[True]) == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize(
    ("clusters", "words"),
    [((1,) * 9 + (2,), "degrees of freedom in all"), ((1, 10), "extrapolated")],
)
def test_smoothing_warns_where_the_sample_cannot_tell(clusters, words):
    assert said(bs.fay_herriot(direct(draw(0, clusters)[0]), "y ~ 1", smooth_se=True), words)


def test_a_table_that_hides_its_clusters_is_pointed_out():
    table = direct(draw(0)[0]).table()
    columns = {"domain": "domain", "se": "se", "n": "n", "smooth_se": True}
    for own in (table, table.fillna({"se": 0})):
        assert said(bs.fay_herriot(own, "estimate ~ 1", **columns), "one cluster")
    assert not said(bs.fay_herriot(table.dropna(subset="se"), "estimate ~ 1", **columns), "cluster")
