"""Random factors of the weights, under which an estimate varies as it does under the design."""

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sae.data.sample.survey import Survey


class BayesianBootstrap:
    """Dirichlet weights of each stratum's first-stage units (Rubin 1981), for sampled ``rows``.

    Random numbers are dealt in the order of those rows. With replicate weights, the factors are a
    normal combination of the replicates' own.
    """

    def __init__(self, survey: Survey, rows: np.ndarray) -> None:
        sample, self.moves = survey.sample.iloc[rows], None
        if (replicates := survey.replicates) is not None:
            moves = replicates.weights(sample) / survey.weights[rows] - 1
            self.moves = (moves - moves.mean(axis=0)) * np.sqrt(replicates.scales)[:, None]
            return

        def codes(*names: str | None) -> np.ndarray:
            columns = [pd.factorize(sample[name])[0] for name in names if name is not None]
            return pd.MultiIndex.from_arrays([0 * rows, *columns]).factorize()[0]

        first = survey.domain if survey.domain_weight is not None else survey.cluster
        stratum = codes(survey.strata, survey.time) if first != survey.domain else codes()
        self.first = (
            np.arange(len(rows)) if first is None else codes(survey.strata, survey.time, first)
        )
        self.stratum = np.zeros(self.first.max(initial=-1) + 1, dtype=int)
        self.stratum[self.first] = stratum
        self.count = np.bincount(self.stratum)[self.stratum]
        # What recurs in a panel keeps its random number, so that a change has its small variance.
        self.lasting = np.arange(len(self.count))
        if survey.time is not None and (name := first or survey.unit) is not None:
            self.lasting[self.first] = codes(survey.strata, name)

    def factors(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draws × rows, with a mean of one."""
        if self.moves is not None:
            return 1 + rng.standard_normal((draws, len(self.moves))) @ self.moves
        count, weights = self.count, rng.standard_exponential((len(self.count), draws))
        weights = weights[self.lasting]
        adding = sparse.csr_array((1 / count, (self.stratum, np.arange(len(count)))))
        # A stratum's only unit cannot be compared with its fellows, and so varies against all.
        means = np.where(count[:, None] > 1, (adding @ weights)[self.stratum], 1)
        # Dirichlet weights give (n − 1) / (n + 1) of the design's variance.
        stretch = np.sqrt(np.where(count > 1, (count + 1) / np.maximum(count - 1, 1), 1))
        return (1 + stretch[:, None] * (weights / means - 1))[self.first].T
