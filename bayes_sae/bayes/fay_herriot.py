"""The Bayesian area-level model."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import pymc as pm

from bayes_sae.bayes.area_level import AreaProblem
from bayes_sae.bayes.fit import Fit, sample_posterior
from bayes_sae.bayes.priors import checked_priors, describe_priors
from bayes_sae.data.areas import area_scale, read_areas


@dataclass(frozen=True, repr=False, eq=False)
class FayHerriot:
    """The model of Fay and Herriot (1979), for direct estimates with known standard errors.

    Unlike :func:`fay_herriot`, it carries the uncertainty of the domain variance.

    Parameters
    ----------
    formula : str
    transform : {None, "log", "arcsine"}
    priors : dict or "flat", optional
        As in :class:`NestedError`. ``"flat"`` is flat in β and in the domain variance.

    Examples
    --------
    >>> table = pd.DataFrame({"area": list("abcdef"), "y": [3, 6, 4, 9, 5, None], "se": 1.0})
    >>> fit = bs.FayHerriot("y ~ 1").fit(table, domain="area", se="se", seed=1)
    >>> fit.predict().draws["mean"].shape
    (4, 1000, 6)
    """

    formula: str
    _: KW_ONLY
    transform: str | None = None
    priors: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "transform", area_scale(self.formula, self.transform))
        object.__setattr__(self, "priors", checked_priors(self.priors))

    def build(self, table: Any, **columns: Any) -> Any:
        """Return the ``pymc.Model``, unsampled. The arguments are those of :meth:`fit`."""
        problem = AreaProblem(self, read_areas(table, self.formula, self.transform, **columns))
        with pm.Model(coords={"term": problem.areas.terms}, model=None) as model:
            problem.graphs[0].define()
        return model

    def fit(
        self,
        table: Any,
        *,
        domain: str | None = None,
        se: str | None = None,
        n: str | None = None,
        size: str | None = None,
        covariates: Any = None,
        unknown_se: str | None = None,
        draws: int = 1000,
        tune: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        progress: bool = True,
        target_accept: float | None = None,
    ) -> Fit:
        """Sample the posterior.

        The data are given as to :func:`fay_herriot`, and the sampler's settings as to
        :meth:`NestedError.fit`. The fit's ``predict()`` gives the domains' means.
        """
        columns = {"domain": domain, "se": se, "n": n, "size": size, "covariates": covariates}
        areas = read_areas(table, self.formula, self.transform, **columns, unknown_se=unknown_se)
        return sample_posterior(
            AreaProblem(self, areas), draws, tune, chains, seed, progress, target_accept
        )

    def __repr__(self) -> str:
        options = {"transform": self.transform, "priors": describe_priors(self.priors)}
        shown = [f"{name}={value!r}" for name, value in options.items() if value is not None]
        return f"FayHerriot({', '.join([repr(self.formula), *shown])})"
