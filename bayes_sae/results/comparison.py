"""Several methods side by side."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.sample.domain_periods import with_key_columns
from bayes_sae.data.tables import labels
from bayes_sae.errors import InputError, choose, few, probability, warn
from bayes_sae.indicators.variables import named_for
from bayes_sae.plots import estimates as plots
from bayes_sae.plots import style
from bayes_sae.plots.style import Axes, OptionalAxes
from bayes_sae.results import export, workbook
from bayes_sae.results.base import ARRAYS, BaseEstimates, pick_indicator
from bayes_sae.results.display import Displayed, remarks
from bayes_sae.results.intervals import unreliable
from bayes_sae.results.storage import Location

DIRECT = ("Hájek", "Horvitz-Thompson", "post-stratified")
_DESIGN_BASED = (*DIRECT, "direct", "LCAL", "REG", "ALT", "MRE", "composite", "ratio of change")


class Comparison(Displayed):
    """Results of several methods, as returned by :func:`compare`.

    Attributes
    ----------
    estimates : dict
        Each result, by its name in the comparison.
    """

    def __init__(self, estimates: dict[str, BaseEstimates]) -> None:
        self.estimates = estimates

    @property
    def indicators(self) -> list[str]:
        """The indicators, with those that most methods share first."""
        counts = Counter(name for result in self.estimates.values() for name in result.indicators)
        return [name for name, _ in counts.most_common()]

    def table(self, level: float = 0.95, point: str = "mean") -> pd.DataFrame:
        """The methods' tables, one under the other."""
        return with_key_columns(self._rows(level, point))

    def _rows(self, level: float, point: str = "mean") -> pd.DataFrame:
        tables = [r.rows(level, point).assign(method=name) for name, r in self.estimates.items()]
        return pd.concat(tables, ignore_index=True)

    def wide(self, indicator: str | None = None, value: str = "estimate") -> pd.DataFrame:
        """One row per domain and one column per method, for one column of the table."""
        choose("value", value, ["estimate", "se", "cv", "lower", "upper"])
        table = with_key_columns(self._of(pick_indicator(indicator, self.indicators), 0.95))
        keys = ["domain", "time"] if "time" in table else "domain"
        by_method = table.set_index(keys).groupby("method", sort=False)[value]
        return pd.concat(dict(list(by_method)), axis=1).rename_axis(
            columns=table["indicator"].iloc[0]
        )

    def _of(self, indicator: str, level: float) -> pd.DataFrame:
        table = self._rows(level)
        return table[table["indicator"] == indicator]

    def plot(
        self,
        indicator: str | None = None,
        *,
        kind: str = "intervals",
        level: float = 0.95,
        reference: str | None = None,
        threshold: float = 0.2,
        ax: OptionalAxes = None,
    ) -> Axes:
        """Draw the methods together, and return the matplotlib axes.

        Parameters
        ----------
        indicator : str, optional
        kind : {"intervals", "scatter", "cv", "shrinkage"}
            Intervals by domain; each method against the reference; coefficients of variation
            against sample size; or how far the first model moves each reference estimate.
        level : float
        reference : str, optional
            By default the direct estimator, or else the last method.
        threshold : float
            The largest coefficient of variation that you would publish.
        ax : matplotlib axes, optional
        """
        choose("kind", kind, ["intervals", "scatter", "cv", "shrinkage"])
        name = pick_indicator(indicator, self.indicators)
        source = next(result for result in self.estimates.values() if name in result.kinds)
        table, quantity = self._of(name, level), source.quantity(name)
        colours = style.method_colours({key: r.method for key, r in self.estimates.items()})
        table = table.assign(colour=table["method"].map(colours))
        if kind == "intervals":
            return plots.intervals(
                table, f"Estimates with {100 * level:g}% intervals", quantity, ax
            )
        if kind == "cv":
            hidden = table.get("suppressed", pd.Series(None, table.index, object)).notna()
            table = table[~hidden]
            table = table.assign(passes=~unreliable(table, probability("threshold", threshold)))
            return plots.cv_plot(table, threshold, quantity, ax)
        methods = list(table["method"].unique())
        if len(methods) < 2:
            raise InputError(f"A {kind} plot needs two methods that estimate {name!r}.")
        if reference is None:
            reference = next(
                (m for m in methods if self.estimates[m].method in DIRECT), methods[-1]
            )
        choose("reference", reference, methods)
        return (plots.against if kind == "scatter" else plots.shrinkage)(
            table, reference, quantity, ax
        )

    def to_csv(self, path: Location, level: float = 0.95) -> None:
        """Write the table, as :meth:`Estimates.to_csv` does."""
        export.write_csv(self.table(level), path)

    def to_excel(
        self, path: Location, level: float = 0.95, *, threshold: float | None = None
    ) -> None:
        """Write the table, as :meth:`Estimates.to_excel` does."""
        table = self.table(level)
        failed = {name: ", ".join(r.failed_checks) for name, r in self.estimates.items()}
        workbook.write(path, table, table["method"].map(failed), self._warnings(), level, threshold)

    def _warnings(self) -> list[str]:
        """Each once, with the methods that it concerns."""
        methods: dict[str, list[str]] = {}
        for name, result in self.estimates.items():
            for line in remarks((), result.warnings, result.failed_checks):
                methods.setdefault(line, []).append(name)
        return [line.replace(":", f" ({', '.join(own)}):", 1) for line, own in methods.items()]

    def _display(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        title = (
            f"Estimates of the {next(iter(self.estimates.values())).quantity(self.indicators[0])}"
        )
        return title, self.wide().reset_index(), self._warnings()


def is_design_based(result: BaseEstimates) -> bool:
    return result.method.startswith(_DESIGN_BASED)


def most_precise(results: Sequence[BaseEstimates], indicator: str) -> BaseEstimates | None:
    """The design-based result with the least typical error, of those with one in most domains."""
    errors = {}
    for result in results:
        if is_design_based(result) and indicator in result.se:
            # An se from a fit to few units falls short, which must not decide the choice.
            factor = np.nan_to_num(result.correction.get(indicator, 1), nan=1)
            se = result.se[indicator] * np.sqrt(factor)
            errors[result] = pd.Series(se, pd.Index(result.sizes["domain"]))[se > 0]
    if not (most := max(map(len, errors.values()), default=0)):
        return None
    logs = {result: np.log(se) for result, se in errors.items() if len(se) >= 0.8 * most}
    shared = pd.concat(logs.values(), axis=1, join="inner", sort=False)
    return list(logs)[int(np.argmin(shared.mean().to_numpy()))]


def _as_one_of_several(result: BaseEstimates) -> BaseEstimates:
    """With its response in the names of its indicators, as a Joint's result has them."""
    names = {} if result.variables else {k: named_for(k, result.response) for k in result.kinds}
    fields: dict[str, Any] = {
        key: {names.get(name, name): own for name, own in getattr(result, key).items()}
        for key in ("kinds", "lines", *ARRAYS)
    }
    variables = result.variables or dict.fromkeys(names.values(), result.response)
    draws = None if result.draws is None else result.draws.rename(names)
    return replace(result, **fields, variables=variables, draws=draws)


def compare(*estimates: BaseEstimates, **named: BaseEstimates) -> Comparison:
    """Set methods side by side.

    Parameters
    ----------
    *estimates : Estimates
        Named by their method, and numbered if two share one.
    **named : Estimates
        Named by the keyword.

    Returns
    -------
    Comparison

    See Also
    --------
    compare_fits : Rank Bayesian fits by how well they predict.
    run_study : Score methods against a known truth.

    Examples
    --------
    >>> survey = bs.example_survey()
    >>> both = bs.compare(bs.direct(survey, "sales"), bs.eblup(survey, "sales ~ purchases"))
    >>> list(both.wide("total").columns)
    ['Hájek', 'EBLUP']
    """
    given = [*estimates, *named.values()]
    if not given or not all(isinstance(result, BaseEstimates) for result in given):
        raise InputError("compare takes Estimates, such as the results of fit.predict and direct.")
    if len({result.grid.periods is None for result in given}) > 1:
        raise InputError("Some of the results are by period and some are not.")
    several = {name for result in given for name in result.variables.values()}
    given = [_as_one_of_several(own) if own.response in several else own for own in given]
    first = pd.Index(given[0].sizes["domain"])
    results: dict[str, BaseEstimates] = {}
    for name, result in zip([*(r.method for r in estimates), *named], given, strict=True):
        own = pd.Index(result.sizes["domain"])
        position = labels.lookup(own, first)
        if (position < 0).all():
            raise InputError(f"The results share no domain: {few(first)} against {few(own)}.")
        spelt = [first[at] if at >= 0 else label for at, label in zip(position, own, strict=True)]
        sizes = given[0].sizes["N"].to_numpy(float)[position], result.sizes["N"].to_numpy(float)
        if (np.abs(np.subtract(*sizes)) > 0.01 * sizes[0])[position >= 0].any():
            warn(
                f"{name} counts other units than the first result: their populations' sizes differ."
            )
        number = 1 + int(np.sum([key.startswith(name) for key in results]))
        key = f"{name} ({number})" if name in results else name
        results[key] = replace(result, sizes=result.sizes.assign(domain=spelt))
    about = [{*r.variables.values()} or {r.response} for r in given if r.response != "estimate"]
    if about and not set.intersection(*about):
        warn(f"The results are about different variables: {few(sorted(set.union(*about)))}.")
    for name in dict.fromkeys(name for result in given for name in result.lines):
        if len(lines := {r.lines[name] for r in given if name in r.lines}) > 1:
            raise InputError(
                f"The results have different lines for {name}: {few(sorted(lines, key=str))}."
            )
    return Comparison(results)
