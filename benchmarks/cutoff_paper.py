"""Tables 8.1 and 8.2 of Guadarrama, Molina and Tillé (2020), on generated populations.

As printed, the paper's logit includes 99% of the units; see generate_cutoff_population for the
reading used here. Each figure is the median over five populations. The Bayesian rows use the
first fifth of the same samples. In the second scenario the excluded units' slopes differ by
(-0.5, 0.1, -0.5), which a prior of N(0, 0.5²) on each spans.
"""

import pandas as pd
from common import in_parallel, replicates, show

import bayes_sae as bs

FORMULA = "y ~ x1 + x2 + x3"
PRINTED = {
    True: {
        "direct": (21.82, 24.45, 98.32),
        "LCAL": (2.96, 27.33, 2.48),
        "LCALN": (8.97, 30.44, 0.04),
        "EBLUP": (3.13, 4.56, 0.18),
    },
    False: {
        "direct": (31.78, 34.11, 99.87),
        "LCAL": (8.47, 30.83, 77.43),
        "LCALN": (12.75, 34.49, 29.56),
        "EBLUP": (8.73, 9.48, 75.78),
    },
}
FREQUENTIST = {
    "direct": lambda survey: bs.direct(survey, "y", indicators="total"),
    "LCAL": lambda survey: bs.greg(survey, FORMULA, indicators="total", mse=None),
    "LCALN": lambda survey: bs.greg(
        survey, FORMULA, calibrate="national", indicators="total", mse=None
    ),
    "EBLUP": lambda survey: bs.eblup(survey, FORMULA, indicators="total"),
}


def bayesian():
    import pymc as pm

    wide = bs.ExcludedPrior(slope_shift={x: pm.Normal.dist(0, 0.5) for x in ("x1", "x2", "x3")})
    fits = {}

    def same_model(survey):
        fits["last"] = bs.NestedError(FORMULA).fit(survey, draws=500, chains=1)
        return fits["last"]

    return {
        "Bayesian": same_model,
        "Bayesian, slope_shift": lambda survey: fits["last"].predict("total", excluded=wide),
    }


def run(case):
    same_model, seed, samples = case
    population = bs.generate_cutoff_population(seed, same_model=same_model)
    design, options = (
        bs.Stratified("n", included="included"),
        {"domain": "domain", "response": "y", "level": 0.9, "seed": seed},
    )
    runs = ((FREQUENTIST, samples), (bayesian(), max(samples // 5, 2)))
    return pd.concat(
        [
            bs.run_study(population, design, methods, replicates=count, **options).summary()
            for methods, count in runs
        ]
    )


if __name__ == "__main__":
    samples = replicates(__doc__, 1000)
    for same_model, title in ((True, "Table 8.1"), (False, "Table 8.2")):
        results = pd.concat(in_parallel(run, [(same_model, seed, samples) for seed in range(1, 6)]))
        table = (
            100
            * results.groupby("method", sort=False)[
                ["absolute_relative_bias", "relative_rmse", "bias_share", "coverage"]
            ].median()
        )
        printed = pd.DataFrame(
            PRINTED[same_model], index=["printed_bias", "printed_rmse", "printed_share"]
        ).T
        show(f"{title}, in %; {results.failed.sum()} failed replicates", table.join(printed), 2)
