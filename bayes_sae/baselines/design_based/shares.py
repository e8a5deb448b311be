"""Direct shares: of categories, and of successes in binomial cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.matrix.outcomes import MOST_CATEGORIES, by_trials, trials_of
from bayes_sae.data.sample.population import Population
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import columns
from bayes_sae.errors import InputError, silenced
from bayes_sae.indicators.base import Category, Indicator, Kind, require_linear

MOST_TRIALS = 5_000_000  # in a sample, each of which gets a row


def has_categories(values: pd.Series) -> bool:
    """Whether a response is a few words, other than yes and no. Stray text is not."""
    if columns.holds_numbers(values) or values.dtype.kind in "mM":
        return False
    levels = pd.Series(values[~columns.is_missing(values)].unique())
    return 2 <= len(levels) <= MOST_CATEGORIES and columns.are_words(levels)


def category_indicators(
    wanted: list[Indicator], names: Sequence[str], order: Sequence[int]
) -> list[Indicator]:
    require_linear(wanted, "A categorical response", "Its mean is each category's share.")
    kinds: list[Kind] = ["total" if i.kind == "total" else "share" for i in wanted]
    return [Category(f"{kind}_{names[code]}", kind, code) for kind in kinds for code in order]


def trial_by_trial(
    survey: Survey, response: str, trials: str, codes: Sequence[str | None]
) -> tuple[Survey, list[str]]:
    """The survey with a row of 0 or 1 for each trial and these columns of codes, and its notes."""
    sample, count = survey.sample, columns.counts(survey.sample[trials], "sample")
    values = pd.Series(columns.response(sample[response]), sample.index, name=response)
    successes = columns.counts(values, "sample")
    advice = "The response is the number of successes among them."
    columns.refuse_rows(successes > count, values, "sample", f"exceeds {trials!r}", advice)
    if not 0 < count.sum() <= MOST_TRIALS:
        raise InputError(
            f"The sample has {count.sum():,} trials; direct takes 1 to {MOST_TRIALS:,}. For the "
            "ratio of two totals with rows as the units, use change_ratio."
        )
    by_trials(survey, trials)
    cluster = survey.cluster or (survey.unit if _whole_rows(survey, trials, count) else None)
    kept = [*survey.parts, *(name for name in (survey.time, *codes) if name is not None)]
    names = ("weight", "domain_weight", "strata", "time", "single_cluster")
    design: dict[str, Any] = {name: getattr(survey, name) for name in names}
    needed = {*kept, *design.values(), cluster}
    if (replicates := survey.replicates) is not None:
        design |= {"replicate_weights": replicates.names, "replicate_type": replicates.type}
        design["replicate_scale"] = replicates.scales
        needed |= set(replicates.names)
    row = np.repeat(np.arange(len(sample)), count)
    rows = sample.loc[:, sample.columns.isin(needed)].iloc[row]
    place = np.arange(len(row)) - (np.cumsum(count) - count)[row]
    rows = rows.assign(**{response: 1.0 * (place < successes[row])})
    with silenced():
        cells = None if survey.population is None else _cells(survey, trials, kept)
        expanded = Survey(rows, cells, domain=survey.parts, cluster=cluster, **design)
    expanded.warnings, expanded.set_aside = survey.warnings, survey.set_aside
    if cluster is not None:  # one with no trials was drawn all the same
        empty = sample.loc[count == 0, survey.set_aside.columns]
        expanded.set_aside = pd.concat([survey.set_aside, empty])
    note = f"The sizes n and N count {trials!r}, not rows."
    if cluster is None and replicates is None and count.max() > 1:
        note += " Each trial is taken as drawn on its own: if whole rows were, declare cluster=."
    return expanded, [note]


def _whole_rows(survey: Survey, trials: str, count: np.ndarray) -> bool:
    """Whether the link shows that each row was sampled with all of its trials."""
    if not survey.linked or trials not in survey.population.columns or count.max() == 1:
        return False
    whole = survey.register.of_sampled([trials])
    return bool((trials_of(whole, trials, "population") == count[whole.index]).all())


def _cells(survey: Survey, trials: str, kept: list[str]) -> Population:
    """The population as counts of trials."""
    population, parts = survey.population, []
    keys = [name for name in dict.fromkeys(kept) if name in population.columns]
    read = [*keys, trials] if trials in population.columns else keys
    for rows in survey.register.rows(read):
        size = rows.count * trials_of(rows.frame, trials, "population")
        cells = rows.frame[keys].assign(**{trials: size, "is included": ~rows.excluded})
        by_cell = cells.groupby([*keys, "is included"], observed=True, dropna=False, sort=False)
        parts.append(by_cell.sum().reset_index())
    table = pd.concat(parts, ignore_index=True)
    return Population(table, count=trials, included="is included", covers=population.covers)
