"""Which of a survey's arguments go together, and the survey in words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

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
