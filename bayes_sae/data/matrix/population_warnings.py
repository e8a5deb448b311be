"""What one pass over the population shows that should worry the user."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.arrays.cells import UNNAMED, Cells
from bayes_sae.data.formula.effect_inputs import LogSize
from bayes_sae.data.sample.linkage import RegisterRows
from bayes_sae.data.tables import labels, missing_codes
from bayes_sae.errors import counted, few

# Excluded units are far out when a covariate is this many sample sds beyond the sample's range.
FAR_OUT = 2.0
_MOST_SHOWN = 6
_MANY_LEVELS = 50  # of which none recurs in a table of non-sampled units: they are whole clusters


def far_limits(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each term, the values below and above which it lies far outside the sample's range."""
    margin = FAR_OUT * x.std(axis=0) + 1e-9 * np.abs(x).max(axis=0)
    return x.min(axis=0) - margin, x.max(axis=0) + margin


class PopulationWarnings:
    """Sums over the rows seen so far, for a ``ModelMatrix``."""

    def __init__(self, matrix: Any) -> None:
        x = matrix.encoder.sample_matrix
        self.spread = x.std(axis=0)
        self.low, self.high = far_limits(x)
        self.far, self.disagree = np.zeros((2, x.shape[1]))
        self.other_level = np.zeros(len(matrix.inputs.sources), dtype=int)
        self.total, self.units = np.zeros(x.shape[1]), 0
        # For each input of levels: the sample's that the population has, and a few that it lacks.
        self.met: dict[int, set[int]] = defaultdict(set)
        self.new: dict[int, set[str]] = defaultdict(set)
        self.tallies: dict[str, pd.Series] = {}

    def count_values(self, matrix: Any, frame: pd.DataFrame) -> None:
        """Of the numeric covariates, before like rows are merged."""
        skipped = {*matrix.encoder.levels, *matrix.survey.population.value_labels}
        names = [name for name in matrix.formula.variables if name not in skipped]
        missing_codes.add_tallies(self.tallies, missing_codes.tallies_of_ends(frame[names]))

    def inspect(self, matrix: Any, cells: Cells, rows: RegisterRows) -> None:
        x, sample_row = cells.x[cells.excluded], rows.sample_row
        self.far += cells.count[cells.excluded] @ ((x < self.low) | (x > self.high))
        linked = np.flatnonzero(sample_row >= 0)
        own = matrix.encoder.sample_matrix[sample_row[linked]]
        tolerance = 0.01 * self.spread + 1e-9 * np.abs(own)
        self.disagree += (np.abs(cells.x[linked] - own) > tolerance).sum(axis=0)
        if cells.inputs is not None and matrix.sample.inputs is not None:
            here, there = cells.inputs[linked], matrix.sample.inputs[sample_row[linked]]
            self.other_level += ((here != there) & (here != UNNAMED)).sum(axis=0)
        for k, source in enumerate(matrix.inputs.sources):
            if matrix.inputs.labels[k] is not None and not source.sample_only:
                codes, first = np.unique(cells.input(k), return_index=True)
                self.met[k].update(codes[codes >= 0].astype(int).tolist())
                new = rows.frame.iloc[first[codes <= -1][:_MOST_SHOWN]][list(source.needs)]
                self.new[k].update(":".join(map(labels.key, own)) for own in new.to_numpy(object))
        included = (cells.count * ~cells.excluded).astype(float)
        self.total += included @ cells.x
        self.units += included.sum()

    def add(self, other: "PopulationWarnings") -> None:
        for name in ("far", "disagree", "other_level", "total", "units"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        missing_codes.add_tallies(self.tallies, other.tallies)
        for k in other.met:
            self.met[k] |= other.met[k]
            self.new[k] |= other.new[k]

    def _of_levels(self, matrix: Any) -> Iterator[str]:
        """Sampled levels that the population lacks, while it has others, may be worded apart."""
        for k, met in self.met.items():
            needs, levels = matrix.inputs.sources[k].needs, matrix.inputs.labels[k]
            absent = np.delete(np.arange(len(levels)), sorted(met))
            if matrix.survey.population.covers == "nonsampled" and len(met):
                # Such a table lacks a level that was sampled in full, as small ones may be.
                sizes = np.bincount(matrix.sample.input(k).astype(int))
                absent = absent[sizes[absent] >= 0.02 * sizes.sum()]
            elif matrix.survey.population.covers == "nonsampled" and len(levels) > _MANY_LEVELS:
                continue
            if len(absent) and self.new[k]:
                yield (
                    f"In {few(needs)}, only the sample has {few(levels[absent])} and only the "
                    f"population has {few(sorted(self.new[k]))}, which get no effect from the "
                    "sample. If any are the same, word them alike."
                )
            elif count := int(self.other_level[k]):
                yield (
                    f"For {counted(count, 'sampled unit')}, the sample and the population "
                    f"disagree on {few(needs)}. Effects go by these labels: check them."
                )

    def messages(self, matrix: Any) -> Iterator[str]:
        for name, counts in self.tallies.items():
            yield from missing_codes.warnings(name, counts, "population")
        terms, survey = np.array(matrix.encoder.terms), matrix.survey
        excluded = survey.N_excluded.sum()
        drifts = any(isinstance(source, LogSize) for source in matrix.inputs.sources)
        if self.far.max() > 0.05 * excluded and not drifts:
            yield (
                f"{self.far.max() / excluded:.0%} of the excluded units lie far outside the "
                f"sample's range of {few(terms[self.far > 0.05 * excluded])}, so the model is "
                "extrapolated for them. NestedError(drift=) allows for that."
            )
        yield from self._of_levels(matrix)
        if self.disagree.any():
            yield (
                f"For {counted(int(self.disagree.max()), 'sampled unit')}, the sample and the "
                f"population disagree on {few(terms[self.disagree > 0])}. The fit uses the "
                "sample's values; check that both tables measure the same thing."
            )
        elif self.units and not survey.linked:
            mean = self.total / self.units
            sampled = np.average(matrix.encoder.sample_matrix, axis=0, weights=survey.weights)
            other_scale = (np.abs(mean) < np.abs(sampled) / 20) & (np.abs(sampled) > self.spread)
            if (off := (mean < self.low) | (mean > self.high) | other_scale).any():
                yield (
                    f"The population's mean of {few(terms[off])} is far from the sample's values. "
                    "Check that both tables use the same units of measurement."
                )
