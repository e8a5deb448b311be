"""Make domain estimates agree with published figures for larger areas."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import domain_sums
from bayes_sae.data.tables.labels import Dated
from bayes_sae.data.tables.periods import canonical
from bayes_sae.errors import InputError, few, finite_number, warn
from bayes_sae.results.aggregation import Grouping, SameType, by_label, group_codes, joining_weights
from bayes_sae.results.base import BENCHMARKED, BaseEstimates, draws_dataset, pick_indicator
from bayes_sae.runtime.streams import Seed, Stream, entropy, signature, stream

# The share of draws, nearest to the target, from which an ExcludedPrior is updated.
_NEAREST = 0.25
_FEWEST_KEPT = 200  # intervals from fewer draws are too narrow
_UNCERTAIN = ", known with error."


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
    estimates: SameType, target: Any, groups: Grouping, se: Any, indicator: str | None, seed: Seed
) -> SameType:
    name = "total" if indicator is None and "total" in estimates.kinds else indicator
    name = pick_indicator(name, estimates.indicators)
    codes, names = group_codes(estimates, groups)

    weights = joining_weights(estimates, name, codes)
    targets = _Targets(
        names,
        codes,
        weights,
        *(by_group(estimates, *own, groups) for own in ((target, "target"), (se, "se"))),
    )
    if (targets.se < 0).any():
        raise InputError("The se of a target cannot be negative.")
    values = estimates.point[name] if estimates.draws is None else estimates.flat_draws(name)
    if not np.isfinite(targets.joined(values)).all():
        raise InputError("Some domains have no estimate, so they cannot be made to add up.")
    if estimates.kinds[name] == "share" and (np.abs(targets.value - 0.5) > 0.5).any():
        raise InputError(
            f"The target of {name} is a share between 0 and 1, not {few(targets.value)}."
        )
    warnings = far_from(targets.value, np.atleast_2d(targets.joined(values)).mean(axis=0), name)
    observed, ceiling = bounds(estimates, name, warnings)
    if ceiling is not None:
        _require_within(targets, targets.joined(observed), targets.joined(observed + ceiling), name)
    if estimates.draws is None:
        result = _benchmark_points(estimates, name, targets, observed, ceiling)
    else:
        # Each target in turn has an error of its own.
        earlier = [turn] if (turn := estimates.method.count(", benchmarked")) else []
        own_key = signature(estimates.flat_draws(name)[0], np.arange(len(codes)))
        rng = stream(
            entropy(estimates.seed if seed is None else seed), Stream.BENCHMARK, own_key, *earlier
        )
        result = _benchmark_draws(estimates, name, targets, observed, ceiling, rng, warnings)
    if dropped := [other for other in estimates.kinds if other not in result.kinds]:
        warnings.append(f"{few(dropped)} would disagree with the benchmarked {name}: left out.")
    moved = {
        k: result.point[k] if result.draws is None else result.flat_draws(k) for k in result.kinds
    }
    slack = 1e-6 * np.nanmax(np.abs(moved[name]))
    if not (values < observed - slack).any() and (moved[name] < observed - slack).any():
        warnings.append(
            "The target is below what was observed, so some predicted parts are negative."
        )
    if any(kind == "share" and (moved[k] > 1 + 1e-6).any() for k, kind in result.kinds.items()):
        warnings.append("The target is so high that some shares exceed one.")
    figures = ", ".join(f"{value:,.10g}" for value in targets.value[:5]) + (
        ", ..." if len(names) > 5 else ""
    )
    note = f"{BENCHMARKED}a {name} of {figures}{_UNCERTAIN if targets.se.any() else '.'}"
    met, undone = earlier_benchmarks(estimates, name, values, moved[name])
    if not targets.se.all():
        met[note] = np.where(targets.se[codes] == 0, codes, -1).tolist()
    return replace(
        result,
        method=f"{estimates.method}, benchmarked",
        ratio_bias={},
        serial={},
        reestimate=None,
        least=result.least if (targets.value >= 0).all() else {},
        details={**result.details, "benchmarks": met},
        notes=(*(text for text in estimates.notes if text not in undone), note),
        warnings=(
            *(text for text in estimates.warnings if text != _no_longer_met(note)),
            *map(warn, [*warnings, *(why for text, why in undone.items() if text != note)]),
        ),
    )


def far_from(target: np.ndarray, own: np.ndarray, name: str) -> list[str]:
    if not (far := np.abs(own - target) > np.minimum(np.abs(own), np.abs(target))).any():
        return []
    return [
        f"A target of {target[far][0]:,.6g} is far from the estimated {name} of "
        f"{own[far][0]:,.6g}. Check its units, and that indicator= names what it measures."
    ]


def earlier_benchmarks(
    estimates: BaseEstimates, name: str, before: np.ndarray, after: np.ndarray
) -> tuple[dict[str, list[int]], dict[str, str]]:
    """The notes of exact targets that hold, with each domain's group; others, with warnings."""
    recorded, met, undone = estimates.details.get("benchmarks", {}), {}, {}
    for note in dict.fromkeys(estimates.notes):
        if note not in recorded and (not note.startswith(BENCHMARKED) or note.endswith(_UNCERTAIN)):
            continue
        # Where its groups are not known, as after aggregate(), it holds only if nothing moves.
        groups = recorded.get(note, list(range(len(estimates.sizes))))
        codes = np.array(groups) + 1  # 0 is for the domains of uncertain targets
        weights = joining_weights(estimates, name, codes)
        old, new = (
            domain_sums(codes, np.nan_to_num(values * weights).T, codes.max() + 1)[1:]
            for values in (before, after)
        )
        if np.allclose(new, old, rtol=1e-7, atol=0):
            met[note] = groups
        else:
            undone[note] = _no_longer_met(note)
    return met, undone


