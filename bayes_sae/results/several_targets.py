"""Meet several exact targets at once: margins, indicators, or the survey's direct estimates.

With A the targets' weights and r how freely each domain's predicted part moves, a step adds::

    diag(r) A′ (A diag(r) A′)⁻¹ (target − A values)

Steps that would leave a part's range are cut short and repeated, which makes this a raking.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag

from bayes_sae.errors import InputError, few, warn
from bayes_sae.results.aggregation import (
    Grouping,
    SameType,
    group_codes,
    joining_weights,
)
from bayes_sae.results.base import BENCHMARKED, BaseEstimates, draws_dataset, pick_indicator
from bayes_sae.results.benchmarking import (
    benchmark,
    bounds,
    by_group,
    earlier_benchmarks,
    far_from,
    follower,
    other_variables,
    room_of,
)
from bayes_sae.results.direct_targets import DirectTargets

_MOST_STEPS, _ROUNDING, _VALUES_AT_ONCE = 40, 1e-11, 5_000_000
_DISAGREEMENT = 1e-3  # between the sums of two margins, that their rounding can explain


@dataclass(frozen=True)
class _Margin:
    """Of one indicator. ``value`` has a row for each draw, or one for all."""

    names: pd.Index
    join: sparse.csr_array  # groups × domains
    sizes: np.ndarray  # each group's weight in the whole
    value: np.ndarray
    covariance: np.ndarray
    centre: np.ndarray | None = None  # the direct estimates, if those are the targets


def _margins(
    estimates: BaseEstimates, name: str, given: Sequence[tuple[Grouping, Any]], warnings: list[str]
) -> Iterator[_Margin]:
    """Each is scaled to the first one's sum, which all must share."""
    periods, first = estimates.grid.period, None
    for groups, target in given:
        codes, names = group_codes(estimates, groups)
        weights, used = joining_weights(estimates, name, codes), np.arange(len(codes))
        join = sparse.csr_array((weights, (codes, used)))
        join.eliminate_zeros()
        sizes = np.bincount(codes, joining_weights(estimates, name, periods))
        sizes = np.ones(len(names)) if estimates.kinds[name] == "total" else sizes
        values = (
            estimates.point[name][None] if estimates.draws is None else estimates.flat_draws(name)
        )
        if is_direct := isinstance(target, DirectTargets):
            centre, covariance, value = target.of(name, names, values @ join.T, warnings)
            margin = _Margin(names, join, sizes, value, covariance, centre)
        else:
            value = by_group(estimates, target, "target", groups)
            warnings += far_from(value, (values @ join.T).mean(axis=0), name)
            margin = _Margin(names, join, sizes, value[None], np.zeros((len(names),) * 2))
        period = np.zeros(len(names), dtype=int)
        period[codes] = periods
        whole = margin.value * sizes @ np.eye(periods.max() + 1)[period]
        first = whole if first is None else first
        if not is_direct and not np.allclose(whole, first.mean(0), _DISAGREEMENT, 0):
            raise InputError(
                f"The margins add up to different figures, {few(first.mean(0))} and "
                f"{few(whole[0])}, so no table meets both."
            )
        if not is_direct and not np.allclose(whole, first.mean(0), 1e-6, 0):
            warnings.append(
                f"The margins add up to {few(first.mean(0))} and {few(whole[0])}, so the later "
                "one is scaled to the first. Give unrounded figures to meet both exactly."
            )
        factor = np.divide(
            first, whole, out=np.ones(np.broadcast(first, whole).shape), where=whole != 0
        )
        yield replace(margin, value=margin.value * factor[:, period])


