"""Do domain totals hold when the register has births, movers and dead units?

US libraries, with their revenue as last year's value. Of the units, 3% lose that value, 3% are
really in another state, and 5% have closed. Movers go to the state of a random library, or to a
random state. The sample is of 900, in proportion to the root of the staff. Totals are judged by the
register's states, or by the real ones if the sample is believed.
"""

import numpy as np
import pandas as pd
from common import in_parallel, read, replicates, show

import bayes_sae as bs

FORMULA, FALLBACK = "log(y) ~ log(last) + log(staff)", "y ~ log(staff)"


def trial(seed):
    units = read("us_libraries.csv.gz").rename(columns={"expenditure": "y", "revenue": "last"})
    units = units[(units[["y", "last", "staff"]] > 0).all(axis=1)].reset_index(drop=True)
    units = units[["unit", "state", "y", "last", "staff"]].assign(root=units.staff**0.5)
    drawn = bs.ProportionalToSize(900, size="root").draw(units, domain="state", seed=seed).sample
    rng = np.random.default_rng(seed)
    born, moved, dead = (rng.random(len(units)) < share for share in (0.03, 0.03, 0.05))
    listed = units.assign(y=units.y.mask(dead, 0), last=units["last"].mask(born), dead=dead)
    real = listed.assign(state=listed.state.mask(moved, rng.permutation(listed.state)))
    anywhere = rng.choice(listed.state.unique(), len(listed))
    scattered = listed.assign(state=listed.state.mask(moved, anywhere))
    rows = []
    for name, believed, reported in (
        ("clean", None, units),
        ("register", "register", real),
        ("sample", "sample", real),
        ("sample, to a random state", "sample", scattered),
    ):
        clean = believed is None
        register, truth = units if clean else listed, listed if believed == "register" else reported
        sample = reported.loc[drawn.index].assign(w=drawn.design_weight)
        rules = {} if clean else {"reclassified": believed, "dead": "dead"}
        survey = bs.Survey(
            sample.assign(y=sample.y.where(sample.y > 0)),
            register.drop(columns="y"),
            domain="state",
            unit="unit",
            weight="w",
            **rules,
        )
        options = {} if clean else {"zeros": True, "fallback": FALLBACK}
        model = bs.NestedError(FORMULA, adaptive=True, **options)
        fit = model.fit(survey, draws=250, seed=seed, progress=False)
        result = fit.predict("total", seed=seed, progress=False)
        table, nation = result.table(0.9).set_index("domain"), result.aggregate().table(0.9)
        true = truth.groupby("state").y.sum().reindex(table.index, fill_value=0)
        held = true.between(table.lower * (1 - 1e-9), table.upper * (1 + 1e-9))[table.N >= 10]
        whole = nation.lower[0] <= true.sum() <= nation.upper[0]
        rows.append((name, held.mean(), whole, table.cv.median()))
    return rows


if __name__ == "__main__":
    found = in_parallel(trial, range(replicates(__doc__, 20)))
    names = ["believed", "domains covered", "nation covered", "median CV"]
    table = pd.DataFrame([row for rows in found for row in rows], columns=names)
    show("At 90%", table.groupby("believed").mean())
