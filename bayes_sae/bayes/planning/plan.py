"""Where to put the cut-off, and how many units to ask."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import divide
from bayes_sae.bayes.cutoff.excluded_prior import ExcludedPrior, assumption
from bayes_sae.bayes.cutoff.scenarios import Scenario
from bayes_sae.bayes.planning.rehearsal import Rehearsal
from bayes_sae.bayes.planning.trials import Design
from bayes_sae.bayes.posterior.fit import Fit
from bayes_sae.data.sample.domain_periods import with_key_columns
from bayes_sae.errors import InputError, choose, few, finite_number, probability, warn, whole_number
from bayes_sae.indicators.base import Indicator
from bayes_sae.plots import studies
from bayes_sae.plots.style import Axes, OptionalAxes
from bayes_sae.results.display import Displayed, remarks
from bayes_sae.runtime.execution import Client
from bayes_sae.runtime.streams import entropy

_MEASURES = ["median_cv", "worst_cv", "national_cv"]


class Plan(Displayed):
    """What each cut-off and sample size would give. :func:`plan` returns it.

    Attributes
    ----------
    notes, warnings : tuple of str
    seed : int
    """

    def __init__(
        self,
        table: pd.DataFrame,
        unassumed: pd.DataFrame,
        designs: Sequence[Design],
        rehearsal: Rehearsal,
        notes: Sequence[str],
        warnings: Sequence[str],
    ) -> None:
        whole, self._table, self._unassumed = rehearsal.whole, table, unassumed
        self._designs = {(own.cutoff, own.n): own for own in designs}
        self._frame, self._domains = whole.frame, whole.survey.domains[whole.cells.domain]
        self._size, self.seed = rehearsal.size, rehearsal.seed
        self.notes, self.warnings = tuple(notes), tuple(warnings)

    def table(self) -> pd.DataFrame:
        """A row for each ``cutoff`` and ``n``.

        A CV is the root mean squared error over the true figure. ``median_cv`` and ``worst_cv`` are
        over domains. ``assumed_share`` is the part of the national variance that rests on
        ``excluded``, which no larger sample removes.
        """
        return self._table.copy()

    def cheapest(self, cv: float, measure: str = "median_cv") -> pd.Series:
        """The best row of the smallest sample whose ``measure`` is at most ``cv``."""
        choose("measure", measure, _MEASURES)
        enough = self._table[self._table[measure] <= probability("cv", cv)]
        if enough.empty:
            raise InputError(
                f"No design reaches a {measure} of {cv:g}; the best has "
                f"{self._table[measure].min():.3g}. Plan larger samples, or lower cut-offs."
            )
        return enough.sort_values(["n", measure]).iloc[0]

    def _units(self, cutoff: float, n: int) -> pd.DataFrame:
        if (cutoff, n) not in self._designs:
            raise InputError(f"That cut-off and n were not planned: {few(self._designs, 9)}.")
        return self._designs[cutoff, n].units

    def allocation(self, cutoff: float, n: int) -> pd.DataFrame:
        """The sample by ``domain`` and ``size_class``.

        A class holds the domain's ``N`` units with sizes from ``lower`` to ``upper``, of which
        ``n`` are to be drawn at random.
        """
        units = self._units(cutoff, n)
        units = units.assign(domain=self._domains[units.index], size=self._frame[self._size])
        table = units.groupby("stratum").agg(
            domain=("domain", "first"),
            size_class=("size_class", "first"),
            lower=("size", "min"),
            upper=("size", "max"),
            N=("size", "size"),
            n=("stratum_n", "first"),
        )
        return with_key_columns(table.reset_index(drop=True))

    def frame(self, cutoff: float, n: int) -> pd.DataFrame:
        """The register, with ``included``, ``size_class``, ``stratum`` and ``stratum_n``.

        Draw from it with ``Stratified("stratum_n", strata="stratum", included="included")``.
        """
        units, rows = self._units(cutoff, n), self._frame.index
        outside = {"size_class": "excluded", "stratum": -1, "stratum_n": 0}
        own = {name: units[name].reindex(rows, fill_value=fill) for name, fill in outside.items()}
        return self._frame.assign(included=rows.isin(units.index), **own)

    def plot(self, measure: str = "median_cv", *, ax: OptionalAxes = None) -> Axes:
        """The error against n for each cut-off. What is shaded rests on ``excluded``."""
        choose("measure", measure, _MEASURES)
        table = self._table.assign(cv=self._table[measure], unassumed=self._unassumed[measure])
        return studies.designs(table, measure, self._size, ax)

    def _display(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        title = f"Planned errors for cut-offs on {self._size!r}"
        return title, self._table, remarks(self.notes, self.warnings)


def _listed(name: str, values: Any, checked: Callable[[str, Any], Any]) -> list[Any]:
    if not (found := sorted({checked(name, own) for own in np.ravel(values).tolist()})):
        raise InputError(f"{name} needs at least one value.")
    return found


def plan(
    fit: Fit,
    *,
    size: str,
    cutoffs: float | Sequence[float],
    n: int | Sequence[int],
    excluded: ExcludedPrior | None = None,
    indicator: str | Indicator = "total",
    replicates: int = 20,
    seed: int | None = None,
    client: Client = None,
    progress: bool = True,
) -> Plan:
    """Find what each cut-off and each sample size would give in the next survey.

    It simulates populations from the fit, allocates and draws each design, fits the model again,
    and scores its estimates.

    Parameters
    ----------
    fit : Fit
        Of a :class:`NestedError`, with a register of all units.
    size : str
        The register's column by which units are cut off and stratified.
    cutoffs : float or list
        The least size that can be sampled.
    n : int or list
        Numbers of respondents.
    excluded : ExcludedPrior, optional
        How the units below each cut-off may depart from the model. Without it they follow the
        model, which flatters a high cut-off.
    indicator : str or Indicator
    replicates : int
        Simulated populations, each with a refit for every design.
    seed : int, optional
    client : dask.distributed.Client, optional
    progress : bool

    Returns
    -------
    Plan

    See Also
    --------
    backtest : Suggests ``excluded``, from what a higher cut-off would have hidden.
    run_study : Scores any design and estimator on a known population.

    References
    ----------
    - Bankier (1988). *The American Statistician* 42, 174–177.

    Examples
    --------
    >>> fit = bs.NestedError("sqrt(sales) ~ sqrt(purchases)").fit(bs.example_survey(), seed=1)
    >>> planned = bs.plan(fit, size="purchases", cutoffs=[50, 200], n=400, replicates=5, seed=1)
    >>> list(planned.table().columns)
    ['cutoff', 'n', 'median_cv', 'worst_cv', 'national_cv', 'assumed_share']
    """
    rehearsal = Rehearsal(fit, indicator, size, seed := entropy(seed))
    cutoffs, counts = _listed("cutoffs", cutoffs, finite_number), _listed("n", n, whole_number)
    replicates, sizes = whole_number("replicates", replicates, 2), rehearsal.sizes
    if cutoffs[-1] > sizes.max():
        raise InputError(
            f"No unit reaches the cut-off {cutoffs[-1]:g}: the largest is {sizes.max():g}."
        )
    under_prior = np.stack([rehearsal.assumed(own, excluded) for own in cutoffs], axis=1)
    truth, assumed = np.repeat(under_prior, len(counts), axis=1)
    designs = [rehearsal.design(cutoff, count) for cutoff in cutoffs for count in counts]
    squares = rehearsal.squared_errors(designs, replicates, client, progress)
    table = pd.DataFrame([(own.cutoff, own.n) for own in designs], columns=["cutoff", "n"])
    unassumed, cvs = (_cvs(divide(own, truth**2)) for own in (squares, squares + assumed))
    share = np.nan_to_num(divide(assumed, squares + assumed))[:, -1]
    table = table.assign(**cvs, assumed_share=share)

    notes = [
        f"Of the {rehearsal.figures.indicator.name} of {rehearsal.whole.response}, by "
        f"{fit.model!r}, on {replicates} simulated populations.",
        "Every unit that is drawn responds, and is in the domain that the register gives it.",
        assumption(excluded or ExcludedPrior(), rehearsal.whole.model.drift),
    ]
    if rehearsal.whole.model.drift:
        notes.append("The error that drift brings is in the CVs, but not in assumed_share.")
    warnings = [*map(warn, _warnings(rehearsal, designs, excluded))]
    return Plan(table, unassumed, designs, rehearsal, notes, [*fit.warnings, *warnings])


def _cvs(squares: np.ndarray) -> pd.DataFrame:
    domains, nation = np.sqrt(squares[:, :-1]), np.sqrt(squares[:, -1])
    found = np.nanmedian(domains, axis=1), np.nanmax(domains, axis=1), nation
    return pd.DataFrame(dict(zip(_MEASURES, found, strict=True)))


def _warnings(rehearsal: Rehearsal, designs: list[Design], excluded: Any) -> Iterator[str]:
    if short := [(own.cutoff, own.n) for own in designs if own.n > len(own.units)]:
        yield (
            f"Fewer than n units reach the cut-off in {few(short)}, so those designs take them "
            "all. Plan lower cut-offs."
        )
    stated = rehearsal.whole.model.drift or (excluded is not None and Scenario(excluded).is_vague)
    if not stated and designs[-1].cutoff > rehearsal.sizes.min():
        yield (
            "The plan takes the model of the units below each cut-off as known, which flatters a "
            "high one. Give excluded= some spread, as backtest() does, or fit with drift=."
        )
    reached = rehearsal.whole.cells.domain[designs[-1].units.index]
    if len(below := rehearsal.whole.survey.domains[np.setdiff1d(rehearsal.domains, reached)]):
        yield (
            f"No unit of {few(below)} reaches the cut-off {designs[-1].cutoff:g}, so those domains "
            "get no sample and rest on the model. Plan lower cut-offs."
        )
