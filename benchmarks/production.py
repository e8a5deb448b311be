"""The two-part and the yes/no model on real populations, by repeated sampling; 90% intervals.

Swiss municipalities: canton totals of industrial area, from a fifth of them, drawn at random or
in proportion to population. Schools: each county's share with an award, from 600 schools
stratified by type.
"""

from functools import partial

from common import in_parallel, read, replicates, show

import bayes_sae as bs

SAMPLER = {"draws": 500, "chains": 1}


def run(case):
    name, design, samples = case
    if name == "Airind":
        units, options = read("swiss_municipalities.csv"), {"domain": "CT"}
        methods = {
            "two-part": partial(
                bs.NestedError("log(Airind) ~ log(POPTOT)", zeros=True).fit, **SAMPLER
            ),
            "shifted log": partial(bs.NestedError("log(Airind + 1) ~ log(POPTOT)").fit, **SAMPLER),
        }
    else:
        units = read("schools.csv")
        options = {"domain": "cname", "indicator": "mean"}
        methods = {
            "bernoulli": partial(
                bs.NestedError("awards ~ stype + meals + api99", family="bernoulli").fit, **SAMPLER
            )
        }
    methods["direct"] = partial(bs.direct, response=name)
    study = bs.run_study(
        units, design, methods, response=name, replicates=samples, level=0.9, seed=1, **options
    )
    measures = [
        "absolute_relative_bias",
        "relative_rmse",
        "rmse",
        "coverage",
        "coverage_mcse",
        "failed",
    ]
    return (
        study.summary()
        .set_index("method")[measures]
        .assign(rmse_where_sampled=study.summary(sampled=True).rmse.to_numpy())
    )


if __name__ == "__main__":
    samples = replicates(__doc__, 100)
    cases = [
        ("Airind", bs.SimpleRandom(0.2), samples),
        ("Airind", bs.ProportionalToSize(0.2, size="POPTOT"), samples),
        ("awards", bs.Stratified(200, strata="stype"), samples),
    ]
    for (name, design, _), table in zip(cases, in_parallel(run, cases), strict=True):
        show(f"{name}, {samples} samples of {design}, averaged over domains", table)
