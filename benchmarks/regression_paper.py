"""The findings of Hidiroglou and Särndal (1985), on a generated population and a real one.

They found SYN biased, REG nearly unbiased but noisy, and MRE below REG in mean squared error.
Samples are simple random, of a quarter of the units; the estimators are the ratio versions.
"""

from functools import partial

import numpy as np
from common import in_parallel, read, replicates, show

import bayes_sae as bs


def run(case):
    name, samples = case
    if name == "generated tax filers":
        units, columns = bs.generate_tax_filers(1), ("domain", "wages", "income", "income_class")
    else:
        units, columns = read("swiss_municipalities.csv"), ("CT", "Airbat", "POPTOT", "size_class")
        units["size_class"] = np.digitize(units.POPTOT, [500, 2000]).astype(str)
    domain, y, x, group = columns
    estimate = partial(
        bs.regression, formula=f"{y} ~ 0 + {group}:{x}", variance=x, indicators="total"
    )
    methods = {
        m.upper()[:3]: partial(estimate, method=m) for m in ("synthetic", "reg", "alt", "mre")
    }
    methods["composite"] = partial(
        bs.composite, response=y, group=group, ratio_to=x, indicators="total"
    )
    study = bs.run_study(
        units,
        bs.SimpleRandom(len(units) // 4),
        methods,
        domain=domain,
        response=y,
        replicates=samples,
        seed=1,
    )
    mse = study.table().pivot(index="domain", columns="method", values="rmse") ** 2
    table = study.summary().set_index("method")[
        ["absolute_relative_bias", "relative_rmse", "bias_share", "coverage", "failed"]
    ]
    return table.assign(
        mse_over_reg=mse.sum() / mse.REG.sum(), domains_below_reg=mse.lt(mse.REG, axis=0).mean()
    )


if __name__ == "__main__":
    samples, names = replicates(__doc__, 500), ["generated tax filers", "Swiss municipalities"]
    for name, table in zip(
        names, in_parallel(run, [(name, samples) for name in names]), strict=True
    ):
        show(f"{name}, {samples} samples, 95% intervals", table)
