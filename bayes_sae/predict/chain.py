"""Simulate several responses of the same units, each given the earlier ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_sae.data.matrix.joint_matrix import JointMatrix
from bayes_sae.predict.parameters import ByDraw, Departure, Parameters
from bayes_sae.predict.units import Block, simulate_units


@dataclass(frozen=True)
class Chain(ByDraw):
    matrix: JointMatrix
    parts: tuple[Parameters, ...]
    # What each part's discrepancy does to its included units, on the scale of the response.
    corrections: tuple[Departure, ...]

    def parameters(self) -> Parameters:
        """As the engine takes them."""
        return replace(self.parts[0], chain=self)

    def simulate(
        self, block: Block, departures: Sequence[Departure], rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """As ``simulate_units``, with a field for each variable."""
        matrix, seeds = self.matrix, rng.integers(2**63, size=len(self.parts))
        shape, silence = (len(self.parts[0]), len(block.cells)), None
        if not block.excluded and any(part.nonrespondents for part in self.parts):
            # One draw for all responses, so that the same units withhold them.
            silence = np.random.default_rng([*seeds, 1]).random(shape)
        for departure in departures if block.excluded else [Departure()]:
            y = np.empty(shape, matrix.y.dtype)
            for k, name in enumerate(matrix.responses):
                own = replace(block, cells=matrix.part_cells(k, block.cells, y))
                theirs = departure.parts[k : k + 1] or [Departure()]
                noise = np.random.default_rng(seeds[k])
                values = next(simulate_units(own, self.parts[k], theirs, noise, silence))
                if not block.excluded:
                    values = self.corrections[k].applied(values, block.domain)
                if first := matrix.parts[k].survey.open_by:
                    values = np.where(y[first] == 0, 0, values)
                known, seen = matrix.read(block.cells, (k, "known")).T
                y[name] = np.where(known > 0, seen, values)
            for name in matrix.carried:
                y[name] = matrix.read(block.cells, ("carried", name))
            matrix.derive(y)
            yield y
