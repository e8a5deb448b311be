"""Judge a cell's samples: by the usual slack, or where they were warned of, by bounded excuses."""

import numpy as np
import pandas as pd

from .excuses import LEVEL

# What an asymptotic method may miss by, beyond three Monte Carlo errors: the bias over the RMSE,
# the log of the reported over the actual RMSE, and coverage.
SLACK = {"bias": (-0.1, 0.1), "ratio": (-0.1, 0.1), "coverage": (-0.02, 0.04)}
SIDES = ("low", "high")
_FEW_SILENT = 0.1  # of the samples: too few to be judged on their own
_ROUNDING = 1e-12


def measures(rows):
    """Each measure's departure from its ideal, with a jackknife error over replicates."""
    rated = rows.se.notna()
    parts = {
        "count": 1.0,
        "error": rows.error,
        "size": rows.true.abs(),
        "square": rows.error**2,
        "rated": rated,
        "rated_square": rows.error**2 * rated,
        "claimed": rows.se**2,
        "covered": rows.true.between(rows.lower - _ROUNDING, rows.upper + _ROUNDING),
    }
    sums = pd.DataFrame(parts, rows.index).groupby(rows.replicate.to_numpy()).sum()
    left = pd.concat([sums.sum().to_frame().T, sums.sum() - sums]).astype(float)
    with np.errstate(all="ignore"):
        values = {
            "bias": left.error / np.sqrt(left.square * left["count"]),
            "relative bias": left.error / left["size"],
            "ratio": np.log(left.claimed / left.rated_square) / 2,
            "coverage": left.covered / left.rated - LEVEL,
        }
    return {
        k: (v.iloc[0], np.sqrt((len(sums) - 1) * v.iloc[1:].var(ddof=0))) for k, v in values.items()
    }


def _outside(found, bounds, errors):
    """The measures that lie outside their bounds by more than so many Monte Carlo errors."""
    faults = []
    for name, (least, most) in bounds.items():
        value, mcse = found[name]
        if value < least - errors * mcse:
            faults.append(f"low {name}")
        elif value > most + errors * mcse:
            faults.append(f"high {name}")
    return faults


def _allowed(warnings, excuses):
    """How far some warnings together let each measure depart, downwards and upwards."""
    parts = [excuses[words].departures for words in warnings]
    return {name: sum((part[name] for part in parts), np.zeros(2)) for name in SLACK}


def _without_bias(rows):
    """The same samples, as if the truth lay where the estimates do on average."""
    bias = rows.true.abs() * rows.error.sum() / rows.true.abs().sum()
    return rows.assign(error=rows.error - bias, true=rows.true + bias)


def _beyond(rows, allowed, errors):
    """The faults that are of another kind than is allowed, or larger."""
    found, faults = measures(rows), []
    for fault in _outside(found, {"bias": SLACK["bias"]}, errors):
        if not allowed["bias"][SIDES.index(fault.split()[0])]:
            faults.append(fault)
    if allowed["bias"].any():
        bounds = np.where(allowed["bias"], allowed["bias"], [-np.inf, np.inf])
        faults += _outside(found, {"relative bias": bounds}, errors)
        found = measures(_without_bias(rows))
    bounds = {
        name: (min(SLACK[name][0], allowed[name][0]), max(SLACK[name][1], allowed[name][1]))
        for name in ("ratio", "coverage")
    }
    return faults + _outside(found, bounds, errors)


def verdict(tables, warnings, excuses, errors=3):
    """The verdict and the faults, given each sample's table and its warnings."""
    rows = pd.concat(tables)
    if not (faults := _outside(measures(rows), SLACK, errors)):
        return "holds", []
    unexcused = _beyond(rows, _allowed(set().union(*warnings), excuses), errors)
    # A warning excuses the samples in which it was given, and no others.
    for words in sorted(set().union(*warnings)):
        silent = [k for k, given in enumerate(warnings) if words not in given]
        if len(silent) > max(_FEW_SILENT * len(tables), 2):
            others = _allowed(set().union(*(warnings[k] for k in silent)), excuses)
            own = _beyond(pd.concat([tables[k] for k in silent]), others, errors)
            unexcused += [fault for fault in own if fault in faults]
    if unexcused:
        return "OFF", list(dict.fromkeys(unexcused))
    return "warns", faults


def doubled(rows):
    """A planted fault: every estimate is twice what it was, and its interval moves with it."""
    moved = {name: rows[name] + rows.estimate for name in ("estimate", "lower", "upper", "error")}
    return rows.assign(**moved)


def overconfident(rows):
    """Another: every standard error and interval is cut by a quarter."""
    ends = {end: 0.75 * rows[end] + 0.25 * rows.estimate for end in ("lower", "upper")}
    return rows.assign(se=0.75 * rows.se, **ends)
