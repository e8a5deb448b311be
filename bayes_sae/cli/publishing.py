"""From the command's estimates to what is published: benchmarks, protection and further tables."""

import argparse
from collections.abc import Callable
from typing import Any

import pandas as pd

import bayes_sae as bs
from bayes_sae.cli import values
from bayes_sae.cli.config import is_direct
from bayes_sae.errors import InputError, few


def _from_file(path: str, result: bs.Estimates) -> tuple[Any, dict[str, Any]]:
    """A table with a column for each indicator. Its other columns name the groups."""
    table = bs.read_table(path)
    names = [name for name in table if name in result.indicators]
    groups = [name for name in table if name not in names]
    if not names or (not groups and len(table) > 1):
        raise InputError(
            f"{path} needs a column for the groups, unless it has one row, and one for each "
            f"target: {few(result.indicators)}."
        )
    if not groups:
        return None, table[names].iloc[0].to_dict()
    return tuple(groups), dict(table.set_index(groups)[names].items())


def benchmarked(
    result: bs.Estimates, targets: list[str], direct: Callable[[Any], bs.Estimates]
) -> bs.Estimates:
    margins: dict[Any, Any] = {}
    indicators: dict[str, Any] = {}
    for text in targets:
        by, own = (
            (tuple(text.split(":")[1:]) or None, {})
            if is_direct(text)
            else _from_file(text, result)
        )
        known = margins.get(by, {})
        if by in margins and not (own and isinstance(known, dict) and known.keys().isdisjoint(own)):
            raise InputError(
                f"--benchmark {text} gives targets that an earlier one gave. Keep one."
            )
        margins[by], indicators = known | own if own else direct(by), indicators | own
    return result.benchmark(margins=margins, indicator=[*indicators] or None)


def finished(
    result: bs.Estimates, a: argparse.Namespace, direct: Callable[[Any], bs.Estimates]
) -> bs.Estimates:
    result = benchmarked(result, a.benchmark, direct) if a.benchmark else result
    if not a.protect:
        return result
    rules: dict[str, Any] = {} if a.min_units is None else {"min_units": a.min_units}
    if a.dominance is not None:
        count, share = a.dominance
        rules["dominance"] = (int(count) if count % 1 == 0 else count, share) if count else None
    return result.protect(**rules)


def further_tables(result: bs.Estimates, a: argparse.Namespace) -> dict[str, pd.DataFrame]:
    tables = {}
    if a.aggregate:
        tables["aggregate.csv"] = result.aggregate(a.aggregate).table(a.level)
    if a.ranks:
        tables["ranks.csv"] = pd.concat(result.ranks(name, a.level) for name in result.indicators)
    if a.exceedance:
        thresholds = values.assignments(a.exceedance, "--exceedance").items()
        tables["exceedance.csv"] = pd.concat(
            result.exceedance(threshold, name).assign(threshold=threshold)
            for name, text in thresholds
            for threshold in values.number_list(text, "--exceedance")
        )
    return tables
