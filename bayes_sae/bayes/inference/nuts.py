"""Sample by nutpie's NUTS, on a graph that is translated to NumPy once for each structure.

This file and the linker rest on names that PyTensor and nutpie do not promise to keep.
"""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
import nutpie
import pyarrow
import pytensor
import pytensor.tensor as pt
from nutpie.compiled_pyfunc import from_pyfunc
from pytensor.graph import clone_replace, rewrite_graph

from bayes_sae.bayes.algebra import Draws, Tensor
from bayes_sae.bayes.inference.linker import Program, data_of, structure
from bayes_sae.bayes.priors.distributions import pytensor_lock
from bayes_sae.errors import InputError
from bayes_sae.execution import progress_bar, serial_blas

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]
# nutpie's statistics, by the names that ArviZ knows.
_STATISTICS = {
    **{name: name for name in ("diverging", "energy", "n_steps", "step_size")},
    **{"tree_depth": "depth", "acceptance_rate": "mean_tree_accept", "lp": "logp"},
}
_MOST_KEPT = 64
_translated: dict[Hashable, Program] = {}


def translated(log_density: Callable[[list[Tensor]], Tensor], sizes: Sequence[int]) -> Density:
    """A function of vectors of these sizes, with its gradient, as a function of them all."""
    with pytensor_lock:
        inputs = [pt.dvector() for _ in sizes]
        density = log_density(inputs)
        key, data = structure(inputs, density), data_of([density])
        if key not in _translated:
            # Rewrites work in place, and their own clone may copy the inputs too.
            density = rewrite_graph(clone_replace(density), include=("canonicalize", "stabilize"))
            gradient = pytensor.grad(density, inputs, disconnected_inputs="ignore")
            if len(_translated) == _MOST_KEPT:
                del _translated[next(iter(_translated))]
            _translated[key] = Program(inputs, [density, *gradient], data)
        function = _translated[key].bind(data)
    parts = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]

    @np.errstate(all="ignore")  # a wild step may overflow, harmlessly
    def evaluate(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, *slopes = function(*[position[part] for part in parts])
        return float(value), np.concatenate(slopes)

    return evaluate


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
    tune, done = max(tune, 1), [0]  # nutpie cannot skip its warm-up
    if not np.isfinite(np.hstack(density(np.zeros(size)))).all():
        raise InputError("The posterior density is zero where the data point. Check your priors.")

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
    with serial_blas, progress_bar("Sampling", chains * (draws + tune), progress) as advance:
        sampler = nutpie.sample(
            model,
            draws=draws,
            tune=tune,
            chains=chains,
            cores=1,  # the density holds Python's lock, so a second core would only fight for it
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
                    advance(-shown + (shown := done[0]))
        except BaseException:
            sampler.cancel()
            raise
    positions, statistics = trace.get_arrow_trace()

    def column(batch: pyarrow.RecordBatch, name: str) -> np.ndarray:
        values = pyarrow.array(batch.column(name))[tune:]
        return (values.flatten() if name == "position" else values).to_numpy(zero_copy_only=False)

    joined = np.concatenate([column(batch, "position") for batch in positions]).reshape(-1, size)
    return joined, {
        name: np.array([column(batch, own) for batch in statistics])
        for name, own in _STATISTICS.items()
    }
