"""Make domain estimates agree with published figures for larger areas."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.design import domain_sums
from bayes_sae.errors import InputError, few, finite_number, warn
from bayes_sae.execution import entropy, stream
from bayes_sae.results.aggregation import by_label, group_codes, joining_weights
from bayes_sae.results.estimates import Estimates, draws_dataset, pick_indicator

# The share of draws, nearest to the target, from which an ExcludedPrior is updated.
_NEAREST = 0.25


@dataclass(frozen=True)
class _Targets:
    """Figures by group, and the weight of each domain in its group's figure."""

    names: pd.Index
    codes: np.ndarray
    weights: np.ndarray
    value: np.ndarray
    se: np.ndarray

    def joined(self, values: np.ndarray) -> np.ndarray:
        terms = np.where(self.weights > 0, values * self.weights, 0)
        return domain_sums(self.codes, terms.T, len(self.names)).T

    def shares(self, room: np.ndarray, gap: np.ndarray) -> np.ndarray:
        """How far each domain moves when its group's figure moves by one."""
        whole = self.joined(room)
        stuck = np.atleast_2d((whole == 0) & (np.abs(gap) > 1e-9 * np.abs(self.value))).any(axis=0)
        if stuck.any():
            raise InputError(
                f"Nothing predicted can move in {few(self.names[stuck])}, and the target differs."
            )
        return room / np.where(whole == 0, 1, whole)[..., self.codes]

    def gain(self, variance: np.ndarray) -> np.ndarray:
        """The weight of an uncertain target against our own figure."""
        return np.where(self.se > 0, variance / np.maximum(variance + self.se**2, 1e-300), 1.0)


def benchmark(
    estimates: Estimates, target: Any, groups: Any, se: Any, indicator: str | None, seed: Any
) -> Estimates:
    name = "total" if indicator is None and "total" in estimates.kinds else indicator
    name = pick_indicator(name, estimates.indicators)
    codes, names = group_codes(estimates, groups)

    def per_group(given: Any, what: str) -> np.ndarray:
        if isinstance(given, Mapping | pd.Series):
            if groups is None:
                raise InputError(f"{what} has several entries: give groups=, from domain to group.")
            return np.array([finite_number(what, v) for v in by_label(given, names, what, "group")])
        if what == "target" and len(names) > 1:
            raise InputError(f"Give one target for each group: {few(names)}.")
        return np.full(len(names), finite_number(what, given))

    weights = joining_weights(estimates, name, codes)
    targets = _Targets(names, codes, weights, per_group(target, "target"), per_group(se, "se"))
    if (targets.se < 0).any():
        raise InputError("The se of a target cannot be negative.")
    values = estimates.point[name] if estimates.draws is None else estimates.flat_draws(name)
    if not np.isfinite(targets.joined(values)).all():
        raise InputError("Some domains have no estimate, so they cannot be made to add up.")
    if estimates.kinds[name] == "share" and (np.abs(targets.value - 0.5) > 0.5).any():
        raise InputError(
            f"The target of {name} is a share between 0 and 1, not {few(targets.value)}."
        )
    doubts: list[str] = []
    own = np.atleast_2d(targets.joined(values)).mean(axis=0)
    if (far := np.abs(own - targets.value) > np.minimum(np.abs(own), np.abs(targets.value))).any():
        doubts.append(
            f"A target of {targets.value[far][0]:,.6g} is far from the estimated {name} of "
            f"{own[far][0]:,.6g}. Check its units, and that indicator= names what it measures."
        )
    if estimates.draws is None:
        result = _benchmark_points(estimates, name, targets)
    else:
        root = entropy(estimates.seed if seed is None else seed)
        result = _benchmark_draws(estimates, name, targets, stream(root, 3), doubts)
    if dropped := [other for other in estimates.kinds if other not in result.kinds]:
        doubts.append(f"{few(dropped)} would disagree with the benchmarked {name}: left out.")
    moved = result.point[name] if result.draws is None else result.flat_draws(name)
    if (values >= 0).all() and (moved < -1e-6 * np.abs(moved).max()).any():
        doubts.append("The target is below what was observed, so some estimates are negative.")
    if estimates.kinds[name] == "share" and (moved > 1 + 1e-6).any():
        doubts.append("The target is so high that some shares exceed one.")
    figures = ", ".join(f"{value:,.10g}" for value in targets.value[:5]) + ", ..." * (
        len(names) > 5
    )
    note = f"Benchmarked to a {name} of {figures}{', known with error' * bool(targets.se.any())}."
    return replace(
        result,
        method=f"{estimates.method}, benchmarked",
        notes=(*estimates.notes, note),
        warnings=(*estimates.warnings, *map(warn, doubts)),
    )


def _room(values: np.ndarray, kind: str) -> np.ndarray:
    return np.nan_to_num(np.abs(values * (1 - values) if kind == "share" else values))


def _follower(estimates: Estimates, name: str) -> dict[str, np.ndarray]:
    """Factors from the benchmarked indicator to itself and, for a total, to the mean."""
    sizes = estimates.sizes
    factors = {name: np.ones(len(sizes))}
    if name == "total":
        if "mean" in estimates.kinds and (sizes["N"] == sizes["persons"]).all():
            factors["mean"] = 1 / sizes["N"].where(sizes["N"] > 0).to_numpy(dtype=float)
        if "rate" in estimates.kinds:
            factors["rate"] = 1 / sizes["exposure"].to_numpy(dtype=float)
    return factors


