"""A survey's clusters in a frequentist model: taken in, or warned of if they matter."""

import numpy as np
from scipy.special import fdtrc

from bayes_sae.data.matrix.cluster_levels import declared_clusters
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.matrix.sufficient_statistics import Layout
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import labels
from bayes_sae.errors import InputError, warn

# Clustering matters past this p-value, if it raises the variance of a domain's mean this much.
PLAIN_P, PLAIN_DESIGN_EFFECT = 0.01, 1.15
_REMEDY = "NestedError allows for them."


def with_clusters(
    survey: Survey, formula: str, variance: str | None, wanted: bool
) -> tuple[ModelMatrix, list[str], list[str]]:
    """The model matrix, with the clusters' codes if they are wanted; and notes, and warnings."""
    matrix = ModelMatrix.of(survey, formula, variance=variance)
    if wanted not in (True, False):
        raise InputError(f"clusters is True or False, not {wanted!r}.")
    if not wanted:
        return matrix, [], []
    if (declared := declared_clusters(matrix.survey, nested=True)) is None:
        raise InputError(
            "clusters=True needs a Survey whose cluster= is finer than its domains and coarser "
            "than its units."
        )
    matrix = ModelMatrix.of(survey, formula, [declared.levels], variance=variance)
    notes = ["Each cluster has an effect.", *declared.notes]
    return matrix, notes, [*map(warn, declared.warnings)]


def _design_effect(layout: Layout, cluster: np.ndarray, z: np.ndarray) -> float:
    """By the analysis of variance of the residuals; zero unless it is plain and matters."""
    part = np.unique(cluster * layout.domains + layout.codes, return_inverse=True)[1]
    count, size = np.bincount(part), np.bincount(part, layout.weight)
    between, within = len(count) - layout.domains, layout.units - len(count)
    if min(between, within) < 1:
        return 0.0
    residual = layout.residuals(z)[1]
    residual = residual - layout.mean(residual)[layout.codes]
    means = np.bincount(part, layout.weight * residual) / size
    left = layout.weight @ (residual - means[part]) ** 2 / within
    ratio = size @ means**2 / between / max(left, 1e-300)
    # The mean square between clusters, over what it would be with the same units unclustered.
    effect = ratio / (1 + (ratio - 1) / count.mean())
    if effect < PLAIN_DESIGN_EFFECT or fdtrc(between, within, ratio) > PLAIN_P:
        return 0.0
    return effect


def ignored_clusters(matrix: ModelMatrix, z: np.ndarray, remedy: str = _REMEDY) -> list[str]:
    """Warn a model with no cluster effect."""
    survey, layout = matrix.survey, Layout.of(matrix)
    if survey.cluster is None:
        return hidden_clusters(matrix, z)
    cluster = labels.encode(survey.sample[survey.cluster])[0]
    if not (effect := _design_effect(layout, cluster, z)):
        return []
    return [
        warn(
            f"Units of one {survey.cluster!r} are alike, given the covariates (design effect "
            f"{effect:.1f}). This fit ignores the clusters, so its intervals are too narrow. "
            + remedy
        )
    ]


def hidden_clusters(matrix: ModelMatrix, z: np.ndarray) -> list[str]:
    """Warn if replicate weights show clusters that the survey does not name."""
    survey, layout = matrix.survey, Layout.of(matrix)
    if survey.replicates is None or survey.cluster is not None:
        return []
    # Within a domain, units that every replicate moves alike are in one cluster, or near it. The
    # classes are wide, since calibration blurs the factors.
    moves = np.digitize(survey.replicates.weights(survey.sample) / survey.weights, [0.75, 1.4]).T
    alike = np.unique(moves, axis=0, return_inverse=True)[1].ravel()
    if not (effect := _design_effect(layout, alike, z)):
        return []
    return [
        warn(
            f"Units that the replicate weights move together are alike (design effect {effect:.1f})"
            ". This fit ignores the clusters, so its intervals are too narrow. Name them with "
            "Survey(cluster=)."
        )
    ]
