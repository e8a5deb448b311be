"""What reweighting for non-response within classes does to a design variance.

A weighted sum of respondents' values y is, to first order, a sum over all that were drawn of::

    d (ȳ + responded × (y − ȳ) / p)

with d the design weight, and ȳ and p the class's weighted mean and response rate. The design's own
variance of that counts the response too, but for the part that its finite-population correction
takes off. That part is added back (Särndal, Swensson and Wretman 1992, section 15.6), with the
degree of freedom that each ȳ costs.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import sparse

from bayes_sae.data.sample.nonresponse import Nonresponse
from bayes_sae.data.tables import labels
from bayes_sae.design.cluster_structure import ClusterStructure
from bayes_sae.design.panel_covariance import between_periods
from bayes_sae.design.stage_variance import StageVariance


class Reweighting:
    """A class is one more column of contributions, whose loading is its ȳ."""

    def __init__(self, nonresponse: Nonresponse, whole_domain: bool) -> None:
        drawn, codes, kept = nonresponse.drawn, nonresponse.codes, nonresponse.kept
        self.stage, rows = ClusterStructure(drawn, whole_domain).within, np.arange(len(codes))
        member = sparse.csr_array((np.ones(len(rows)), (rows, codes)))
        self.drawn = sparse.diags_array(drawn.weights) @ member
        self.reweighted = sparse.diags_array(nonresponse.weights) @ member[kept]
        self.to_rows = sparse.eye_array(len(rows), format="csc")[:, kept]
        self.averaging = sparse.diags_array(1 / self.drawn.sum(axis=0)) @ member[kept].T

        chance = 1 - self.stage.unsampled[self.stage.cluster[kept]]
        units, answers = (
            np.bincount(codes, own)[codes[kept]] for own in (None, nonresponse.responded)
        )
        counted = (1 - chance) * units / np.maximum(units - 1, 1)
        whole = (1 - chance * nonresponse.rates[codes[kept]]) * answers / np.maximum(answers - 1, 1)
        self.uncounted = sparse.diags_array(np.sqrt(np.maximum(whole - counted, 0)))
        self._kept, self._nonresponse = kept, nonresponse

    def loading(
        self, own: sparse.sparray, shared: list[sparse.sparray], loading: list[np.ndarray]
    ) -> np.ndarray:
        """Classes × groups."""
        means = (self.averaging @ own).toarray()
        for part, factor in zip(shared, loading, strict=True):
            means += (self.averaging @ part) @ np.nan_to_num(factor)
        return means

    @property
    def columns(self) -> sparse.sparray:
        """Of the respondents."""
        return self.drawn[self._kept] - self.reweighted

    def _parts(self, contributions: sparse.sparray) -> tuple[sparse.sparray, sparse.sparray]:
        """For the design, by drawn unit; and for the response, by respondent."""
        others = contributions[:, : -self.drawn.shape[1]]
        classes = self.drawn - self.to_rows @ self.reweighted
        response = self.uncounted @ sparse.hstack([others, -self.reweighted], format="csr")
        return sparse.hstack([self.to_rows @ others, classes], format="csr"), response

    def between_periods(self, contributions: sparse.sparray) -> np.ndarray | None:
        """The response's part counts as far as the same units respond in both periods."""
        found, (design, response) = self._nonresponse, self._parts(contributions)
        drawn, whole = found.drawn, between_periods(found.drawn, self.stage, design)
        if whole is None or drawn.unit is None:
            return whole
        ids, rates = labels.encode(drawn.sample[drawn.unit])[0], found.rates[found.codes]
        response = sparse.csr_array(self.to_rows @ response)
        for pair in combinations(np.unique(drawn.period_codes), 2):
            early, late = (np.flatnonzero(drawn.period_codes == one) for one in pair)
            _, here, there = np.intersect1d(ids[early], ids[late], return_indices=True)
            here, there = early[here], late[there]
            apart = np.sqrt((1 - rates[here]) @ (1 - rates[there]) * len(here))
            if apart and (both := np.sum(found.responded[here] & found.responded[there])):
                alike = (1 - rates[here] @ rates[there] / both) * len(here) / apart
                part = np.clip(alike, 0, 1) * (response[here].T @ response[there]).toarray()
                whole += part + part.T
        return whole

    def moments(self, contributions: sparse.sparray) -> StageVariance:
        """Of respondents' contributions that end in ``columns``."""
        drawn, response = self._parts(contributions)
        design = self.stage.moments(drawn)
        variance = design.variance + response.power(2).sum(axis=0)
        return replace(
            design, variance=variance, plus=sparse.vstack([design.plus, response], "csc")
        )
