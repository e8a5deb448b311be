"""Check, describe, evaluate and draw from a ``pm.X.dist(...)``, without compiling."""

import threading
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TypeAlias, TypeGuard

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from bayes_sae.errors import InputError

Distribution: TypeAlias = pt.TensorVariable

_INTERPRETED = Mode(linker="py", optimizer="fast_compile")
# PyTensor keeps global settings, and its functions keep their storage.
pytensor_lock = threading.RLock()


def is_distribution(value: object) -> TypeGuard[Distribution]:
    return (
        isinstance(value, pt.TensorVariable)
        and value.owner is not None
        and isinstance(value.owner.op, MeasurableOp)
    )


def require_distribution(name: str, value: object, ndim: int = 0) -> None:
    if not is_distribution(value):
        raise InputError(
            f"{name} must be a PyMC distribution, such as pm.Normal.dist(0, 1), not {value!r}."
        )
    if value.ndim > ndim:
        raise InputError(f"The distribution of {name} must be of a single number.")


def _is_random(expressions: Sequence[pt.TensorVariable]) -> bool:
    return any(map(is_distribution, ancestors(expressions)))


def has_random_parameter(distribution: Distribution) -> bool:
    """The parts of a mixture do not count: its density holds theirs, and no draws of them."""
    density = pm.logp(distribution, distribution.type(), warn_rvs=False)
    if not _is_random([density]):
        return False
    at = evaluate(distribution) if _can_be_drawn(distribution) else 1.0
    with pytensor_lock, np.errstate(all="ignore"):
        density = pm.logp(distribution, at, warn_rvs=False).sum()
        return len(np.unique(pm.draw(density, 5, random_seed=0, mode=_INTERPRETED))) > 1


def _can_be_drawn(distribution: Distribution) -> bool:
    return not isinstance(distribution.owner.op, pm.Flat | pm.HalfFlat)


def describe(value: object) -> str:
    """A number, or a distribution with its parameters in the order that PyMC takes them."""
    if not is_distribution(value):
        return f"{value:g}" if isinstance(value, float) else str(value)
    op, inputs = value.owner.op, value.owner.inputs
    name = getattr(op, "_print_name", (type(op).__name__,))[0]
    if hasattr(op, "base_rv_op"):
        own = len(inputs) - 2
        while not isinstance(inputs[own + 1].type, pt.TensorType):
            own -= 1  # random generators that follow the bounds
        base = op.base_rv_op.make_node(*inputs[:own]).default_output()
        return "Truncated({}, {:g}, {:g})".format(describe(base), *map(evaluate, inputs[own:][:2]))
    if not isinstance(op, RandomVariable) and not getattr(op, "extended_signature", None):
        return name
    parameters = list(op.dist_params(value.owner))
    # PyTensor keeps a scale where PyMC takes a rate, and a location that PyMC fixes.
    if name in ("Gamma", "Exponential"):
        parameters[-1] = 1 / parameters[-1]
    parameters = parameters[-1:] if name == "HalfNormal" else parameters
    return f"{name}({', '.join(map(_shown, parameters))})"


def _shown(parameter: pt.TensorVariable) -> str:
    if random := [part for part in ancestors([parameter]) if is_distribution(part)]:
        return describe(parameter) if random[0] is parameter else f"f({describe(random[0])})"
    return np.array2string(evaluate(parameter), formatter={"all": "{:.4g}".format}, separator=", ")


def evaluate(expression: pt.TensorVariable) -> np.ndarray:
    with pytensor_lock:
        return np.asarray(pm.draw(expression, random_seed=0, mode=_INTERPRETED))


def draw_from(distribution: Distribution, count: int, rng: np.random.Generator) -> np.ndarray:
    if not _can_be_drawn(distribution):
        raise InputError("A flat prior is improper, so nothing can be drawn from it.")
    # Resizing would draw a random parameter once for all, so then each draw is made afresh.
    one_by_one = _is_random(distribution.owner.inputs)
    drawn = distribution if one_by_one else change_dist_size(distribution, (count,), expand=True)
    seed = int(rng.integers(2**32))
    try:
        with pytensor_lock:
            values = pm.draw(drawn, count if one_by_one else 1, random_seed=seed, mode=_INTERPRETED)
    except (NotImplementedError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"Nothing can be drawn from {describe(distribution)}: {reason}") from error
    return np.reshape(values, (count, -1) if distribution.ndim else count).astype(float)


def interpreted(
    inputs: Sequence[pt.TensorVariable], output: pt.TensorVariable
) -> Callable[..., np.ndarray]:
    with pytensor_lock:
        function = pm.compile(list(inputs), output, mode=_INTERPRETED)

    def call(*values: np.ndarray | float) -> np.ndarray:
        with pytensor_lock, np.errstate(all="ignore"):
            return function(*values)

    return call


@lru_cache(maxsize=256)
def _density(distribution: Distribution) -> Callable[..., np.ndarray]:
    at = pt.tensor("at", shape=(None,) * (distribution.ndim + 1))
    return interpreted([at], pm.logp(distribution, at, warn_rvs=False))


def log_density(distribution: Distribution, values: np.ndarray) -> np.ndarray:
    """The log-density of each row of ``values``."""
    return _density(distribution)(values).reshape(len(values), -1).sum(axis=1)


@lru_cache(maxsize=256)
def support(distribution: Distribution) -> tuple[np.ndarray, np.ndarray]:
    """The ends of its range, as far as the transform with which PyMC would sample it shows."""
    with pytensor_lock, pm.Model(model=None) as model:
        variable = model.register_rv(change_dist_size(distribution, (), expand=True), "variable")
    if (transform := model.rvs_to_transforms[variable]) is None:
        return np.array(-np.inf), np.array(np.inf)
    far = pt.full(variable.shape, 1e300)
    with np.errstate(all="ignore"):
        ends = [evaluate(transform.backward(end, *variable.owner.inputs)) for end in (-far, far)]
    ends = [np.where(np.abs(end) < 1e300, end, np.copysign(np.inf, end)) for end in ends]
    return np.minimum(*ends), np.maximum(*ends)
