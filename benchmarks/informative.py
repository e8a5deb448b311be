"""Bias, RMSE and coverage of 90% intervals under informative sampling, by repeated sampling.

Bias is the mean error over domains and samples. The populations are fixed; all but the
schools are generated.
"""

from functools import partial

import numpy as np
import pandas as pd
from common import in_parallel, read, replicates, show

import bayes_sae as bs

SAMPLER = {"draws": 500, "chains": 1}
WITHIN = bs.ProportionalToSize("n", size="unit_size")
TWO_STAGE = bs.TwoStage(60, WITHIN, size="domain_size")
BY_DOMAIN = bs.ProportionalToSize("n", size="unit_size", strata="domain")


def setting(name):
    """The population, design, formula and indicator."""
    units = bs.generate_informative_population(1)
    rng = np.random.default_rng(1)
    if name == "generated":
        return units, TWO_STAGE, "y ~ x", "mean"
    if name == "generated, poverty rate":
        return (
            units.assign(y=np.exp(units.y / 20)),
            TWO_STAGE,
            "log(y) ~ x",
            bs.poverty_rate(np.exp(2.1)),
        )
    if name == "generated, not informative":
        sizes = {
            "unit_size": rng.lognormal(0, 0.5, len(units)),
            "domain_size": rng.lognormal(0, 0.5, 151)[units.domain],
        }
        return units.assign(**sizes), TWO_STAGE, "y ~ x", "mean"
    if name == "generated, a third take-all":
        return (
            units[units.domain <= 20].assign(n=60, unit_size=lambda table: table.unit_size**3),
            BY_DOMAIN,
            "y ~ x",
            "mean",
        )
    schools = read("schools.csv").rename(columns={"cname": "domain", "api00": "y", "meals": "x"})
    size = schools.groupby("domain").y.transform("size")
    schools = schools.assign(
        n=(size / 10).round().clip(3, 30), unit_size=np.exp(-schools.api99 / 150)
    )[size >= 20]
    if name == "schools":
        return schools, BY_DOMAIN, "y ~ x", "mean"
    return schools, BY_DOMAIN, "log(y) ~ x", bs.poverty_rate(600)


def run(case):
    name, samples = case
    units, design, formula, indicator = setting(name)
    methods = {
        "informative": partial(bs.NestedError(formula, informative=True).fit, **SAMPLER),
        "design ignored": partial(bs.NestedError(formula).fit, **SAMPLER),
        "Hájek": partial(bs.direct, response="y", indicators=indicator),
    }
    if indicator == "mean":
        methods["EBLUP"] = partial(bs.eblup, formula=formula)
        methods["Pfeffermann-Sverchkov"] = partial(
            bs.pfeffermann_sverchkov, formula=formula, replicates=100
        )
    else:
        methods["EBP"] = partial(bs.ebp, formula=formula, indicators=indicator, mse=None)
    methods["weighted EBP"] = partial(
        bs.ebp, formula=formula, indicators=indicator, weighted=True, replicates=50
    )
    study = bs.run_study(
        units,
        design,
        methods,
        domain="domain",
        response="y",
        indicator=indicator,
        replicates=samples,
        level=0.9,
        seed=1,
    )
    rows = study.replicates().dropna(subset="estimate").eval("error = estimate - truth")
    rows["covered"] = (
        ((rows.lower - 1e-12 <= rows.truth) & (rows.truth <= rows.upper + 1e-12))
        .where(rows.lower.notna())
        .astype(float)
    )
    keys = [np.where(rows.n > 0, "sampled", "not sampled"), "method"]
    by = rows.groupby(keys, sort=False)
    by_sample = rows.groupby([*keys, "replicate"]).error.mean().groupby(level=[0, 1])
    table = {
        "bias": by.error.mean(),
        "bias_mcse": by_sample.sem(),
        "rmse": by.error.agg(lambda e: np.sqrt((e**2).mean())),
        "coverage": by.covered.mean(),
    }
    take_all = (design.draw(units, domain="domain", seed=1).within_weights < 1 + 1e-9).mean()
    return pd.DataFrame(
        table
    ).sort_index(), f"{take_all:.0%} take-all, {len(study.failures)} failures"


if __name__ == "__main__":
    names = [
        "generated, a third take-all",
        "generated",
        "generated, poverty rate",
        "generated, not informative",
        "schools",
        "schools, poverty rate",
    ]
    samples = replicates(__doc__, 100)
    counts = [max(samples // 2, 2) if "take-all" in name else samples for name in names]
    for name, count, (table, note) in zip(
        names, counts, in_parallel(run, list(zip(names, counts, strict=True))), strict=True
    ):
        show(f"{name}: {count} samples, {note}", table, 4)
