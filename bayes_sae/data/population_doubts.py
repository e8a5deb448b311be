"""What one pass over the population shows that should worry the user."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayes_sae.cells import UNNAMED, Cells
from bayes_sae.errors import counted, few

# Excluded units are far out when a covariate is this many sample sds beyond the sample's range.
FAR_OUT = 2.0


class Doubts:
    """Sums over the rows seen so far, for a ``ModelMatrix``."""

    def __init__(self, matrix: Any) -> None:
        x = matrix.x
        self.spread = x.std(axis=0)
        margin = FAR_OUT * self.spread + 1e-9 * np.abs(x).max(axis=0)
        self.low, self.high = x.min(axis=0) - margin, x.max(axis=0) + margin
        self.far, self.disagree = np.zeros((2, x.shape[1]))
        self.other_level = np.zeros(len(matrix.inputs.sources), dtype=int)
        self.total, self.units = np.zeros(x.shape[1]), 0

    def inspect(self, matrix: Any, cells: Cells, sample_row: np.ndarray) -> None:
        x = cells.x[cells.excluded]
        self.far += cells.count[cells.excluded] @ ((x < self.low) | (x > self.high))
        linked = np.flatnonzero(sample_row >= 0)
        own = matrix.x[sample_row[linked]]
        tolerance = 0.01 * self.spread + 1e-9 * np.abs(own)
        self.disagree += (np.abs(cells.x[linked] - own) > tolerance).sum(axis=0)
        if cells.inputs is not None and matrix.sample.inputs is not None:
            here, there = cells.inputs[linked], matrix.sample.inputs[sample_row[linked]]
            self.other_level += ((here != there) & (here != UNNAMED)).sum(axis=0)
        included = (cells.count * ~cells.excluded).astype(float)
        self.total += included @ cells.x
        self.units += included.sum()

    def add(self, other: "Doubts") -> None:
        for name in ("far", "disagree", "other_level", "total", "units"):
            setattr(self, name, getattr(self, name) + getattr(other, name))

    def messages(self, matrix: Any) -> Iterator[str]:
        terms, survey = np.array(matrix.terms), matrix.survey
        excluded = survey.N_excluded.sum()
        if self.far.max() > 0.05 * excluded:
            yield (
                f"{self.far.max() / excluded:.0%} of the excluded units lie far outside the "
                f"sample's range of {few(terms[self.far > 0.05 * excluded])}, so the model is "
                "extrapolated for them. See fit.sensitivity, backtest and drift=."
            )
        inputs = matrix.inputs
        for source, levels, count in zip(
            inputs.sources, inputs.labels, self.other_level, strict=True
        ):
            if count and levels is not None:
                yield (
                    f"For {counted(int(count), 'sampled unit')}, the sample and the population "
                    f"disagree on {few(source.needs)}. Effects go by these labels: check them."
                )
        if self.disagree.any():
            yield (
                f"For {counted(int(self.disagree.max()), 'sampled unit')}, the sample and the "
                f"population disagree on {few(terms[self.disagree > 0])}. The fit uses the "
                "sample's values; check that both tables measure the same thing."
            )
        elif self.units and not survey.linked:
            mean = self.total / self.units
            sampled = np.average(matrix.x, axis=0, weights=survey.weights)
            other_scale = (np.abs(mean) < np.abs(sampled) / 20) & (np.abs(sampled) > self.spread)
            if (off := (mean < self.low) | (mean > self.high) | other_scale).any():
                yield (
                    f"The population's mean of {few(terms[off])} is far from the sample's values. "
                    "Check that both tables use the same units of measurement."
                )
