"""The two-part and the yes/no model on real populations, by repeated sampling; 90% intervals.

Swiss municipalities: canton totals of industrial area, from a simple random fifth. Schools:
each county's share with an award, from 600 schools stratified by type.
"""

from functools import partial

from common import in_parallel, read, replicates, show

import bayes_sae as bs

SAMPLER = {"draws": 500, "chains": 1}


def run(case):
    name, samples = case
    if name == "Airind":
        units, design, options = (
            read("swiss_municipalities.csv"),
            bs.SimpleRandom(0.2),
            {"domain": "CT"},
        )
        methods = {
            "two-part": partial(
                bs.NestedError("log(Airind) ~ log(POPTOT)", zeros=True).fit, **SAMPLER
            ),
            "shifted log": partial(bs.NestedError("log(Airind + 1) ~ log(POPTOT)").fit, **SAMPLER),
        }
    else:
        units, design = read("schools.csv"), bs.Stratified(200, strata="stype")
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
    samples, names = replicates(__doc__, 100), ["Airind", "awards"]
    for name, table in zip(
        names, in_parallel(run, [(name, samples) for name in names]), strict=True
    ):
        show(f"{name}, {samples} samples, averaged over domains", table)
