"""A model applied to its data: all that a ``Fit`` needs beside the draws."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np
import pandas as pd
import pymc as pm

from bayes_sae.bayes.algebra import Draws
from bayes_sae.bayes.cutoff.excluded_prior import ExcludedPrior
from bayes_sae.bayes.cutoff.measured_departure import MeasuredDeparture
from bayes_sae.bayes.inference import textbook
from bayes_sae.bayes.inference.collapsed import Collapsed, WeightsAlone
from bayes_sae.bayes.inference.target import Target
from bayes_sae.bayes.inference.whitened import Whitened
from bayes_sae.bayes.informative.ignorable import SelectionModel
from bayes_sae.bayes.priors.distributions import pytensor_lock
from bayes_sae.bayes.priors.scalars import Priors
from bayes_sae.bayes.responses.regression import GaussianRegression, Likelihood, Regression
from bayes_sae.checks.residuals import Residuals
from bayes_sae.checks.result import Check
from bayes_sae.data.sample.domain_periods import Grid
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables.crossed_domains import By
from bayes_sae.errors import InputError, Once
from bayes_sae.families.base import Family
from bayes_sae.families.normal import Normal
from bayes_sae.indicators.base import Indicators
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.fit_summary import Diagnosis
from bayes_sae.results.sensitivity import Sensitivity
from bayes_sae.results.storage import Header, Location, coordinate
from bayes_sae.runtime.execution import Workers
from bayes_sae.runtime.streams import Stream, stream


class Model(Protocol):
    @property
    def formula(self) -> str: ...

    @property
    def priors(self) -> Priors: ...

    def _record(self) -> Header:
        """Its arguments, for a saved file."""


@dataclass(frozen=True)
class Request:
    """What is to be predicted, from which draws."""

    posterior: Draws
    chains: int
    seed: int
    indicators: Indicators | None = None
    by: By | None = None
    workers: Workers = field(default_factory=Workers)
    progress: bool = False
    nonrespondents: object = None  # a prior, or in a sensitivity analysis several
    # What the results repeat of the fit.
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    details: Mapping[str, object] = field(default_factory=dict)
    diagnosis: Diagnosis | None = None
    remedy: Callable[[], str] = str  # for a result that belies the direct estimates


class Analysis(ABC):
    """Its "units" are the sampled units, or the direct estimates of an area-level model."""

    model: Model
    survey: Survey | None = None
    selection: SelectionModel | None = None
    regressions: Sequence[Regression]
    fallback: "Analysis | None" = None
    response_name: str
    y: np.ndarray
    codes: np.ndarray  # each unit's place among the ``labels`` of the domains
    labels: pd.Index
    grid: Grid
    domain: str | None  # the column that names them
    atoms = 0  # how many values get a probability rather than a density
    family: Family = Normal()
    notes: Sequence[str] = ()  # on how to read the posterior
    own_draws = False  # whether the user sampled it, perhaps from a changed model
    signed = True  # not so a fit of format 1 or 2, which goes on predicting as it did

    @cached_property
    def once(self) -> Once:
        """What the fit has warned of, which its predictions and reports need not say again."""
        return Once()

    @property
    @abstractmethod
    def signature(self) -> int:
        """Of the response, the same whether the user or the model transforms it."""

    def root(self, seed: int) -> int:
        """The root of this response's random streams. Another's differ, under the same seed."""
        if not self.signed:
            return seed
        return int(stream(seed, Stream.RESPONSE_ROOT, self.signature).integers(2**63))

    @property
    def units(self) -> pd.Index:
        """What messages call each unit."""
        return self.labels[self.codes].rename("domain")

    @property
    def has_unit_effects(self) -> bool:
        """Whether the posterior has an effect of single units, under their labels."""
        return False

    @property
    def variable_name(self) -> str:
        """Of the response, among the draws. netCDF would read a slash as a path."""
        return self.response_name.replace("/", "_").strip()

    @property
    def dimensions(self) -> dict[str, Mapping[str, pd.Index]]:
        """The variables that a sampler must give, with their dimensions and the labels of those."""
        own = {
            name: coords for part in self.regressions for name, coords in part.dimensions.items()
        }
        return own | (self.selection.dimensions if self.selection else {})

    def likelihood_of(self, regression: Regression) -> Likelihood | None:
        """None where it is normal, so that its effects can be integrated out."""
        if regression is self.regressions[0] and isinstance(self.selection, Likelihood):
            return self.selection
        return regression if isinstance(regression, Likelihood) else None

    @cached_property
    def collapsed(self) -> Collapsed | None:
        """The posterior of the first regression, which alone can be normal, if it is."""
        first = self.regressions[0]
        if isinstance(first, GaussianRegression) and self.likelihood_of(first) is None:
            return Collapsed(first, None if self.weights_apart else self.selection)
        return None

    @property
    def weights_apart(self) -> SelectionModel | None:
        return self.selection if self.selection and self.selection.apart else None

    def targets(self) -> Iterator[Target]:
        """The parts of the posterior, which are independent of each other."""
        yield from map(self.target, self.regressions)
        if self.weights_apart and self.weights_apart.scalars:
            yield WeightsAlone(self.weights_apart)

    def target(self, regression: Regression) -> Target:
        if (likelihood := self.likelihood_of(regression)) is not None:
            return Whitened(regression, likelihood)
        assert self.collapsed is not None
        return self.collapsed

    def completed(self, posterior: Draws, rng: np.random.Generator) -> Draws:
        return self.selection.completed(posterior, rng) if self.selection else posterior

    def graph(self, collapsed: bool) -> pm.Model:
        coords = {k: coordinate(v) for own in self.dimensions.values() for k, v in own.items()}
        with (
            pytensor_lock,
            pm.Model(coords=coords | {"unit": range(len(self.y))}, model=None) as model,
        ):
            if collapsed and self.collapsed is not None:
                textbook.state_collapsed(self.collapsed)
                self.observe_others()
            else:
                self.observe()
        return model

    @abstractmethod
    def observe(self) -> None:
        """State the textbook model in the current PyMC model."""

    def observe_others(self) -> None:
        """The same for the parts after the first."""
        return None

    @abstractmethod
    def warn_of_data(self) -> list[str]:
        """Warnings about the data, for a fit that is about to be made."""

    def warn_of_misfit(self, posterior: Draws) -> list[str]:
        """Warnings about what the fit leaves unexplained."""
        return []

    def measured(
        self, posterior: Draws, units: pd.DataFrame, weight: str | None, where: str, seed: int
    ) -> MeasuredDeparture:
        """How some excluded units, whose values are known, depart from the model."""
        raise InputError("An area-level model has no excluded units.")

    def paired(self, posterior: Draws, theirs: Draws) -> Draws:
        """Its draws together with those of its fallback, as a request holds them."""
        raise InputError("An area-level model has no fallback.")

    def simulate(self, request: Request, excluded: ExcludedPrior | None) -> pd.DataFrame:
        raise InputError("An area-level model has no units to simulate.")

    def outliers(self, posterior: Draws) -> pd.DataFrame:
        raise InputError(
            "Only a model with errors='student' sets outlying values aside. "
            "For others, see fit.residuals()."
        )

    def importance(self) -> pd.DataFrame:
        raise InputError("Only a model with trees=True or adaptive=True has trees.")

    @abstractmethod
    def header(self) -> Header:
        """What a saved fit holds of the data, under the key ``Restorable.saved_as``."""

    @abstractmethod
    def predict(self, request: Request, excluded: ExcludedPrior | None) -> Estimates: ...

    @abstractmethod
    def sensitivity(
        self, request: Request, priors: object, grids: Mapping[str, object]
    ) -> Sensitivity: ...

    @abstractmethod
    def log_likelihood(self, posterior: Draws) -> np.ndarray:
        """Draws × units, on the scale of the response."""

    @abstractmethod
    def replicate(self, posterior: Draws, rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def residuals(self, posterior: Draws) -> Residuals:
        """Taken at the posterior mean, so that no verdict rests on the luck of one draw."""

    @abstractmethod
    def fitted(self, posterior: Draws) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The units' values on the model's scale, and their means and variances in each draw."""

    def unit_variance(self, draw: Draws) -> float | None:
        """The typical variance of a unit about the linear predictor, if there are units."""
        return None

    @abstractmethod
    def domain_residuals(self, mean: Draws) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        """The sampled domains, their unshrunken effects, and the sampling variances of those."""

    @abstractmethod
    def against_direct(self, request: Request) -> Check: ...


class Restorable:
    """A model that saved fits can name, though ``Fit`` knows none of them."""

    saved_as: ClassVar[str]

    @classmethod
    def _restored(cls, header: Header, survey: Survey | None, path: Location) -> Analysis:
        raise NotImplementedError
