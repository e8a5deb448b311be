"""The units of several regressions side by side, so that one population serves them all."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.arrays.cells import Cells, DrawnCells
from bayes_sae.data.formula.parse import Arithmetic
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.matrix.population_warnings import PopulationWarnings
from bayes_sae.data.sample.linkage import RegisterRows
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import columns
from bayes_sae.data.tables.crossed_domains import By

# Of the fields of Cells, those that parts differ in.
_OWN = ("x", "inputs", "variance", "exposure", "fallback", "nonresponse")


class _Notes(list[PopulationWarnings]):
    def add(self, other: "_Notes") -> None:
        for own, more in zip(self, other, strict=True):
            own.add(more)


class JointMatrix(ModelMatrix):
    """``y`` has a field for each variable. The sample is of the units that gave every response.

    A unit's ``inputs`` hold all else that the parts need of it, under the names in ``_places``.
    ``carried`` are columns of the population that count as variables.
    """

    def __init__(
        self,
        parts: Sequence[ModelMatrix],
        survey: Survey,
        derived: Mapping[str, Arithmetic],
        carried: Sequence[str],
    ) -> None:
        vars(self).update(vars(parts[0]), survey=survey, roles={}, cache={}, _surveyed=False)
        self.parts, self.derived, self.carried = parts, derived, carried
        self.responses = [part.formula.response for part in parts]
        self.warnings = list(dict.fromkeys(text for part in parts for text in part.warnings))
        rows = [part.survey.sample.index.get_indexer(survey.sample.index) for part in parts]
        self.sample = replace(parts[0].sample.take(rows[0]), x=np.zeros((len(rows[0]), 0)))
        self.y = np.empty(len(rows[0]), [(k, float) for k in (*self.responses, *carried, *derived)])
        for name, part, own in zip(self.responses, parts, rows, strict=True):
            self.y[name] = np.append(part.y, 0)[own]  # a part lacks only the dead units
        for name in carried:
            self.y[name] = columns.numbers(survey.sample[name], "sample")
        self.derive(self.y)
        self._places = self._find_places()

    def derive(self, y: np.ndarray) -> None:
        for name, expression in self.derived.items():
            y[name] = expression(y)

    @property
    def needs(self) -> list[str]:
        own = (name for part in self.parts for name in part.needs)
        return list(dict.fromkeys([*own, *self.carried, *self._lines]))

    def new_notes(self) -> Any:
        return _Notes(part.new_notes() for part in self.parts)

    def tell(self, notes: Any) -> None:
        for part, own in zip(self.parts, notes or (), strict=False):
            part.tell(own)
            self.warnings += [text for text in part.warnings if text not in self.warnings]

    def without_rows(self) -> "JointMatrix":
        other = copy.copy(self)
        other.survey, other.cache = self.survey.without_rows(), {}
        other.parts = [part.without_rows() for part in self.parts]
        return other

    def unobserved_among(
        self, rows: RegisterRows, by: By | None, notes: Any
    ) -> tuple[Cells, pd.Series | None]:
        survey, rows = self.survey, rows.subset(rows.count > 0)
        named: dict[Any, np.ndarray] = {"domain": rows.domain}
        for k, part in enumerate(self.parts):
            at = (
                part.survey.register.sample_rows(rows.frame)[0]
                if survey.linked
                else rows.sample_row
            )
            own = replace(rows, sample_row=at)
            own = part.earlier.filled(own) if part.earlier else own
            if notes:
                notes[k].count_values(part, own.frame)
            cells = part.encoded(own, notes and notes[k])
            cells = cells if part.earlier else part.completed(cells)
            named |= {(k, name): getattr(cells, name) for name in _OWN if name in cells.arrays()}
            named[k, "known"] = np.column_stack([at >= 0, np.append(part.y, 0)[at]])
            raw = part.earlier.raw(own.frame) if part.earlier else {}
            named |= {(k, "raw", name): values for name, values in raw.items()}
        named |= {
            ("carried", k): columns.numbers(rows.frame[k], "population") for k in self.carried
        }
        lines = [columns.numbers(rows.frame[name], "population") for name in self._lines]
        cells = Cells(
            np.zeros((len(rows.domain), 0)),
            rows.domain,
            rows.excluded,
            rows.count,
            rows.members,
            inputs=np.column_stack([named[key] for key in self._places]),
            lines=np.column_stack(lines) if lines else None,
        )
        keep = rows.sample_row < 0
        if survey.census and by is None:
            keep &= ~survey.known[cells.domain]
        values = None if by is None else survey.key_of(by).of(rows.frame, "population")[keep]
        return cells.take(keep), values

    def _find_places(self) -> dict[Any, Any]:
        """Where each array lies among the inputs."""
        widths: dict[Any, int | None] = {"domain": None}
        for k, part in enumerate(self.parts):
            arrays = (part.plain_sample if part.earlier else part.sample).arrays()
            for name in (name for name in _OWN if name in arrays):
                widths[k, name] = arrays[name].shape[1] if arrays[name].ndim > 1 else None
            widths[k, "known"] = 2
            widths |= {
                (k, "raw", name): None for name in (part.earlier.others if part.earlier else ())
            }
        widths |= {("carried", name): None for name in self.carried}
        starts = np.cumsum([0, *(1 if own is None else own for own in widths.values())]).tolist()
        return {
            key: start if width is None else slice(start, start + width)
            for (key, width), start in zip(widths.items(), starts, strict=False)
        }

    def read(self, cells: Cells, key: Any) -> Any:
        assert cells.inputs is not None
        return cells.inputs[:, self._places[key]] if key in self._places else None

    def part_cells(self, k: int, cells: Cells, y: np.ndarray) -> Cells:
        """Some units as one part sees them, given draws × units of the earlier responses."""
        part, own = self.parts[k], replace(cells, **{n: self.read(cells, (k, n)) for n in _OWN})
        if (earlier := part.earlier) is None:
            return own
        if part.survey.open_by:
            # Any value that the formula can take: a dead unit's prediction is not used.
            y, dead = y.copy(), y[part.survey.open_by] == 0
            for name, source in zip(self.responses, self.parts[:k], strict=False):
                y[name][dead] = source.y.max()
        rows = np.tile(np.arange(len(cells)), len(y))
        values = {
            key[2]: self.read(cells, key)[rows] for key in self._places if key[:2] == (k, "raw")
        }
        for name in earlier.names:
            values[name] = earlier.as_covariate(
                name, self.parts[self.responses.index(name)], y[name]
            )
        domain = self.read(cells, "domain").astype(int)
        every = part.completed(earlier.given(replace(own, domain=domain).take(rows), values))
        sizes: dict[str, Any] = {
            name: None if (array := getattr(every, name)) is None else array.reshape(y.shape)
            for name in ("variance", "exposure")
        }
        return DrawnCells(**vars(own) | sizes, every=every)
