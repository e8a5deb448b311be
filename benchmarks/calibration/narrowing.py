"""Make a smaller entry of the matrix from a whole one."""

from dataclasses import replace


def narrowed(entry, limits=(), refuses=(), call=None, **kept):
    """Some levels of some axes, and all others at their defaults. A dict gives new levels."""
    axes = {axis: dict([next(iter(own.items()))]) for axis, own in entry.axes.items()}
    for axis, own in kept.items():
        known = entry.axes.get(axis, {})
        axes[axis] = own if isinstance(own, dict) else {k: known.get(k, {}) for k in own}

    def applicable(rules):
        rules = [
            ({a: [v for v in own if v in axes.get(a, ())] for a, own in when.items()}, words)
            for when, words in rules
        ]
        return [(when, words) for when, words in rules if all(when.values())]

    return replace(
        entry,
        call=call or entry.call,
        axes=axes,
        refuses=applicable([*entry.refuses, *refuses]),
        limits=applicable([*entry.limits, *limits]),
    )