def _no_longer_met(note: str) -> str:
    return (
        f"The earlier benchmark, to {note.removeprefix(BENCHMARKED).removesuffix('.')}, is no "
        "longer met: a later one moved its groups. Benchmark last to the figures that must hold."
    )


def by_group(estimates: BaseEstimates, given: Any, what: str, groups: Grouping) -> np.ndarray:
    """A number for each group, from one for all or from a mapping."""
    names = group_codes(estimates, groups)[1]
    if isinstance(given, Mapping | pd.Series):
        if estimates.grid.periods is not None:
            given = _by_period(given, what, groups is not None)
        elif groups is None:
            raise InputError(f"{what} has several entries: give groups=, from domain to group.")
        return np.array([finite_number(what, v) for v in by_label(given, names, what, "group")])
    if what == "target" and len(names) > 1:
        raise InputError(f"Give one target for each group and any period: {few(names)}.")
    return np.full(len(names), finite_number(what, given))


def _by_period(given: Any, what: str, grouped: bool) -> dict[Dated, Any]:
    if grouped and not all(isinstance(key, tuple) and len(key) == 2 for key, _ in given.items()):
        raise InputError(f"Over time, the keys of {what} are pairs of a group and a period.")
    pairs = ((key if grouped else ("all", key), value) for key, value in given.items())
    return {Dated(group, canonical(period), 0.0): value for (group, period), value in pairs}


def bounds(estimates: BaseEstimates, name: str, warnings: list[str]) -> tuple[np.ndarray, Any]:
    """The observed part of each domain's value and, for a share, the most that the rest can add."""
    sizes = estimates.sizes
    observed = estimates.observed.get(name, np.zeros(len(sizes)))
    if split := estimates.split_totals.get(name):
        observed = estimates.flat_draws(split)[0, :, 0]
    if np.isnan(observed).any():
        observed = np.zeros(len(sizes))
        warnings.append(
            "This result was saved without its observed part, which therefore moves too. "
            "Estimate it again to keep that part fixed."
        )
    if estimates.kinds[name] == "total" and name in estimates.lines:  # a number of persons
        return observed, (sizes["persons"] - sizes.get("persons_observed", 0)).to_numpy(dtype=float)
    if estimates.kinds[name] != "share":
        return observed, None
    seen = sizes.get("persons_observed", 0) / sizes["persons"].where(sizes["persons"] > 0)
    return observed, 1 - np.nan_to_num(seen.to_numpy(dtype=float))


def _require_within(targets: _Targets, least: np.ndarray, most: np.ndarray, name: str) -> None:
    beyond = (targets.se == 0) & ((targets.value < least - 1e-9) | (targets.value > most + 1e-9))
    if beyond.any():
        at = int(np.argmax(beyond))
        raise InputError(
            f"The observed units put the {name} of {few(targets.names[[at]])} between "
            f"{least[at]:.4g} and {most[at]:.4g}, so a target of "
            f"{targets.value[at]:.4g} cannot be met."
        )


def room_of(predicted: np.ndarray, ceiling: np.ndarray | None) -> np.ndarray:
    """How freely a predicted part moves: by its size, and for a share as on the logit scale."""
    if ceiling is None:
        return np.nan_to_num(np.abs(predicted))
    share = np.clip(predicted / np.where(ceiling > 0, ceiling, np.inf), 0, 1)
    return np.nan_to_num(ceiling * share * (1 - share))


