"""Against R's survey and lme4, on generated data, from the stored output of files/parity.R."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import FILES, column

import bayes_sae as bs

UNITS = pd.read_csv(FILES / "parity_units.csv")
ANSWERS = json.loads((FILES / "parity.json").read_text())
ESTIMATORS = {
    "horvitz_thompson": lambda s: bs.direct(s, "y", method="horvitz_thompson"),
    "hajek": lambda s: bs.direct(s, "y", indicators="mean"),
    "national": lambda s: bs.greg(s, "y ~ x", calibrate="national"),
    "domain": lambda s: bs.greg(s, "y ~ x"),
    "ratio": lambda s: bs.change_ratio(s, "y", "before"),
    "overall": lambda s: bs.direct(s, "y", method="horvitz_thompson").aggregate(),
    "overall_national": lambda s: bs.greg(s, "y ~ x", calibrate="national").aggregate(),
}


def survey(design):
    weight = UNITS.stratum_units / 40 if design == "by_unit" else UNITS.stratum_clusters / 8
    sample, cluster = (
        UNITS.assign(w=weight)[UNITS[design]],
        None if design == "by_unit" else "cluster",
    )
    return bs.Survey(
        sample, UNITS, domain="area", unit="id", weight="w", strata="stratum", cluster=cluster
    )


@pytest.mark.parametrize("design", ["by_unit", "by_cluster"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_design_based(design, name):
    result = ESTIMATORS[name](survey(design))
    for quantity, expected in ANSWERS[design][name].items():
        assert_allclose(column(result, quantity), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "options"), [("reml", {}), ("ml", {"method": "ml"}), ("weighted", {"variance": "x"})]
)
def test_mixed_model(name, options):
    result, expected = bs.eblup(survey("by_unit"), "y ~ x + group", **options), ANSWERS[name]
    assert_allclose(result.details["coefficients"], expected["beta"], rtol=1e-6)
    assert_allclose(column(result), expected["total"], rtol=1e-7)
    for variance in ("var_domain", "var_unit"):
        assert_allclose(result.details[variance], expected[variance], rtol=1e-5)
