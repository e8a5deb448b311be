"""A quick linear mixed model of one regression, from which the adaptive parts learn."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayes_sae.arrays.by_group import domain_sums
from bayes_sae.arrays.cells import Cells
from bayes_sae.bayes.responses.continuous import ContinuousResponse
from bayes_sae.bayes.responses.discrete import DiscreteResponse
from bayes_sae.bayes.responses.regression import Regression
from bayes_sae.data.matrix.sufficient_statistics import Layout
from bayes_sae.mixed.reml import fit_mixed

_KNOTS = np.linspace(0.1, 0.9, 5)  # shares of the sample


def combined(x: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """``x @ coef``, to the same last digit in whatever piece of a register a unit is read."""
    return sum((column * own for column, own in zip(x.T, coef, strict=True)), np.zeros(len(x)))


@dataclass(frozen=True)
class Working:
    """Normal values that stand for a regression's response, in an order that they alone fix."""

    rows: np.ndarray  # of the sample
    z: np.ndarray
    weight: np.ndarray
    prefix: str

    @classmethod
    def of(cls, regression: Regression, rows: np.ndarray) -> Self:
        if isinstance(regression, ContinuousResponse):
            z, weight = regression.winsorised(regression.z), regression.weight
        else:
            assert isinstance(regression, DiscreteResponse)
            z, weight = _linearised(regression)
        order = np.lexsort([*regression.cells.x.T, z])
        return cls(rows[order], z[order], weight[order] / weight.mean(), regression.spec.prefix)


def _linearised(regression: DiscreteResponse) -> tuple[np.ndarray, np.ndarray]:
    """At the mode of the regression without its effects."""
    q, prior, family = regression.layout.q, regression.coefficient_prior, regression.family
    coef, shapes = prior.centre, {shape.name: np.array(shape.start) for shape in family.shapes}
    for _ in range(12):
        score, weight = family.scores(regression.y, q @ coef, regression.size, shapes)
        curvature = (q.T * weight) @ q + prior.precision * np.eye(len(coef))
        step = np.linalg.solve(curvature, q.T @ score - prior.precision * (coef - prior.centre))
        coef = coef + step / max(1, np.linalg.norm(step))
    # A unit that is all but certain would get a wild value.
    weight = weight + 0.02 * weight.mean()
    return q @ coef + score / weight, weight


@dataclass(frozen=True)
class RoughFit:
    beta: np.ndarray
    residual: np.ndarray  # less the domain's effect too, in the order of the working values
    leverage: np.ndarray  # what that effect took of each residual's variance

    @classmethod
    def of(cls, working: Working, sample: Cells, log_size: np.ndarray | None = None) -> Self:
        """With ``log_size``, the residuals also leave out a curve in that, which is the drift's."""
        cells, z, weight = sample.take(working.rows), working.z, working.weight
        layout = Layout(cells.x, cells.domain, 1 / weight)
        fit, codes = fit_mixed(layout, layout.moments(z)), layout.codes
        share = layout.size / (layout.size + fit.noise / max(fit.var_domain, 1e-12 * fit.noise))
        residual = z - cells.x @ fit.beta
        residual -= (share * layout.mean(residual))[codes]
        if log_size is not None:
            size = log_size[working.rows]
            hinges = np.maximum(size[:, None] - np.r_[size.min(), np.quantile(size, _KNOTS)], 0)
            both, root = np.column_stack([cells.x, hinges]), np.sqrt(weight)
            residual -= both @ np.linalg.lstsq(both * root[:, None], residual * root)[0]
        return cls(
            fit.beta, residual, (share / domain_sums(codes, weight, len(share)))[codes] * weight
        )
