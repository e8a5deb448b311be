"""``context=True``: what the register says of a unit's domain, and of its cluster, as a whole.

Each level gives two terms: its population's mean of the regression's fitted value, and the log of
its size. One combined mean costs one degree of freedom, where one for each term would cost many.
"""

from dataclasses import dataclass
from itertools import chain
from typing import Self

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import domain_sums
from bayes_sae.arrays.cells import UNNAMED, Cells
from bayes_sae.data.matrix.model_matrix import ModelMatrix

_FEWEST_LEVELS = 5  # in the sample, for each term that is constant within them
_NEW = 1e-3  # of a term's variance that the earlier terms must leave


def _codes(cells: Cells, cluster: int | None) -> np.ndarray:
    return cells.domain if cluster is None else cells.input(cluster)


@dataclass(frozen=True)
class Context:
    """Of the domains, or of the clusters whose codes are the input at ``cluster``."""

    terms: list[str]
    codes: np.ndarray  # sorted
    values: np.ndarray  # codes × terms
    cluster: int | None

    @classmethod
    def of(
        cls,
        matrix: ModelMatrix,
        sample: Cells,
        betas: dict[str, np.ndarray],
        rows: np.ndarray,
        cluster: int | None,
    ) -> Self:
        """``betas`` are by prefix. Some ``rows`` of the sample must tell a term from its others."""
        coef, observed = np.array([*betas.values()]).T, sample.take(matrix.survey.observed)
        parts = chain([observed], (cells for cells, _ in matrix.unobserved()))
        sums = pd.concat(_sums(cells, coef, cluster) for cells in parts).groupby(level=0).sum()
        sums = sums[(sums.index != UNNAMED) & (sums[0] > 0)]
        codes, (size, *totals) = sums.index.to_numpy(float), sums.to_numpy().T
        level = "domain" if cluster is None else "cluster"
        terms = [*(f"{prefix}{level} mean" for prefix in betas), f"log {level} size"]
        values = np.column_stack([*np.divide(totals, size), np.log(size)])
        seen = np.isin(codes, _codes(sample, cluster)[rows])
        if seen.sum() < 2 * _FEWEST_LEVELS:
            return cls([], codes[:0], values[:0, :0], cluster)
        # Nothing is known of the line beyond the sampled levels.
        values = values.clip(values[seen].min(axis=0), values[seen].max(axis=0))
        values -= values[seen].mean(axis=0)
        columns = cls(terms, codes, values, cluster).columns(sample)[rows]
        kept: list[int] = []
        for k, column in enumerate(columns.T):
            others = np.column_stack([sample.x[rows], columns[:, kept]])
            left = column - others @ np.linalg.lstsq(others, column)[0]
            room = seen.sum() >= _FEWEST_LEVELS * (len(kept) + 2)
            if room and left.var() > _NEW * column.var() + 1e-20 * sample.x[rows].var():
                kept.append(k)
        return cls([terms[k] for k in kept], codes, values[:, kept], cluster)

    def columns(self, cells: Cells) -> np.ndarray:
        """A level that the register lacks is taken as average."""
        codes = _codes(cells, self.cluster)
        at = self.codes.searchsorted(codes).clip(max=len(self.codes) - 1)
        return self.values[at] * (self.codes[at] == codes)[:, None]


def _sums(cells: Cells, coef: np.ndarray, cluster: int | None) -> pd.DataFrame:
    """By level: the number of units, and their totals of the fitted values."""
    levels, codes = np.unique(_codes(cells, cluster), return_inverse=True)
    values = np.column_stack([np.ones(len(cells)), cells.x[:, : len(coef)] @ coef])
    return pd.DataFrame(
        domain_sums(codes, values * cells.count[:, None], len(levels)), 1.0 * levels
    )
