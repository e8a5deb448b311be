"""Run one cell on fresh populations and samples, and judge it."""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd

import bayes_sae as bs

from . import verdicts, worlds
from .excuses import LEVEL, NO_ESTIMATE, excuses_for
from .registry import ESTIMATORS, POVERTY, SAMPLE_LACKS
from .replication import with_replicates

# A cell that lies outside its bounds by a Monte Carlo error gets this many times the replicates.
MORE = 4
_SHARE = 0.85  # of the median: the generated values vary less than incomes


def _indicator(name, units):
    """As the package takes it, and as ``worlds.truth`` does."""
    if " by " in name:
        order = int(name.startswith("gap"))
        line = "line" if name.endswith("unit") else bs.share_of_median(_SHARE)
        return getattr(bs, POVERTY[order])(line), ("line", order)
    if name in POVERTY:
        line = float(np.quantile(units.y[units.y > 0], 0.3)) * 1.0001
        return getattr(bs, name)(line), (line, POVERTY.index(name))
    return bs.Indicator(
        "own", lambda y, w: np.average(y**2, weights=w)
    ) if name == "own" else name, name


def _with_lines(units, rows, name, other, members):
    """The tables with a column ``line``: one that varies by unit, or the true relative one."""
    if name.endswith("unit"):
        line = np.quantile(other.y[other.y > 0], 0.3) * (0.9 + 0.2 * units.g)
    else:
        periods = units.get("year", units["all"])
        line = _SHARE * periods.map(worlds.truth(units, "median", periods, members))
    return units.assign(line=line), rows.assign(line=line)


def replicate(cell, number):
    """One row per reported group, with its error, se and interval; and the warnings."""
    entry, levels, options, world = ESTIMATORS[cell.estimator], dict(cell.levels), {}, {}
    for axis, level in cell.levels:
        own = dict(entry.axes[axis][level])
        world |= own.pop("world", {})
        options |= own
    kind, crossed = world.pop("replicates", None), world.pop("crossed", False)
    units, rows, declared = worlds.drawn(levels["design"], number, **world)
    if kind:
        rows, declared = with_replicates(rows, declared, kind, number)
    declared = declared | ({"domain": ["region", "block"]} if crossed else {})
    # A poverty line set on this population would give away what the estimator does not know.
    other, members = worlds.drawn(levels["design"], 10**6, **world)[0], levels["form"] == "members"
    indicator, known_as = _indicator(levels["indicator"], other)
    if " by " in levels["indicator"]:
        units, rows = _with_lines(units, rows, levels["indicator"], other, members)
    survey = worlds.survey(units, rows, declared, levels["form"])
    if world.get("scale") == "categorical":
        units = units.assign(y=1.0 * (units.y == 2))
    elif world.get("scale") == "binomial" and known_as == "mean":
        known_as = "rate"
    result = entry.call(
        survey, indicators=indicator, world=world | {"units": units}, seed=number, **options
    )

    dated = "time" in declared

    def truth(by):
        groups = [by, "year"] if dated else by
        return worlds.truth(units, known_as, groups, members)

    by, view = options.get("by", "area"), levels["view"]
    if view == "aggregate":
        groups = {group: group % (6 if by == "area" else 3) for group in units[by].unique()}
        result, by = result.aggregate(groups), units[by].map(groups)
    elif "national" in view:
        result, by = result.aggregate(dict.fromkeys(result.grid.areas, 0)), "all"
    elif "direct" in view:
        result = result.benchmark(bs.direct(survey, "y", indicators=indicator, by="region"))
        if view == "direct groups":
            result, by = result.aggregate("region"), "region"
    elif "benchmark" in view:
        target = truth("all")[0]
        se = 0.01 * abs(target) * (view == "uncertain benchmark")
        result = result.benchmark(target + se * np.random.default_rng(number).normal(), se=se)
    true = truth(by)
    if "change" in view:
        start, end = np.unique(units.year)[-2:] if dated else (0, 1)
        result, (old, new) = (
            result.change(start, end, "relative" in view),
            true.unstack()[[start, end]].T.values,
        )
        true = pd.Series(
            (new - old) / (np.where(old, old, np.nan) if "relative" in view else 1),
            true.index.levels[0],
        )
    table = result.table(LEVEL)
    if "block" in table:
        table["domain"] = table.region + worlds.REGIONS * table.block
    table = table.set_index(["domain", "time"] if "time" in table else "domain")
    true = true[table.index]
    # A domain observed in full must be exact, and then says nothing of the errors.
    table = table.assign(error=table.estimate - true, true=true, replicate=number)
    exact = (table.se == 0) & (table.error.abs() <= 1e-9 * true.abs())
    return table[~exact & table.error.notna()], result.warnings


def judge(cell, replicates=None, more=MORE):
    """A row of the matrix. Its verdict is "holds", "warns", "refused" or "OFF"."""
    row = {"estimator": cell.estimator, "cell": str(cell)}
    # A national figure gives one error per replicate, where the domains give thirty.
    national = ("view", "national") in cell.levels
    entry = ESTIMATORS[cell.estimator]
    slow = any(a in entry.slow and level != next(iter(entry.axes[a])) for a, level in cell.levels)
    replicates = replicates or entry.replicates * (2 if national else 1) // (2 if slow else 1)
    tables, warned, refusals = [], [], []

    def run(numbers):
        for number in numbers:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", bs.SAEWarning)
                    table, said = replicate(cell, number)
            except bs.InputError as error:
                refusals.append(str(error))
                continue
            tables.append(table)
            warned.append({words for words in cell.limits if any(words in text for text in said)})

    run(range(1 if cell.refusal else replicates))
    if cell.refusal:
        refused = bool(refusals) and re.search(cell.refusal, refusals[0])
        return row | {"verdict": "refused" if refused else "OFF", "reason": "".join(refusals)}
    if len(refusals) > replicates / 2:
        # Most samples may lack what the call needs, such as two clusters in every group.
        excused = re.search(SAMPLE_LACKS, refusals[0])
        return row | {"verdict": "refused" if excused else "OFF", "reason": refusals[0]}
    if not sum(map(len, tables)):
        told = all(NO_ESTIMATE in given for given in warned)
        return row | {"verdict": "warns" if told else "OFF", "reason": f"none: {NO_ESTIMATE}"}
    judged = partial(verdicts.verdict, warnings=warned, excuses=excuses_for(cell))
    if judged(tables, errors=1)[0] == "OFF":
        run(range(replicates, more * replicates))
    verdict, faults = judged(tables)
    rows, given = pd.concat(tables), "|".join(sorted(set().union(*warned)))
    measures = {name: value for name, (value, _) in verdicts.measures(rows).items()}
    return row | {
        "verdict": verdict,
        "reason": ", ".join(faults) + (f": {given}" if faults and given else ""),
        "replicates": len(tables),
        "warned": np.mean(list(map(bool, warned))),
        "with_se": rows.se.notna().mean(),
        "bias": measures["bias"],
        "relative_bias": measures["relative bias"],
        "ratio": np.exp(measures["ratio"]),
        "coverage": LEVEL + measures["coverage"],
        # The judge's power in this cell: whether it would fail these samples with a planted fault.
        **{
            f"fails_{plant.__name__}": judged([*map(plant, tables)])[0] == "OFF"
            for plant in (verdicts.doubled, verdicts.overconfident)
        },
    }