def _kept_within(
    targets: _Targets, before: np.ndarray, after: np.ndarray, ceiling: np.ndarray
) -> np.ndarray:
    """Cut predicted shares at their bounds, and pass the excess to those with room left."""
    low, high = np.minimum(before, 0), np.maximum(before, ceiling)
    inside = np.clip(after, low, high)
    excess = targets.joined(after - inside)
    room = np.where(excess[..., targets.codes] > 0, high - inside, inside - low)
    used = np.clip(excess / np.maximum(targets.joined(room), 1e-300), -1, 1)
    return inside + room * used[..., targets.codes]


def follower(estimates: BaseEstimates, name: str) -> dict[str, np.ndarray]:
    """Factors from the benchmarked indicator to itself and, for a total, to the mean."""
    sizes = estimates.sizes
    factors = {name: np.ones(len(sizes))}
    if name == "total" or (name in estimates.variables and name.startswith("total_")):
        mean = name.replace("total", "mean", 1)
        if mean in estimates.kinds and (sizes["N"] == sizes["persons"]).all():
            factors[mean] = 1 / sizes["N"].where(sizes["N"] > 0).to_numpy(dtype=float)
        if "rate" in estimates.kinds:
            factors["rate"] = 1 / sizes["exposure"].to_numpy(dtype=float)
    return factors


def _benchmark_points(
    estimates: SameType,
    name: str,
    targets: _Targets,
    observed: np.ndarray,
    ceiling: np.ndarray | None,
) -> SameType:
    values, covariance = estimates.point[name], estimates.covariance.get(name)
    if covariance is not None and np.isnan(covariance).any():
        covariance = None
    if covariance is None and targets.se.any():
        raise InputError("Weighing a target that has an se needs every domain's error too.")
    gap = targets.value - targets.joined(values)
    shares = targets.shares(room_of(values - observed, ceiling) * (estimates.se[name] != 0), gap)
    se, gain = np.full(len(values), np.nan), np.ones(len(gap))
    if covariance is not None:
        member = targets.codes == np.arange(len(gap))[:, None]
        join = member * targets.weights
        gain = targets.gain(np.diag(join @ covariance @ join.T))
        spread = member.T * shares[:, None] * gain
        keep = np.eye(len(values)) - spread @ join
        covariance = keep @ covariance @ keep.T + (spread * targets.se**2) @ spread.T
        se = np.sqrt(np.maximum(np.diag(covariance), 0))
        se[np.isnan(estimates.se[name])] = np.nan
    moved = values + shares * (gain * gap)[targets.codes]
    if ceiling is not None:
        moved = observed + _kept_within(targets, values - observed, moved - observed, ceiling)
    factors = follower(estimates, name)
    excluded = estimates.excluded_total if name == "total" else None
    growth = (moved - observed) / np.where(values == observed, 1, values - observed)
    # A domain that the target fixes has no interval; other proportions keep Wilson's.
    fixed, kept = se < 1e-6 * estimates.se[name], estimates.select(*factors)
    return replace(
        kept,
        effective_n={key: np.where(fixed, np.inf, n) for key, n in kept.effective_n.items()},
        point={key: moved * f for key, f in factors.items()},
        se={key: se * f for key, f in factors.items()},
        covariance={}
        if covariance is None
        else {k: covariance * np.outer(f, f) for k, f in factors.items()},
        excluded_total=None if excluded is None else excluded * growth,
    )


