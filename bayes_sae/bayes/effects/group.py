"""An intercept or a slope for each level of some columns: ``(x | g)``, and a survey's clusters."""

from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm

from bayes_sae.arrays.cells import UNNAMED, Cells
from bayes_sae.arrays.normal_draws import keyed_normal, keys_from
from bayes_sae.bayes.algebra import Draws
from bayes_sae.bayes.effects.base import Effect, EffectContext
from bayes_sae.bayes.priors.base import Default
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.data.formula.effect_inputs import Expression, Levels
from bayes_sae.data.formula.special_terms import GroupedTerm
from bayes_sae.data.matrix.cluster_levels import Clusters, declared_clusters
from bayes_sae.data.matrix.outcomes import unsampled_trials
from bayes_sae.data.sample.survey import Survey
from bayes_sae.predict.effects import DrawnEffect, Placement

_PRIOR = Default(pm.HalfStudentT, nu=4, sigma=1)


def _measured_from(centre: float, position: int, cells: Cells) -> np.ndarray:
    return cells.input(position)[:, None] - centre


def _names(term: GroupedTerm, column: str | None) -> bool:
    """Whether its levels are those of the column, which may be crossed from several."""
    return column is not None and sorted(":".join(term.by).split(":")) == sorted(
        f"{column}".split(":")
    )


class GroupEffect(Effect):
    """A slope turns about the sample's mean, where it is independent of the level's intercept."""

    option = "(x | g)"

    def __init__(self, term: GroupedTerm, domain: str | None) -> None:
        by = ":".join(term.by).replace("/", "_")
        self.name, self.dimension = f"{term.slope or 1}|{by}".replace("/", "÷"), f"{by}_level"
        self.scalars = (Scalar(f"sigma_{self.name}", _PRIOR, 0.4),)
        self.by = None if _names(term, domain) else Levels(term.by)
        self.slope = None if term.slope is None else Expression(term.slope)
        self.inputs = [source for source in (self.by, self.slope) if source is not None]
        self.centred = term.centred

    def prepare(self, context: EffectContext) -> None:
        super().prepare(context)
        if self.by is not None:
            self.placement = Placement(context.inputs.position(self.by))
            self.coords = {self.dimension: context.inputs.levels(self.by)}
        if self.slope is not None:
            at = context.inputs.position(self.slope)
            centre = context.cells.input(at).mean() * self.centred
            self.placement = replace(self.placement, columns=partial(_measured_from, centre, at))
            per_unit = np.mean(self.columns(context.cells) ** 2) ** -0.5
            self.scalars = (Scalar(self.scalars[0].name, _PRIOR.scaled(per_unit), 0.3 * per_unit),)


def _is_unnamed(position: int, cells: Cells) -> np.ndarray:
    return 1.0 * (cells.input(position)[:, None] == UNNAMED)


class Cluster(Effect):
    name, option = "cluster_effect", "clusters"
    scalars = (Scalar("sigma_cluster", _PRIOR, 0.4),)
    linear = sampling_stage = True

    def __init__(self, clusters: Clusters) -> None:
        self.by, self.notes, self.warnings = clusters.levels, clusters.notes, [*clusters.warnings]
        self.inputs = (self.by,)
        if clusters.one_per_domain:
            self.warnings.append(
                "Each domain has one sampled cluster, so the data cannot tell the variance of "
                "clusters from that of domains. The priors share it out."
            )

    def prepare(self, context: EffectContext) -> None:
        self.at = context.inputs.position(self.by)
        self.placement = Placement(self.at)
        self.coords = {"cluster": context.inputs.levels(self.by)}
        self.shared = np.zeros(len(context.grid.area))
        if self.by.sample_only:
            self.shared = self._shared(context)

    def _shared(self, context: EffectContext) -> np.ndarray:
        """By domain, the chance that two of the units to be predicted lie in one cluster.

        Their clusters are taken to be as large as the sample's. A binomial row counts its trials.
        """
        matrix, cells = context.unit_level(), context.cells
        survey, trials = matrix.survey, matrix.roles.get("trials")
        sizes = np.bincount(self.placement.codes(cells), cells.exposure if trials else None)
        rest = np.zeros(len(survey.n))
        if survey.population is not None and trials:
            rest = unsampled_trials(survey, trials)
        elif survey.population is not None:
            rest[: survey.reported] = survey.N - survey.n[: survey.reported]
        return np.minimum((sizes @ sizes / sizes.sum() - 1) / np.fmax(rest - 1, 1), 1)

    def drawn(self, draws: np.ndarray, values: Draws) -> list[DrawnEffect]:
        own = replace(super().drawn(draws, values)[0], unshared=1 - self.shared)
        if not self.by.sample_only:
            return [own]
        sd = values["sigma_cluster"]
        common = keyed_normal(keys_from(sd), np.arange(len(self.shared)), 1)
        common *= np.outer(sd, np.sqrt(self.shared))[..., None]
        return [own, DrawnEffect(common, Placement("domain", partial(_is_unnamed, self.at)))]


def clusters(wanted: bool, survey: Survey | None, counts: bool) -> list[Cluster]:
    declared = declared_clusters(survey, counts=counts) if wanted and survey is not None else None
    return [] if declared is None else [Cluster(declared)]


def groups(
    terms: tuple[GroupedTerm, ...], domain: str | None, cluster: str | None
) -> list[GroupEffect]:
    """The intercepts of the domains, and of declared clusters, are there already."""
    return [
        GroupEffect(t, domain)
        for t in terms
        if t.slope or not (_names(t, domain) or _names(t, cluster))
    ]
