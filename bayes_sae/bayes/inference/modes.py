"""Find the modes of the scalars' posterior, from dispersed starts.

Chains that all start at one mode agree with each other whatever lies elsewhere, so R-hat cannot
stand in for this search.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from bayes_sae.bayes.algebra import NUMPY
from bayes_sae.bayes.inference.unconstrained import Unconstrained
from bayes_sae.bayes.priors.base import Own
from bayes_sae.bayes.responses.regression import Regression
from bayes_sae.errors import InputError

Density: TypeAlias = Callable[[np.ndarray], np.ndarray]  # the log, of points by the row

RIVAL_MODE = (
    "the posterior has two modes, between which the chains seldom or never cross, as when a domain "
    "or a prior is at odds with the other data"
)
# Below the greatest mode's log mass: those that are left out, and those that must be visited.
_NEGLIGIBLE, _RIVAL = 12.0, 6.0
_STEP = 1e-2  # of finite differences, in sds of the latest approximation
_LINE = 2.0 ** np.arange(1, -11, -1)  # multiples of Newton's step that are tried together
_NEAR = 2.0  # sds from a mode, within which a search is taken to end there
_CONFLICT = 3.0  # how far below its best a prior's log-density must lie to be tried alone


@dataclass(frozen=True)
class Mode:
    """A normal approximation: ``centre + root @`` standard normals."""

    centre: np.ndarray
    root: np.ndarray
    log_mass: float = -np.inf

    def distance(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(np.linalg.solve(self.root, (points - self.centre).T), axis=0)


def climb(log_density: Density, start: Mode, known: Sequence[Mode] = ()) -> Mode:
    """Newton's method along the columns of the root, which ends early near a ``known`` mode.

    All differences are taken in one call. Where the density is zero, so is the mass.
    """
    centre, root, size = start.centre, start.root, start.root.shape[1]
    first, second = np.triu_indices(size, 1)
    axes = _STEP * np.eye(size)
    stencil = np.vstack([np.zeros(size), axes, -axes, axes[first] + axes[second]])
    for attempt in range(40):
        for mode in known:
            if mode.distance(centre) < _NEAR:
                return mode
        heights = log_density(centre + stencil @ root.T)
        if not np.isfinite(heights).all():
            break
        here, up, down, both = np.split(heights, np.cumsum([1, size, size]))
        curvature = np.diag(2 * here - up - down)
        curvature[first, second] = curvature[second, first] = up[first] + up[second] - both - here
        strengths, directions = np.linalg.eigh(curvature / _STEP**2)
        # Where the density is flat or convex, widen by degrees. A symmetric root is unique.
        whiten = directions / np.sqrt(np.maximum(np.abs(strengths), 0.1)) @ directions.T
        slope, root = (up - down) / (2 * _STEP) @ whiten, root @ whiten
        if slope @ slope < 0.01 and strengths.min() > 0.1:
            break
        gains = log_density(centre + _LINE[:, None] * (root @ slope)) - here
        if gains.max() > 0:
            centre = centre + root @ slope * _LINE[gains.argmax()]
        elif attempt > 3:
            break
    return Mode(centre, root, heights[0] + np.log(np.linalg.svd(root, compute_uv=False)).sum())


def first_mode(log_density: Density, space: Unconstrained, start: Mode | None = None) -> Mode:
    mode = climb(log_density, start or Mode(space.start, np.diag(space.steps)))
    if mode.log_mass == -np.inf:
        raise InputError("The posterior density is zero where the data point. Check your priors.")
    return mode


def effect_sds(space: Unconstrained, regression: Regression) -> np.ndarray:
    """One on the axes of the effects' sds, and zero on the others."""
    axes = np.zeros(len(space))
    for scalar in (scalar for effect in regression.effects for scalar in effect.scalars):
        axes[space.axes[scalar.name]] = scalar.units == 1
    return axes


def search(
    log_density: Density, space: Unconstrained, regression: Regression, known: Sequence[Mode]
) -> list[Mode]:
    """All that hold any mass to speak of, the greatest first. It starts from the first known."""
    first, modes = known[0], [*known]
    steps, sds = np.diag(space.steps), effect_sds(space, regression)
    starts = [first.centre + np.log(factor) * sds for factor in (0.1, 10)]
    for point in _by_the_priors(log_density, space, first):
        # The others must first come to terms with those that were moved.
        others = Mode(point, steps[:, point == first.centre])
        starts.append(climb(log_density, others).centre if others.root.size else point)
    for start in starts:
        found = climb(log_density, Mode(start, steps), modes)
        if not any(found is mode for mode in modes):
            modes.append(found)
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE]


def has_rival(modes: Sequence[Mode]) -> bool:
    return len(modes) > 1 and modes[1].log_mass > modes[0].log_mass - _RIVAL


@lru_cache(maxsize=256)
def _some_draws(prior: Own) -> np.ndarray | None:
    try:
        return prior.draw(32, np.random.default_rng(0))
    except InputError:
        return None  # it is flat


def _by_the_priors(log_density: Density, space: Unconstrained, mode: Mode) -> Iterator[np.ndarray]:
    """The mode, with some scalars moved to where the user's priors would rather have them.

    The default priors follow the data, and so are never in conflict with them.
    """
    values, together = space.log_prior(NUMPY, mode.centre[None])[0], mode.centre.copy()
    for scalar in space.scalars:
        if not isinstance(scalar.prior, Own) or (drawn := _some_draws(scalar.prior)) is None:
            continue
        points, at = np.tile(mode.centre, (len(drawn), 1)), space.axes[scalar.name]
        points[:, at] = space.free(scalar, drawn)
        own = scalar.prior.log_density(NUMPY, np.concatenate([values[scalar.name], drawn]))
        if own.max() > own[0] + _CONFLICT:
            together[at] = points[own.argmax() - 1, at]
            yield points[own.argmax() - 1]
        # A prior with humps of its own.
        heights, distance = log_density(points), mode.distance(points)
        surprise = heights - log_density(mode.centre[None])
        if (far := (distance > 6) & (surprise > -_RIVAL)).any():
            yield points[far][heights[far].argmax()]
    if (together != mode.centre).sum() > 1:
        yield together
