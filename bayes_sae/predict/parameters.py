"""Draws of a model's parameters, in the one shape that the engine takes.

A parameter with one value per draw is a column, so that it broadcasts over units.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from bayes_sae.arrays.cells import Cells
from bayes_sae.arrays.normal_draws import standard_normal
from bayes_sae.error_laws.base import ErrorLaw
from bayes_sae.error_laws.normal import NormalErrors
from bayes_sae.families.base import Family
from bayes_sae.families.normal import Normal
from bayes_sae.predict.effects import DrawnEffect, Rows
from bayes_sae.transforms.base import Transform
from bayes_sae.transforms.identity import Identity


class ByDraw:
    """Every array has a row per draw, and those named here a column per domain."""

    _by_domain: ClassVar[tuple[str, ...]] = ()

    def take(self, draws: Rows, domains: np.ndarray | None = None) -> Self:
        # The engine's inner loop calls this, so it bypasses the dataclass's constructor.
        taken = object.__new__(type(self))
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                value = value[draws]
                if domains is not None and name in self._by_domain:
                    value = value[:, domains]
            elif isinstance(value, tuple):
                value = tuple(effect.take(draws, domains) for effect in value)
            elif isinstance(value, dict):
                value = {key: own[draws] for key, own in value.items()}
            elif isinstance(value, ByDraw):
                value = value.take(draws, domains)
            taken.__dict__[name] = value
        return taken


@dataclass(frozen=True)
class Predictor(ByDraw):
    """Coefficients, and the effects that are added to them. The first is the domain's own."""

    beta: np.ndarray
    effects: tuple[DrawnEffect, ...]

    @classmethod
    def by_domain(cls, beta: np.ndarray, effect: np.ndarray, *others: DrawnEffect) -> "Predictor":
        return cls(beta, (DrawnEffect(effect[..., None]), *others))

    @property
    def domain_effect(self) -> np.ndarray:
        return self.effects[0].values[..., 0]

    def at(self, cells: Cells, domain: np.ndarray) -> np.ndarray:
        mean = cells.times(self.beta)
        for effect in self.effects:
            mean += effect.at(cells, domain)
        return mean

    def hidden(self, cells: Cells) -> list[tuple[np.ndarray, np.ndarray]]:
        """The variances of effects that these units' labels leave unknown."""
        return [part for effect in self.effects if (part := effect.hidden(cells))]

    def hidden_noise(
        self, cells: Cells, rng: np.random.Generator, by_trial: bool = False
    ) -> np.ndarray | float:
        """A draw for each row. With ``by_trial``, what varies among its trials is left out."""
        kept = (e for e in self.effects if not (by_trial and e.unshared is not None))
        sds = (np.sqrt(part[0] * part[1]) for effect in kept if (part := effect.hidden(cells)))
        return sum((sd * standard_normal(rng, sd.shape) for sd in sds), 0.0)

    def variance_within(self, cells: Cells) -> np.ndarray | float:
        """Among the trials of a row, which may lie in many unnamed clusters."""
        kept = (effect for effect in self.effects if effect.unshared is not None)
        return sum((part[0] * part[1] for effect in kept if (part := effect.hidden(cells))), 0.0)

    def sums(self, cells: Cells, weights: np.ndarray) -> np.ndarray:
        total = self.beta @ (weights @ cells.x).T
        for effect in self.effects:
            total += effect.sums(cells, weights)
        return total


@dataclass(frozen=True)
class DrawnSpread(ByDraw):
    """The error sd is multiplied by exp(growth @ columns)."""

    growth: np.ndarray
    columns: Callable[[Cells], np.ndarray]


@dataclass(frozen=True)
class DrawnSelection(ByDraw):
    """Informative sampling: log w = log_k + x'weight_beta + tilt·z + N(0, weight_sd²)."""

    _by_domain = ("selected", "log_k", "complement_total")

    tilt: np.ndarray
    weight_beta: np.ndarray
    weight_sd: np.ndarray
    # Zero for a domain that was taken whole, whose sample is not tilted, and otherwise one.
    selected: np.ndarray
    # The fitted tilt·σ², where ``beta`` does not already hold what it takes off the sample's mean.
    shift: np.ndarray | None = None
    log_k: np.ndarray | None = None  # NaN where a domain's units follow the population density
    # With domain means alone: what the sample's selection adds to the total of the rest.
    complement_total: np.ndarray | None = None
    # With clusters: where their codes lie among the inputs, what the tilt within them adds to
    # tilt·σ², and the tilt times their variance.
    cluster: int | None = None
    within_shift: np.ndarray | float = 0.0
    between_shift: np.ndarray | float = 0.0


