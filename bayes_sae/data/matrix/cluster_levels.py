"""Which clusters a model can give effects to, from how a survey declares them."""

from dataclasses import dataclass

import numpy as np

from bayes_sae.data.formula.effect_inputs import Levels
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import labels

# Clusters may cross domains if there are at most so many of either.
MOST_CROSSED = 150


@dataclass(frozen=True)
class Clusters:
    levels: Levels
    one_per_domain: bool
    warnings: list[str]
    notes: list[str]


def declared_clusters(
    survey: Survey, nested: bool = False, counts: bool = False
) -> Clusters | None:
    """None if the clusters are no more than the units, or than the domains.

    A row of ``counts`` shows its cluster's effect even if it is all of that cluster. As in the
    design variances, a cluster's label counts within its stratum.
    """
    cluster, domain, population = survey.cluster, survey.domain, survey.population
    if cluster is None or cluster == domain:
        return None
    codes = {name: labels.encode(survey.sample[name])[0] for name in (cluster, domain)}
    named = set() if population is None or population.means_only else set(population.columns)

    def count(*names: str) -> int:
        return len(np.unique(np.column_stack([codes[name] for name in names]), axis=0))

    by: tuple[str, ...] = (cluster,)
    if (strata := survey.strata) is not None:
        codes[strata] = labels.encode(survey.sample[strata])[0]
        if count(strata, cluster) > count(cluster):
            by_domain = count(domain, cluster) == count(strata, cluster) == count(*codes)
            by = (domain if by_domain else strata, cluster)
    warnings, notes, crossing = [], [], count(domain, *by) > count(*by)
    if crossing and (
        nested or survey.domain_weight or min(count(*by), count(domain)) > MOST_CROSSED
    ):
        by = (domain, *by)
        if survey.domain_weight is None:
            warnings.append(
                f"Some clusters of {cluster!r} cross domains. Each part gets an effect of its own, "
                "so the errors of sums over domains may be too small."
            )
    elif count(domain, *by) > max(count(domain) / 2, 3) * count(*by):
        warnings.append(
            f"Most clusters of {cluster!r} lie in most domains. If their numbers start again in "
            "each domain, give every cluster a label of its own."
        )
    one_per_domain = count(*by) == count(domain) == count(domain, *by)
    single = count(*by) == len(survey.codes) and not counts
    if single or (one_per_domain and survey.domain_weight is not None):
        return None
    if unnamed := not named.issuperset(by):
        notes.append(
            f"The population does not name its clusters ({cluster!r}). Their variance is added to "
            "each non-sampled unit's error, and the full clustering of those units is left out."
        )
    return Clusters(Levels(by, optional=True, sample_only=unnamed), one_per_domain, warnings, notes)
