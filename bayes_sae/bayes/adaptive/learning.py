"""What is learnt from the sample before the graph, and enters it as data."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from bayes_sae.arrays.cells import Cells
from bayes_sae.bayes.adaptive.context import Context
from bayes_sae.bayes.adaptive.rough_fit import RoughFit, Working
from bayes_sae.bayes.adaptive.spread import LearnedSpread
from bayes_sae.bayes.adaptive.trees import Trees
from bayes_sae.bayes.responses.base import Response
from bayes_sae.data.formula.effect_inputs import LogSize
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.results.storage import Header

Part = TypeVar("Part", Context, Trees, LearnedSpread)
FITTED = "the fitted value"


@dataclass
class Learnt:
    """Further terms, each of which may read the earlier ones, and then the errors' spread."""

    contexts: list[Context] = field(default_factory=list)
    trees: list[Trees] = field(default_factory=list)
    spread: LearnedSpread | None = None

    @classmethod
    def of(
        cls, matrix: ModelMatrix, response: Response, context: bool, trees: bool, spread: bool
    ) -> Self:
        """``response`` is the model without any of these parts."""
        learnt, sample, area = cls(), matrix.sample, matrix.survey.grid.area
        rows = (np.arange(len(sample))[own] for _, own in response.parts)
        working = [*map(Working.of, response.regressions, rows)]
        sizes = (k for k, source in enumerate(matrix.inputs.sources) if isinstance(source, LogSize))
        log_size = next(map(sample.input, sizes), None)
        if context:
            betas = {own.prefix: RoughFit.of(own, sample).beta for own in working}
            fewest = min((own.rows for own in working), key=len)
            for cluster in (None, *_named_clusters(matrix, response)):
                found = Context.of(matrix, learnt(sample), betas, fewest, cluster)
                learnt.contexts += [found] if found.terms else []
        cells = learnt(sample)
        for own in working if trees else ():
            if grown := Trees.of(own, RoughFit.of(own, cells, log_size), cells, area):
                learnt.trees.append(grown)
        if spread:
            cells = learnt(sample)
            fit = RoughFit.of(working[0], cells, log_size)
            learnt.spread = LearnedSpread.of(working[0], fit, cells, area, log_size)
        return learnt

    @property
    def terms(self) -> list[str]:
        return [term for part in self._with_terms for term in part.terms]

    @property
    def _with_terms(self) -> list[Context | Trees]:
        return [*self.contexts, *self.trees]

    def __call__(self, cells: Cells) -> Cells:
        for part in self._with_terms:
            cells = replace(cells, x=np.hstack([cells.x, part.columns(cells)]))
        return cells if self.spread is None else self.spread.applied(cells)

    def importance(self, terms: list[str]) -> pd.DataFrame:
        rows = [
            (own.terms[0], term, share)
            for own in self.trees
            for term, share in zip([*terms[: len(own.beta)], FITTED], own.gains(), strict=True)
            if share
        ]
        table = pd.DataFrame(rows, columns=["trees", "term", "share"]).astype({"share": float})
        return table.sort_values(["trees", "share"], ascending=[True, False], ignore_index=True)

    def record(self) -> Header:
        return asdict(self)

    @classmethod
    def restored(cls, record: Header) -> Self:
        spread = record["spread"] and _restored(LearnedSpread, record["spread"])
        contexts = [_restored(Context, own) for own in record["contexts"]]
        return cls(contexts, [_restored(Trees, own) for own in record["trees"]], spread)


def _restored(kind: type[Part], record: Header) -> Part:
    as_they_are = "terms", "texts", "cluster"
    parts: dict[str, Any] = {k: v if k in as_they_are else np.array(v) for k, v in record.items()}
    return kind(**parts)


def _named_clusters(matrix: ModelMatrix, response: Response) -> list[int]:
    """Where the codes of the survey's clusters lie among the inputs, if the register has them."""
    levels = (e.placement.level for e in response.regressions[0].effects if e.option == "clusters")
    return [
        at for at in levels if isinstance(at, int) and not matrix.inputs.sources[at].sample_only
    ]
