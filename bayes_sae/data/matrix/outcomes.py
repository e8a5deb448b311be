"""Responses that are more than one number per unit: categories, and successes out of trials."""

import copy

import numpy as np
import pandas as pd

from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import columns, labels, value_labels
from bayes_sae.errors import InputError, few

MOST_CATEGORIES = 20


def categories_of(sample: pd.DataFrame, name: str) -> tuple[np.ndarray, list[str], list[int]]:
    """Each unit's code, the categories from the commonest, and their codes in order of label."""
    codes, found = labels.encode(columns.complete(sample[name], "sample"))
    if not 2 <= len(found) <= MOST_CATEGORIES:
        raise InputError(
            f"family='categorical' takes 2 to {MOST_CATEGORIES} categories, and {name!r} has "
            f"{len(found):,}: {few(found)}."
        )
    spelt = value_labels.of(sample).get(name, {})
    names = [labels.key(spelt.get(label, label)) for label in found]
    names = names if len(set(names)) == len(names) else [*map(labels.key, found)]
    order = np.argsort(-np.bincount(codes), kind="stable")
    place = np.argsort(order)
    return 1.0 * place[codes], [names[k] for k in order], place.tolist()


def trials_of(table: pd.DataFrame, name: str, where: str) -> np.ndarray:
    """A row of a population without the column is a single trial."""
    return 1.0 * columns.counts(table[name], where) if name in table else np.ones(len(table))


def unsampled_trials(survey: Survey, name: str) -> np.ndarray:
    """By domain, the population's trials less the sample's."""
    left = np.zeros(len(survey.n))
    for rows in survey.register.rows([name] if name in survey.population.columns else []):
        trials = rows.count * trials_of(rows.frame, name, "population")
        left += np.bincount(rows.domain, trials, len(left))
    if survey.population.covers == "nonsampled":
        return left
    return left - np.bincount(survey.codes, trials_of(survey.sample, name, "sample"), len(left))


def by_trials(survey: Survey, name: str) -> Survey:
    """Without a link, a domain is observed in full if all its trials are, whatever its rows."""
    if survey.population is not None and survey.population.members is not None:
        raise InputError("family='binomial' counts trials, so its population takes no members=.")
    if survey.population is None or not survey.census:
        return survey
    left = unsampled_trials(survey, name)
    if len(over := np.flatnonzero(left[: survey.reported] < 0)):
        raise InputError(
            f"The sample has more trials than the population in {few(survey.labels[over])}. Give "
            f"the population the column {name!r}, or count=."
        )
    survey = copy.copy(survey)
    survey.known = (left == 0) & (survey.n > 0)
    survey.observed = survey.known[survey.codes]
    return survey
