"""Check, describe, evaluate and draw from a user's ``pm.X.dist(...)``, without compiling."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.mode import Mode
from pytensor.tensor.random.op import RandomVariable

from bayes_sae.errors import InputError

_INTERPRETED = Mode(linker="py", optimizer="fast_compile")


def is_distribution(value: Any) -> bool:
    return (
        isinstance(value, pt.TensorVariable)
        and value.owner is not None
        and isinstance(value.owner.op, MeasurableOp)
    )


def require_distribution(name: str, value: Any, ndim: int = 0) -> None:
    if not is_distribution(value):
        raise InputError(
            f"{name} must be a PyMC distribution, such as pm.Normal.dist(0, 1), not {value!r}."
        )
    if value.ndim > ndim:
        raise InputError(f"The distribution of {name} must be of a single number.")


def describe(value: Any) -> str:
    """A number, or a distribution with its parameters in the order that PyMC takes them."""
    if not is_distribution(value):
        return f"{value:g}" if isinstance(value, float) else str(value)
    op, inputs = value.owner.op, value.owner.inputs
    name = getattr(op, "_print_name", (type(op).__name__,))[0]
    if isinstance(getattr(op, "base_rv_op", None), RandomVariable):
        base, bounds = op.base_rv_op(*inputs[2:-2]), map(evaluate, inputs[-2:])
        return "Truncated({}, {:g}, {:g})".format(describe(base), *bounds)
    if not hasattr(op, "dist_params") or any(map(is_distribution, inputs)):
        return name
    numbers = [evaluate(part) for part in op.dist_params(value.owner)]
    # PyTensor keeps a scale where PyMC takes a rate, and a location that PyMC fixes.
    if name in ("Gamma", "Exponential"):
        numbers[-1] = np.asarray(1 / numbers[-1])
    numbers = numbers[-1:] if name == "HalfNormal" else numbers
    shown = [
        np.array2string(x, formatter={"all": "{:.4g}".format}, separator=", ") for x in numbers
    ]
    return f"{name}({', '.join(shown)})"


def evaluate(expression: Any) -> np.ndarray:
    return np.asarray(pm.draw(expression, random_seed=0, mode=_INTERPRETED))


def draw_from(distribution: Any, count: int, rng: np.random.Generator) -> np.ndarray:
    many = change_dist_size(distribution, (count,), expand=True)
    try:
        return np.asarray(
            pm.draw(many, random_seed=int(rng.integers(2**32)), mode=_INTERPRETED), dtype=float
        )
    except (NotImplementedError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"Nothing can be drawn from {describe(distribution)}: {reason}") from error


def log_density(distribution: Any, values: np.ndarray) -> np.ndarray:
    """The log-density of each row of ``values``."""
    from bayes_sae.bayes.linker import Program

    at = pt.tensor("at", shape=(None,) * values.ndim)
    with np.errstate(all="ignore"):
        density = Program([at], [pm.logp(distribution, at)], [], rewrite=False).bind({})(values)[0]
    return np.asarray(density).reshape(len(values), -1).sum(axis=1)