def _multipliers(join: sparse.csr_array, room: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """(A diag(r) A′)⁻¹ gap for each draw. Margins share their sum, so a ridge picks a solution."""
    count, weights = join.shape[0], sparse.csr_array(join.T)
    diagonal = room @ weights.power(2)
    if np.diff(weights.indptr).max() == 1:
        return gap / np.where(diagonal > 0, diagonal, np.inf)
    pairs = sparse.vstack([join * join[[k]].toarray() for k in range(count)], "csr").T
    ridge, found = np.where(diagonal > 0, 1e-9 * diagonal, 1e300), []
    step = max(1, _VALUES_AT_ONCE // count**2)
    for run in (slice(first, first + step) for first in range(0, len(room), step)):
        cross = (room[run] @ pairs).reshape(-1, count, count) + ridge[run, None] * np.eye(count)
        found.append(np.linalg.solve(cross, gap[run, :, None])[..., 0])
    return np.vstack(found)


def _raked(
    predicted: np.ndarray,
    wanted: np.ndarray,
    join: sparse.csr_array,
    free: np.ndarray,
    ceiling: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """The predicted parts that add up to what is ``wanted``, and the groups where none can."""
    keeps_sign = ceiling is not None or predicted.min() >= 0
    scale = np.abs(wanted) + np.abs(predicted) @ join.T
    # A part that is zero in one draw can still move.
    least = 1e-6 * free * (room_of(predicted, ceiling).mean(axis=0) + (ceiling is not None))
    for _ in range(_MOST_STEPS):
        gap = wanted - predicted @ join.T
        if not (missed := np.abs(gap) > _ROUNDING * scale).any():
            break
        room = room_of(predicted, ceiling) * free + least
        moved = predicted + room * (_multipliers(join, room, gap) @ join)
        most = None if ceiling is None else 0.1 * predicted + 0.9 * ceiling
        predicted = moved.clip(0.1 * predicted, most) if keeps_sign else moved
    return predicted, missed.mean(axis=0)


def _followers(
    estimates: BaseEstimates,
    before: Mapping[str, np.ndarray],
    after: dict[str, np.ndarray],
    name: str,
) -> np.ndarray | None:
    """If it was exactly a linear function of the indicators moved so far, the same of them now.

    So a mean follows its total, a count its rate, and a derived variable its parts.
    """
    sizes = estimates.sizes.fillna(0)

    def as_total(key: str, values: np.ndarray) -> np.ndarray:
        per = {"total": None, "rate": "exposure"}.get(estimates.kinds[key], "persons")
        return np.nan_to_num(values * (1 if per is None else sizes[per].to_numpy(float)))

    def terms(values: Mapping[str, np.ndarray]) -> np.ndarray:
        columns = [*(as_total(key, values[key]) for key in after), sizes["persons"].to_numpy(float)]
        return np.stack(np.broadcast_arrays(*columns), axis=-1)

    if not after or estimates.kinds[name] in ("other", "ratio"):
        return None
    x, y = terms({key: before[key][:50] for key in after}), as_total(name, before[name][:50])
    coef = np.linalg.lstsq(x.reshape(y.size, -1), y.ravel())[0]
    if y.size <= 2 * len(coef) or np.abs(x @ coef - y).max() > 1e-9 * np.abs(x * coef).max():
        return None
    per = as_total(name, np.ones(len(sizes)))
    return terms(after) @ coef / np.where(per > 0, per, np.nan)


def _wanted(
    estimates: BaseEstimates, given: Sequence[tuple[Grouping, Any]], indicator: Any
) -> dict[str, list[tuple[Grouping, Any]]]:
    """Each indicator's margins. Shares come first, so that their totals keep within bounds too."""
    several = isinstance(indicator, list | tuple)
    names = [
        pick_indicator(k, estimates.indicators) for k in (indicator if several else [indicator])
    ]
    if indicator is None:
        direct = [target for _, target in given if isinstance(target, DirectTargets)]
        names = sorted(estimates.kinds, key=lambda name: estimates.kinds[name] != "total")
        names = [k for k in names if all(own.counterpart(k) for own in direct)]
        names = names if len(direct) == len(given) else names[:1]
        names.sort(key=lambda name: estimates.kinds[name] != "share")
    wanted: dict[str, list[tuple[Grouping, Any]]] = {name: [] for name in names}
    for name, (groups, target) in ((name, own) for name in names for own in given):
        if isinstance(target, DirectTargets):
            if not target.counterpart(name):
                raise InputError(f"The direct result has no {estimates.quantity(name)}.")
            wanted[name].append((groups, target))
        elif not several:
            wanted[name].append((groups, target))
        elif isinstance(target, Mapping) and name in target:
            wanted[name].append((groups, target[name]))
    known = [own for _, own in given if several and not isinstance(own, DirectTargets)]
    if not all(wanted.values()) or not all(
        isinstance(k, Mapping) and {*k} <= {*names} for k in known
    ):
        raise InputError(f"For several indicators, a target maps each of {names} to its own.")
    if not wanted:
        raise InputError(
            "The direct result has none of these indicators, for the same variable and line: "
            f"{few(map(estimates.quantity, estimates.kinds))}."
        )
    return wanted


def benchmark_several(
    estimates: SameType, given: Sequence[tuple[Grouping, Any]], indicator: Any
) -> SameType:
    given = [
        (groups, DirectTargets(estimates, own, groups) if isinstance(own, BaseEstimates) else own)
        for groups, own in given
    ]
    bayesian, wanted = estimates.draws is not None, _wanted(estimates, given, indicator)
    direct = [own for _, own in given if isinstance(own, DirectTargets)]
    if direct[1:] and not bayesian:
        raise InputError(
            "Direct estimates of several margins come from one sample, and only draws can carry "
            "their correlation. Benchmark to one of them, or use NestedError."
        )
    method = estimates.method
    if estimates.assumed is not None and len(wanted) == 1 and not direct:
        # The first margin updates the ExcludedPrior, as it would by itself.
        ((name, ((groups, target), *_)),) = wanted.items()
        estimates = benchmark(estimates, target, groups, 0.0, name, None)
    names = [*estimates.draws] if bayesian else estimates.indicators
    before = {k: estimates.flat_draws(k) if bayesian else estimates.point[k][None] for k in names}
    after: dict[str, np.ndarray] = {}
    covariances, warnings = {}, list[str]()
    for name, own in wanted.items():
        follows = _followers(estimates, before, after, name) if bayesian else after.get(name)
        if follows is not None:
            after[name] = follows
            known = [pair for pair in own if not isinstance(pair[1], DirectTargets)]
            for margin in _margins(estimates, name, known, warnings):
                if not np.allclose((follows @ margin.join.T).mean(0), margin.value, _DISAGREEMENT):
                    raise InputError(
                        f"The {name} follows from the others, whose targets differ from its own."
                    )
            continue
        margins = [*_margins(estimates, name, own, warnings)]
        join = sparse.vstack([margin.join for margin in margins], "csr")
        if not np.isfinite(before[name] @ join.T).all():
            raise InputError("Some domains have no estimate, so they cannot be made to add up.")
        observed, ceiling = bounds(estimates, name, warnings)
        predicted = np.nan_to_num(before[name] - observed)
        free = np.ptp(predicted, axis=0) > 0 if bayesian else estimates.se[name] != 0
        rows = max(len(margin.value) for margin in margins)
        target = np.hstack([np.broadcast_to(m.value, (rows, len(m.names))) for m in margins])
        moved, missed = _raked(predicted, target - join @ observed, join, free, ceiling)
        groups = pd.Index(
            [label for margin in margins for label in margin.names], tupleize_cols=False
        )
        if (missed > 0.5).any():
            raise InputError(
                f"The {name} of {few(groups[missed > 0.5])} cannot be met: what was observed, and "
                "any other margin, leave the predicted units no room for it."
            )
        if (missed > 0.025).any():
            warnings.append(
                f"In {few(groups[missed > 0.025])}, a part of the direct estimate's interval is "
                f"ruled out by what was observed, so that of the benchmarked {name} is shorter."
            )
        after[name] = np.where(np.isnan(before[name]), np.nan, observed + moved)
        warnings += _off_centre(name, after[name], margins)
        if not bayesian:
            room = room_of(moved[0], ceiling) * free
            covariance = _covariance(estimates.covariance.get(name), join, room, margins)
            for key, factor in follower(estimates, name).items():
                after[key] = after[name] * factor
                covariances[key] = covariance * np.outer(factor, factor)
    for name in (name for name in estimates.kinds if bayesian and name not in after):
        if (follows := _followers(estimates, before, after, name)) is not None:
            after[name] = follows
    result = _result(estimates, before, after, covariances, bool(direct), warnings)
    return replace(result, method=f"{method}, benchmarked")


def _off_centre(name: str, values: np.ndarray, margins: Sequence[_Margin]) -> Iterator[str]:
    if (margin := margins[0]).centre is not None:
        miss = np.abs((values @ margin.join.T).mean(axis=0) - margin.centre)
        allowed = (0.25 + 3 / np.sqrt(len(values))) * np.sqrt(margin.covariance.diagonal())
        if (off := miss > allowed + 1e-6 * np.abs(margin.centre)).any():
            yield (
                f"The direct {name} of {few(margin.names[off])} lies so near to what was observed "
                "that the mean of the benchmarked draws misses it. Use table(point='median')."
            )


def _covariance(
    own: np.ndarray | None, join: sparse.csr_array, room: np.ndarray, margins: Sequence[_Margin]
) -> np.ndarray:
    if own is None:
        return np.full((len(room),) * 2, np.nan)
    spread = (join * room).toarray()
    spread = spread.T @ np.linalg.pinv(spread @ join.T, 1e-10)
    keep, targets = (
        np.eye(len(room)) - spread @ join,
        block_diag(*[m.covariance for m in margins]),
    )
    return keep @ own @ keep.T + spread @ targets @ spread.T


def _result(
    estimates: SameType,
    before: Mapping[str, np.ndarray],
    after: dict[str, np.ndarray],
    covariances: dict[str, np.ndarray],
    direct: bool,
    warnings: list[str],
) -> SameType:
    first = next(iter(after))
    for name, split in estimates.split_totals.items():
        if name in after:
            seen, rest = before[split][..., :1], before[split][..., 1:]
            share = np.abs(rest) + [1e-300, 0]  # noqa: RUF005
            share /= share.sum(axis=-1, keepdims=True)
            after[split] = np.dstack([seen, rest + share * (after[name] - before[name])[..., None]])
    if estimates.draws is not None:
        after |= other_variables(estimates, after)
    if dropped := [name for name in estimates.kinds if name not in after]:
        warnings.append(f"{few(dropped)} would disagree with the benchmarked {first}: left out.")
    result = estimates.select(*(name for name in estimates.kinds if name in after))
    fields: dict[str, Any] = {"ratio_bias": {}, "serial": {}, "reestimate": None}
    if estimates.draws is None:
        fields |= {"point": {k: v[0] for k, v in after.items()}, "covariance": covariances}
        fields["se"] = {k: np.sqrt(own.diagonal().clip(0)) for k, own in covariances.items()}
        fields["excluded_total"] = None
    else:
        chains = estimates.draws.sizes["chain"]
        fields["draws"] = draws_dataset(after, chains, estimates.sizes["domain"])
    what = "the survey's direct estimates, with their sampling error" if direct else "given figures"
    met, undone = earlier_benchmarks(estimates, first, before[first], after[first])
    fresh = [k for k in dict.fromkeys([*warnings, *undone.values()]) if k not in estimates.warnings]
    return replace(
        result,
        **fields,
        details={**result.details, "benchmarks": met},
        notes=(*(k for k in estimates.notes if k not in undone), f"{BENCHMARKED}{what}."),
        warnings=(*estimates.warnings, *map(warn, fresh)),
    )
