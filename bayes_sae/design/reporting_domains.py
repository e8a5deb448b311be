"""The groups for which a design-based estimate is wanted, and the sampled units in each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import domain_sums
from bayes_sae.data.matrix.reporting_groups import labels_by
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import columns, labels
from bayes_sae.data.tables.crossed_domains import By, columns_of
from bayes_sae.errors import InputError, counted, few


@dataclass(frozen=True)
class Breakdown:
    """The domains, or other groups. Codes past the reported ones are of groups with no estimate."""

    sizes: pd.DataFrame  # domain, N, N_excluded and persons of the reported groups
    codes: np.ndarray
    weights: np.ndarray
    # A domain that was drawn at a first stage stands for itself alone; other groups are expanded.
    across_domains: bool = False
    closed: bool = True  # not so if non-sampled units may really belong to any group

    @classmethod
    def of(cls, survey: Survey, by: By | None = None) -> "Breakdown":
        if (by := survey.breakdown(by)) is None:
            return cls(survey.sizes(), survey.codes, survey.within_weights, False, not survey.moves)
        if survey.population is not None and {*columns_of(by)} <= {*survey.population.columns}:
            return cls._by_population(survey, by)
        codes, names = labels.encode(survey.key_of(by).of(survey.sample, "sample"))
        sizes = pd.DataFrame({"domain": names, "N": np.nan, "N_excluded": 0.0, "persons": np.nan})
        return cls._across(survey, sizes, codes)

    def joined(self, survey: Survey, group: np.ndarray, names: pd.Index) -> "Breakdown":
        """Larger groups, given that of each reported one."""
        counts = self.sizes[["N", "N_excluded", "persons"]]
        sizes = pd.DataFrame(
            domain_sums(group, counts.to_numpy(), len(names)), columns=counts.columns
        )
        codes = group[np.minimum(self.codes, self.reported - 1)]
        return self._across(survey, sizes.assign(domain=names), codes)

    @classmethod
    def _by_population(cls, survey: Survey, by: By) -> "Breakdown":
        names, codes = labels_by(survey, by)
        known = survey.codes < survey.reported
        if (codes[known] < 0).any():
            columns.require_columns(survey.sample.columns, columns_of(by), "sample")
            strange = survey.key_of(by).of(survey.sample, "sample")[known & (codes < 0)].unique()
            raise InputError(f"Column {by!r} of the population lacks the sample's {few(strange)}.")
        tally = np.zeros((len(names), 3))
        for rows in survey.register.rows(columns_of(by)):
            persons = rows.count * (1 if rows.members is None else rows.members)
            values = np.column_stack([rows.count, rows.count * rows.excluded, persons])
            own = survey.key_of(by).of(rows.frame, "population")
            tally += domain_sums(labels.locate(own, names), values, len(names))
        if survey.population.covers == "nonsampled":
            persons = None if survey.members is None else survey.members[known]
            tally[:, 0] += np.bincount(codes[known], minlength=len(names))
            tally[:, 2] += np.bincount(codes[known], persons, len(names))
        sizes = pd.DataFrame(tally, columns=["N", "N_excluded", "persons"])
        return cls._across(survey, sizes.assign(domain=names), codes)

    @classmethod
    def _across(cls, survey: Survey, sizes: pd.DataFrame, codes: np.ndarray) -> "Breakdown":
        survey.require_domain_sizes("Joining domains")
        codes = np.where(survey.codes < survey.reported, codes, len(sizes))
        sizes = sizes.assign(n=np.bincount(codes, minlength=len(sizes))[: len(sizes)])
        order = ["domain", "n", "N", "N_excluded", "persons"]
        return cls(sizes[order], codes, survey.weights, True, not survey.moves)

    @cached_property
    def reported(self) -> int:
        return len(self.sizes)

    @cached_property
    def n(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=self.reported)

    @cached_property
    def in_full(self) -> np.ndarray:
        """The reported groups of which every unit was sampled."""
        n = self.n[: self.reported]
        return (n == self.sizes["N"].to_numpy()) & (n > 0) & self.closed

    @cached_property
    def included(self) -> np.ndarray:
        return self.size("N") - self.size("N_excluded")

    def size(self, name: str) -> np.ndarray:
        return self.padded(self.sizes[name].to_numpy(dtype=float))

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Extend values of the reported groups to those with no estimate."""
        extra = np.full((len(self.n) - self.reported, *values.shape[1:]), np.nan)
        return np.concatenate([values, extra])

    def sums(self, values: np.ndarray) -> np.ndarray:
        return domain_sums(self.codes, values, len(self.n))

    def named(self, chosen: np.ndarray) -> str:
        """Count and name some of the reported groups, for a message."""
        names = self.sizes["domain"][chosen[: self.reported]]
        return f"{counted(len(names), 'domain')} ({few(names)})"
