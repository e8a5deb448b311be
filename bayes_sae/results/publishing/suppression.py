"""Which further cells to hide, so that no hidden one is a linear function of those shown.

Each figure is a vector of ones over the table's cells. They are published in turn, and each is
eliminated from all the others, which leaves of them what is not yet known. One that is then a
multiple of what is left of a primary figure would give that away, and is hidden too.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

_PRIME = 2**61 - 1  # arithmetic modulo this is exact, where floating point would need a tolerance
Vector = dict[int, int]


def _parallel(first: Vector, second: Vector, at: int) -> bool:
    return first.keys() == second.keys() and all(
        (value * second[at] - second[cell] * first[at]) % _PRIME == 0
        for cell, value in first.items()
    )


def secondary(
    cells: Sequence[Iterable[int]], primary: np.ndarray, order: Iterable[int]
) -> np.ndarray:
    """``cells`` are those that each figure adds up. ``order`` has the most wanted first."""
    left: dict[int, Vector] = {k: dict.fromkeys(own, 1) for k, own in enumerate(cells)}
    holding, hidden = defaultdict(set), np.zeros(len(primary), dtype=bool)
    for figure, vector in left.items():
        for cell in vector:
            holding[cell].add(figure)
    for figure in (k for k in order if not primary[k]):
        if not (vector := left.pop(figure)):
            continue  # it follows from those before
        for cell in vector:
            holding[cell].remove(figure)
        pivot = min(vector, key=lambda cell: len(holding[cell]))
        if any(primary[k] and _parallel(left[k], vector, pivot) for k in holding[pivot]):
            hidden[figure] = True
            continue
        inverse = pow(vector[pivot], -1, _PRIME)
        for other in [*holding[pivot]]:
            own, factor = left[other], left[other][pivot] * inverse
            for cell, value in vector.items():
                own[cell] = (own.get(cell, 0) - factor * value) % _PRIME
                holding[cell].add(other)
                if not own[cell]:
                    del own[cell]
                    holding[cell].remove(other)
    return hidden
