"""Covariates that are earlier responses of a ``Joint``, and so differ from draw to draw."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.arrays.cells import Cells
from bayes_sae.data.sample.linkage import RegisterRows
from bayes_sae.data.tables import columns, labels
from bayes_sae.errors import InputError

WHERE = "simulated population"


class EarlierResponses:
    """What of a ``ModelMatrix`` depends on the columns that its survey calls ``simulated``."""

    def __init__(self, matrix: Any, readers: list[Any]) -> None:
        self.names, sample = matrix.survey.simulated, matrix.survey.sample
        self.encoder, self.values = matrix.encoder, {name: sample[name] for name in self.names}
        self.terms = self.encoder.part_with(self.names)
        self.roles = {role: name for role, name in matrix.roles.items() if name in self.names}
        self.readers = {}
        needed = [*self.terms.variables]
        for k, source in enumerate(matrix.inputs.sources):
            if set(source.needs) & set(self.names):
                if readers[k].levels is not None:
                    raise InputError("An earlier response cannot name groups. Make it a term.")
                self.readers[k] = readers[k].again or readers[k].read
                needed += source.needs
        self.others = [name for name in dict.fromkeys(needed) if name not in self.names]

    def filled(self, rows: RegisterRows) -> RegisterRows:
        """With values that only hold their place: a sampled unit's own, and else the median."""
        frame = rows.frame
        for name, values in self.values.items():
            typical = np.argsort(values.to_numpy(), kind="stable")[len(values) // 2]
            at = np.where(rows.sample_row >= 0, rows.sample_row, typical)
            frame = frame.assign(**{name: values.iloc[at].set_axis(frame.index)})
        return replace(rows, frame=frame)

    def raw(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """The other columns that they are combined with: numbers, or the codes of categories."""
        levels = self.encoder.levels
        return {
            name: labels.locate(frame[name], levels[name])
            if name in levels
            else columns.numbers(frame[name], "population")
            for name in self.others
        }

    def as_covariate(self, name: str, source: Any, y: np.ndarray) -> np.ndarray:
        """From draws of an earlier matrix's response to this one's numbers or codes."""
        if name not in self.encoder.levels and not hasattr(source, "categories"):
            return y.ravel()
        seen, first = np.unique(source.y, return_index=True)
        values, at = source.survey.sample[name].iloc[first], seen.searchsorted(y.ravel())
        levels = self.encoder.levels.get(name)
        own = columns.numbers(values, "sample") if levels is None else labels.locate(values, levels)
        at = at.clip(max=len(seen) - 1)
        if (seen[at] != y.ravel()).any() or (levels is not None and own.min() < 0):
            raise InputError(
                f"{name!r} takes values in the {WHERE} for which a later formula has no term. Use "
                "it as a number, or merge its categories."
            )
        return own[at]

    def given(self, cells: Cells, values: Mapping[str, np.ndarray]) -> Cells:
        """Overwrite the placeholders in these rows."""
        table = pd.DataFrame(values, copy=False)
        cells.x[:, self.terms.positions] = self.terms.matrix(table, WHERE)
        for k, read in self.readers.items():
            cells.input(k)[:] = read(table, WHERE)
        sizes: dict[str, Any] = {
            role: columns.positive(table[name], WHERE, f"The {role}")
            for role, name in self.roles.items()
        }
        return replace(cells, **sizes)
