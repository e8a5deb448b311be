"""Sample by nutpie's NUTS, on a graph that is translated to NumPy once for each structure.

This file and the linker rest on names that PyTensor and nutpie do not promise to keep.
"""

import time
from collections.abc import Callable, Hashable, Sequence
from functools import partial

import numpy as np
import nutpie
import pyarrow
import pytensor
import pytensor.tensor as pt
from nutpie.compiled_pyfunc import from_pyfunc
from pytensor.graph import clone_replace, rewrite_graph

from bayes_sae.bayes.algebra import Draws, Tensor
from bayes_sae.bayes.inference.linker import Program, data_of, structure, values_of
from bayes_sae.bayes.inference.processes import on_cores
from bayes_sae.bayes.priors.distributions import pytensor_lock
from bayes_sae.errors import InputError
from bayes_sae.runtime.execution import serial_blas
from bayes_sae.runtime.progress import Advance, progress_bar

# nutpie's statistics, by the names that ArviZ knows.
_STATISTICS = {
    **{name: name for name in ("diverging", "energy", "n_steps", "step_size")},
    **{"tree_depth": "depth", "acceptance_rate": "mean_tree_accept", "lp": "logp"},
}
_MOST_KEPT = 64
_USUAL_STEPS = 7  # of a draw
_translated: dict[Hashable, Program] = {}


class Density:
    """A log-density with its gradient, as a function of one vector. It can be pickled."""

    def __init__(self, program: Program, data: list[np.ndarray], sizes: Sequence[int]) -> None:
        self._made_from, self._function = (program, data, sizes), program.bind(data)
        ends = np.cumsum(sizes)
        self._parts = [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]

    def __reduce__(self) -> tuple[type, tuple]:
        return Density, self._made_from

    @np.errstate(all="ignore")  # a wild step may overflow, harmlessly
    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        value, *slopes = self._function(*[position[part] for part in self._parts])
        return float(value), np.concatenate(slopes)


def translated(
    log_density: Callable[[list[Tensor]], Tensor], sizes: Sequence[int], progress: bool = False
) -> Density:
    """A function of vectors of these sizes, with its gradient, as a function of them all."""
    with pytensor_lock, progress_bar("Preparing the sampler", 5, progress) as advance:
        inputs = [pt.dvector() for _ in sizes]
        density = log_density(inputs)
        key, data = structure(inputs, density), data_of([density])
        if key not in _translated:
            # Rewrites work in place, and their own clone may copy the inputs too.
            density = rewrite_graph(clone_replace(density), include=("canonicalize", "stabilize"))
            advance(1)
            gradient = pytensor.grad(density, inputs, disconnected_inputs="ignore")
            advance(1)  # the rest takes longest
            if len(_translated) == _MOST_KEPT:
                del _translated[next(iter(_translated))]
            _translated[key] = Program(inputs, [density, *gradient], data)
        return Density(_translated[key], values_of(data), sizes)


def sample(
    density: Density,
    size: int,
    *,
    draws: int,
    tune: int,
    chains: int,
    seed: int,
    progress: bool,
    target_accept: float,
) -> tuple[np.ndarray, Draws]:
    """Positions by the row, and statistics by chain and draw."""
    start = time.perf_counter()
    if not np.isfinite(np.hstack(density(np.zeros(size)))).all():
        raise InputError("The posterior density is zero where the data point. Check your priors.")
    seconds = (time.perf_counter() - start) * _USUAL_STEPS * chains * (draws + tune)
    # nutpie cannot skip its warm-up.
    chain = partial(_chain, density, size, draws, max(tune, 1), target_accept)
    seeds = np.random.default_rng(seed).integers(2**32, size=chains).tolist()
    with progress_bar("Sampling", chains, progress) as advance:
        positions, statistics = zip(*on_cores(chain, seeds, seconds, advance), strict=True)
    by_name = {name: np.array([own[name] for own in statistics]) for name in _STATISTICS}
    return np.concatenate(positions), by_name


def _chain(
    density: Density,
    size: int,
    draws: int,
    tune: int,
    target_accept: float,
    seed: int,
    advance: Advance = lambda amount: None,
) -> tuple[np.ndarray, Draws]:
    done = [0]

    def record(position: np.ndarray) -> Draws:
        done[0] += 1
        return {"position": np.array(position)}

    model = from_pyfunc(
        size,
        lambda: density,
        lambda *_: record,
        [np.dtype(float)],
        [(size,)],
        ["position"],
        make_initial_point_fn=lambda own: np.random.default_rng(own).uniform(-1, 1, size),
    )
    with serial_blas:
        sampler = nutpie.sample(
            model,
            draws=draws,
            tune=tune,
            chains=1,
            cores=1,
            seed=seed,
            target_accept=target_accept,
            progress_bar=False,
            blocking=False,
            return_raw_trace=True,
        )
        shown, trace = 0, None
        try:
            while trace is None:
                try:
                    trace = sampler.wait(timeout=0.1)
                except TimeoutError:
                    advance((-shown + (shown := done[0])) / (draws + tune))
        except BaseException:
            sampler.cancel()
            raise
    advance(1 - shown / (draws + tune))
    (positions,), (statistics,) = trace.get_arrow_trace()

    def column(batch: pyarrow.RecordBatch, name: str) -> np.ndarray:
        values = pyarrow.array(batch.column(name))[tune:]
        return (values.flatten() if name == "position" else values).to_numpy(zero_copy_only=False)

    by_name = {name: column(statistics, own) for name, own in _STATISTICS.items()}
    return column(positions, "position").reshape(-1, size), by_name