def _benchmark_points(estimates: Estimates, name: str, targets: _Targets) -> Estimates:
    values, covariance = estimates.point[name], estimates.covariance.get(name)
    if covariance is not None and np.isnan(covariance).any():
        covariance = None
    if covariance is None and targets.se.any():
        raise InputError("Weighing a target that has an se needs every domain's error too.")
    gap = targets.value - targets.joined(values)
    shares = targets.shares(_room(values, estimates.kinds[name]) * (estimates.se[name] != 0), gap)
    se, gain = np.full(len(values), np.nan), np.ones(len(gap))
    if covariance is not None:
        member = targets.codes == np.arange(len(gap))[:, None]
        join = member * targets.weights
        gain = targets.gain(np.diag(join @ covariance @ join.T))
        spread = member.T * shares[:, None] * gain
        keep = np.eye(len(values)) - spread @ join
        covariance = keep @ covariance @ keep.T + (spread * targets.se**2) @ spread.T
        se = np.sqrt(np.maximum(np.diag(covariance), 0))
    moved = values + shares * (gain * gap)[targets.codes]
    factors = _follower(estimates, name)
    excluded = estimates.excluded_total if name == "total" else None
    return replace(
        estimates,
        kinds={key: estimates.kinds[key] for key in factors},
        point={key: moved * f for key, f in factors.items()},
        se={key: se * f for key, f in factors.items()},
        covariance={}
        if covariance is None
        else {k: covariance * np.outer(f, f) for k, f in factors.items()},
        excluded_total=None if excluded is None else excluded * moved / np.where(values, values, 1),
    )


def _benchmark_draws(
    estimates: Estimates, name: str, targets: _Targets, rng: np.random.Generator, doubts: list[str]
) -> Estimates:
    chains, values = estimates.draws.sizes["chain"], estimates.flat_draws(name)
    parts = estimates.flat_draws("total_parts") if name == "total" else values[..., None]
    own = targets.joined(values)
    reported = targets.value + targets.se * rng.standard_normal(own.shape)
    outside = (reported > own).all(axis=0) | (reported < own).all(axis=0)
    if (outside := outside & (np.ptp(own, axis=0) > 0)).any():
        doubts.append(
            f"The target of {few(targets.names[outside])} lies beyond every draw: the model or "
            "the ExcludedPrior conflicts with it, and the benchmarked intervals are too narrow."
        )
    emphasis = np.ones(parts.shape[-1])
    if estimates.assumed is not None:
        rows, slope, assumed = _update_prior(estimates, own.sum(axis=1), targets, rng)
        values, parts, own = values[rows], parts[rows], own[rows]
        before = estimates.assumed if estimates.assumed_before is None else estimates.assumed_before
        estimates = replace(
            estimates, assumed=draws_dataset(assumed, chains, None), assumed_before=before
        )
        if name == "total":
            # The gap goes to each part as far as that part is what varies, not by its size.
            sums = parts.sum(axis=1)
            emphasis = np.clip(slope(sums), 1e-6, 1) / np.maximum(np.abs(sums).mean(axis=0), 1e-300)
    gap = targets.gain(own.var(axis=0)) * (reported - own)
    room = _room(parts, estimates.kinds[name]) * (np.ptp(parts, axis=0) > 0) * emphasis
    # A group predicted as zero throughout in one draw can still move.
    stuck = targets.joined(room.sum(axis=2))[:, targets.codes] == 0
    room += stuck[..., None] * room.mean(axis=0)
    whole = room.sum(axis=2)
    step = targets.shares(whole, gap) * gap[:, targets.codes]
    parts = parts + room * (step / np.where(whole == 0, 1, whole))[..., None]
    factors = _follower(estimates, name)
    arrays = {key: parts.sum(axis=2) * factor for key, factor in factors.items()}
    arrays |= {"total_parts": parts} if name == "total" else {}
    draws = draws_dataset(arrays, chains, estimates.sizes["domain"])
    return replace(estimates, kinds={key: estimates.kinds[key] for key in factors}, draws=draws)


def _update_prior(
    estimates: Estimates, own: np.ndarray, targets: _Targets, rng: np.random.Generator
) -> tuple[np.ndarray, Any, dict[str, np.ndarray]]:
    """Keep the draws near the target, and regress them on to it (Beaumont et al. 2002)."""
    noise = np.linalg.norm(targets.se)
    gap = targets.value.sum() - own
    width = max(np.quantile(np.abs(gap), _NEAREST) / 1.5, noise, 1e-300)
    log_weight = -0.5 * (gap / width) ** 2
    cumulative = np.cumsum(np.exp(log_weight - log_weight.max()))
    steps = (np.arange(len(own)) + rng.random()) / len(own)
    rows = rng.permutation(cumulative.searchsorted(steps * cumulative[-1]))
    centred = own[rows] - own[rows].mean()

    def slope(values: np.ndarray) -> np.ndarray:
        return centred @ values / max(centred @ centred, 1e-300)

    # The kernel has counted the target as if its se were ``width``; the rest is still to come.
    precision = (width**2 - noise**2) / width**2
    gain = precision * centred.var() / max(precision * centred.var() + noise**2, 1e-300)
    rest = noise / np.sqrt(max(precision, 1e-12))
    step = gain * (gap[rows] + rest * rng.standard_normal(len(rows)))
    assumed = {}
    for name, variable in estimates.assumed.items():
        prior = variable.values.ravel()
        assumed[name] = np.clip(prior[rows] + slope(prior[rows]) * step, prior.min(), prior.max())
    return rows, slope, assumed
