"""Sampled units that the sample and the register place differently, and which table to believe.

These functions change a ``Survey`` that is still being declared.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.sample.corrections import Corrections, replaced
from bayes_sae.data.sample.linkage import Register
from bayes_sae.data.sample.office_weights import WEIGHT_ROUNDING
from bayes_sae.data.tables import columns, labels
from bayes_sae.data.tables.crossed_domains import name_of, with_crossed
from bayes_sae.errors import InputError, counted, few

HOLDING = " They hold "  # before a figure that may be one unit's
_WEIGHT, _STRATUM = "weight as drawn", "stratum as drawn"


@dataclass(frozen=True)
class Touched:
    """The sampled units that a rule applied to, and what it did, with a place for their number."""

    what: str
    rows: pd.DataFrame

    def note(self, response: str, total: float) -> str:
        text = self.what.format(counted(len(self.rows), "sampled unit"))
        own = pd.to_numeric(self.rows.get(response, pd.Series()), errors="coerce").sum()
        share = f"{HOLDING}{own / total:.1%} of the total of {response}." if own * total > 0 else ""
        return f"{text}.{share}"


@dataclass(frozen=True)
class Moves:
    """The domains of the units that were drawn by chance, by their ids."""

    listed: pd.DataFrame
    reported: pd.DataFrame

    @property
    def _differ(self) -> pd.DataFrame:
        return self.listed.astype(object) != self.reported.astype(object)

    @property
    def columns(self) -> list[str]:
        """Those in which some have moved."""
        return [*self.listed.columns[self._differ.any()]]

    def among(self, sample: pd.DataFrame) -> "Moves | None":
        """Of these rows, such as the respondents: the others could report nothing."""
        kept = self.listed.index.isin(sample.set_index([*self.listed.index.names]).index)
        return moves if (moves := Moves(self.listed[kept], self.reported[kept])).columns else None

    def of(self, column: Any) -> tuple[pd.Series, pd.Series]:
        return self.listed[column], self.reported[column]

    def remark(self, counted_in: bool) -> str:
        if counted_in:
            return (
                f"About {self._differ.any(axis=1).mean():.1%} of the non-sampled units will have "
                "moved too. They are predicted to go where sampled ones did, or else anywhere."
            )
        return (
            "Some non-sampled units will have moved too. An estimate that counts them where the "
            "register has them is less sure than it says. Predict totals, means or poverty "
            "measures with NestedError, which lets them move, or use reclassified='register'."
        )


def _spelt(values: pd.Series, like: pd.Series) -> np.ndarray:
    """As another table writes the labels, where it has them."""
    known = labels.encode(like)[1]
    at = labels.locate(values, known)
    return np.where(at >= 0, known.to_numpy(dtype=object)[at], values.to_numpy(dtype=object))


def reclassify(survey: Any, strata: Sequence[str]) -> None:
    """Make the two tables agree. ``strata`` are the columns from which those are crossed."""
    population, sample = survey.population, survey.sample
    if survey.unit is None or population is None or population.covers != "all":
        raise InputError("reclassified= needs a population of all units, linked with unit=.")
    register = Register(population, survey.key, sample, survey.unit)
    at, domain, excluded = (
        np.concatenate([getattr(rows, name) for rows in register.sampled])
        for name in ("sample_row", "domain", "excluded")
    )
    reported = survey.key.of(sample, "sample").iloc[at]
    moved = labels.locate(reported, register.labels) != domain
    if not (moved | excluded).any():
        return
    listed = pd.concat([rows.frame for rows in register.sampled], ignore_index=True)
    theirs = {k: _spelt(listed[k][moved], sample[k]) for k in survey.parts}
    as_listed = sample.assign(**{k: replaced(sample[k], at[moved], theirs[k]) for k in theirs})
    for parts in survey.parts, strata:
        as_listed = with_crossed(as_listed, parts, "sample")
    if survey.reclassified == "register":
        if excluded.all():
            raise InputError("The register has every sampled unit below the cut-off.")
        survey.sample, place, side = as_listed, "the register's", "and not by their own values"
        survey._drop(np.isin(np.arange(len(sample)), at[excluded]))
    else:
        if moved.any():
            sampled = labels.encode(reported)[1]
            new = sampled[labels.lookup(sampled, register.labels) < 0]
            survey._refuse_misspelt(new, sampled, register.labels)
            shrunk = np.bincount(domain, excluded, len(register.labels))
            _keep_design(survey, as_listed, strata, register, shrunk)
            chance, names = _by_chance(survey, register), [*survey.parts]
            if chance[at[moved]].any():
                ids = [survey.unit, *filter(None, [survey.time])]
                survey.moves = Moves(
                    *(t[chance].set_index(ids)[names] for t in (as_listed, sample))
                )
            if len(new):
                survey._warn(
                    f"The register has no unit in {few(new)}, so N counts only the sampled ones "
                    "that moved there. Only NestedError, Horvitz-Thompson and national calibration "
                    "allow for the others."
                )
        changed, place, side = moved | excluded, "their own", ""
        _correct(survey, listed[changed], sample.iloc[at[changed]], register.labels)
    status = f"excluded, {side}" if side else "included"
    rules = {
        f"The tables differ on the domain of {{}}, counted in {place}": at[moved],
        f"The register has {{}} below the cut-off, counted as {status}": at[excluded],
    }
    survey.touched += [Touched(what, sample.iloc[own]) for what, own in rules.items() if len(own)]


def _by_chance(survey: Any, register: Register) -> np.ndarray:
    """The sampled units that stand for others. Weights of 1 throughout may only be scaled."""
    weights = columns.numbers(survey.sample[survey.weight], "sample")
    chance = np.abs(weights - 1) > WEIGHT_ROUNDING
    return chance | (not chance.any() and len(chance) < np.sum(register.units - register.excluded))


def _correct(survey: Any, listed: pd.DataFrame, reported: pd.DataFrame, known: pd.Index) -> None:
    areas = [label.domain for label in known] if survey.time else [*known]
    parts = pd.DataFrame([own.parts for own in areas] if survey.parts[1:] else areas, dtype=object)
    values = {name: _spelt(reported[name], parts[k]) for k, name in enumerate(survey.parts)}
    if (flag := survey.population.included) is not None:
        values[flag] = np.ones(len(listed), dtype=bool)
    ids = pd.MultiIndex.from_frame(listed[[survey.unit, *filter(None, [survey.time])]])
    survey.population = survey.population.corrected(Corrections(ids, values))


def _keep_design(
    survey: Any,
    as_listed: pd.DataFrame,
    strata: Sequence[str],
    register: Register,
    shrunk: np.ndarray,
) -> None:
    """Whatever of the design is read from the domains must come from the register's."""
    if survey.domain_weight is not None:
        raise InputError(
            "Where domains were drawn, a unit cannot count in another. Use reclassified='register'."
        )
    added, aside = {}, {_WEIGHT: np.nan, _STRATUM: survey.set_aside.get(survey.strata, np.nan)}
    if survey.weight is None:
        codes = labels.locate(survey.key.of(as_listed, "sample"), register.labels)
        sizes = register.units - register.excluded + shrunk
        added[_WEIGHT] = np.where(codes < 0, 1, sizes[codes] / np.bincount(codes + 1)[codes + 1])
        survey.weight, strata = _WEIGHT, strata or survey.parts
    if {*strata} & {*survey.parts}:
        added[_STRATUM], survey.strata = as_listed[name_of(strata)], _STRATUM
    survey.sample = survey.sample.assign(**added)
    survey.set_aside = survey.set_aside.assign(**{name: aside[name] for name in added})
