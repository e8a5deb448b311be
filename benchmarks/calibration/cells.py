"""Choose few cells that between them hold every pair of levels of an estimator's axes."""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np

from .registry import ESTIMATORS, SENSELESS

_TRIES = 3000


@dataclass(frozen=True)
class Cell:
    estimator: str
    levels: tuple  # pairs of an axis and its level
    refusal: str = ""  # the words with which the call must be refused
    limits: tuple = ()  # the words of the warnings that may excuse it

    def __str__(self):
        axes = ESTIMATORS[self.estimator].axes
        shown = [f"{a}={level}" for a, level in self.levels if level != next(iter(axes[a]))]
        return f"{self.estimator}({', '.join(shown)})"


def cell_of(estimator, **chosen):
    """The cell with these levels, and every other axis at its default."""
    entry = ESTIMATORS[estimator]
    levels = {axis: next(iter(own)) for axis, own in entry.axes.items()} | chosen

    def reasons(rules):
        met = (words for when, words in rules if all(levels.get(a) in v for a, v in when.items()))
        return tuple(dict.fromkeys(met))

    refusal = "|".join(reasons(entry.refuses))
    return Cell(estimator, tuple(levels.items()), refusal, reasons(entry.limits))


@cache
def cells(estimator):
    """A greedy cover. A pair counts in a cell that may warn only if it must.

    Otherwise one level that warns would hide the faults of all the others in its cell. Each
    refusal has a cell of its own, with the other axes at their defaults.
    """
    entry, rng = ESTIMATORS[estimator], np.random.default_rng(1)
    names = list(entry.axes)
    options = [list(entry.axes[name]) for name in names]
    offsets = np.cumsum([0, *map(len, options)])

    def meets(rows, conditions):
        met = np.zeros(len(rows), dtype=bool)
        for when in conditions:
            if set(when) <= set(names):
                at = {axis: names.index(axis) for axis in when}
                allowed = {a: np.isin(options[k], when[a])[rows[:, k]] for a, k in at.items()}
                met |= np.all(list(allowed.values()), axis=0)
        return met

    def rank(rows):
        """0 must hold, 1 may warn, 2 is refused and 3 asks for nothing."""
        rules = (
            [when for when, _ in entry.limits],
            [when for when, _ in entry.refuses],
            SENSELESS,
        )
        return np.max([k * meets(rows, own) for k, own in enumerate(rules, 1)], axis=0)

    def candidates(pair):
        rows = rng.integers(0, list(map(len, options)), (_TRIES, len(names)))
        # Some stay near the defaults, where most pairs are allowed.
        rows *= rng.random(rows.shape) < rng.uniform(0, 1.5, (_TRIES, 1))
        for axis, level in pair:
            rows[:, axis] = level
        ranks = rank(rows)
        return rows[ranks == ranks.min()], ranks.min()

    levels = [(axis, level) for axis, own in enumerate(options) for level in range(len(own))]
    pairs = [(a, b) for a, b in itertools.combinations(levels, 2) if a[0] != b[0]]
    needed = np.full((offsets[-1],) * 2, -1)
    for pair in pairs:
        needed[tuple(offsets[axis] + level for axis, level in pair)] = candidates(pair)[1]
    chosen = []
    for wanted in range(2):
        # The longest axes first: their pairs are the hardest to fit in later.
        for pair in sorted(pairs, key=lambda p: -len(options[p[0][0]]) * len(options[p[1][0]])):
            if needed[tuple(offsets[axis] + level for axis, level in pair)] != wanted:
                continue
            at = candidates(pair)[0] + offsets[:-1]
            gain = (needed[at[:, :, None], at[:, None, :]] == wanted).sum(axis=(1, 2))
            cost = (at > offsets[:-1])[:, np.isin(names, entry.costly)].sum(axis=1)
            best = at[np.argmax(gain - cost / 2)]
            held = needed[np.ix_(best, best)]
            needed[np.ix_(best, best)] = np.where(held == wanted, -1, held)
            row = best - offsets[:-1]
            chosen.append({name: own[k] for name, own, k in zip(names, options, row, strict=True)})
    for when, _ in entry.refuses:
        refused = itertools.product(*(np.intersect1d(v, [*entry.axes[a]]) for a, v in when.items()))
        chosen += [dict(zip(when, map(str, levels), strict=True)) for levels in refused]
    chosen.sort(key=lambda levels: levels.get("design", ""))  # so that samples are shared
    return list(dict.fromkeys(cell_of(estimator, **levels) for levels in chosen))
