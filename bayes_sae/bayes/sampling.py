"""Sample a PyMC model with nutpie, translating each structure of graph once."""

import ctypes
import threading
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import nutpie
import pyarrow
import pymc as pm
import pytensor
import pytensor.tensor as pt
from nutpie.compiled_pyfunc import from_pyfunc
from pymc.pytensorf import rewrite_pregrad

from bayes_sae.bayes import compat
from bayes_sae.bayes.graph import Draws, Graph
from bayes_sae.bayes.linker import Program
from bayes_sae.errors import InputError
from bayes_sae.execution import progress_bar, serial_blas

_STATISTICS = ("diverging", "energy", "depth", "n_steps", "step_size", "mean_tree_accept", "logp")
_translated: dict[Hashable, "Translation"] = {}
_translating = threading.Lock()


class Translation:
    """A model's log-density with its gradient, and the maps to and from unconstrained values."""

    def __init__(self, model: Any) -> None:
        self.names = [rv.name for rv in model.free_RVs]
        values, data = model.value_vars, model.data_vars
        logp = rewrite_pregrad(model.logp())
        gradient = pytensor.grad(logp, values, disconnected_inputs="ignore")
        self.density = Program(values, [logp, *gradient], data)
        outputs = [*model.free_RVs, *model.deterministics]
        self.outputs = [variable.name for variable in outputs]
        self.constrain = Program(values, model.replace_rvs_by_values(outputs), data, rewrite=False)
        natural = [pt.tensor(shape=(None,) * rv.ndim) for rv in model.free_RVs]
        forward = [
            value
            if (transform := model.rvs_to_transforms[rv]) is None
            else transform.forward(value, *rv.owner.inputs)
            for rv, value in zip(model.free_RVs, natural, strict=True)
        ]
        self.unconstrain = Program(natural, forward, data, rewrite=False)

    @classmethod
    def of(cls, graph: Graph) -> "Translation":
        with _translating:
            if graph.key in _translated:
                return _translated[graph.key]
            with pm.Model(model=None) as model:
                graph.define(for_sampler=True)
            translation = cls(model)
            if graph.key is not None:
                _translated[graph.key] = translation
            return translation


class Target:
    """A translation bound to data, as a function of one standardised vector."""

    def __init__(
        self,
        translation: Translation,
        data: Mapping[str, Any],
        start: Mapping[str, tuple[Any, Any]],
    ) -> None:
        self.translation, self.data = translation, data
        unconstrain = translation.unconstrain.bind(data)
        at = [np.asarray(start[name][0], dtype=float) for name in translation.names]
        near = [value + start[name][1] for name, value in zip(translation.names, at, strict=True)]
        with np.errstate(all="ignore"):
            centre, moved = (
                np.hstack([np.ravel(v) for v in unconstrain(*point)]) for point in (at, near)
            )
            spread = np.abs(moved - centre)
        # A start outside the support of a user's prior gives way to the middle of that support.
        self.centre = np.where(np.isfinite(centre), centre, 0.0)
        self.spread = np.where(np.isfinite(spread) & (spread > 0), spread, 0.3)
        ends = np.cumsum([value.size for value in at])
        self._shapes = [value.shape for value in at]
        self._parts = [
            slice(end - v.size, end) if v.ndim else end - 1 for v, end in zip(at, ends, strict=True)
        ]
        self._scalars = not any(self._shapes)
        self._density = translation.density.bind(data)

    def _split(self, x: np.ndarray) -> Any:
        if self._scalars:
            return x
        return [
            x[part].reshape(shape) for part, shape in zip(self._parts, self._shapes, strict=True)
        ]

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        logp, *gradient = self._density(*self._split(self.centre + self.spread * position))
        return logp, self.spread * (
            gradient if self._scalars else np.concatenate(gradient, axis=None)
        )

    def constrained(self, positions: np.ndarray) -> Draws:
        constrain = self.translation.constrain.bind(self.data)
        rows = [constrain(*self._split(x)) for x in self.centre + self.spread * positions]
        return {
            name: np.array(values)
            for name, values in zip(self.translation.outputs, zip(*rows, strict=True), strict=True)
        }


