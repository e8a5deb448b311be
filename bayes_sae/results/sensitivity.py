"""Estimates under each of several assumptions."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_sae.data.sample.domain_periods import with_key_columns
from bayes_sae.data.tables import labels
from bayes_sae.data.tables.periods import locate_period
from bayes_sae.errors import InputError, choose, few, finite_number, nearest, warn
from bayes_sae.plots import assumptions as plots
from bayes_sae.plots.style import Axes, OptionalAxes
from bayes_sae.results.aggregation import Grouping
from bayes_sae.results.base import pick_indicator
from bayes_sae.results.display import Displayed, remarks
from bayes_sae.results.estimates import Estimates
from bayes_sae.runtime.execution import run_tasks

POOLED = "all scenarios"


class Sensitivity(Displayed):
    """Estimates by scenario, as returned by :meth:`Fit.sensitivity`.

    Scenarios share their random numbers, so they differ by their assumptions alone.
    ``sensitivity[name]`` is the ``Estimates`` of one scenario.

    Attributes
    ----------
    scenarios : list of str
    settings : DataFrame
        For a grid, the numbers that each scenario sets.
    """

    def __init__(
        self,
        results: Mapping[str, Callable[[], Estimates]],
        settings: pd.DataFrame,
        certain: Mapping[str, Callable[[], Estimates]],
    ) -> None:
        self.scenarios, self.settings = list(results), settings
        self._results, self._certain = results, certain

    @classmethod
    def of(
        cls,
        results: Mapping[str, Callable[[], Estimates]],
        settings: pd.DataFrame,
        vague: Mapping[str, Any],
        run: Callable[[list[Any]], list[Callable[[], Estimates]]],
    ) -> "Sensitivity":
        """``vague`` holds some scenarios without their doubt, which are run only if asked for."""
        certain = cache(lambda: dict(zip(vague, run([*vague.values()]), strict=True)))
        return cls(results, settings, {k: partial(lambda k: certain()[k](), k) for k in vague})

    def __getitem__(self, scenario: str) -> Estimates:
        if scenario not in self._results:
            raise InputError(
                f"There is no scenario {scenario!r}. {nearest(scenario, self.scenarios)}"
            )
        return self._results[scenario]()

    @cached_property
    def _first(self) -> Estimates:
        return self[self.scenarios[0]]

    @cached_property
    def draws(self) -> xr.Dataset:
        """The draws of every scenario, over a further dimension ``scenario``."""
        joined = xr.concat([self[name].draws for name in self.scenarios], dim="scenario")
        return joined.assign_coords(scenario=np.array(self.scenarios, dtype=object))

    def table(self, level: float = 0.95, point: str = "mean") -> pd.DataFrame:
        """The table of each scenario's estimates, with a column ``scenario``."""

        def own(name: str) -> pd.DataFrame:
            return self[name].table(level, point).assign(scenario=name)

        # The quantiles of many scenarios would otherwise cost more than their simulation.
        return pd.concat(run_tasks(own, [(name,) for name in self.scenarios]), ignore_index=True)

    def aggregate(self, groups: Grouping = None) -> "Sensitivity":
        """Join domains in every scenario, as :meth:`Estimates.aggregate` does."""

        def joined(makers: Mapping[str, Callable[[], Estimates]]) -> dict[str, Any]:
            results = {name: make().aggregate(groups) for name, make in makers.items()}
            return {name: (lambda result=result: result) for name, result in results.items()}

        return Sensitivity(joined(self._results), self.settings, joined(self._certain))

    def _moments(self, indicator: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Posterior means and variances, as scenarios × domains."""
        name = pick_indicator(indicator, self._first.indicators)
        draws = (self[scenario].flat_draws(name) for scenario in self.scenarios)
        moments = np.array(
            [(values.mean(axis=0), (values - values[0]).var(axis=0)) for values in draws]
        )
        domains = pd.Index(self._first.sizes["domain"])
        return tuple(pd.DataFrame(moments[:, k], self.scenarios, domains) for k in (0, 1))

    def exposure(self, indicator: str | None = None) -> pd.DataFrame:
        """The domains, ranked by how far the scenarios move their estimates.

        ``exposure`` is the range of the estimates over their average. ``prior_share`` is the part
        of the variance that is due to the assumptions, if all scenarios are equally likely.
        """
        means, _ = self._moments(indicator)
        shares = self.variance_share(indicator)
        table = pd.DataFrame({"lowest": means.min(), "highest": means.max()})
        table["exposure"] = (table["highest"] - table["lowest"]) / means.mean().abs()
        table["prior_share"] = shares.loc[shares["scenario"] == POOLED, "prior_share"].to_numpy()
        table = with_key_columns(table.reset_index())
        return table.sort_values("exposure", ascending=False, ignore_index=True)

    def variance_share(self, indicator: str | None = None) -> pd.DataFrame:
        """The share of each estimate's variance that is due to the prior.

        Within a scenario, it is what goes when each distribution is fixed at its mean and
        ``domain_sd`` at zero. The rows "all scenarios" add the spread between scenarios.
        """
        name = pick_indicator(indicator, self._first.indicators)
        means, whole = self._moments(name)
        rest = whole.copy()
        for scenario, make in self._certain.items():
            rest.loc[scenario] = make().flat_draws(name).var(axis=0)
        rest.loc[POOLED], whole.loc[POOLED] = (
            rest.mean(),
            whole.mean() + (means - means.iloc[0]).var(ddof=0),
        )
        share = (1 - rest / whole.where(whole > 0)).clip(0, 1).mask(whole == 0, 0.0)
        table = share.rename_axis("scenario").stack().rename("prior_share").reset_index()
        return with_key_columns(table)

    def _period(self, time: Any = None) -> tuple[int, str]:
        """The period that is asked for, or else the last, and words that name it."""
        if (periods := self._first.grid.periods) is None:
            if time is not None:
                raise InputError("These estimates have no periods for time= to choose from.")
            return 0, ""
        at = len(periods) - 1 if time is None else locate_period(time, periods)
        return at, f" in {labels.period_text(periods[at])}"

    def _has_whole(self, name: str) -> bool:
        kind = self._first.kinds[name]
        return kind != "other" and (kind == "total" or self._first.sizes["persons"].notna().all())

    def _path(
        self, indicator: str | None, domain: Hashable, level: float, time: Any = None
    ) -> pd.DataFrame:
        """One row per scenario, for one domain or for all together, in one period."""
        name, grid = pick_indicator(indicator, self._first.indicators), self._first.grid
        rows = [self._period(time)[0]]
        if domain is not None:
            area = labels.lookup(pd.Index([domain]), grid.areas)[0]
            rows = np.flatnonzero((grid.area == area) & (grid.period == rows[0])).tolist()
        if not rows:
            raise InputError(f"There is no domain {domain!r}. {nearest(domain, grid.areas)}")
        results = (self[scenario].select(name) for scenario in self.scenarios)
        tables = [(r.aggregate() if domain is None else r).table(level).iloc[rows] for r in results]
        return pd.concat(tables, ignore_index=True)

    @property
    def _axis(self) -> tuple[str, list[Any]]:
        """The one number that varies and its values, or else the scenarios' names."""
        varying = [name for name in self.settings if self.settings[name].nunique() > 1]
        if len(varying) == 1 and self.settings[varying[0]].nunique() == len(self.scenarios):
            return varying[0], [float(value) for value in self.settings[varying[0]]]
        return "", self.scenarios

    def tipping_point(
        self,
        value: float,
        domain: Hashable = None,
        *,
        indicator: str | None = None,
        of: str = "estimate",
        level: float = 0.95,
        time: Any = None,
    ) -> float:
        """The assumption at which an estimate crosses ``value``, interpolated along the grid.

        Parameters
        ----------
        value : float
        domain : label, optional
            By default, all domains together.
        indicator : str, optional
        of : {"estimate", "lower", "upper"}
            What is to cross: the estimate, or an end of its interval at ``level``.
        time : period, optional
            By default the last, if there are periods.

        Returns
        -------
        float
            Missing, with a warning, if nothing crosses within the grid.
        """
        choose("of", of, ["estimate", "lower", "upper"])
        name, at = self._axis
        if not name:
            raise InputError(
                "A tipping point needs a grid over one number, such as ratio=[0.5, 1]."
            )
        order = np.argsort(at)
        grid = np.array(at)[order]
        path = self._path(indicator, domain, level, time)[of].to_numpy()[order]
        gap = path - finite_number("value", value)
        crossings = np.flatnonzero((gap[:-1] * gap[1:] <= 0) & (gap[:-1] != gap[1:]))
        if not len(crossings):
            warn(
                f"Over this grid of {name} the {of} runs from {path.min():,.6g} to "
                f"{path.max():,.6g} and never crosses {value:,.6g}. Widen the grid."
            )
            return float("nan")
        k = crossings[0]
        return float(grid[k] + (grid[k + 1] - grid[k]) * gap[k] / (gap[k] - gap[k + 1]))

    def plot(
        self,
        indicator: str | None = None,
        *,
        domain: Hashable = None,
        level: float = 0.95,
        time: Any = None,
        ax: OptionalAxes = None,
    ) -> Axes:
        """Draw every domain's change against the assumption, or one domain with its interval.

        ``domain="all"`` draws all domains together, with their interval. Over time, it shows
        the period ``time``, or else the last.
        """
        name = pick_indicator(indicator, self._first.indicators)
        (period, when), (axis, at) = self._period(time), self._axis
        quantity, domains = self._first.quantity(name) + when, list(self._first.grid.areas)
        if domain is not None or len(domains) == 1:
            label = domains[0] if domain is None else domain
            whole = isinstance(label, str) and label == "all" and label not in domains
            path = self._path(name, None if whole else label, level, time)
            title = f"{quantity} in {label}, with {100 * level:g}% interval".replace(
                " in all,", ","
            )
            return plots.curve(path, at, axis, title, ax)
        means = self._moments(name)[0].loc[:, self._first.grid.period == period]
        neutral = 1.0 if axis.endswith(("ratio", "scale")) else 0.0
        base = int(np.abs(np.array(at) - neutral).argmin()) if axis else 0
        overall = None
        if self._has_whole(name):
            overall = self._path(name, None, level, time)["estimate"].to_numpy()
            overall = (overall - overall[base]) / (abs(overall[base]) or np.nan)
        change = (means - means.iloc[base]) / means.iloc[base].abs().replace(0, np.nan)
        return plots.fan(
            change, overall, at, axis, f"{quantity}, against {self.scenarios[base]}", ax
        )

    def _display(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        name = self._first.indicators[0]
        warnings = remarks((), self._first.warnings, self._first.failed_checks)
        exposed = self.exposure()
        if not self._has_whole(name):
            return f"Sensitivity of the {self._first.quantity(name)}", exposed, warnings
        table = self._path(name, None, 0.95)[["estimate", "se", "lower", "upper"]]
        table.insert(0, "scenario", self.scenarios)
        quantity = self._first.quantity(name) + self._period()[1]
        title = f"Sensitivity of the {quantity} over all domains, with 95% intervals"
        most = few(exposed["domain"].unique()[:5])
        return title, table, [f"Most exposed domains: {most}.", *warnings]
