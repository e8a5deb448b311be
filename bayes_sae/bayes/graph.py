"""What every piece of a model offers: a PyMC graph over named data, and its priors."""

from collections.abc import Hashable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform, log

from bayes_sae.bayes.distributions import draw_from, log_density
from bayes_sae.bayes.priors import SavedPrior
from bayes_sae.errors import InputError

Draws = dict[str, np.ndarray]  # each with one row per draw


class Graph:
    """A model whose structure is ``key`` and whose numbers are all in ``data``.

    Graphs with the same key share one translation. A key of None is never shared.
    """

    key: Hashable
    data: dict[str, Any]
    given: Mapping[str, Any]  # the user's priors, by variable
    # For each free variable: where chains start, and roughly its posterior sd.
    start: dict[str, tuple[Any, Any]]
    prefix = ""
    tune = 200
    target_accept = 0.8
    correlated = False

    @property
    def numbers(self) -> Any:
        """The data by name, as ``define`` offers it in PyMC's containers."""
        return SimpleNamespace(**self.data)

    def default_priors(self, d: Any) -> dict[str, Any]:
        raise NotImplementedError

    def likelihood(self, d: Any, free: dict[str, Any], for_sampler: bool) -> None:
        """Add the rest of the graph to the current model."""
        raise NotImplementedError

    def complete(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """From the sampler's draws to the posterior that users see."""
        raise NotImplementedError

    def prior_draws(self, count: int, rng: np.random.Generator) -> Draws:
        raise NotImplementedError

    def value_of(self, name: str, posterior: Draws) -> np.ndarray | None:
        """Draws of what a prior is about, or None for a device of the sampler."""
        return posterior.get(name)

    def priors(self, d: Any = None) -> dict[str, Any]:
        if any(isinstance(prior, SavedPrior) for prior in self.given.values()):
            raise InputError(
                "A saved file describes your own priors but cannot restore them. Declare the "
                "model again with priors= to refit it or to draw from its prior."
            )
        return self.default_priors(self.numbers if d is None else d) | dict(self.given)

    def define(self, for_sampler: bool = False) -> None:
        model = pm.modelcontext(None)
        d = SimpleNamespace(
            **{k: pm.Data(f"{self.prefix}data_{k}", np.asarray(v)) for k, v in self.data.items()}
        )
        free = {
            name: self.register(model, name, prior)
            for name, prior in self.priors(d).items()
            if name in self.start
        }
        self.likelihood(d, free, for_sampler)

    def register(self, model: Any, name: str, prior: Any) -> Any:
        options = {}
        if name in self.given:
            # A copy, since a model names and keeps the variable that it is given.
            prior = change_dist_size(prior, (), expand=True)
            is_scale = "sigma" in name or name.startswith("drift")
            if is_scale and _default_transform(prior.owner.op, prior) is None:
                options["default_transform"] = log
        return model.register_rv(prior, name, **options)

    def draw_priors(self, count: int, rng: np.random.Generator) -> Draws:
        priors = {name: p for name, p in self.priors().items() if not name.endswith("_whitened")}
        if any(isinstance(prior.owner.op, pm.HalfFlat | pm.Flat) for prior in priors.values()):
            raise InputError("A flat prior is improper, so nothing can be drawn from it.")
        draws = {name: draw_from(prior, count, rng) for name, prior in priors.items()}
        return {name: np.abs(v) if "sigma" in name else v for name, v in draws.items()}

    def log_prior(self, posterior: Draws) -> Draws:
        return {
            name: log_density(prior, values)
            for name, prior in self.priors().items()
            if (values := self.value_of(name, posterior)) is not None
        }
