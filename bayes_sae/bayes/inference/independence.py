"""An independence Metropolis sampler (Tierney 1994), for the few scalars of a normal model.

Its proposals do not depend on the chain's state, so all are evaluated together, with no gradient.
With posterior p, proposal q and w = p / q, a chain at x moves to x′ with probability
min(1, w(x′) / w(x)).

q is fitted by importance sampling: propose, weigh by w, and fit to the weighted draws, until a
fresh trial has an efficiency high enough and weights with a light tail. Then comes one run, which
is kept whatever it meets. To run again after a great weight would keep the runs that missed a tail.
"""

import numpy as np

from bayes_sae.bayes.inference import compat
from bayes_sae.bayes.inference.proposal import Proposal, efficiency
from bayes_sae.bayes.inference.target import Marginal, Sampled
from bayes_sae.runtime.progress import Advance

_WARM_UP = 30  # proposals, after which a chain has forgotten its start
_MOST_PARETO_K = 0.7  # Vehtari et al. (2024)


def _acceptance(weights: np.ndarray) -> float:
    """The share of proposals that a chain would accept."""
    count = len(weights)
    return np.sort(weights) @ (2 * np.arange(count)[::-1] + 1) / weights.sum() / count


def _walk(weights: np.ndarray, rng: np.random.Generator) -> list[int]:
    """Which proposal a chain holds after each, if it starts at the first."""
    values, held, path = weights.tolist(), 0, []
    for step, chance in enumerate(rng.random(len(values)).tolist()):
        held = step if chance * values[held] < values[step] else held
        path.append(held)
    return path


def _heavy_tailed(weights: np.ndarray) -> bool:
    """Pareto k is blind to scale, so the greatest weight must also be great."""
    great = weights.max() > 0.5 * np.sqrt(len(weights)) * weights.mean()
    return bool(great) and compat.pareto_k(np.log(weights.clip(1e-300))) > _MOST_PARETO_K


def sample(
    target: Marginal, draws: int, chains: int, rng: np.random.Generator, advance: Advance
) -> Sampled | None:
    """None if no proposal fits. It moves ``advance`` by one in all."""
    proposal, size = Proposal.about(target.modes, target.log_densities), len(target.space)

    def weigh(points: np.ndarray, density: np.ndarray) -> np.ndarray:
        ratio = density - proposal.log_density(points)
        return np.exp(ratio - ratio.max())

    def moving(share: float, count: int) -> Advance:
        return lambda done: advance(share * done / count)

    trial = max(600, (80 if target.costly else 150) * size) * len(target.modes)
    for attempt in range(7):
        points = proposal.draw(trial, rng)
        weights = weigh(points, target.log_densities(points, moving(0.1, trial)))
        if (weights > 0).mean() < 0.2:
            return None
        proposal = proposal.fitted(points, weights, rng)
        if efficiency(weights) > (0.6, 0.45, 0.25)[min(attempt, 2)] and not _heavy_tailed(weights):
            break
    else:
        return None
    # A kept draw repeats with probability (1 − acceptance)^thin.
    repeated = 0.6 if target.costly else 0.1 if target.work > 500 else 0.03
    thin = int(np.clip(np.log(repeated) / np.log1p(-_acceptance(weights)) + 1, 1, 8))
    points = proposal.draw(count := chains * (_WARM_UP + draws * thin), rng)
    if at_once := thin == 1:
        # One factorisation gives the density and the effects, which then repeat with the scalars.
        density, drawn = target.draws(points, rng, moving(0.8, count))
    else:
        density = target.log_densities(points, moving(0.5, count))
    # The warm-ups of all chains come first, so that they can be cut off without a copy.
    weights, warm_up = weigh(points, density), chains * _WARM_UP
    steps = np.hstack([own.reshape(chains, -1) for own in np.split(np.arange(count), [warm_up])])
    paths = np.array([own[_walk(weights[own], rng)] for own in steps])
    kept = paths[:, _WARM_UP + thin - 1 :: thin]
    if at_once:
        for own in drawn.values():
            own[steps[paths != steps]] = own[paths[paths != steps]]
        drawn = {name: own[warm_up:] for name, own in drawn.items()}
    else:
        drawn = target.draws(points[kept.ravel()], rng, moving(0.3, kept.size))[1]
    accepted = (paths == steps)[:, _WARM_UP:].reshape(chains, draws, thin).mean(axis=2)
    statistics = {"acceptance_rate": accepted, "lp": density[kept]}
    faults = ["the posterior has a tail that the proposal seldom reaches"]
    return Sampled(
        "independence Metropolis",
        drawn,
        statistics | {"diverging": np.zeros(kept.shape, bool)},
        faults if _heavy_tailed(weights) else [],
    )
