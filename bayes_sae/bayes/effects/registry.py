"""Which effects a model has. This is the one place that names them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from bayes_sae.bayes.effects.base import Component
from bayes_sae.bayes.effects.curve import Smooth
from bayes_sae.bayes.effects.drift import drift
from bayes_sae.bayes.effects.flexible import flexible
from bayes_sae.bayes.effects.group import clusters, groups
from bayes_sae.bayes.effects.space import domain_effects
from bayes_sae.bayes.effects.time import over_time, recurring
from bayes_sae.data.formula.effect_inputs import Input
from bayes_sae.data.formula.parse import Formula
from bayes_sae.data.sample.domain_periods import Grid
from bayes_sae.data.sample.survey import Survey

_SMALL_SAMPLE = 200


@dataclass(frozen=True)
class EffectOptions:
    """A model's options, and as much of its data as is known."""

    formula: Formula
    domain: str | None = None
    survey: Survey | None = None
    normal: bool = True
    drift: str | None = None
    flexible: bool = False
    learned_spread: bool = False
    clusters: bool = False
    grid: Grid | None = None
    counts: bool = False  # whether a row may hold several events

    @property
    def cluster(self) -> str | None:
        return self.survey.cluster if self.clusters and self.survey is not None else None

    @property
    def needs_spread(self) -> bool:
        """Drift and learned errors have their own. The learned one omits a small sample's doubt."""
        small = self.survey is not None and len(self.survey.sample) < _SMALL_SAMPLE
        return self.normal and self.drift is None and (small or not self.learned_spread)

    @property
    def grouped_by(self) -> list[tuple[str | None, ...]]:
        return [(self.cluster,), *(term.by for term in self.formula.groups if not term.slope)]


EFFECTS: list[Callable[[EffectOptions], Sequence[Component]]] = [
    lambda options: domain_effects(options.grid),
    lambda options: over_time(options.grid),
    lambda options: drift(options.drift),
    lambda options: clusters(options.clusters, options.survey, options.counts),
    lambda options: recurring(options.survey, options.grouped_by),
    lambda options: groups(options.formula.groups, options.domain, options.cluster),
    lambda options: [Smooth(expression) for expression in options.formula.curves],
    lambda options: flexible(options.flexible, options.needs_spread),
]


def inputs_of(components: Sequence[Component]) -> list[Input]:
    return list(dict.fromkeys(source for part in components for source in part.inputs))


def components(options: EffectOptions) -> list[Component]:
    """Fresh ones at each call, since each is prepared for one regression."""
    return [component for effects in EFFECTS for component in effects(options)]
