"""``trees=True``: boosted trees on what the regression leaves, as one more term.

The domains are dealt into folds, and every unit takes the value of the trees that never saw its
domain. So their error in a domain is a part of its effect, which the posterior counts. Folds of
units would let the trees absorb the domain's own noise, and the intervals would be too narrow.
"""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, Self

import numpy as np

from bayes_sae.arrays.cells import Cells
from bayes_sae.bayes.adaptive.rough_fit import RoughFit, Working, combined
from bayes_sae.errors import InputError

_FOLDS, _FEWEST_FOLDS, _FEWEST_UNITS = 10, 3, 60
_MOST_ROUNDS, _PATIENCE = 1000, 30
_LEAST_GAIN = 0.003  # of the residual variance, in the held-out domains
_SETTINGS = {
    **{"num_leaves": 8, "min_data_in_leaf": 10, "learning_rate": 0.05, "extra_trees": True},
    **{"deterministic": True, "force_col_wise": True, "num_threads": 1, "seed": 0},
    **{"objective": "l2", "boost_from_average": False, "max_bin": 127, "verbose": -1},
}


def _lightgbm() -> ModuleType:
    try:
        import lightgbm
    except OSError as error:
        raise InputError(
            "The trees need LightGBM, which cannot load the OpenMP library. On macOS, run "
            "`brew install libomp`. Or else set trees=False."
        ) from error
    return lightgbm


@dataclass(frozen=True)
class Trees:
    terms: list[str]  # the one that it adds
    beta: np.ndarray  # the trees read the earlier terms, and this combination of them
    fold: np.ndarray  # by domain
    texts: list[str]  # by fold, in LightGBM's own format

    @classmethod
    def of(cls, working: Working, fit: RoughFit, sample: Cells, area: np.ndarray) -> Self | None:
        """None if they would not help in domains that they had not seen.

        ``area`` gives each domain's area, which keeps its fold through all periods.
        """
        cells, areas = sample.take(working.rows), area.max() + 1
        size, total = (np.bincount(area[cells.domain], own, areas) for own in (None, working.z))
        folds = min(_FOLDS, int(np.count_nonzero(size)))
        if folds < _FEWEST_FOLDS or len(cells) < _FEWEST_UNITS or not np.ptp(cells.x, axis=0).any():
            return None
        fold = (np.argsort(np.lexsort([total, -size])) % folds)[area]
        scale = np.sqrt(np.average(fit.residual**2, weights=working.weight))
        lightgbm, held = _lightgbm(), fold[cells.domain]
        inputs = np.column_stack([cells.x, cells.x @ fit.beta])
        found = lightgbm.cv(
            _SETTINGS,
            lightgbm.Dataset(inputs, fit.residual / scale, weight=working.weight, params=_SETTINGS),
            _MOST_ROUNDS,
            folds=[(np.flatnonzero(held != k), np.flatnonzero(held == k)) for k in range(folds)],
            callbacks=[lightgbm.early_stopping(_PATIENCE, verbose=False)],
            return_cvbooster=True,
        )["cvbooster"]
        texts = [own.model_to_string(found.best_iteration) for own in found.boosters]
        trees = cls([f"{working.prefix}trees"], fit.beta, fold, texts)
        left = np.average(
            (fit.residual / scale - trees.columns(cells)[:, 0]) ** 2, weights=working.weight
        )
        return trees if left < 1 - _LEAST_GAIN else None

    @cached_property
    def _boosters(self) -> list[Any]:
        return [_lightgbm().Booster(model_str=text) for text in self.texts]

    def columns(self, cells: Cells) -> np.ndarray:
        x, values = cells.x[:, : len(self.beta)], np.zeros((len(cells), 1))
        inputs, fold = np.column_stack([x, combined(x, self.beta)]), self.fold[cells.domain]
        for k in np.unique(fold):
            values[fold == k, 0] = self._boosters[k].predict(inputs[fold == k], num_threads=1)
        return values

    def gains(self) -> np.ndarray:
        """Each input's share of the squares that the splits explain. The fitted value is last."""
        gains = np.sum([own.feature_importance("gain") for own in self._boosters], axis=0)
        return gains / gains.sum()
