"""Which of a survey's arguments go together, and the survey in words."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data import columns, labels
from bayes_sae.errors import InputError, counted
from bayes_sae.terminal import printable


def refuse_clashes(
    domain: Sequence[str],
    weight: str | None,
    domain_weight: str | None,
    time: str | None,
    neighbours: object,
    replicate_weights: object,
) -> None:
    if domain_weight is not None and weight is None:
        raise InputError("domain_weight is a factor of the full design weight: give weight too.")
    if domain_weight is not None and time is not None:
        raise InputError(
            "domain_weight does not combine with time: the errors depend on whether domains were "
            "drawn once or in each period. Declare a Survey for each period."
        )
    if domain_weight is not None and replicate_weights is not None:
        raise InputError(
            "domain_weight does not combine with replicate_weights: they vary which domains were "
            "drawn, while a domain's estimate takes that as given."
        )
    refuse_crossed_neighbours(domain, neighbours)


def refuse_crossed_neighbours(domain: Sequence[str], neighbours: object) -> None:
    if len(domain) > 1 and neighbours is not None:
        raise InputError(
            "Crossed domains do not combine with neighbours: a map does not say which of them are "
            "alike. Join the columns into one, and give pairs of its labels."
        )


def doubts_of_recurring_clusters(survey: Any) -> Iterator[str]:
    """Point out cluster labels that recur over time, unless their units show them to be one."""
    if survey.time is None or survey.cluster in (None, survey.domain, survey.unit):
        return
    names = {"cluster": survey.cluster, "stratum": survey.strata, "unit": survey.unit}
    rows = pd.DataFrame(
        {key: labels.encode(survey.sample[name])[0] for key, name in names.items() if name}
    )
    keys = list(rows.columns.drop("unit", errors="ignore"))
    rows["period"] = survey.grid.period[survey.codes]
    recurring = int((rows.groupby(keys)["period"].nunique() > 1).sum())
    shown = 0
    if "unit" in rows:
        shown = len(rows.loc[rows.duplicated([*keys, "unit"]), keys].drop_duplicates())
    if 2 * shown < recurring:
        yield (
            f"In column {survey.cluster!r}, {counted(recurring, 'label')} of clusters recur in "
            "another period, with no units to show that the clusters do. Each is taken for one "
            "cluster, which makes the errors of changes too small if the numbers start again in "
            "each period. Say which is meant with Survey(..., same_clusters=True) or False."
        )


def may_count_trials(survey: Any) -> set[str]:
    """The columns that could hold binomial trials, of which no domain's sample has too many."""
    population, sample = survey.population, survey.sample
    found: set[str] = set()
    if population.covers != "all" or population.means_only or population.streamed or survey.linked:
        return found
    for name in set(sample.columns) & set(population.columns):
        (rows,) = survey.register.rows([name])
        both = rows.frame[name], sample[name]
        if not all(values.ndim == 1 and columns.holds_numbers(values) for values in both):
            continue
        whole, own = (columns.numbers(values, "table", gaps=True) for values in both)
        room = np.bincount(rows.domain, whole * rows.count * ~rows.excluded, survey.reported)
        taken = np.bincount(survey.codes, np.nan_to_num(own), survey.reported)[: survey.reported]
        if (whole % 1 == 0).all() and (np.fmax(taken, survey.n[: survey.reported]) <= room).all():
            found.add(name)
    return found


def describe(survey: Any) -> str:
    grid, area = survey.grid, survey.grid.area[: survey.reported]
    sampled = len(np.unique(area[survey.n[: survey.reported] > 0]))
    lines = [
        f"Survey of {counted(len(survey.sample), 'unit')} in {sampled:,} of "
        f"{counted(len(np.unique(area)), 'domain')} ({survey.domain!r})"
    ]
    if grid.periods is not None:
        lines[0] += f", over {counted(len(grid.periods), 'period')} ({survey.time!r})"
    if grid.neighbours is not None:
        lines[0] += f", with {counted(len(grid.neighbours), 'pair')} of neighbours"
    if survey.population is not None:
        link = f"linked by {survey.unit!r}" if survey.linked else "sampled units added"
        link = "not linked, so predicted whole" if survey.census else link
        link = "known by domain means" if survey.population.means_only else link
        excluded = f"{survey.N_excluded.sum():,.0f} excluded"
        lines.append(f"Population: {survey.N.sum():,.0f} units, {excluded}; {link}")
    names = ("weight", "domain_weight", "strata", "cluster")
    design = [f"{name}={getattr(survey, name)!r}" for name in names if getattr(survey, name)]
    design = design if survey.weight else ["simple random within domains", *design]
    design += [str(survey.replicates)] if survey.replicates else []
    return printable("\n".join([*lines, f"Design: {', '.join(design)}"]))
