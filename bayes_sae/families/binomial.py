"""A number of successes in some trials."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import gammaln, log_expit

from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.tables import columns
from bayes_sae.families.base import UnitsToDraw
from bayes_sae.families.discrete import Canonical, constant_response
from bayes_sae.families.links import LogitLink, mean_chance
from bayes_sae.indicators.base import Additive, Indicators, require_linear
from bayes_sae.shape_parameters import Shapes


class Binomial(Canonical):
    name = "binomial"
    link = LogitLink()
    is_share = has_events = counts_trials = True
    size_option = "trials"

    def check(self, values: pd.Series, matrix: ModelMatrix) -> None:
        super().check(values, matrix)
        trials, column = matrix.sample.or_ones("exposure"), repr(matrix.roles["trials"])
        advice = "The response is the number of successes among them."
        columns.refuse_rows(matrix.y > trials, values, "sample", f"exceeds {column}", advice)
        if (matrix.y == trials).all():
            raise constant_response(matrix, column)

    def indicators(self, requested: Indicators | None, matrix: ModelMatrix) -> list[Any]:
        indicators = super().indicators(requested, matrix)
        require_linear(indicators, f"family={self.name!r}", "Its mean is the share.")
        return [Additive(i.name, "rate") if i.name == "mean" else i for i in indicators]

    def distribution(self, rate: np.ndarray, size: Any, shapes: Shapes) -> Any:
        return stats.binom(size, rate)

    def observe(self, name: str, y: np.ndarray, predictor: Any, size: Any, shapes: Shapes) -> None:
        import pymc as pm

        pm.Binomial(name, size.astype(int), logit_p=predictor, observed=y.astype(int), dims="unit")

    def log_density(self, y: np.ndarray, predictor: np.ndarray, size: Any, shapes: Shapes) -> Any:
        ways = gammaln(size + 1) - gammaln(y + 1) - gammaln(size - y + 1)
        return ways + y * predictor + size * log_expit(-predictor)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, units: UnitsToDraw) -> Any:
        chance = mean_chance(predictor, units.variance_within)
        return rng.binomial(np.asarray(units.size, dtype=np.int64), chance).astype(float)
