"""The tables and the figure of Hidiroglou and Särndal (1985), on a generated population.

They found SYN biased, REG nearly unbiased but noisy, and MRE below REG in mean squared error.
Samples are simple random, of a quarter of the units. Each industry has its own mean (/C) or ratio
(/R), and an empty domain gets zero from EXP and POS. A real population is summarised beside it.
"""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from common import in_parallel, read, replicates, show

import bayes_sae as bs

FIGURE = "regression_paper.png"


def eight_estimators(y, x, group):
    direct = partial(bs.direct, response=y, indicators="total", empty="zero")
    methods = {"EXP": partial(direct, method="horvitz_thompson"), "POS": direct}
    for version, terms, variance in (("C", group, None), ("R", f"{group}:{x}", x)):
        fit = partial(bs.regression, formula=f"{y} ~ 0 + {terms}", variance=variance)
        for method in ("synthetic", "mre", "reg"):
            methods[f"{method[:3].upper()}/{version}"] = partial(fit, method=method)
    return methods


def run(case):
    name, samples = case
    if name == "generated tax filers":
        units, columns = bs.generate_tax_filers(1), ("domain", "wages", "income", "industry")
    else:
        units, columns = read("swiss_municipalities.csv"), ("CT", "Airbat", "POPTOT", "size_class")
        units["size_class"] = np.digitize(units.POPTOT, [500, 2000]).astype(str)
    design, methods = bs.SimpleRandom(len(units) // 4), eight_estimators(*columns[1:])
    options = {"domain": columns[0], "response": columns[1], "replicates": samples, "seed": 1}
    return bs.run_study(units, design, methods, **options, progress=False)


def by_domain(study, values):
    table = study.table().assign(mse=lambda rows: rows.rmse**2)
    return table.pivot(index=["domain", "n"], columns="method", values=values)[
        table.method.unique()
    ]


def summary(study):
    mse, said = by_domain(study, "mse"), study.warnings
    measures = ["absolute_relative_bias", "relative_rmse", "bias_share", "coverage", "failed"]
    skewed = said[said.message.str.contains("too skewed")].groupby("method").size()
    return (
        study.summary()
        .set_index("method")[measures]
        .assign(
            mse_over_reg=mse.sum() / mse["REG/R"].sum(),
            domains_below_reg=mse.lt(mse["REG/R"], axis=0).mean(),
            samples_warned_of_skewness=skewed,
        )
    )


if __name__ == "__main__":
    samples, names = replicates(__doc__, 500), ["generated tax filers", "Swiss municipalities"]
    studies = in_parallel(run, [(name, samples) for name in names])
    for number, industry in ((1, "retail"), (3, "accommodation")):
        bias, mse = (
            by_domain(studies[0], v).filter(like=industry, axis=0) for v in ("relative_bias", "mse")
        )
        show(f"Table {number}: relative bias, {industry}", bias, 2)
        show(f"Table {number + 1}: mean squared error, {industry}", mse, 0)
    retail = [domain for domain in studies[0].truth.index if "retail" in domain]
    studies[0].plot(kind="panels", domains=retail)
    plt.savefig(FIGURE, dpi=130)
    print(f"\nFigure 1 is in {FIGURE}.")
    for name, study in zip(names, studies, strict=True):
        show(f"{name}, {samples} samples, 95% intervals", summary(study))
