"""A regression's coefficients: the default prior on an orthonormal basis, or the user's by term."""

from collections.abc import Sequence

import numpy as np
import pymc as pm

from bayes_sae.arrays.cells import Cells
from bayes_sae.bayes.algebra import PYTENSOR, Algebra, Draws, Tensor, Values, dot
from bayes_sae.bayes.priors import distributions
from bayes_sae.bayes.priors.base import Given, Prior, as_prior
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.data.formula.parse import is_offset
from bayes_sae.data.matrix.sufficient_statistics import Layout
from bayes_sae.errors import InputError

# Coefficients of orthonormal covariates are uniform within this many sds of the response, a
# range that no posterior reaches, so the likelihood integrates them out as if flat.
RANGE = 10.0
# On a logit or log scale they are normal with this sd.
LINK_SD = 2.5


class Coefficients:
    """The terms on the basis ``layout.q``, whose first ``free`` columns have the default prior.

    ``extra`` is a further column with that prior, whose coefficient follows those of the terms.
    """

    def __init__(
        self, cells: Cells, terms: Sequence[str], given: Given, extra: np.ndarray | None = None
    ) -> None:
        self.terms = list(terms)
        # The user's priors, and the terms that they are about, by the name of each variable.
        self.priors: dict[str, Prior] = {}
        self.positions: dict[str, int | np.ndarray] = {}
        whole, offsets = given.get("beta"), [k for k, term in enumerate(terms) if is_offset(term)]
        self.offsets, estimated = offsets, np.delete(np.arange(len(terms)), offsets)
        terms = [term for term in terms if not is_offset(term)]
        if distributions.is_distribution(whole) and whole.ndim:
            if distributions.evaluate(whole.shape)[0] != len(terms) or given.keys() & set(terms):
                raise InputError(
                    f"A vector prior of 'beta' needs one entry for each of {list(terms)}, and "
                    "leaves no room for priors of single terms."
                )
            self.priors["beta_given"] = as_prior(whole)
            self.positions["beta_given"] = estimated
        else:
            for position, term in zip(estimated.tolist(), terms, strict=True):
                if (prior := given.get(term, whole)) is not None:
                    self.priors[f"beta_{position}"] = as_prior(prior)
                    self.positions[f"beta_{position}"] = position
        x = cells.x if extra is None else np.column_stack([cells.x, extra])
        own = np.array([*self.positions.values()], dtype=int).ravel()
        known = [*own, *offsets]
        order = np.array([*np.delete(np.arange(x.shape[1]), known), *known])
        self.free = len(order) - len(known)
        self.layout = Layout(x[:, order], cells.domain, cells.variance)
        self.to_terms = self.layout.to_terms[np.argsort(order)]
        self.from_terms = self.layout.from_terms[:, np.argsort(order)]
        self._from_own = self.from_terms[self.free :, own]
        self._of_offsets = self.from_terms[self.free :, offsets].sum(axis=1)

    def scalars(self, coef: np.ndarray, sd: float) -> list[Scalar]:
        """Those with the user's priors, near ``coef`` on the basis, for errors of about ``sd``."""
        beta = self.to_terms @ coef
        se = sd * np.linalg.norm(self.to_terms, axis=1) / np.sqrt(self.layout.units)
        return [
            Scalar(name, self.priors[name], beta[at], lower=-np.inf, step=se[at])
            for name, at in self.positions.items()
        ]

    def own(self, xp: Algebra, values: Values) -> Tensor:
        """The coefficients on the rest of the basis, which follow from the user's and offsets."""
        if not self.priors:
            return self._of_offsets
        given = values.get("beta_given")
        if given is None:
            given = xp.stack([values[k] for k in self.priors], axis=-1)
        return dot(self._from_own, given) + self._of_offsets

    def own_draws(self, beta: np.ndarray) -> Draws:
        return {name: beta[:, at] for name, at in self.positions.items()}


class CoefficientPrior:
    """The default prior of the free coefficients: ``centre + spread × standard``."""

    def __init__(self, coefficients: Coefficients, level: float, spread: float | None) -> None:
        """About a constant ``level``: uniform given the response's ``spread``, or else normal."""
        layout, self.free = coefficients.layout, coefficients.free
        self.centre, left = layout.residuals(np.full(layout.units, level))
        self.is_flat = spread is not None
        self.spread = LINK_SD if spread is None else spread + np.sqrt(np.mean(left**2))

    @property
    def precision(self) -> float:
        return 0.0 if self.is_flat else self.spread**-2

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        shape = (count, self.free)
        standard = rng.uniform(-RANGE, RANGE, shape) if self.is_flat else rng.normal(size=shape)
        return self.centre[: self.free] + self.spread * standard

    def log_density(self, coef: np.ndarray) -> np.ndarray:
        return -self.precision * ((coef - self.centre)[:, : self.free] ** 2).sum(axis=1) / 2

    def variable(self, name: str) -> Tensor:
        if not self.free:
            return PYTENSOR.zeros(0)
        if self.is_flat:
            # The ends are never reached, and a transform would start the chains far out.
            standard = pm.Uniform(name, -RANGE, RANGE, shape=self.free, default_transform=None)
        else:
            standard = pm.Normal(name, shape=self.free)
        return self.centre[: self.free] + self.spread * standard
