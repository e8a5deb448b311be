"""A Markov chain that moves the scalars and any whitened effects by turns.

Given the whitened effects, the scalars take a Metropolis step: mostly to an independent draw from a
``Proposal``, and otherwise to a point nearby. Given the scalars, the effects take a Hamiltonian
step. Warm-up goes in windows, after each of which the working model, the proposal and the steps are
fitted anew. All are fixed before any draw is kept.

On small data Python's overhead would be most of the time. So each chain is then several
independent runs, each with a warm-up of its own, which advance together and are laid end to end.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bayes_sae.bayes.algebra import Draws
from bayes_sae.bayes.inference import compat, effect_steps
from bayes_sae.bayes.inference.modes import RIVAL_MODE, Mode, has_rival
from bayes_sae.bayes.inference.proposal import Proposal
from bayes_sae.bayes.inference.target import Sampled, Target
from bayes_sae.bayes.inference.whitened import Whitened
from bayes_sae.checks.mixing import autocorrelation_time, slowest, with_tails
from bayes_sae.runtime.execution import run_tasks
from bayes_sae.runtime.progress import Advance

_WORK_AT_ONCE = 130_000  # of the runs that advance together, on one thread
_SMALL = 45_000  # work of all chains, below which each is several runs
_CHEAP = 500  # work of one run, below which nearly independent draws cost little
_MOST_RUNS = 16  # in a chain
_MOST_STEPS, _MOST_THIN, _MOST_WINDOWS = 24, 24, 7
_JUMP_EVERY = 8
_STUCK = 1.05  # R-hat of the worst of many effects
_FEWEST_CROSSINGS = 200  # between two modes, to know their shares


@dataclass
class _Tuning:
    proposal: Proposal
    steps: int = 2  # of the Hamiltonian
    local_every: int = 2  # so many steps of the scalars hold one that is local
    local_scale: float = 1.0


@dataclass
class _Record:
    """Of some iterations. Each list has an array for each of them, with a row per run."""

    points: list[np.ndarray] = field(default_factory=list)
    accepted: dict[str, list[np.ndarray]] = field(default_factory=dict)  # by kind of step
    kept: list[tuple[Draws, Draws]] = field(default_factory=list)  # variables and statistics
    moments: np.ndarray | float = 0.0  # their mean


class _Runs:
    """Those that advance together. Their random numbers do not depend on any thread."""

    @np.errstate(all="ignore")
    def __init__(self, target: Target, proposal: Proposal, count: int, seed: int) -> None:
        self.target, self.rng, self.iteration = target, np.random.default_rng(seed), 0
        noise = self.rng.standard_normal((count, target.noise_size))
        # Dispersed, but not so far out that the working model is lost.
        points = np.median([proposal.draw(count, self.rng) for _ in range(3)], axis=0)
        lost = target.state(points, noise).marginal == -np.inf
        points[lost] = target.modes[0].centre
        self.state = target.state(points, noise)

    def _move_scalars(self, points: np.ndarray, log_ratio: np.ndarray | float) -> np.ndarray:
        old, new = self.state, self.target.state(points, self.state.noise)
        log_ratio += new.marginal + new.departure - old.marginal - old.departure
        accepted = self.rng.standard_exponential(len(points)) > -log_ratio
        old.take_from(new, accepted)
        return accepted

    @np.errstate(all="ignore")  # a wild step may overflow, and is then rejected
    def advance(self, tuning: _Tuning, length: int, kept: set[int], averaged: bool) -> _Record:
        """If ``averaged``, it gathers what the working model is matched to."""
        target, state, rng, record = self.target, self.state, self.rng, _Record()
        count, proposal = len(state.points), tuning.proposal
        points = proposal.draw(length * count, rng)
        proposed, densities = (
            np.split(points, length),
            np.split(proposal.log_density(points), length),
        )
        current = proposal.log_density(state.points)
        for done in range(length):
            self.iteration += 1
            if self.iteration % tuning.local_every:
                accepted = self._move_scalars(proposed[done], current - densities[done])
                kind, current = "independent", np.where(accepted, densities[done], current)
            else:
                step = 2 ** rng.uniform(-1, 1, (count, 1)) * proposal.local_steps(count, rng)
                accepted = self._move_scalars(state.points + tuning.local_scale * step, 0)
                kind, current = "local", proposal.log_density(state.points)
            record.accepted.setdefault(kind, []).append(accepted)
            record.points.append(state.points.copy())
            statistics = {"diverging": np.zeros(count, bool), "acceptance_rate": 1.0 * accepted}
            if isinstance(target, Whitened):
                for at in target.jumping if self.iteration % _JUMP_EVERY == 1 else ():
                    effect_steps.jump(target, state, at, rng)
                statistics = effect_steps.hamiltonian(target, state, tuning.steps, rng)
                record.accepted.setdefault("effects", []).append(statistics["acceptance_rate"])
                if averaged and state.conditional:
                    predictor = target.predictor(state.conditional, state.noise)
                    record.moments += target.moments(predictor, state.conditional.values) / length
            if done in kept:
                statistics["lp"] = state.log_density
                drawn = {name: own.copy() for name, own in target.variables(state, rng).items()}
                record.kept.append((drawn, statistics))
        return record


class _Sampler:
    def __init__(self, target: Target, runs: int, rng: np.random.Generator) -> None:
        self.target, self.runs, self.rng = target, runs, rng
        proposal = Proposal.about(target.modes, target.log_densities)
        self.tuning = _Tuning(proposal, local_scale=2 / np.sqrt(len(target.space)))
        groups = np.array_split(range(runs), -(-runs // max(1, _WORK_AT_ONCE // target.work)))
        self.groups = [
            _Runs(target, proposal, len(own), int(rng.integers(2**63))) for own in groups
        ]
        self.variables: Draws = {}  # runs × kept steps × …
        self.statistics: Draws = {}
        self.crossings = 0  # between modes, from one kept step to the next

    def advance(self, length: int, kept: set[int], averaged: bool = False) -> list[_Record]:
        tasks = [(group, self.tuning, length, kept, averaged) for group in self.groups]
        return [*run_tasks(_Runs.advance, tasks, threads=1 if len(tasks) == 1 else None)]

    def warm_up(self, target_accept: float) -> float:
        """Until a window is long beside the autocorrelation time, which it returns."""
        target, tuning, size = self.target, self.tuning, len(self.target.space)
        length = max(4, 48 // self.runs)
        for window in range(_MOST_WINDOWS):
            records = self.advance(length, set(), averaged=window < 2)
            points = np.concatenate([record.points for record in records], axis=1)
            rate = {
                kind: np.hstack([record.accepted[kind] for record in records]).mean()
                for kind in records[0].accepted
            }
            time = autocorrelation_time(points)
            if isinstance(target, Whitened):
                time = max(time, 2 / max(rate["effects"], 0.01) - 1)
                tuning.steps = _steps(tuning.steps, rate["effects"], target_accept)
                if window < 2:
                    target.linearise(*np.mean([record.moments for record in records], axis=0))
                    for group in self.groups:
                        group.state = target.state(group.state.points, group.state.noise)
            tuning.local_scale *= np.exp(2 * (rate["local"] - 0.3))
            tuning.local_every = 8 if rate["independent"] > 0.3 else 2
            # The first windows are still on their way from the start.
            flat = points[length // 2 if window < 2 else 0 :].reshape(-1, size)
            tuning.proposal = tuning.proposal.fitted(flat, np.ones(len(flat)), self.rng, time)
            if window > 1 and length > 4 * time and length * self.runs > 100 * time:
                break
            length *= 2
        return time

    def keep(self, first: int, length: int, thin: float, advance: Advance) -> None:
        """Fill the kept steps from ``first`` on, in short windows, so that few are held twice."""
        window = max(1, int(50 / thin))
        for start in range(first, length, window):
            steps = np.arange(start, min(start + window, length) + 1)
            kept, end = np.diff(np.floor(steps * thin)).cumsum().astype(int) - 1, 0
            for record in self.advance(kept[-1] + 1, set(kept.tolist())):
                rows = slice(end, end := end + len(record.points[0]))
                self.crossings += _crossings(self.target.modes, np.array(record.points)[kept])
                for step, parts in zip(steps, record.kept, strict=False):
                    for whole, part in zip((self.variables, self.statistics), parts, strict=True):
                        for name, own in part.items():
                            if name not in whole:
                                shape = self.runs, length, *own.shape[1:]
                                whole[name] = np.empty(shape, own.dtype)
                            whole[name][rows, step] = own
            advance(len(kept) / length)

    def make_room(self, length: int, first: int) -> None:
        """Thin the kept steps to the ``first`` so many."""
        for whole in (*self.variables.values(), *self.statistics.values()):
            for run in whole:
                run[:first] = run[(np.arange(1, first + 1) * length) // first - 1]


def _steps(steps: int, accepted: float, wanted: float) -> int:
    """The share of failures goes as the square of a step, and faster where that is long."""
    needed = steps * np.sqrt((1 - accepted) / (1 - wanted)) if accepted > 0.25 else 2.5 * steps
    return int(np.clip(np.ceil(min(2 * needed, max(needed, steps))), 1, _MOST_STEPS))


def _crossings(modes: Sequence[Mode], points: np.ndarray) -> int:
    """For steps × runs × scalars, how often a run goes to or from the greatest mode."""
    if len(modes) == 1:
        return 0
    flat = points.reshape(-1, points.shape[2])
    nearest = np.argmin([mode.distance(flat) for mode in modes], axis=0).reshape(points.shape[:2])
    return int(np.diff(nearest == 0, axis=0).sum())


def sample(
    target: Target,
    draws: int,
    chains: int,
    target_accept: float,
    rng: np.random.Generator,
    advance: Advance,
) -> Sampled:
    """It moves ``advance`` by one, or more if the chains have to go on."""

    def by_chain(whole: Draws) -> Draws:
        return {k: v.reshape(chains, -1, *v.shape[2:])[:, :draws] for k, v in whole.items()}

    per_chain = max(min(_SMALL // (target.work * chains), draws // 20, _MOST_RUNS), 1)
    sampler, length = _Sampler(target, chains * per_chain, rng), -(-draws // per_chain)
    time = sampler.warm_up(target_accept)
    advance(0.15)
    # Nearly independent draws where they are cheap, and otherwise as few steps as will do.
    cheap = target.work < _CHEAP
    thin, first = max(2 * time if cheap else time / 4, 1), 0
    wanted = (0.85 if cheap else 0.25) * chains * draws
    while True:
        sampler.keep(first, length, min(thin, _MOST_THIN), lambda share: advance(0.85 * share))
        watched = [v for name, v in sampler.variables.items() if v.ndim == 2 or "beta" in name]
        series = np.dstack(watched).swapaxes(0, 1)
        effective = chains * draws / autocorrelation_time(with_tails(series) if cheap else series)
        if draws < 100 or effective > wanted or thin >= _MOST_THIN:
            break
        # The chains go on from where they are, so no draw is dropped for what it met.
        first = int(length / np.clip(1.2 * wanted / effective, 1.3, 3))
        sampler.make_room(length, first)
        thin *= length / first
    variables = by_chain(sampler.variables)
    faults = [
        f"the chains disagree on {name}"
        for name, values in variables.items()
        if draws >= 100 and values.ndim > 2 and compat.rhat_and_ess(slowest(values))[0] > _STUCK
    ]
    if has_rival(target.modes) and sampler.crossings < _FEWEST_CROSSINGS:
        faults.append(RIVAL_MODE)

    name = "split Hamiltonian Monte Carlo" if target.noise_size else "Metropolis"
    return Sampled(
        f"{name}, {per_chain} runs to a chain" if per_chain > 1 else name,
        {k: v.reshape(-1, *v.shape[2:]) for k, v in variables.items()},
        by_chain(sampler.statistics),
        faults,
    )