def _benchmark_draws(
    estimates: SameType,
    name: str,
    targets: _Targets,
    observed: np.ndarray,
    ceiling: np.ndarray | None,
    rng: np.random.Generator,
    warnings: list[str],
) -> SameType:
    chains, values = estimates.draws.sizes["chain"], estimates.flat_draws(name)
    split = estimates.split_totals.get(name)
    parts = estimates.flat_draws(split)[..., 1:] if split else (values - observed)[..., None]
    rows: Any = slice(None)
    own = targets.joined(values)
    # How far each draw, had it been published with the target's error, misses the target.
    gap = targets.value + targets.se * rng.standard_normal(own.shape) - own
    outside = ((gap > 0).all(axis=0) | (gap < 0).all(axis=0)) & (np.ptp(own, axis=0) > 0)
    if outside.any():
        warnings.append(
            f"The target of {few(targets.names[outside])} lies beyond every draw: the model or "
            "the ExcludedPrior conflicts with it, and the benchmarked intervals are too narrow."
        )
    gain, emphasis = targets.gain(own.var(axis=0)), np.ones(parts.shape[-1])
    if estimates.assumed is not None:
        # Keep the draws that miss least, and regress them on to the target (Beaumont et al. 2002).
        rows = _nearest(gap.sum(axis=1), rng)
        parts, own, gap = parts[rows], own[rows], gap[rows]
        gain = np.where(targets.se > 0, np.clip(-_slope(own, gap), 0, 1), 1)
        miss, assumed = gap.sum(axis=1), {}
        for key, variable in estimates.assumed.items():
            prior = variable.values.ravel()
            adjusted = prior[rows] - _slope(prior[rows], miss) * miss
            assumed[key] = np.clip(adjusted, prior.min(), prior.max())
        before = estimates.assumed if estimates.assumed_before is None else estimates.assumed_before
        estimates = replace(
            estimates, assumed=draws_dataset(assumed, chains, None), assumed_before=before
        )
        # The gap goes to each part as far as that part is what varies, not by its size.
        sums = parts.sum(axis=1)
        varies = np.clip(_slope(sums, own.sum(axis=1, keepdims=True)), 1e-6, 1)
        emphasis = varies / np.maximum(np.abs(sums).mean(axis=0), 1e-300)
    room = room_of(parts, None if ceiling is None else ceiling[:, None])
    room *= (np.ptp(parts, axis=0) > 0) * emphasis
    # A group predicted as zero throughout in one draw can still move.
    stuck = targets.joined(room.sum(axis=2))[:, targets.codes] == 0
    room += stuck[..., None] * (room.mean(axis=0) if ceiling is None else ceiling[:, None])
    whole = room.sum(axis=2)
    step = targets.shares(whole, gain * gap) * (gain * gap)[:, targets.codes]
    moved = parts + room * (step / np.where(whole == 0, 1, whole))[..., None]
    if ceiling is not None:
        moved = _kept_within(targets, parts[..., 0], moved[..., 0], ceiling)[..., None]
    factors = follower(estimates, name)
    arrays = {key: (observed + moved.sum(axis=2)) * factor for key, factor in factors.items()}
    if split:
        arrays[split] = np.dstack([np.broadcast_to(observed, values.shape), moved])
    arrays |= other_variables(estimates, arrays, rows)
    draws = draws_dataset(arrays, chains, estimates.sizes["domain"])
    return replace(estimates.select(*(k for k in estimates.kinds if k in arrays)), draws=draws)


def other_variables(
    estimates: BaseEstimates, after: Mapping[str, np.ndarray], rows: Any = slice(None)
) -> dict[str, np.ndarray]:
    """A Joint's totals, means and ratios that have no target, given the draws of those that do.

    In each domain they move by their regression, over the draws, on what has moved. That is linear
    in them, so identities hold. ``rows`` are the draws that ``after`` was made from.
    """
    split, found = estimates.split_totals, {}
    means = [k for k in estimates.variables if estimates.described(k)[0] == "mean"]
    linear = [*split, *(name for name in means if estimates.kinds.get(name) == "average")]
    moved = [split.get(name, name) for name in linear if name in after]
    if moved and (others := [k for k in (*linear, *split.values()) if k not in after]):
        before = {name: estimates.flat_draws(name)[rows] for name in (*moved, *others)}
        old, new = (np.nan_to_num(np.dstack([own[k] for k in moved])) for own in (before, after))
        x = old - old[:1]  # draws × domains × what moved; exactly zero where that is known
        x -= x.mean(axis=0)
        scale = np.where(x.any(axis=0), x.std(axis=0), np.inf)
        x, step = x / scale, (new - old) / scale
        inverse = np.linalg.pinv(np.einsum("dik,dil->ikl", x, x), 1e-10, hermitian=True)
        step = np.einsum("dik,ikl->dil", step, inverse)
        for name in others:
            cross = np.einsum("dik,di...->ik...", x, before[name] - before[name][:1])
            found[name] = before[name] + np.einsum("dik,ik...->di...", step, cross)
    return found | estimates.ratios_of({**after, **found})


def _nearest(gap: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Resample the draws, by a kernel that favours small gaps."""
    share = np.clip(_FEWEST_KEPT / len(gap), _NEAREST, 1)
    log_weight = -0.5 * (gap / max(np.quantile(np.abs(gap), share) / 1.5, 1e-300)) ** 2
    cumulative = np.cumsum(np.exp(log_weight - log_weight.max()))
    steps = (np.arange(len(gap)) + rng.random()) / len(gap)
    return rng.permutation(cumulative.searchsorted(steps * cumulative[-1]))


def _slope(values: np.ndarray, on: np.ndarray) -> np.ndarray:
    """Of the regression over draws, column by column."""
    centred = on - on.mean(axis=0)
    return (centred * values).sum(axis=0) / np.maximum((centred**2).sum(axis=0), 1e-300)