class _ThreadState:
    """Keeps Python's state for the sampler's thread alive from one callback to the next.

    Python otherwise builds and frees it at every gradient, which takes as long as the gradient.
    """

    _held: tuple[int, int] | None = None

    def keep(self, wanted: bool) -> None:
        if wanted and self._held is None and hasattr(ctypes, "pythonapi"):
            self._held = threading.get_ident(), ctypes.pythonapi.PyGILState_Ensure()
        elif not wanted and self._held is not None and self._held[0] == threading.get_ident():
            ctypes.pythonapi.PyGILState_Release(self._held[1])
            self._held = None


def run_chains(
    target: Target,
    *,
    draws: int,
    tune: int,
    chains: int,
    seed: int,
    progress: bool,
    **settings: Any,
) -> tuple[Draws, dict[str, np.ndarray]]:
    """Return the draws, with chains joined, and the sampler's statistics by chain and draw."""
    size, tune = len(target.centre), max(tune, 1)  # nutpie cannot skip its warm-up
    done: list[int] = []  # draws so far, by chain

    def evaluate(position: np.ndarray) -> tuple[float, np.ndarray]:
        # A wild step may overflow, harmlessly.
        with np.errstate(all="ignore"):
            return target(position)

    if not np.isfinite(np.hstack(evaluate(np.zeros(size)))).all():
        raise InputError("The posterior density is zero where the data point. Check your priors.")

    def recorder(*_: int) -> Any:
        hold, chain = _ThreadState(), len(done)
        done.append(0)

        def record(position: np.ndarray) -> dict[str, np.ndarray]:
            done[chain] += 1
            hold.keep(done[chain] < tune + draws)
            return {"position": np.array(position)}

        return record

    model = from_pyfunc(
        size,
        lambda: evaluate,
        recorder,
        [np.dtype(float)],
        [(size,)],
        ["position"],
        make_initial_point_fn=lambda own: np.random.default_rng(own).uniform(-1, 1, size),
    )
    # The density holds Python's lock, so a second core would only fight for it.
    options = {"draws": draws, "tune": tune, "chains": chains, "cores": 1, "seed": seed}
    with serial_blas, progress_bar("Sampling", chains * (draws + tune), progress) as advance:
        sampler = nutpie.sample(
            model, **options, **settings, progress_bar=False, blocking=False, return_raw_trace=True
        )
        shown, trace = 0, None
        try:
            while trace is None:
                try:
                    trace = sampler.wait(timeout=0.1)
                except TimeoutError:
                    reached = sum(done)
                    advance(reached - shown)
                    shown = reached
        except BaseException:
            sampler.cancel()
            raise
    positions, statistics = trace.get_arrow_trace()

    def column(batch: Any, name: str) -> np.ndarray:
        values = pyarrow.array(batch.column(name))[tune:]
        return (values.flatten() if name == "position" else values).to_numpy(zero_copy_only=False)

    joined = np.concatenate([column(batch, "position") for batch in positions]).reshape(-1, size)
    return target.constrained(joined), {
        name: np.array([column(b, name) for b in statistics]) for name in _STATISTICS
    }


def sample_graph(
    graph: Graph,
    rng: np.random.Generator,
    *,
    tune: int | None,
    target_accept: float | None,
    **options: Any,
) -> tuple[Draws, dict[str, np.ndarray]]:
    data = {f"{graph.prefix}data_{name}": value for name, value in graph.data.items()}
    draws, statistics = run_chains(
        Target(Translation.of(graph), data, graph.start),
        tune=(1000 if graph.given else graph.tune) if tune is None else tune,
        target_accept=graph.target_accept if target_accept is None else target_accept,
        seed=int(rng.integers(2**63)),
        **(compat.low_rank_option() if graph.correlated else {}),
        **options,
    )
    with serial_blas:
        return graph.complete(draws, rng), statistics
