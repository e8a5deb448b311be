"""Steps of a chain that move whitened effects, and leave the scalars as they are."""

import numpy as np

from bayes_sae.bayes.algebra import Draws
from bayes_sae.bayes.inference.target import State
from bayes_sae.bayes.inference.whitened import Whitened

_DIVERGENT = 1000.0  # an error of the energy, as in Stan


def hamiltonian(target: Whitened, state: State, steps: int, rng: np.random.Generator) -> Draws:
    """Split Hamiltonian Monte Carlo (Shahbaba et al. 2014), and its statistics by row.

    Under the working model, noise and momentum rotate exactly, and a quarter turn gives an
    independent draw. Only the departure from that model kicks the momentum, ``steps`` times.
    """
    given, count = state.conditional, len(state.noise)
    assert given is not None
    # Now and then the turn is short, for places where the departure is steep.
    share = np.where(rng.random(count) < 0.15, 0.5 ** rng.uniform(1, 4, count), 1)
    step = np.pi / 2 / steps * share * rng.uniform(0.9, 1.1, count)
    phase = state.noise + 1j * rng.standard_normal(state.noise.shape)
    before = np.vecdot(phase, phase).real / 2 - state.departure
    half = np.exp(-0.5j * step)[:, None]
    for _ in range(steps):
        phase *= half
        phase.imag += step[:, None] * target.force(given, phase.real)
        phase *= half
    departure = target.departure(given, phase.real)
    after = np.vecdot(phase, phase).real / 2 - departure
    error = np.nan_to_num(after - before, nan=np.inf)
    accepted = rng.standard_exponential(count) > error
    state.noise[accepted], state.departure[accepted] = phase.real[accepted], departure[accepted]
    return {
        "diverging": error > _DIVERGENT,
        "energy": np.where(accepted, after, before) - state.marginal,
        "step_size": step,
        "n_steps": np.full(count, steps),
        "acceptance_rate": np.exp(-np.maximum(error, 0)),
    }


def jump(target: Whitened, state: State, at: int, rng: np.random.Generator) -> None:
    """Let each level of a block leap between the modes that its units make.

    Under heavy tails a level may side with some of its units, or with others, or with its prior.
    Each of those has a value of the level's noise that fits it exactly. The proposal adds about the
    difference of two such values, and so is symmetric. Levels are accepted one by one.
    """
    given, block = state.conditional, target.blocks[at]
    assert given is not None
    codes, own, nested = block.term.codes, block.noise, block.nested
    moved, counts = state.noise.copy(), np.bincount(codes)
    moved[:, own] += 1
    predictor = target.predictor(given, state.noise)
    gain = target.predictor(given, moved) - predictor
    to_prior = -given.coefficients(state.noise)[1][:, nested] / given.sds[at]
    shape, order = (2, *to_prior.shape), np.argsort(codes, kind="stable")
    units = order[np.cumsum(counts) - counts + rng.integers(counts, size=shape)]
    rows, y = np.arange(len(moved))[:, None], target.likelihood.start_apart()
    assert y is not None
    to_units = (y[units] - predictor[rows, units]) / gain[rows, units]
    ends = np.where(rng.random(shape) < 1 / 3, to_prior, to_units)
    leap = (ends[0] - ends[1]) * rng.uniform(0.6, 1.1, to_prior.shape)
    before, after = (
        target.likelihood.by_unit(eta, given.values) + target.working_terms(eta)
        for eta in (predictor, predictor + gain * leap[:, codes])
    )
    change = np.add.reduceat((after - before)[:, order], np.cumsum(counts) - counts, axis=1)
    log_ratio = change - leap * (state.noise[:, own] + leap / 2)
    accepted = rng.standard_exponential(leap.shape) > -log_ratio
    state.noise[:, own] += np.where(accepted, leap, 0)
    state.departure += np.where(accepted, change, 0).sum(axis=1)
