"""Sampled units that gave no response, and the classes in which the others stand for them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import divide
from bayes_sae.data.sample.domain_periods import with_key_columns
from bayes_sae.data.tables import labels
from bayes_sae.errors import InputError, counted, few

_FEWEST_RESPONDENTS = 5  # of a class, below which its variance is poorly measured


@dataclass(frozen=True)
class Nonresponse:
    """Arrays by row are of the sample as it was drawn."""

    drawn: Any  # that Survey
    classes: pd.Index  # within periods
    codes: np.ndarray  # past the classes for dead units, if those stand for no non-respondent
    responded: np.ndarray
    kept: np.ndarray  # the rows of the respondents that are still in the sample

    @classmethod
    def of(cls, drawn: Any, responded: np.ndarray, closed: np.ndarray) -> "Nonresponse":
        own, classes = labels.encode(
            drawn.key_of(drawn.nonresponse).of(drawn.sample, "sample")[~closed]
        )
        codes = np.full(len(closed), len(classes))
        codes[~closed] = own
        if len(empty := classes[np.bincount(own, responded[~closed]) == 0]):
            raise InputError(
                f"No unit responded in {counted(len(empty), 'class')} of {drawn.nonresponse!r} "
                f"({few(empty)}), so none can stand for them. Merge those with other classes."
            )
        return cls(drawn, classes, codes, responded, np.flatnonzero(responded))

    def without(self, rows: np.ndarray) -> "Nonresponse":
        return replace(self, kept=self.kept[~rows])

    def rates_under(self, weights: np.ndarray) -> np.ndarray:
        """The weighted response rate of each class."""
        return divide(*(np.bincount(self.codes, w) for w in (weights * self.responded, weights)))

    @cached_property
    def rates(self) -> np.ndarray:
        return self.rates_under(self.drawn.weights)

    @property
    def weights(self) -> np.ndarray:
        return (self.drawn.weights / self.rates[self.codes])[self.kept]

    def respondents(self) -> pd.DataFrame:
        """Their rows. Each replicate is reweighted by its own response rates."""
        sample, replicates = self.drawn.sample, self.drawn.replicates
        if replicates is not None:
            columns = zip(replicates.names, replicates.weights(sample), strict=True)
            adjusted = {
                name: np.nan_to_num(divide(own, self.rates_under(own)[self.codes]))
                for name, own in columns
            }
            sample = pd.concat(
                [sample.drop(columns=[*adjusted]), pd.DataFrame(adjusted, sample.index)], axis=1
            )
            sample.attrs = self.drawn.sample.attrs
        return sample[self.responded]

    def table(self) -> pd.DataFrame:
        counts = {"sampled": np.bincount(self.codes)}
        counts["responded"] = np.bincount(self.codes, self.responded).astype(int)
        table = pd.DataFrame({**counts, "weighted_rate": self.rates})[: len(self.classes)]
        table.insert(0, "domain", self.classes)
        return with_key_columns(table).rename(columns={"domain": "class"})

    @property
    def warnings(self) -> list[str]:
        thin = (np.bincount(self.codes, self.responded) < _FEWEST_RESPONDENTS) & (self.rates < 1)
        thin = thin[: len(self.classes)]
        message = (
            f"Fewer than {_FEWEST_RESPONDENTS} units responded in {few(self.classes[thin])} of "
            f"{self.drawn.nonresponse!r}, so reweighting there is unstable and its error poorly "
            "measured. Merge those with other classes."
        )
        return [message] if thin.any() else []

    @property
    def dead_excess(self) -> float:
        """The dead's share of the respondents less that of all, if the others are known open."""
        dead, weights = self.codes == len(self.classes), self.drawn.weights
        return float(weights @ dead / (weights @ self.responded) - weights @ dead / weights.sum())

    @property
    def needs(self) -> list[str]:
        """The columns of the population that ``chances`` reads."""
        drawn = self.drawn
        names = [drawn.nonresponse, *([drawn.unit] if drawn.linked else [])]
        return [name for name in names if name in drawn.population.columns]

    def chances(self, frame: pd.DataFrame) -> np.ndarray:
        """That each of these units of the population did not respond, or would not if asked."""
        drawn, others = self.drawn, np.maximum(self.drawn.weights - 1, 1e-9)
        chances = np.full(len(frame), np.average(~self.responded, weights=others))
        if drawn.nonresponse in self.needs:
            own = drawn.key_of(drawn.nonresponse).of(frame, "population", gaps=True)
            codes = labels.locate(own, self.classes)
            chances[codes >= 0] = 1 - self.rates[codes[codes >= 0]]
        if drawn.linked:
            rows = drawn.register.sample_rows(frame)[0]
            chances[rows >= 0] = ~self.responded[rows[rows >= 0]]
        return chances
