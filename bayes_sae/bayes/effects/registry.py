"""Which effects a unit-level model has. This is the one place that names them."""

from collections.abc import Callable
from typing import Protocol

from bayes_sae.bayes.effects.base import Component
from bayes_sae.bayes.effects.domain import Domain
from bayes_sae.bayes.effects.drift import drift


class Options(Protocol):
    """Those of ``NestedError`` that ask for effects."""

    @property
    def formula(self) -> str: ...

    @property
    def drift(self) -> str | None: ...


EFFECTS: list[Callable[[Options], list[Component]]] = [
    lambda model: [Domain()],
    lambda model: drift(model.drift),
]


def components(model: Options) -> list[Component]:
    """Fresh ones at each call, since each is prepared for one regression."""
    return [component for wanted in EFFECTS for component in wanted(model)]
