"""State a regression in the current PyMC model, as a user would write it."""

from collections.abc import Iterable

import numpy as np
import pymc as pm

from bayes_sae.arrays.cells import Cells
from bayes_sae.bayes.algebra import PYTENSOR, Tensor, dot
from bayes_sae.bayes.inference.collapsed import Collapsed
from bayes_sae.bayes.priors.scalars import Scalar
from bayes_sae.bayes.responses.regression import Regression


def scalar_variables(regression: Regression, scalars: Iterable[Scalar]) -> dict[str, Tensor]:
    return {s.name: s.prior.variable(regression.named(s.name)) for s in scalars}


def _coefficients(regression: Regression, values: dict[str, Tensor]) -> Tensor:
    free = regression.coefficient_prior.variable(regression.named("beta_standard"))
    return PYTENSOR.joined(free, regression.coefficients.own(PYTENSOR, values))


def _named(regression: Regression, variables: dict[str, Tensor]) -> dict[str, Tensor]:
    dimensions = regression.dimensions
    return {
        name: pm.Deterministic(own := regression.named(name), value, dims=tuple(dimensions[own]))
        for name, value in variables.items()
    }


def state(regression: Regression, cells: Cells) -> tuple[dict[str, Tensor], Tensor]:
    """Its variables, and the predictor of some units.

    An effect is its sd times standard normals, which samples well where domains have few units.
    """
    values = scalar_variables(regression, [*regression.scalars, *regression.coefficient_scalars])
    effects = []
    for effect in regression.effects:
        levels, width = regression.shape_of(effect)
        name = f"{regression.named(effect.name)}_standard"
        if np.prod([len(labels) for labels in effect.coords.values()]) == levels * width:
            standard = pm.Normal(
                name, dims=tuple(regression.dimensions[regression.named(effect.name)])
            )
        else:
            standard = pm.Normal(name, shape=(levels, width))
        standard = standard if effect.field is None else dot(effect.field.root, standard)
        effects.append(effect.scaled(PYTENSOR, values, standard.reshape((levels, width))))
    coef = _coefficients(regression, values)
    values |= _named(regression, regression.derived(PYTENSOR, coef, effects))
    # From the named variables alone, so that a user who replaces one changes the predictor too.
    predictor = dot(cells.x, values["beta"])
    for effect in (effect for effect in regression.effects if not effect.part_of):
        by_level = values[effect.name].reshape((effect.levels, -1))
        predictor += (by_level[effect.codes(cells)] * effect.placement.matrix(cells)).sum(1)
    return values, predictor


def state_collapsed(target: Collapsed) -> None:
    """With the effects integrated out of a potential."""
    regression = target.regression
    values = scalar_variables(regression, target.space.scalars)
    coef = _coefficients(regression, values)
    derived = regression.derived(PYTENSOR, coef, [])
    _named(regression, {name: derived[name] for name in ("beta", "alpha") if name in derived})
    pm.Potential("likelihood", target.log_likelihood(PYTENSOR, values, coef))


def free_name(name: str) -> str:
    """The response's name, unless the model has a use for it."""
    model = pm.modelcontext(None)
    taken = name in model.named_vars or name in model.coords or name in ("chain", "draw")
    return (("observed_" if taken else "") + name).replace("/", "_").replace(":", "_")
