"""The one result type of every estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayes_sae.data.sample.domain_periods import with_key_columns
from bayes_sae.data.tables import labels
from bayes_sae.data.tables.columns import require_columns
from bayes_sae.data.tables.periods import locate_period
from bayes_sae.errors import InputError, choose, counted, few, probability, warn
from bayes_sae.plots import estimates as plots
from bayes_sae.plots import style
from bayes_sae.plots.assumptions import prior_and_posterior
from bayes_sae.plots.effects import discrepancy
from bayes_sae.plots.maps import choropleths
from bayes_sae.plots.style import Axes, OptionalAxes
from bayes_sae.results import export, storage, workbook
from bayes_sae.results.aggregation import Grouping
from bayes_sae.results.base import ARRAYS, COLUMNS, BaseEstimates, pick_indicator
from bayes_sae.results.benchmarking import benchmark
from bayes_sae.results.change import change
from bayes_sae.results.display import remarks
from bayes_sae.results.fit_summary import Diagnosis
from bayes_sae.results.publishing import protection, ranking
from bayes_sae.results.publishing.margins import with_margins
from bayes_sae.results.report import write_report
from bayes_sae.results.several_targets import benchmark_several

_SAVED_AS = {"df": "freedom", "design_df": "design_freedom"}  # as the format names them
_HEADER = (
    *("method", "response", "sizes", "kinds", "lines", "log_normal", "excluded_total"),
    *("logit_normal", "design_df", "details", "notes", "warnings", "seed"),
    *("variables", "ratios", "suppressed"),
)
_DATASETS = ("draws", "assumed", "assumed_before")
_STANDING = ("rank", "probability")
_NO_UNITS = "They need a model of the units, and are not kept in a saved result."


class Estimates(BaseEstimates):
    """Estimates of some indicators for some domains, by one method. Estimators return these.

    Attributes
    ----------
    method : str
    draws : xarray.Dataset or None
        For a Bayesian result, each indicator over ``(chain, draw, domain)``, and ``time`` if there
        are periods. With totals, ``total_parts`` splits them over ``part``: sampled, nonsampled
        and excluded. A :class:`Joint` has the same in ``parts_of_total_sales`` and so on.
    details : dict
        What the estimator fitted, such as ``coefficients``, ``var_domain``, ``var_unit``,
        ``shrinkage`` or calibrated ``weights``. With ``discrepancy=True``, the tables
        ``discrepancy`` and ``discrepancy_by_domain``.
    notes, warnings : tuple of str
        The assumptions behind the result, and the warnings about it.
    failed_checks : dict
        The checks of its fit that did not pass, with their messages.

    See Also
    --------
    compare : Set several results side by side.

    Examples
    --------
    >>> totals = bs.eblup(bs.example_survey(), "sales ~ purchases", indicators="total")
    >>> list(totals.table().columns)
    ['domain', 'indicator', 'method', 'estimate', 'se', 'cv', 'lower', 'upper', 'n', 'N',
     'N_excluded']
    """

    def table(
        self, level: float = 0.95, point: str = "mean", *, margins: bool = False
    ) -> pd.DataFrame:
        """One row per domain, indicator and any period. What cannot be estimated is missing.

        Parameters
        ----------
        level : float
            Of the interval: equal-tailed for draws, Student's for a design-based estimate,
            Wilson's for a design-based proportion, and otherwise normal. If no sampled value is
            negative, only Wilson's goes lower than what the sampled units alone add up to.
        point : {"mean", "median"}
            Which summary of the posterior ``estimate`` is. ``se`` is the posterior sd.
        margins : bool
            Add every margin of crossed columns, and the whole, labelled ``all``. Totals add up
            exactly. An indicator that :meth:`aggregate` cannot join has none.
        """
        return with_margins(self, level, point) if margins else super().table(level, point)

    def aggregate(self, groups: Grouping = None) -> "Estimates":
        """Join domains, within each period: totals add, and means are weighted by size.

        A group of direct estimates that holds a domain with no sample is estimated from the
        group's whole sample, as by ``direct(by=)``.

        Parameters
        ----------
        groups : mapping, Series, str or list, optional
            From each domain to its group; or columns of the population, in which the domains
            nest. By default all domains form one, called "all".

        See Also
        --------
        Fit.predict : With ``by``, gives a quantile or a Gini of larger areas.
        """
        return protection.any_aggregate(self, groups)

    def change(self, start: Any, end: Any, relative: bool = False) -> "Estimates":
        """Each domain's change between two periods. Its error allows for their correlation.

        Parameters
        ----------
        start, end : period
        relative : bool
            Give the change as a share of the starting value, so that 0.05 is a rise of 5%.

        Examples
        --------
        >>> rows = pd.DataFrame({"area": "a", "year": [1, 1, 2, 2], "y": [3, 5, 5, 7]})
        >>> survey = bs.Survey(rows, domain="area", time="year")
        >>> bs.direct(survey, "y", indicators="mean").change(1, 2).table().estimate.tolist()
        [2.0]
        """
        return change(self, start, end, bool(relative))

    def benchmark(
        self,
        target: Any = None,
        groups: Grouping = None,
        *,
        margins: Mapping[Any, Any] | None = None,
        se: Any = 0.0,
        indicator: str | Sequence[str] | None = None,
        seed: int | None = None,
    ) -> "Estimates":
        """Make the domains add up to published figures, draw by draw for a Bayesian result.

        Only what was predicted moves, in proportion to its size. If the prediction used an
        uncertain ``ExcludedPrior``, the target updates that too: see :meth:`excluded_prior`.

        Parameters
        ----------
        target : float, mapping, Series or Estimates
            The national figure, or with ``groups`` one figure per group. Over time, the keys are
            periods, or with ``groups`` pairs of a group and a period. A result of
            :func:`direct` gives targets for every indicator that both have, and each group then
            has that estimate's interval.
        groups : mapping, Series or str, optional
            As in :meth:`aggregate`. By default the whole, or a direct result's ``by``.
        margins : dict, optional
            In place of those two: from columns to their targets, which are all met at once.
        se : float, mapping or Series
            The standard error of a target that was estimated independently of this sample.
        indicator : str or list, optional
            What the target measures; the total if there is one. With a list, a target maps each
            to its own figures. A mean follows its total, as do a :class:`Joint`'s other totals,
            means and ratios. Any other indicator is left out, with a warning.
        seed : int, optional
            By default, the seed of the prediction.

        See Also
        --------
        Estimates.aggregate : What the domains add up to without a target.

        References
        ----------
        - Beaumont, Zhang and Balding (2002). *Genetics* 162, 2025–2035.
        """
        self.require_unprotected("A benchmark")
        if (target is None) == (margins is None) or (margins is not None and groups is not None):
            raise InputError("Give either a target, with any groups, or margins=.")
        if isinstance(target, BaseEstimates) and groups is None and target.source is not None:
            survey, by = target.source
            groups = None if by == survey.domain else by
        elif isinstance(target, BaseEstimates) and groups is None:
            areas = target.grid.areas
            if len(areas) > 1 and not areas.equals(self.grid.areas):
                raise InputError(f"Say with groups= which domains make up {few(areas)}.")
        several = isinstance(target, BaseEstimates) or isinstance(indicator, list | tuple)
        if margins is None and not several:
            return benchmark(self, target, groups, se, cast(str | None, indicator), seed)
        if not (np.isscalar(se) and se == 0):
            raise InputError("se= goes with one target. A direct result brings its own errors.")
        if margins is not None and not (isinstance(margins, Mapping) and margins):
            raise InputError("margins maps columns to their targets, as in {'region': totals}.")
        return benchmark_several(
            self, [*margins.items()] if margins else [(groups, target)], indicator
        )

    def exceedance(self, threshold: float, indicator: str | None = None) -> pd.DataFrame:
        """Each domain's ``probability`` of lying above a threshold.

        For a result without draws it is the confidence with which its intervals say so.

        Parameters
        ----------
        threshold : float
        indicator : str, optional

        Examples
        --------
        >>> means = bs.eblup(bs.example_survey(), "sales ~ purchases", indicators="mean")
        >>> list(means.exceedance(150).columns)
        ['domain', 'indicator', 'probability']
        """
        name = pick_indicator(indicator, self.indicators)
        return with_key_columns(ranking.exceedance(self, threshold, name))

    def ranks(self, indicator: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Each domain's ``rank``, where 1 is the lowest, with an interval for its true one.

        Domains are ranked within each period, among those that have an estimate and an error.

        Parameters
        ----------
        indicator : str, optional
        level : float

        Examples
        --------
        >>> means = bs.eblup(bs.example_survey(), "sales ~ purchases", indicators="mean")
        >>> list(means.ranks().columns)
        ['domain', 'indicator', 'rank', 'lower', 'upper']
        """
        name = pick_indicator(indicator, self.indicators)
        return with_key_columns(ranking.ranks(self, name, level))

    def protect(
        self, min_units: int = 3, dominance: tuple[int, float] | None = (2, 0.85)
    ) -> "Estimates":
        """A copy without the figures that would disclose a unit, in any of its outputs.

        Its table has a column ``suppressed``: ``"primary"`` for a cell or margin that breaks a
        rule, and ``"secondary"`` for one that is hidden so that no other follows exactly from the
        rest. It does not stop a close guess. Protect last, and publish no other breakdown.

        Parameters
        ----------
        min_units : int
            The fewest units that a cell may have; for a design-based estimate, sampled ones.
        dominance : tuple or None
            So many of a cell's largest units may make up at most this share of any total. These
            are the sampled units, with their weights in a design-based estimate, and in a Bayesian
            one the predicted units too.

        Examples
        --------
        >>> rows = pd.DataFrame({"area": [*"abbbcccc"], "y": [9, 4, 5, 6, 7, 8, 7, 8]})
        >>> totals = bs.direct(bs.Survey(rows, rows, domain="area"), "y", indicators="total")
        >>> totals.protect().table().suppressed.fillna("shown").tolist()
        ['primary', 'secondary', 'shown']
        """
        return protection.protect(self, min_units, dominance)

    def plot(
        self,
        indicator: str | None = None,
        *,
        level: float = 0.95,
        value: str = "estimate",
        threshold: float | None = None,
        ax: OptionalAxes = None,
    ) -> Axes:
        """Draw each domain's estimate and interval, and return the matplotlib axes.

        With periods, it is :meth:`plot_series`. ``value="rank"`` draws :meth:`ranks` instead, and
        ``value="probability"`` the :meth:`exceedance` of ``threshold``.
        """
        choose("value", value, ["estimate", *_STANDING])
        if value == "estimate" and threshold is None:
            return super().plot(indicator, level=level, ax=ax)
        name = pick_indicator(indicator, self.indicators)
        table, words = self._standing(name, value, threshold, level)
        table = table.assign(method=self.method, colour=style.colour(0))
        table = table.rename(columns=dict.fromkeys(_STANDING, "estimate"))
        ends = f", with {100 * level:g}% intervals" if "lower" in table else ""
        table = table if ends else table.assign(lower=0.0, upper=table["estimate"])
        return plots.intervals(table, self.quantity(name) + ends, words, ax, linear=True)

    def _standing(
        self, name: str, value: str, threshold: float | None, level: float = 0.95
    ) -> tuple[pd.DataFrame, str]:
        """The table of ranks or of probabilities, and what it holds in words."""
        if value == "rank" and threshold is None:
            return ranking.ranks(self, name, level), "rank, from the lowest"
        if value == "rank" or threshold is None:
            raise InputError("value='probability' and threshold= go together.")
        return ranking.exceedance(self, threshold, name), f"probability above {threshold:,.6g}"

    def check(self) -> Any:
        """The ``Checks`` of the model behind the result: residuals, effects and direct estimates.

        Examples
        --------
        >>> bs.eblup(bs.example_survey(), "sales ~ purchases").check().table().check.tolist()
        ['residual shape', 'residual pattern', 'domain effects', 'direct estimates']
        """
        if self.diagnosis is None or self.diagnosis.checks is None:
            raise InputError(f"There is nothing to check. {_NO_UNITS}")
        return self.diagnosis.checks

    def residuals(self) -> pd.DataFrame:
        """Those of :func:`eblup`, :func:`ebp` and their kin, as in :meth:`Fit.residuals`."""
        if self.diagnosis is None or self.diagnosis.residuals is None:
            raise InputError(f"There are no residuals. {_NO_UNITS} A Fit has its own residuals().")
        return self.diagnosis.residuals()

    def plot_excluded_prior(self, parameter: str | None = None, *, ax: OptionalAxes = None) -> Axes:
        """Draw the prior of a part of the ``ExcludedPrior`` beside its benchmarked posterior."""
        draws = self._assumed_draws()
        if self.assumed_before is None:
            raise InputError("There is no posterior yet: call benchmark() with a known total.")
        parameter = next(iter(draws)) if parameter is None else parameter
        choose("parameter", parameter, list(draws))
        stages = draws[parameter]
        return prior_and_posterior(stages["prior"], stages["posterior"], parameter, ax)

    def plot_discrepancy(
        self, indicator: str | None = None, *, level: float = 0.9, ax: OptionalAxes = None
    ) -> Axes:
        """Draw how far the model is off in each domain, as ``discrepancy=True`` measures it."""
        if (table := self.details.get("discrepancy_by_domain")) is None:
            raise InputError(
                "Only a total, a mean or a poverty measure has a discrepancy, where "
                "discrepancy=True or adaptive=True has predicted some included units."
            )
        names = list(table["indicator"].unique())
        choose("indicator", indicator := indicator or names[0], names)
        own = table[table["indicator"] == indicator]
        return discrepancy(own, self.quantity(indicator), probability("level", level), ax)

    def plot_map(
        self,
        shapes: Any,
        on: str,
        indicator: str | None = None,
        *,
        value: str = "estimate",
        threshold: float | None = None,
        time: Any = None,
        ax: OptionalAxes = None,
    ) -> "Axes | list[Axes]":
        """Colour a GeoDataFrame, whose column ``on`` names the domains, by one of the table.

        ``value`` may also be ``"rank"``, or ``"probability"`` of lying above ``threshold``.
        Over time it returns a list of maps on one scale, unless ``time`` names one period.
        """
        if not hasattr(shapes, "geometry"):
            raise InputError(
                "shapes must be a GeoDataFrame; install the extra 'maps' for GeoPandas."
            )
        require_columns(shapes.columns, [on], "map")
        choose("value", value, [*COLUMNS[3:], *_STANDING])
        name, table, words = pick_indicator(indicator, self.indicators), self.table(), value
        if value in _STANDING or threshold is not None:
            table, words = self._standing(name, value, threshold)
            value = table.columns[2]
        domains, periods = self.grid.areas, self.grid.periods
        position = labels.locate(shapes[on], domains)
        absent = domains.delete(np.unique(position[position >= 0]))
        if len(absent) == len(domains):
            raise InputError(f"The map has {few(shapes[on])}, but the domains are {few(domains)}.")
        if len(absent):
            warn(f"The map lacks {counted(len(absent), 'domain')}: {few(absent)}.")
        values = self.grid.spread(table.loc[table["indicator"] == name, value].to_numpy()[None])[0]
        by_period = np.vstack([values, np.full(values.shape[1], np.nan)])[position].T
        if periods is None and time is not None:
            raise InputError("These estimates have no periods for time= to choose from.")
        names = [""] if periods is None else [*map(labels.period_text, periods)]
        shown = range(len(names)) if time is None else [locate_period(time, periods)]
        if ax is not None and len(shown) > 1:
            raise InputError("One ax takes one map: choose its period with time=.")
        signed = self.kinds[name] == "change" and value in ("estimate", "lower", "upper")
        panels = {names[at]: by_period[at] for at in shown}
        axes = choropleths(shapes, panels, f"{self.quantity(name)}: {words}", signed, ax)
        return axes if periods is not None and time is None else axes[0]

    def _for_export(self) -> Self:
        found = [*map(self.once.warn, protection.disclosure_warnings(self))]
        return replace(self, warnings=(*self.warnings, *found)) if found else self

    def to_csv(self, path: storage.Location, level: float = 0.95, *, margins: bool = False) -> None:
        """Write the table. A label that a spreadsheet would run gets a leading apostrophe."""
        export.write_csv(self._for_export().table(level, margins=margins), path)

    def to_excel(
        self,
        path: storage.Location,
        level: float = 0.95,
        *,
        threshold: float | None = None,
        margins: bool = False,
    ) -> None:
        """Write the table, with any failed checks; and on a second sheet, assumptions and warnings.

        Parameters
        ----------
        path : str or path
        level : float
        threshold : float, optional
            The largest CV that you would publish. It adds a column ``unreliable``. Such rows are
            shaded, by default above 20%.
        margins : bool
        """
        table = self.table(level, margins=margins)
        if "change" in self.kinds.values():
            table.insert(table.columns.get_loc("indicator") + 1, "of", self.response)
        lines = [f"{self.method} estimates of {self.response}."]
        lines += remarks(self.assumptions(), self._for_export().warnings, self.failed_checks)
        failed = [", ".join(self.failed_checks)] * len(table)
        workbook.write(path, table, failed, lines, level, threshold)

    def report(
        self,
        path: storage.Location,
        *,
        checks: Any = None,
        sensitivity: Any = None,
        beside: Sequence["Estimates"] = (),
        title: str | None = None,
        level: float = 0.95,
        threshold: float = 0.2,
        margins: bool = True,
    ) -> None:
        """Write a self-contained HTML report, whose first page sums it up.

        Parameters
        ----------
        path : str or path
        checks : Checks, optional
            By default, those that the result carries.
        sensitivity : Sensitivity, optional
        beside : list of Estimates
            Other methods. Against a direct one, the report gives the gain in precision.
        title : str, optional
        level : float
        threshold : float
            The largest CV that you would publish.
        margins : bool
            Whether the first page has the margins of crossed columns, beside the whole.
        """
        others = [beside] if isinstance(beside, BaseEstimates) else list(beside)
        if self.suppressed is not None:  # each of these holds figures of the hidden domains
            checks, sensitivity, others = None, None, []
        shown = checks, sensitivity, others, title, level, threshold, margins
        write_report(path, self._for_export(), *shown)

    def save(self, path: storage.Location) -> None:
        """Save as netCDF. The file holds unit records only if ``details`` has ``weights``."""
        header, groups = self._record()
        records = [cast(Estimates, margin)._record() for margin in self.margins]
        header["margins"] = [own for own, _ in records]
        groups |= storage.numbered([own for _, own in records])
        storage.write(path, "Estimates", header, groups, unit_records="weights" in self.details)

    def _record(self) -> tuple[storage.Header, dict[str, xr.Dataset]]:
        header = {_SAVED_AS.get(name, name): getattr(self, name) for name in _HEADER}
        header["diagnosis"] = self.diagnosis and self.diagnosis.record()
        groups = {
            name: getattr(self, name) for name in _DATASETS if getattr(self, name) is not None
        }
        for name, dims in ARRAYS.items():
            if arrays := getattr(self, name):
                own = {key: (dims, array) for key, array in arrays.items()}
                groups[_SAVED_AS.get(name, name)] = xr.Dataset(own)
        return header, groups

    @classmethod
    def load(cls, path: storage.Location) -> "Estimates":
        """Open what :meth:`save` wrote, in this release or an earlier one."""
        header, groups = storage.read(path, "Estimates")
        records = enumerate(header.pop("margins", ()))
        margins = tuple(cls._restored(own, storage.take_numbered(groups, k)) for k, own in records)
        return cls._restored(header | {"margins": margins}, groups)

    @classmethod
    def _restored(cls, header: storage.Header, groups: dict[str, xr.Dataset]) -> "Estimates":
        for (name, saved_as), part in product(_SAVED_AS.items(), (header, groups)):
            if saved_as in part:
                part[name] = part.pop(saved_as)
        for name in ARRAYS.keys() & groups.keys():
            header[name] = {key: array.values for key, array in groups.pop(name).items()}
        header |= {name: tuple(header[name]) for name in ("notes", "warnings")}
        if header["excluded_total"] is not None:
            header["excluded_total"] = np.array(header["excluded_total"], dtype=float)
        if "design_df" not in header and "Fay-Herriot" not in header["method"]:
            # Format 1 did not keep what the sampled units add to each indicator.
            header["observed"] = dict.fromkeys(
                header["kinds"], np.full(len(header["sizes"]), np.nan)
            )
        if header.get("diagnosis"):
            header["diagnosis"] = Diagnosis.restored(header["diagnosis"])
        header.update(groups)
        return cls(**header)