@dataclass(frozen=True)
class DrawnTilt(ByDraw):
    """Informative sampling of a response that is not normal, as ``predict/tilt.py`` applies it."""

    _by_domain = ("included", "excluded", "strength")

    slopes: np.ndarray  # a column for each regression
    # What multiplies them, for the two kinds of unit that are to be predicted.
    included: np.ndarray
    excluded: np.ndarray
    # The tilt that the errors' table has had; and the cumulant, mean and variance under it.
    errors: np.ndarray
    origin: np.ndarray | float = 0.0  # from which values above zero are measured
    # A further factor is the domain's strength, plus the trend times a line in the predictors.
    strength: np.ndarray | None = None
    trend: np.ndarray | float = 0.0
    line: np.ndarray | None = None
    within: np.ndarray | None = None  # what the slopes gain in a sampled cluster
    # Two typical predictors of a count, through which the tilt's effect is taken as a line; the
    # mean offset at each, and its sd.
    anchors: np.ndarray | None = None
    offset_terms: np.ndarray | None = None  # ones for the formula's offsets, zeros for the rest
    levelling: bool = False  # whether the weights level off with a count
    # Where the inputs hold the codes of clusters, and of all levels that were drawn with units.
    cluster: int | None = None
    stages: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Parameters(ByDraw):
    """Draws from a posterior, a bootstrap or an empirical best predictor."""

    mean: Predictor
    sigma: np.ndarray
    transform: Transform = Identity()
    power: np.ndarray | None = None  # or whatever else the transform estimates
    family: Family = Normal()
    error_law: ErrorLaw = NormalErrors()
    shapes: dict[str, np.ndarray] = field(default_factory=dict)  # of the family or the error law
    spread: DrawnSpread | None = None
    selection: DrawnSelection | None = None
    tilt: DrawnTilt | None = None
    nonzero: Predictor | None = None  # the log-odds that a value is not zero
    later: tuple[Predictor, ...] = ()  # of each category after the first, against those after it
    # What is left of the effects' variance, for closed-form expectations.
    effect_variance: tuple[DrawnEffect, ...] = ()
    # Equally likely standardised errors, in place of the law's own draws.
    error_table: np.ndarray | None = None
    nonrespondents: "Departure | None" = None
    fallback: "Parameters | None" = None  # for the units whose covariates are not all known
    chain: Any = None  # with several responses, the ``Chain`` that draws them in its place

    def __len__(self) -> int:
        return len(self.sigma)

    @property
    def scale(self) -> Transform:
        return self.transform.at(self.power)

    @property
    def is_normal(self) -> bool:
        return self.family.has_errors and self.error_law.is_normal

    @property
    def others(self) -> tuple[Predictor, ...]:
        """The regressions after the first."""
        return self.later if self.nonzero is None else (self.nonzero,)

    @property
    def log_k(self) -> np.ndarray | None:
        return None if self.selection is None else self.selection.log_k

    def of_sample(self) -> Self:
        """As the sampled units follow them, with nothing added for selection."""
        selection = self.selection
        if selection is not None:
            selection = replace(selection, tilt=0 * selection.tilt, within_shift=0.0)
        fallback = self.fallback and self.fallback.of_sample()
        return replace(self, selection=selection, tilt=None, fallback=fallback)

    def moments(self, cells: Cells, domain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mean and sd on the model's scale, as draws × units, under the sample's model.

        ``domain`` is the units' domain index, of length one if they share it.
        """
        mean, sd, selection = self.mean.at(cells, domain), self.sigma, self.selection
        if selection is not None and selection.shift is not None:
            mean -= selection.shift * selection.selected[:, domain] * cells.or_ones("variance")
        if cells.variance is not None:
            sd = sd * np.sqrt(cells.variance)
        if self.spread is not None:
            sd = sd * np.exp(cells.times(self.spread.growth, self.spread.columns))
        for by_draw, by_unit in self.mean.hidden(cells) if self.is_normal else ():
            sd = np.sqrt(sd**2 + by_draw * by_unit)
        return mean, sd

    def population_moments(self, cells: Cells, domain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same under the population's model, which informative sampling shifts."""
        mean, sd = self.moments(cells, domain)
        if (selection := self.selection) is not None:
            shift = selection.tilt * sd**2
            if selection.cluster is not None:
                codes = cells.input(selection.cluster)
                shift = shift + selection.within_shift * ((codes >= 0) * cells.or_ones("variance"))
                # The part of an unsampled cluster's variance that is not in ``sd`` already.
                stage = (e for e in self.mean.effects if e.placement.level == selection.cluster)
                hidden = next(stage).hidden(cells)
                shift += selection.between_shift * ((codes < 0) - (hidden[1] if hidden else 0.0))
            mean += selection.selected[:, domain] * shift
        return mean, sd


@dataclass(frozen=True)
class Departure(ByDraw):
    """Draws of how excluded units differ from the model. An absent array changes nothing."""

    _by_domain = ("domain_shift", "domain_ratio")

    ratio: np.ndarray | None = None
    shift: np.ndarray | None = None
    scale: np.ndarray | None = None
    slope_shift: np.ndarray | None = None
    domain_shift: np.ndarray | None = None
    domain_ratio: np.ndarray | None = None
    parts: tuple["Departure", ...] = ()  # with several responses, that of each

    def moved(self, mean: np.ndarray, cells: Cells, domain: np.ndarray) -> np.ndarray:
        if self.shift is not None:
            mean = mean + self.shift
        if self.slope_shift is not None:
            mean = mean + cells.times(self.slope_shift)
        if self.domain_shift is not None:
            mean = mean + self.domain_shift[:, domain]
        return mean

    def applied(self, y: np.ndarray, domain: np.ndarray) -> np.ndarray:
        """Of a discrepancy, whose parts by domain are both on the scale of the response."""
        y = y if self.domain_ratio is None else y * self.domain_ratio[:, domain]
        return y if self.domain_shift is None else y + self.domain_shift[:, domain]

    def scaled(self, sd: np.ndarray) -> np.ndarray:
        return sd if self.scale is None else sd * self.scale
