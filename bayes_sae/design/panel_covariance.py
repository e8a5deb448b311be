"""The covariance that units or clusters which recur put between the estimates of two periods."""

import itertools

import numpy as np
from scipy import sparse

from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import labels
from bayes_sae.design.stage_variance import Stage


def _identities(survey: Survey) -> np.ndarray | None:
    """For each row, a code that its unit or cluster keeps from period to period."""
    names = [survey.strata, survey.cluster] if survey.cluster is not None else [survey.unit]
    if survey.time is None or names[-1] is None:
        return None
    codes = [labels.encode(survey.sample[name])[0] for name in names if name is not None]
    return np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel()


def between_periods(
    survey: Survey, stage: Stage, contributions: sparse.sparray
) -> np.ndarray | None:
    """For the sums of the columns of units' contributions; None if nothing recurs.

    What is in both samples counts by 1 − π₁π₂/π₁₂, where π₁₂ is π₁ times the share of its stratum
    that recurs. That is 1 − π in a panel, and about zero if it recurs by chance.
    """
    if (identity := _identities(survey)) is None:
        return None
    clusters, first, own = np.unique(stage.cluster, return_index=True, return_inverse=True)
    totals = sparse.csr_array((np.ones(len(own)), (own, np.arange(len(own))))) @ contributions
    identity, period = identity[first], survey.period_codes[first]
    stratum, unsampled, width = stage.stratum[clusters], stage.unsampled[clusters], totals.shape[1]
    whole = None
    for pair in itertools.combinations(np.unique(period), 2):
        early, late = (np.flatnonzero(period == one) for one in pair)
        _, here, there = np.intersect1d(identity[early], identity[late], return_indices=True)
        if len(here) < 2:
            continue
        here, there = early[here], late[there]
        kept = (
            np.bincount(stratum[here])[stratum[here]] / np.bincount(stratum[early])[stratum[here]]
        )
        most = np.minimum(unsampled[here], unsampled[there])
        factor = np.clip(1 - (1 - unsampled[there]) / kept, 0, most)
        both = Stage(np.arange(len(here)), stratum[here], factor, lonely_counts=False)
        moments = both.moments(sparse.hstack([totals[here], totals[there]]))
        part = moments.covariance(slice(width), slice(width, None))
        whole = part + part.T + (0 if whole is None else whole)
    return whole
