"""The one result type of every estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from bayes_sae.data import labels
from bayes_sae.data.columns import require_columns
from bayes_sae.errors import InputError, choose, counted, few, nearest, probability, warn
from bayes_sae.plots import estimates as plots
from bayes_sae.results import export, storage
from bayes_sae.results.display import Displayed, remarks

PARTS = ["sampled", "nonsampled", "excluded"]
COLUMNS = "domain indicator method estimate se cv lower upper n N N_excluded".split()  # noqa: SIM905
# Above this many domains, a frequentist result keeps no covariance between them.
MAX_COVARIANCE = 2000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates(Displayed):
    """Estimates of some indicators for some domains, by one method. Estimators return these.

    Attributes
    ----------
    method : str
    draws : xarray.Dataset or None
        For a Bayesian result, each indicator over ``(chain, draw, domain)``. With totals,
        ``total_parts`` splits them over ``part``: sampled, nonsampled and excluded.
    details : dict
        What the estimator fitted, such as ``coefficients``, ``var_domain``, ``var_unit``,
        ``shrinkage`` or calibrated ``weights``.
    notes, warnings : tuple of str
        The assumptions behind the result, and the doubts about it.

    Examples
    --------
    >>> totals = bs.eblup(bs.example_survey(), "sales ~ purchases", indicators="total")
    >>> list(totals.table().columns)
    ['domain', 'indicator', 'method', 'estimate', 'se', 'cv', 'lower', 'upper', 'n', 'N',
     'N_excluded']
    """

    method: str
    response: str
    sizes: pd.DataFrame  # domain, n, N, N_excluded, persons, and perhaps exposure
    kinds: Mapping[str, str]  # how each indicator combines over domains
    lines: Mapping[str, float] = field(default_factory=dict)  # of the poverty measures
    draws: Any = None
    # Without draws: estimates, standard errors and their covariances, by indicator.
    point: Mapping[str, np.ndarray] = field(default_factory=dict)
    se: Mapping[str, np.ndarray] = field(default_factory=dict)
    covariance: Mapping[str, np.ndarray] = field(default_factory=dict)
    log_normal: bool = False
    excluded_total: np.ndarray | None = None
    # Draws of the uncertain parts of an ExcludedPrior, and what they were before a benchmark.
    assumed: Any = None
    assumed_before: Any = None
    details: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    seed: int | None = None

    @property
    def indicators(self) -> list[str]:
        """The names of the indicators."""
        return list(self.kinds)

    @property
    def total_parts(self) -> xr.DataArray:
        """Draws of the sampled, non-sampled and excluded part of each total."""
        if self.draws is None or "total_parts" not in self.draws:
            raise InputError("Only a Bayesian prediction of 'total' has parts.")
        return self.draws["total_parts"]

    def flat_draws(self, name: str) -> np.ndarray:
        """One variable of ``draws`` as an array, with the chains joined."""
        values = self.draws[name].values
        return values.reshape(-1, *values.shape[2:])

    def table(self, level: float = 0.95, point: str = "mean") -> pd.DataFrame:
        """One row per domain and indicator. What cannot be estimated is missing.

        Parameters
        ----------
        level : float
            Of the interval: equal-tailed for draws, and otherwise normal.
        point : {"mean", "median"}
            Which summary of the posterior ``estimate`` is. ``se`` is the posterior sd.
        """
        tail = (1 - probability("level", level)) / 2
        choose("point", point, ["mean", "median"])
        summarise = self._normal_summary if self.draws is None else self._draw_summary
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
        return pd.DataFrame(table)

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

    def _normal_summary(self, name: str, tail: float, point: str) -> tuple[np.ndarray, ...]:
        estimate, se = self.point[name], self.se[name]
        reach = np.array([[1.0], [-1.0]]) * ndtri(tail)
        ends = estimate + reach * se
        if self.log_normal:
            variance = np.log1p((se / estimate) ** 2)
            ends = estimate * np.exp(reach * np.sqrt(variance) - variance / 2)
        if self.kinds[name] == "share":
            ends = np.clip(ends, np.minimum(estimate, 0), np.maximum(estimate, 1))
        return estimate, se, *ends

    def select(self, *indicators: str) -> "Estimates":
        """The same result with some of its indicators only."""
        names = [pick_indicator(name, self.indicators) for name in indicators or [None]]
        fields = {
            key: {name: held[name] for name in names if name in held}
            for key in ("kinds", "lines", *_ARRAYS)
            if (held := getattr(self, key))
        }
        draws = self.draws
        if draws is not None:
            draws = draws[names + ["total_parts"] * ("total" in names)]
        return replace(self, draws=draws, **fields)  # type: ignore[arg-type]

    def excluded_share(self) -> pd.DataFrame:
        """For each domain, the share of its units and of its total that was excluded.

        The share of the total is missing where the method does not predict excluded units apart.
        """
        table = self.sizes[["domain", "N", "N_excluded"]].copy()
        table["share_of_units"] = table["N_excluded"] / table["N"]
        excluded, total = self._excluded_and_total()
        share = excluded / np.where(total == 0, np.nan, total)
        return table.assign(share_of_total=np.where(table["N_excluded"] == 0, 0.0, share))

    def _excluded_and_total(self) -> tuple[np.ndarray, np.ndarray]:
        if self.draws is not None and "total_parts" in self.draws:
            parts = self.flat_draws("total_parts").mean(axis=0)
            return parts[:, 2], parts.sum(axis=1)
        if self.excluded_total is not None and "total" in self.point:
            return self.excluded_total, self.point["total"]
        unknown = np.full(len(self.sizes), np.nan)
        return unknown, unknown

    def assumptions(self) -> list[str]:
        """The notes, and how much of the result rests on excluded units."""
        units = self.sizes["N_excluded"].sum()
        lines = [f"The line of {k} is {v:,.10g}." for k, v in self.lines.items() if k in self.kinds]
        if not units:
            return [*self.notes, *lines]
        excluded, total = (part.sum() for part in self._excluded_and_total())
        known = np.isfinite(excluded) and np.isfinite(total) and total
        share = f" and {excluded / total:.1%} of the estimated total" if known else ""
        return [
            f"Excluded units are {units / self.sizes['N'].sum():.1%} of all units{share}.",
            *self.notes,
            *lines,
        ]

    def aggregate(self, groups: Any = None) -> "Estimates":
        """Join domains: totals add, and means and poverty measures are weighted by size.

        Parameters
        ----------
        groups : mapping or Series, optional
            From each domain to its group. By default all domains form one, called "all".
        """
        from bayes_sae.results.aggregation import aggregate

        return aggregate(self, groups)

    def benchmark(
        self,
        target: Any,
        groups: Any = None,
        *,
        se: Any = 0.0,
        indicator: str | None = None,
        seed: int | None = None,
    ) -> "Estimates":
        """Make the domains add up to published figures, draw by draw for a Bayesian result.

        Only what was predicted moves, in proportion to its size. If the prediction used an
        uncertain ``ExcludedPrior``, the target updates that too: see :meth:`excluded_prior`.

        Parameters
        ----------
        target : float, mapping or Series
            The national figure, or with ``groups`` one figure per group.
        groups : mapping or Series, optional
            From each domain to its group.
        se : float, mapping or Series
            The standard error of a target that was estimated independently of this sample.
        indicator : str, optional
            What the target measures; the total if there is one.
        seed : int, optional
            By default, the seed of the prediction.
        """
        from bayes_sae.results.benchmarking import benchmark

        return benchmark(self, target, groups, se, indicator, seed)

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

    def plot_excluded_prior(self, parameter: str | None = None, *, ax: Any = None) -> Any:
        """Draw the prior of a part of the ``ExcludedPrior`` beside its benchmarked posterior."""
        from bayes_sae.plots.assumptions import prior_and_posterior

        draws = self._assumed_draws()
        if self.assumed_before is None:
            raise InputError("There is no posterior yet: call benchmark() with a known total.")
        parameter = next(iter(draws)) if parameter is None else parameter
        choose("parameter", parameter, list(draws))
        stages = draws[parameter]
        return prior_and_posterior(stages["prior"], stages["posterior"], parameter, ax)

    def plot(self, indicator: str | None = None, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw each domain's estimate and interval, and return the matplotlib axes."""
        name = pick_indicator(indicator, self.indicators)
        table = self.table(level)
        title = f"{self.method} estimates, with {100 * level:g}% intervals"
        return plots.intervals(table[table["indicator"] == name], title, self.quantity(name), ax)

    def plot_map(
        self,
        shapes: Any,
        on: str,
        indicator: str | None = None,
        *,
        value: str = "estimate",
        ax: Any = None,
    ) -> Any:
        """Colour a GeoDataFrame, whose column ``on`` names the domains, by one of the table."""
        if not hasattr(shapes, "geometry"):
            raise InputError(
                "shapes must be a GeoDataFrame; install the extra 'maps' for GeoPandas."
            )
        require_columns(shapes.columns, [on], "map")
        choose("value", value, COLUMNS[3:])
        name, table = pick_indicator(indicator, self.indicators), self.table()
        domains = pd.Index(self.sizes["domain"])
        position = labels.locate(shapes[on], domains)
        absent = domains.delete(np.unique(position[position >= 0]))
        if len(absent) == len(domains):
            raise InputError(f"The map has {few(shapes[on])}, but the domains are {few(domains)}.")
        if len(absent):
            warn(f"The map lacks {counted(len(absent), 'domain')}: {few(absent)}.")
        values = np.append(table.loc[table["indicator"] == name, value], np.nan)[position]
        return plots.choropleth(shapes, values, f"{self.quantity(name)}: {value}", ax)

    def quantity(self, indicator: str) -> str:
        """What an indicator measures, in words."""
        line = f" below {self.lines[indicator]:,.10g}" if indicator in self.lines else ""
        return f"{indicator.replace('_', ' ')} of {self.response}{line}"

    def to_csv(self, path: storage.Location, level: float = 0.95) -> None:
        """Write the table. A label that a spreadsheet would run gets a leading apostrophe."""
        export.write_csv(self.table(level), path)

    def to_excel(self, path: storage.Location, level: float = 0.95) -> None:
        """Write the table, with the assumptions and warnings on a second sheet."""
        lines = [f"Intervals are at {100 * level:g}%.", *remarks(self.assumptions(), self.warnings)]
        export.write_excel(
            {"estimates": self.table(level), "notes": pd.DataFrame({"note": lines})}, path
        )

    def report(
        self,
        path: storage.Location,
        *,
        checks: Any = None,
        sensitivity: Any = None,
        beside: Sequence["Estimates"] = (),
        title: str | None = None,
        level: float = 0.95,
    ) -> None:
        """Write a self-contained HTML report, with any checks, sensitivity and other methods."""
        from bayes_sae.results.report import write_report

        write_report(path, self, checks, sensitivity, beside, title, level)

    def save(self, path: storage.Location) -> None:
        """Save as netCDF. The file holds unit records only if ``details`` has ``weights``."""
        header = {name: getattr(self, name) for name in _HEADER}
        groups = {
            name: getattr(self, name) for name in _DATASETS if getattr(self, name) is not None
        }
        for name, dims in _ARRAYS.items():
            if arrays := getattr(self, name):
                groups[name] = xr.Dataset({key: (dims, array) for key, array in arrays.items()})
        storage.write(path, "Estimates", header, groups, unit_records="weights" in self.details)

    @classmethod
    def load(cls, path: storage.Location) -> "Estimates":
        """Open what :meth:`save` wrote, in this release or an earlier one."""
        header, groups = storage.read(path, "Estimates")
        for name in _ARRAYS.keys() & groups.keys():
            header[name] = {key: array.values for key, array in groups.pop(name).items()}
        header |= {name: tuple(header[name]) for name in ("notes", "warnings")}
        if header["excluded_total"] is not None:
            header["excluded_total"] = np.array(header["excluded_total"], dtype=float)
        header.update(groups)
        return cls(**header)

    def _display(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        domains = counted(len(self.sizes), "domain")
        title = f"{self.method} estimates of {self.response} for {domains}, with 95% intervals"
        return (
            title,
            self.table().drop(columns="method"),
            remarks(self.assumptions(), self.warnings),
        )


_HEADER = (
    *("method", "response", "sizes", "kinds", "lines", "log_normal", "excluded_total"),
    *("details", "notes", "warnings", "seed"),
)
_DATASETS = ("draws", "assumed", "assumed_before")
_ARRAYS = {"point": ("domain",), "se": ("domain",), "covariance": ("domain", "other_domain")}


def pick_indicator(name: Any, available: list[str]) -> str:
    name = available[0] if name is None else getattr(name, "name", name)
    if name not in available:
        raise InputError(f"This result has no indicator {name!r}. {nearest(name, available)}")
    return str(name)


def draws_dataset(arrays: Mapping[str, np.ndarray], chains: int, domains: Any) -> xr.Dataset:
    """Label arrays of draws × domains (× parts)."""
    dims = ("chain", "draw", "domain", "part")
    shaped = {
        n: (dims[: a.ndim + 1], a.reshape(chains, -1, *a.shape[1:])) for n, a in arrays.items()
    }
    length = len(next(iter(arrays.values()))) // chains
    coords: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(length)}
    coords |= {} if domains is None else {"domain": storage.coordinate(domains)}
    return xr.Dataset(shaped, coords | ({"part": PARTS} if "total_parts" in arrays else {}))
