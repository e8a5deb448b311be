"""The numbers that a result holds, and the table that they make."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from bayes_sae.arrays.by_group import divide
from bayes_sae.data.sample.domain_periods import Grid, with_key_columns
from bayes_sae.data.tables import labels
from bayes_sae.data.tables.crossed_domains import columns_of
from bayes_sae.errors import InputError, Once, choose, few, nearest, probability
from bayes_sae.indicators.base import COUNT
from bayes_sae.plots import estimates as plots
from bayes_sae.plots import style
from bayes_sae.plots.style import Axes, OptionalAxes
from bayes_sae.results import intervals, storage
from bayes_sae.results.display import Displayed, remarks
from bayes_sae.results.fit_summary import Diagnosis, failures

PARTS = ["sampled", "nonsampled", "excluded"]
COLUMNS = "domain indicator method estimate se cv lower upper n N N_excluded".split()  # noqa: SIM905
# Above this many domains, a frequentist result keeps no covariance between them.
MAX_COVARIANCE = 2000
# The fields that hold an array for each indicator, with its dimensions.
ARRAYS = {
    **dict.fromkeys(
        ("point", "se", "observed", "least", "df", "correction", "effective_n", "ratio_bias"),
        ("domain",),
    ),
    "covariance": ("domain", "other_domain"),
    "serial": ("domain", "period"),
}
# The details that hold of any groups of domains too.
OF_THE_SURVEY = ("fit_seed", "survey", "response_rates")
BENCHMARKED = "Benchmarked to "
DEPARTING = "Non-respondents are assumed to depart"
LIKE_RESPONDENTS = "The others are assumed to be like respondents of their class or covariates."
_MOST_SERIES = 6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BaseEstimates(Displayed):
    """The part of ``Estimates`` that joining, benchmarking and reports work on."""

    method: str
    response: str
    sizes: pd.DataFrame  # domain, n, N, N_excluded, persons; perhaps persons_observed, exposure
    kinds: Mapping[str, str]  # how each indicator combines over domains
    lines: Mapping[str, float | str] = field(default_factory=dict)  # of the poverty measures
    variables: Mapping[str, str] = field(default_factory=dict)  # of each indicator, if several
    # The two totals of each ratio. ``draws`` holds them, whether or not they are shown.
    ratios: Mapping[str, Sequence[str]] = field(default_factory=dict)
    draws: Any = None
    # Without draws: estimates, standard errors and their covariances, by indicator.
    point: Mapping[str, np.ndarray] = field(default_factory=dict)
    se: Mapping[str, np.ndarray] = field(default_factory=dict)
    covariance: Mapping[str, np.ndarray] = field(default_factory=dict)
    # The covariances with the same area's other periods, kept however many the domains.
    serial: Mapping[str, np.ndarray] = field(default_factory=dict)
    log_normal: bool = False
    logit_normal: bool = False
    # What the sampled units alone add to each additive indicator.
    observed: Mapping[str, np.ndarray] = field(default_factory=dict)
    # The least that an indicator can be, where no sampled value is negative.
    least: Mapping[str, np.ndarray] = field(default_factory=dict)
    # For design-based intervals: degrees of freedom, the factor that makes a small domain's
    # variance unbiased, for a proportion the sample size that the weights are worth, and the
    # estimated bias of dividing by a sum of weights.
    df: Mapping[str, np.ndarray] = field(default_factory=dict)
    correction: Mapping[str, np.ndarray] = field(default_factory=dict)
    effective_n: Mapping[str, np.ndarray] = field(default_factory=dict)
    ratio_bias: Mapping[str, np.ndarray] = field(default_factory=dict)
    design_df: float | None = None
    # Estimates groups of domains from the sample itself, given their codes and names.
    reestimate: Callable[[np.ndarray, pd.Index], "BaseEstimates"] | None = None
    # The domains whose groups need that: they have no sample, or only take-all units.
    unrepresented: np.ndarray | None = None
    excluded_total: np.ndarray | None = None
    # Draws of the uncertain parts of an ExcludedPrior, and what they were before a benchmark.
    assumed: Any = None
    assumed_before: Any = None
    details: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    seed: int | None = None
    diagnosis: Diagnosis | None = None
    # What a fit was asked for: the indicators, and the column to report by.
    requested: tuple[Sequence[Any], Any] | None = None
    # The survey, and the columns whose values the domains are.
    source: tuple[Any, Any] | None = None
    # Given k, for each total or mean: the cells and sizes of units that include each cell's k
    # largest, and each cell's sum of sizes.
    contributions: Callable[[int], Mapping[str, tuple[np.ndarray, ...]]] | None = None
    # Once protected: why each row is hidden, if it is; and the margins, by indicator.
    suppressed: Sequence[str] | None = None
    margins: Sequence["BaseEstimates"] = ()
    once: Once = field(default_factory=Once.in_force)

    def __getstate__(self) -> dict[str, Any]:
        # A result that is passed on must not take the unit records along.
        return vars(self) | dict.fromkeys(("reestimate", "requested", "source", "contributions"))

    @property
    def indicators(self) -> list[str]:
        """The names of the indicators."""
        return list(self.kinds)

    @property
    def failed_checks(self) -> dict[str, str]:
        """The checks of the fit behind this result that did not pass, with their messages."""
        return failures(self.diagnosis)

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.sizes["domain"])

    @property
    def total_parts(self) -> xr.DataArray:
        """Draws of the sampled, non-sampled and excluded part of each total."""
        if "total" not in self.split_totals:
            raise InputError("Only a Bayesian prediction of 'total' has parts.")
        return self.draws["total_parts"]

    @property
    def split_totals(self) -> dict[str, str]:
        """The totals that ``draws`` splits into parts, with the names that it has for those."""
        behind = (total for name in self.kinds for total in self.ratios.get(name, ()))
        held = () if self.draws is None else self.draws
        return {k: parts_name(k) for k in (*self.kinds, *behind) if parts_name(k) in held}

    def ratios_of(self, totals: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Those of its ratios that follow from these draws of totals."""
        return {
            name: divide(totals[top], totals[bottom])
            for name, (top, bottom) in self.ratios.items()
            if name in self.kinds and top in totals and bottom in totals
        }

    def flat_draws(self, name: str) -> np.ndarray:
        """One variable of ``draws`` as an array, with the chains joined."""
        values = self.draws[name].values
        values = values.reshape(-1, *values.shape[2:])
        return values if self.grid.periods is None else values[:, self.grid.area, self.grid.period]

    def table(self, level: float = 0.95, point: str = "mean") -> pd.DataFrame:
        return with_key_columns(self.rows(level, point))

    def rows(self, level: float = 0.95, point: str = "mean") -> pd.DataFrame:
        """The table, with a domain and its period as one label."""
        tail = (1 - probability("level", level)) / 2
        choose("point", point, ["mean", "median"])
        summarise = self._point_summary if self.draws is None else self._draw_summary
        estimate, se, lower, upper = np.hstack(
            [summarise(name, tail, point) for name in self.kinds]
        )
        rows = np.tile(np.arange(len(self.sizes)), len(self.kinds))
        table = {
            "domain": self.sizes["domain"].array.take(rows),
            "indicator": np.repeat(self.indicators, len(self.sizes)).tolist(),
            "method": self.method,
            "estimate": estimate,
            "se": se,
            "cv": se / np.where(estimate == 0, np.nan, np.abs(estimate)),
            "lower": lower,
            "upper": upper,
        }
        for name in COLUMNS[-3:]:
            counts = self.sizes[name].to_numpy(dtype=float)[rows]
            table[name] = counts.astype(np.int64) if (counts % 1 == 0).all() else counts
        if self.suppressed is not None:
            table["suppressed"] = [self.suppressed[row] or None for row in rows]
        return pd.DataFrame(table)

    def require_unprotected(self, what: str) -> None:
        if self.suppressed is not None:
            raise InputError(f"{what} needs the hidden figures. Do that first, and protect last.")

    def quantiles(self, name: str, normal: np.ndarray) -> np.ndarray:
        """Of a result with no draws: the ends of its intervals, at these normal scores."""
        grid = np.linspace(1e-6, 4.5, 91)
        ends = np.array([self._point_summary(name, ndtr(-z), "mean")[2:] for z in grid])
        ends, scores = np.vstack([ends[::-1, 0], ends[:, 1]]), np.r_[-grid[::-1], grid]
        pairs = zip(normal.T, ends.T, strict=True)
        return np.column_stack([np.interp(own, scores, values) for own, values in pairs])

    def _draw_summary(self, name: str, tail: float, point: str) -> tuple[np.ndarray, ...]:
        values = np.ascontiguousarray(self.flat_draws(name).T)
        with np.errstate(invalid="ignore", over="ignore"):
            lower, upper = np.quantile(values, [tail, 1 - tail], axis=1)
            # Measured from a draw, a known value has an sd of exactly zero.
            apart = values - values[:, :1]
            mean = values[:, 0] + apart.mean(axis=1)
            se = apart.std(axis=1, ddof=1) if values.shape[1] > 1 else np.full(len(values), np.nan)
        summary = (mean if point == "mean" else np.median(values, axis=1), se, lower, upper)
        return tuple(np.where(np.isfinite(part), part, np.nan) for part in summary)

    def _point_summary(self, name: str, tail: float, point: str) -> tuple[np.ndarray, ...]:
        estimate, se = self.point[name], self.se[name]
        sd = se * np.sqrt(np.nan_to_num(self.correction.get(name, 1.0), nan=1.0))
        critical = intervals.critical_value(tail, self.df.get(name))
        ends = (estimate - critical * sd, estimate + critical * sd)
        if self.log_normal:
            ends = intervals.log_normal(estimate, sd, critical)
        if self.logit_normal:
            ends = intervals.logit_normal(estimate, sd, critical)
        if name in self.effective_n:
            whole = self.most(name)
            whole = np.where(whole, whole, np.nan)
            wilson = intervals.proportion(
                estimate / whole, sd / whole, self.df[name], self.effective_n[name], tail
            )
            ends = tuple(np.where(np.isnan(whole), np.maximum(ends, 0), whole * np.array(wilson)))
        bounded = name in self.lines or self.described(name)[0] == "gini"
        if self.kinds[name] == "share" or (bounded and self.kinds[name] != "total"):
            # Where values are negative, a gap or a Gini may really exceed one.
            most = 1 if self.kinds[name] == "share" else np.where(estimate > 1, np.inf, 1)
            ends = ends if self.kinds[name] == "change" else tuple(np.clip(ends, 0, most))
        if name in self.least and name not in self.effective_n:
            # An estimate below what was observed has been warned of, and stays in its interval.
            floor = np.where(estimate >= self.least[name] * (1 - 1e-9), self.least[name], 0)
            ends = tuple(np.maximum(ends, np.clip(estimate, 0, floor)))
        return estimate, se, *ends

    def most(self, name: str) -> np.ndarray:
        """What an indicator that counts is in each domain if every unit counts."""
        sizes = self.sizes["persons" if name in self.lines else "N"].to_numpy(dtype=float)
        return sizes if self.kinds[name] == "total" else np.ones(len(sizes))

    def select(self, *indicators: str) -> Self:
        """The same result with some of its indicators only."""
        names = [pick_indicator(name, self.indicators) for name in indicators or [None]]
        fields = {
            key: {name: held[name] for name in names if name in held}
            for key in ("kinds", "lines", *ARRAYS)
            if (held := getattr(self, key))
        }
        draws = self.draws
        if draws is not None:
            kept = {*names, *(total for name in names for total in self.ratios.get(name, ()))}
            kept |= {*map(parts_name, kept)}
            draws = draws[[name for name in dict.fromkeys([*names, *draws]) if name in kept]]
        margins = tuple(own for own in self.margins if own.indicators[0] in names)
        return replace(self, draws=draws, margins=margins, **fields)  # type: ignore[arg-type]

    def finished(self, survey: Any, by: Any = None, with_movers: bool = False) -> Self:
        """As an estimator returns it: with its numbers of poor, and without nominal sizes."""
        estimate, notes, warnings = self.reestimate, [*self._rule_notes(survey)], []

        def again(codes: np.ndarray, names: pd.Index) -> BaseEstimates:
            assert estimate is not None
            with survey.once.applied():
                return estimate(codes, names).finished(survey)

        if survey.moves and {*survey.moves.columns} & {*columns_of(by or survey.parts)}:
            text = survey.moves.remark(with_movers)
            if with_movers:
                notes.append(text)
            else:
                warnings.append(survey.once.warn(text))
        elif survey.moves:
            notes.append(
                "No unit is taken to have moved between these groups. If they are made of domains, "
                "aggregate() lets movers take their new domain's group."
            )
        result = replace(
            self._with_counts(),
            source=(survey, by or survey.domain),
            notes=tuple(dict.fromkeys([*self.notes, *notes])),
            warnings=tuple(dict.fromkeys([*self.warnings, *warnings])),
            reestimate=None if estimate is None else again,
        )
        if not survey.by_shares:
            return result
        if not (kept := [name for name, kind in result.kinds.items() if kind != "total"]):
            raise InputError("A population known by shares gives no totals. Ask for 'mean'.")
        sizes = self.sizes.assign(N=np.nan)
        amounts = sizes.columns.intersection(["persons", "persons_observed", "exposure"])
        sizes[amounts] *= np.nan if survey.register.within_domains else 1 / sizes["persons"].sum()
        return replace(result.select(*kept), sizes=sizes)

    def _rule_notes(self, survey: Any) -> Iterator[str]:
        """What its rules touched: of the estimated total, or else of the weighted sample."""
        if not survey.touched:
            return
        name = next(iter(self.variables.values()), self.response)
        values = pd.to_numeric(survey.sample.get(name, pd.Series()), errors="coerce")
        total = (values * survey.weights).sum() if len(values) else 0
        for key in (k for k in self.kinds if self.described(k) == ("total", name)):
            own = self.point[key] if self.draws is None else self.flat_draws(key).mean(axis=0)
            total = np.nansum(own)
        yield from (rule.note(name, total) for rule in survey.touched)

    def _with_counts(self) -> Self:
        """The number of poor is estimated as their rate, and only here multiplied out."""
        names = [k for k in self.lines if k.startswith(COUNT) and self.kinds[k] != "total"]
        if not names:
            return self
        persons = self.sizes["persons"].to_numpy(dtype=float)
        factors = dict.fromkeys(("point", "se", "observed", "least", "ratio_bias"), persons)
        fields: dict[str, Any] = {
            key: {k: v * factor if k in names else v for k, v in getattr(self, key).items()}
            for key, factor in (factors | {"covariance": np.outer(persons, persons)}).items()
        }
        if self.draws is not None:
            counts = {name: np.nan_to_num(self.flat_draws(name)) * persons for name in names}
            chains, domains = self.draws.sizes["chain"], self.sizes["domain"]
            fields["draws"] = self.draws.assign(draws_dataset(counts, chains, domains))
        return replace(self, kinds={**self.kinds, **dict.fromkeys(names, "total")}, **fields)

    def excluded_share(self, *, indicator: str | None = None) -> pd.DataFrame:
        """For each domain, the share of its units and of its total that was excluded.

        The share of the total is missing where the method does not predict excluded units apart.

        Parameters
        ----------
        indicator : str, optional
            One of the totals of a :class:`Joint`, such as ``"total_costs"``; by default the first.
        """
        name = pick_indicator(indicator, [*self.split_totals] or ["total"])
        table = self.sizes[["domain", "N", "N_excluded"]].copy()
        table["share_of_units"] = table["N_excluded"] / table["N"]
        excluded, total = self._excluded_and_total(name)
        share = excluded / np.where(total == 0, np.nan, total)
        table["share_of_total"] = np.where(table["N_excluded"] == 0, 0.0, share)
        return with_key_columns(table)

    def _excluded_and_total(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        if name in self.split_totals:
            parts = self.flat_draws(parts_name(name)).mean(axis=0)
            return parts[:, 2], parts.sum(axis=1)
        if self.excluded_total is not None and "total" in self.point:
            return self.excluded_total, self.point["total"]
        unknown = np.full(len(self.sizes), np.nan)
        return unknown, unknown

    def assumptions(self) -> list[str]:
        """The notes, and how much of the result rests on excluded units."""
        units = self.sizes["N_excluded"].sum()
        lines = [f"The line of {k} is {self._line(k)}." for k in self.lines if k in self.kinds]
        if (self.sizes["persons"] > self.sizes["N"]).any() and {*self.kinds.values()} != {"total"}:
            lines.append("All but totals are of persons, while n and N count units.")
        if (rates := self.details.get("response_rates")) is not None:
            low, high = rates["weighted_rate"].agg(["min", "max"])
            lines.append(
                f"{rates['responded'].sum():,} of {rates['sampled'].sum():,} sampled units "
                f"responded: by class, {low:.0%} to {high:.0%} of the weights."
                + ("" if any(DEPARTING in note for note in self.notes) else f" {LIKE_RESPONDENTS}")
            )
        if not units or "change" in self.kinds.values():
            return [*self.notes, *lines]
        shares = [f"{units / self.sizes['N'].sum():.1%} of all units"]
        for name in self.split_totals or ["total"]:
            excluded, total = (part.sum() for part in self._excluded_and_total(name))
            if np.isfinite(excluded) and np.isfinite(total) and total:
                words = name.replace("_", " of ", 1)
                shares.append(f"{excluded / total:.1%} of the estimated {words}")
        said = " and ".join(filter(None, [", ".join(shares[:-1]), shares[-1]]))
        return [f"Excluded units are {said}.", *self.notes, *lines]

    def excluded_prior(self, level: float = 0.95) -> pd.DataFrame:
        """The uncertain parts of the ``ExcludedPrior``: prior, and posterior once benchmarked."""
        tail = (1 - probability("level", level)) / 2
        rows = [
            (name, stage, draws.mean(), draws.std(ddof=1), *np.quantile(draws, [tail, 1 - tail]))
            for name, stages in self._assumed_draws().items()
            for stage, draws in stages.items()
        ]
        return pd.DataFrame(rows, columns=["parameter", "stage", "mean", "sd", "lower", "upper"])

    def _assumed_draws(self) -> dict[str, dict[str, np.ndarray]]:
        if self.assumed is None:
            raise InputError("This result has no ExcludedPrior with a distribution in it.")
        sources = [s for s in (self.assumed_before, self.assumed) if s is not None]
        stages = dict(zip(("prior", "posterior"), sources, strict=False))
        return {
            n: {s: d[n].values.ravel() for s, d in stages.items()} for n in self.assumed.data_vars
        }

    def plot(
        self, indicator: str | None = None, *, level: float = 0.95, ax: OptionalAxes = None
    ) -> Axes:
        if self.grid.periods is not None:
            return self.plot_series(indicator=indicator, level=level, ax=ax)
        name = pick_indicator(indicator, self.indicators)
        table = self.table(level).assign(colour=style.method_colours({"": self.method})[""])
        title = f"{self.method} estimates, with {100 * level:g}% intervals"
        own, signed = table[table["indicator"] == name], self.kinds[name] == "change"
        return plots.intervals(own, title, self.quantity(name), ax, signed)

    def plot_series(
        self,
        domains: Any = None,
        indicator: str | None = None,
        *,
        level: float = 0.95,
        ax: OptionalAxes = None,
    ) -> Axes:
        """Draw some domains over time, with bands: by default six, from lowest to highest."""
        grid, name = self.grid, pick_indicator(indicator, self.indicators)
        if grid.periods is None:
            raise InputError("These estimates have no periods. Declare the column with time=.")
        table = self.select(name).table(level).assign(place=grid.places[grid.period])
        table["time"] = table["time"].map(labels.period_text)
        title = f"{self.method} estimates, with {100 * level:g}% bands"
        if domains is None:
            order = table.groupby(grid.area)["estimate"].mean().dropna().sort_values().index
            chosen = order[
                np.unique(np.linspace(0, len(order) - 1, _MOST_SERIES).round().astype(int))
            ][::-1]
            if len(chosen) < len(grid.areas):
                title += f": {len(chosen)} of {len(grid.areas):,} domains"
        else:
            wanted = pd.Index(domains if pd.api.types.is_list_like(domains) else [domains])
            chosen = labels.lookup(wanted, grid.areas)
            if (chosen < 0).any() or not len(chosen):
                raise InputError(
                    f"There is no domain {few(wanted[chosen < 0])}. Choose from {few(grid.areas)}."
                )
        shown = pd.concat([table[grid.area == area] for area in chosen])
        return plots.series(shown, title, self.quantity(name), ax)

    def _line(self, indicator: str) -> str:
        line = self.lines[indicator]
        return line if isinstance(line, str) else f"{line:,.10g}"

    def quantity(self, indicator: str) -> str:
        """What an indicator measures, in words."""
        line = f" below {self._line(indicator)}" if indicator in self.lines else ""
        name, variable = self.described(indicator)
        return f"{name.replace('_', ' ')} of {variable}{line}"

    def described(self, indicator: str) -> tuple[str, str]:
        """An indicator's own name, and its variable."""
        variable = self.variables.get(indicator, self.response)
        if indicator == variable and indicator in self.variables:
            return "ratio", variable
        own = indicator.removesuffix(f"_{variable}") if self.variables else indicator
        return own, variable

    def _display(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        domains = self.grid.describe()
        title = f"{self.method} estimates of {self.response} for {domains}, with 95% intervals"
        return (
            title,
            self.table().drop(columns="method"),
            remarks(self.assumptions(), self.warnings, self.failed_checks),
        )


def parts_name(total: str) -> str:
    """Of the draws that split a total. A variable's own name may well end in "parts"."""
    return "total_parts" if total == "total" else f"parts_of_{total}"


def pick_indicator(name: Any, available: list[str]) -> str:
    name = available[0] if name is None else getattr(name, "name", name)
    if name not in available:
        raise InputError(f"This result has no indicator {name!r}. {nearest(name, available)}")
    return str(name)


def draws_dataset(arrays: Mapping[str, np.ndarray], chains: int, domains: Any) -> xr.Dataset:
    """Label arrays of draws × domains (× parts). Periods get a dimension of their own."""
    length = len(next(iter(arrays.values()))) // chains
    coords: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(length)}
    if domains is not None:
        grid = Grid.of(domains)
        coords["domain"] = storage.coordinate(grid.areas)
        if grid.periods is not None:
            coords["time"] = storage.coordinate(grid.periods)
            arrays = {name: grid.spread(values) for name, values in arrays.items()}
    dims = (*coords, "part")
    shaped = {
        n: (dims[: a.ndim + 1], a.reshape(chains, -1, *a.shape[1:])) for n, a in arrays.items()
    }
    split = any("part" in own for own, _ in shaped.values())
    return xr.Dataset(shaped, coords | ({"part": PARTS} if split else {}))
