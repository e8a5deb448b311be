"""Read from a survey how its clusters were drawn, those that gave no value included."""

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import divide
from bayes_sae.data.sample.survey import WEIGHT_ROUNDING, Survey
from bayes_sae.data.tables import columns, labels
from bayes_sae.data.tables.periods import Key
from bayes_sae.design.stage_variance import Stage
from bayes_sae.errors import InputError, few, warn


def _pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A code for each distinct pair of codes."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


class ClusterStructure:
    """The draw within domains, and the draw of the domains themselves if there was one.

    Arrays by row hold the sample's units first, then the rows that were set aside.
    """

    def __init__(self, survey: Survey, whole_domain: bool = False) -> None:
        self.survey, units = survey, len(survey.codes)
        if survey.replicates is not None and whole_domain:
            raise InputError("Replicate weights give the design's variance, not 'whole_domain'.")
        self.warnings: list[str] = []
        self._aside = aside = self._rows_set_aside()
        self.set_aside = len(aside)
        others = survey.key.of(aside, "sample", gaps=True)
        domain = np.r_[survey.codes, labels.locate(others, survey.labels)]
        domain[domain < 0] = len(survey.labels)
        stratum, names = 0 * domain, pd.Index(["the sample"])
        if survey.replicates is not None:
            # They carry the design. All that is read here is which units were certain.
            names = pd.Index(["the replicated sample"])
        elif survey.strata is not None:
            stratum, names = self._encoded(survey.key_of(survey.strata))
        elif survey.weight is None or survey.domain_weight is not None:
            stratum, names = domain, pd.Index([*survey.labels, None], tupleize_cols=False)
        elif survey.time is not None:
            stratum, names = self._encoded(survey.key_of(survey.time))
        declared, cluster = stratum, np.arange(len(domain))
        clustered = survey.cluster is not None and survey.replicates is None
        if clustered:
            cluster = self._encoded(Key(str(survey.cluster)))[0]
        if survey.domain_weight is not None:
            stratum = _pairs(stratum, domain)
            if _pairs(cluster, domain).max() + 1 == len(np.unique(domain)):
                cluster = np.arange(len(domain))  # the declared clusters are the domains
        if clustered:
            cluster = _pairs(stratum, cluster)
        of_cluster = np.zeros(cluster.max() + 1, dtype=int)
        of_cluster[cluster] = stratum

        chance = self._probabilities(domain, stratum, whole_domain)
        known = np.isfinite(chance)
        own, typical = (
            divide(np.bincount(codes, np.where(known, chance, 0)), np.bincount(codes, known))
            for codes in (cluster, stratum)
        )
        unsampled = 1 - np.nan_to_num(np.where(np.isnan(own), typical[of_cluster], own))
        unsampled[unsampled < WEIGHT_ROUNDING] = 0
        counts = survey.single_cluster != "certainty"
        self.within = Stage(cluster[:units], of_cluster, unsampled, counts)
        self.first = self._first_stage(declared[:units])

        # The units whose stratum has no variance to estimate, and no policy for that.
        self.alone = self.within.lonely[cluster[:units]] & (survey.single_cluster == "error")
        undeclared = survey.strata is None and survey.cluster is None
        one_unit = (survey.n[survey.codes] == 1) & (survey.cluster is None)
        if not undeclared and (refused := self.alone & ~one_unit).any():
            raise InputError(
                f"These strata have a single cluster that was not sure to be drawn, so their "
                f"variance is unknown: {few(names[np.unique(declared[:units][refused])], 10)}. "
                "Merge strata, or set a policy: Survey(..., single_cluster='centre') or "
                "'certainty'."
            )

    def _rows_set_aside(self) -> pd.DataFrame:
        """Those whose place in the design is known."""
        survey, aside = self.survey, self.survey.set_aside
        place = [name for name in (survey.strata, survey.cluster) if name is not None]
        if survey.weight is None and not place and survey.reweighted is None:
            return aside.iloc[:0]  # the weights N/n already count the complete rows alone
        for name in [*place, *survey.key.needs[1:]]:
            aside = aside[~columns.is_missing(aside[name])]
        return aside

    def _encoded(self, key: Key) -> tuple[np.ndarray, pd.Index]:
        rows = self.survey.sample[list(dict.fromkeys(key.needs))]
        rows = pd.concat([rows, self._aside[rows.columns]]) if len(self._aside) else rows
        return labels.encode(key.of(rows, "sample"))

    def _probabilities(
        self, domain: np.ndarray, stratum: np.ndarray, whole_domain: bool
    ) -> np.ndarray:
        """Each row's chance, given its domain, to be drawn and to give a value; NaN if unknown."""
        survey, units = self.survey, len(self.survey.codes)
        weights = np.full(len(domain), np.nan)
        weights[:units] = survey.weights
        if survey.weight is not None and len(self._aside) and survey.reweighted is None:
            given = pd.to_numeric(columns.plain(self._aside[survey.weight]), errors="coerce")
            weights[units:] = given.to_numpy(dtype=float, na_value=np.nan)
            weights[~(np.isfinite(weights) & (weights > 0))] = np.nan
        within = weights / np.append(survey.domain_weights, np.nan)[domain]
        if survey.replicates is not None:
            fixed = np.ptp(survey.replicates.weights(survey.sample), axis=0) == 0
            return np.r_[
                1.0 * fixed * (survey.weights < 1 + WEIGHT_ROUNDING), np.zeros(self.set_aside)
            ]
        if survey.by_shares or (survey.weight is None and survey.population is None):
            return np.zeros(len(domain))
        if survey.weight is not None and (reason := self._not_probabilities(within, domain)):
            self.warnings.append(
                warn(
                    f"{reason}, so they are not taken for inverse probabilities. Standard errors "
                    "assume sampling with replacement, and totals that rest on the sum of the "
                    "weights may be on the wrong scale."
                )
            )
            return np.zeros(len(domain))
        chance = 1 / within
        if len(self._aside) and survey.reweighted is None:  # or the weights hold it already
            # Giving a value is a second phase of sampling: without it no stratum is a census.
            cell = _pairs(_pairs(stratum, domain), 1 * (within < 1 + WEIGHT_ROUNDING))
            drawn = np.bincount(cell, np.isfinite(within))
            chance *= divide(np.bincount(cell[:units], minlength=len(drawn)), drawn)[cell]
        if whole_domain:
            share = np.ones(len(survey.labels) + 1)
            share[: survey.reported] -= np.nan_to_num(divide(survey.N_excluded, survey.N))
            chance *= share[domain]
        return chance

    def _not_probabilities(self, within: np.ndarray, domain: np.ndarray) -> str | None:
        survey = self.survey
        if np.nanmin(within) < 1 - WEIGHT_ROUNDING:
            return "Some weights are below 1"
        all_one = survey.weights.max() < 1 + WEIGHT_ROUNDING
        if survey.population is None:
            return "The weights are all 1, and no population shows a census" if all_one else None
        sampled = np.flatnonzero(survey.n[: survey.reported])
        size = (survey.N - survey.N_excluded)[sampled].sum()
        estimate = np.nansum(np.fmax(within, 1)[np.isin(domain, sampled)])
        if estimate < (size - 0.5 if all_one else size / 2):
            return f"The weights add up to {estimate:,.0f}, for {size:,.0f} included units"
        return None

    def _first_stage(self, stratum: np.ndarray) -> Stage | None:
        survey = self.survey
        if survey.domain_weights.max() < 1 + WEIGHT_ROUNDING:
            return None
        sampled, first, cluster = np.unique(survey.codes, return_index=True, return_inverse=True)
        of_domains = survey.strata is not None and (stratum[first][cluster] == stratum).all()
        unsampled = 1 - 1 / survey.domain_weights[sampled]
        unsampled[unsampled < WEIGHT_ROUNDING] = 0
        return Stage(cluster, stratum[first] * of_domains, unsampled, self.within.lonely_counts)

    def ultimate(self) -> Stage:
        """The largest clusters that were left to chance: domains, or clusters in certain ones."""
        first, within = self.first, self.within
        if first is None:
            return within
        drawn = first.unsampled[first.cluster] > 0
        cluster = np.where(drawn, first.cluster, len(first.stratum) + within.cluster)
        stratum = np.r_[first.stratum, first.stratum.max() + 1 + within.stratum]
        used = np.bincount(cluster, minlength=len(stratum)) > 0
        unsampled = np.r_[first.unsampled, within.unsampled] * used
        return Stage(cluster, stratum, unsampled, within.lonely_counts)
