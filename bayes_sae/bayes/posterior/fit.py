"""A sampled model: its posterior, its predictions and its checks."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.baselines.design_based.rivals import rivals
from bayes_sae.bayes.algebra import Draws
from bayes_sae.bayes.cutoff.excluded_prior import ExcludedPrior, Scenarios
from bayes_sae.bayes.cutoff.measured_departure import MeasuredDeparture
from bayes_sae.bayes.inference import compat
from bayes_sae.bayes.inference.compat import InferenceData, LeaveOneOut
from bayes_sae.bayes.posterior import datasets, run_checks
from bayes_sae.bayes.posterior import idata_groups as more_groups
from bayes_sae.bayes.posterior.analysis import Analysis, Request, Restorable
from bayes_sae.checks.convergence import NOT_CONVERGED
from bayes_sae.checks.residuals import Residuals
from bayes_sae.checks.result import Checks
from bayes_sae.data.sample.neighbours import Neighbours
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables.crossed_domains import By
from bayes_sae.errors import InputError, choose, probability, remedy_of, silenced, warn
from bayes_sae.exploration.covariates import covariates_check
from bayes_sae.indicators.base import Indicators
from bayes_sae.plots import diagnostics, style
from bayes_sae.plots import effects as effect_plots
from bayes_sae.plots.style import Axes, OptionalAxes
from bayes_sae.results import storage
from bayes_sae.results.display import Displayed, remarks
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.fit_summary import Diagnosis, failures
from bayes_sae.results.sensitivity import Sensitivity
from bayes_sae.results.storage import Location
from bayes_sae.runtime.execution import Client, Workers
from bayes_sae.runtime.progress import with_progress
from bayes_sae.runtime.streams import Seed, Stream, entropy, stream

_OWN_DRAWS = "The posterior was sampled by the user, perhaps with other priors than the model's."
_SECOND, _GROUP = "In the fallback: ", "fallback_"
FIT_DRAWS = {"inference_library": "bayes_sae"}  # the attribute by which from_draws knows them


class Fit(Displayed):
    """A posterior, as returned by the ``fit`` of :class:`NestedError` or :class:`FayHerriot`.

    Attributes
    ----------
    idata : arviz.InferenceData or xarray.DataTree
        Whichever the installed ArviZ takes.
    model : NestedError or FayHerriot
    survey : Survey or None
    fallback : Fit or None
        That of the model's ``fallback`` formula, which has its own summary and checks.
    seed : int
    warnings : tuple of str
        Doubts about the data and the sampler. Every result made from the fit repeats them.

    See Also
    --------
    Estimates : What ``predict`` returns.
    compare_fits : Rank several fits.

    Examples
    --------
    >>> fit = bs.NestedError("sales ~ purchases").fit(bs.example_survey(), seed=1)
    >>> list(fit.summary()["parameter"])
    ['beta[Intercept]', 'beta[purchases]', 'sigma_domain', 'sigma_unit']
    """

    def __init__(
        self,
        analysis: Analysis,
        idata: InferenceData,
        seed: int,
        warnings: Sequence[str],
        fallback: "Fit | None" = None,
    ) -> None:
        self.model, self.survey = analysis.model, (analysis.fallback or analysis).survey
        self.fallback: Fit | None = fallback
        said = {*map(remedy_of, warnings)}
        theirs = (
            [own for own in fallback.warnings if remedy_of(own) not in said] if fallback else []
        )
        warnings = [*warnings, *(analysis.once.warn(_SECOND + text) for text in theirs)]
        self.idata, self.seed = idata, seed
        self.warnings: tuple[str, ...] = tuple(warnings)
        self._analysis, self._own_draws = analysis, analysis.own_draws
        self._saved_verdicts: dict[str, list[str]] = {}
        self._unconverged = next((w for w in warnings if w.startswith(NOT_CONVERGED)), "")

    @cached_property
    def _residuals(self) -> Residuals:
        draws, _ = datasets.thinned(compat.groups_of(self.idata)["posterior"])
        return self._analysis.residuals(draws)

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        known = {"convergence": ["fail", self._unconverged]} if self._unconverged else {}
        known |= self._saved_verdicts
        return run_checks.posterior_diagnosis(
            self._analysis, self.idata, lambda: self._residuals, known
        )

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients and the single parameters, with intervals, R-hat and ESS."""
        tail = (1 - probability("level", level)) / 2
        table = datasets.diagnostics(compat.groups_of(self.idata)["posterior"], vectors=True)
        rows = [(v.mean(), v.std(), *np.quantile(v, [tail, 1 - tail])) for v in table.pop("chains")]
        numbers = pd.DataFrame(rows, columns=["mean", "sd", "lower", "upper"])
        return pd.concat([table[["parameter"]], numbers, table[["r_hat", "ess"]]], axis=1)

    def _thinned(self, count: int | None) -> tuple[Draws, int]:
        draws, chains = datasets.thinned(compat.groups_of(self.idata)["posterior"], count)
        if self.fallback is not None:
            draws = self._analysis.paired(draws, self.fallback._thinned(count)[0])
        return draws, chains

    def _request(
        self,
        indicators: Indicators | None,
        by: By | None,
        draws: int | None,
        seed: Seed,
        progress: bool,
        workers: Workers,
        nonrespondents: object = None,
    ) -> Request:
        if nonrespondents is not None and (self.survey is None or not self.survey.nonresponse):
            raise InputError("nonrespondents= needs a survey declared with Survey(nonresponse=).")
        if self._unconverged:
            self._analysis.once.warn(self._unconverged)
        return Request(
            *self._thinned(draws),
            # An area-level model has no units to simulate, so its draws are the fit's.
            self.seed if seed is None and self.survey is None else entropy(seed),
            indicators,
            by,
            workers,
            progress,
            nonrespondents,
            self.warnings,
            [_OWN_DRAWS] if self._own_draws else [],
            {"fit_seed": self.seed} | (self.survey.details() if self.survey else {}),
            self._diagnosis,
            lambda: self._residuals.remedy,
        )

    def predict(
        self,
        indicators: Indicators | None = None,
        *,
        excluded: ExcludedPrior | None = None,
        nonrespondents: ExcludedPrior | None = None,
        by: By | None = None,
        draws: int | None = None,
        seed: int | None = None,
        client: Client = None,
        threads: int | None = None,
        progress: bool = True,
    ) -> Estimates:
        """Predict every non-sampled and excluded unit, once per posterior draw.

        Parameters
        ----------
        indicators : str, Indicator or list
            By default ``("total", "mean")``. An area-level model has ``"mean"`` only. For
            categories it is ``"mean"``, which gives each one's share.
        excluded : ExcludedPrior, optional
            By default, excluded units follow the fitted model.
        nonrespondents : ExcludedPrior, optional
            Likewise for the sampled units that did not respond, and for as many of the units that
            were not asked as would not have.
        by : str or list, optional
            Report by this column of the population instead of the domain. Several are crossed.
        draws : int, optional
            How many posterior draws to use in all, evenly spaced.
        seed : int, optional
            One seed gives the same draws on any number of threads or workers.
        client : dask.distributed.Client, optional
        threads : int, optional
            By default, every core.
        progress : bool

        See Also
        --------
        Estimates : Tables, plots and files of the result.
        Fit.sensitivity : Predict under several assumptions at once.
        """
        workers = Workers(client=client, threads=threads)
        request = self._request(indicators, by, draws, seed, progress, workers, nonrespondents)
        return self._analysis.predict(request, excluded)

    def sensitivity(
        self,
        indicators: Indicators = "total",
        *,
        priors: Scenarios = None,
        nonrespondents: Any = None,
        seed: int | None = None,
        by: By | None = None,
        draws: int | None = None,
        client: Client = None,
        threads: int | None = None,
        progress: bool = True,
        **grids: object,
    ) -> Sensitivity:
        """Predict under each of several assumptions, with no refit.

        Parameters
        ----------
        indicators : str, Indicator or list
        priors : dict, optional
            From names to :class:`ExcludedPrior` objects.
        nonrespondents : ExcludedPrior, list or dict, optional
            One or several priors for non-respondents, or a grid as in ``{"ratio": [0.8, 1]}``.
        seed, by, draws, client, threads, progress
            As in :meth:`predict`.
        **grids : list
            Values of ``ratio``, ``shift``, ``domain_sd`` or ``scale``; of ``slope_shift``, as in
            ``{"x": [-0.1, 0, 0.1]}``; or of ``tilt``, the strength of informative selection.
            Every combination is a scenario, for each of ``priors``.

        See Also
        --------
        Sensitivity : What this returns.
        ExcludedPrior : The meaning of each part.
        """
        workers = Workers(client=client, threads=threads)
        request = self._request(indicators, by, draws, seed, progress, workers, nonrespondents)
        return self._analysis.sensitivity(request, priors, grids)

    def simulate(
        self, excluded: ExcludedPrior | None = None, seed: int | None = None
    ) -> pd.DataFrame:
        """One whole population from the posterior predictive, as :func:`run_study` takes it.

        It is the population's table with the response, in which sampled units keep their values.
        A row that counts like units becomes a row for each. No other unit changes its domain.

        Parameters
        ----------
        excluded : ExcludedPrior, optional
        seed : int, optional

        See Also
        --------
        plan : Tries designs on many such populations.

        Examples
        --------
        >>> fit = bs.NestedError("sqrt(sales) ~ sqrt(purchases)").fit(bs.example_survey(), seed=1)
        >>> fit.simulate(seed=1).sales.shape
        (12791,)
        """
        request = self._request(None, None, None, seed, False, Workers())
        at = stream(request.seed, Stream.WHOLE_POPULATION).integers(len(request.posterior["beta"]))
        one = {name: draws[[at]] for name, draws in request.posterior.items()}
        return self._analysis.simulate(replace(request, posterior=one), excluded)

    def _draws(self) -> Draws:
        group = compat.groups_of(self.idata)["posterior"]
        return datasets.thinned(group, min(group.sizes["chain"] * group.sizes["draw"], 1000))[0]

    def _measured(
        self, units: pd.DataFrame, weight: str | None, where: str, seed: int
    ) -> MeasuredDeparture:
        return self._analysis.measured(self._draws(), units, weight, where, seed)

    def residuals(self) -> pd.DataFrame:
        """A row for each sampled unit, indexed like the sample, or for each direct estimate.

        ``fitted`` is the posterior mean with all effects, and ``residual`` what it leaves, both on
        the model's scale. ``standardised`` divides that by the error sd. A discrete family has
        expected values and Pearson residuals; the zeros of ``zeros=True`` have neither.

        Examples
        --------
        >>> fit = bs.NestedError("sales ~ purchases").fit(bs.example_survey(), seed=1)
        >>> list(fit.residuals().columns)
        ['domain', 'fitted', 'residual', 'standardised']
        """
        return run_checks.residuals_by_unit(self._analysis, self.idata)

    def outliers(self) -> pd.DataFrame:
        """The sampled units that ``errors="student"`` sets aside, the farthest first.

        Each has its index in the sample, its ``domain``, its ``value``, its ``standardised``
        residual and, if the survey declares one, its ``unit``. It counts in its own domain, but no
        other unit is predicted to be like it.
        """
        table = self._analysis.outliers(self._draws())
        return table[table.pop("outlying")].sort_values("standardised", key=abs, ascending=False)

    def plot_outliers(self, *, ax: OptionalAxes = None) -> Axes:
        """The standardised residuals of ``errors="student"``, with the outlying ones named."""
        table = self._analysis.outliers(self._draws())
        return effect_plots.outliers(table.set_index("unit") if "unit" in table else table, ax)

    def importance(self) -> pd.DataFrame:
        """What the boosted trees of ``trees=True`` used, the most important first.

        ``share`` is a ``term``'s part of all that the splits explain. The trees see only what the
        regression leaves, so a term that acts in a straight line has little. ``trees`` names the
        term that they add; the table is empty if they found nothing.

        See Also
        --------
        Fit.plot_importance : The same as bars.

        Examples
        --------
        >>> fit = bs.NestedError("sales ~ purchases", trees=True).fit(bs.example_survey(), seed=1)
        >>> list(fit.importance().columns)
        ['trees', 'term', 'share']
        """
        return self._analysis.importance()

    def plot_importance(self, *, ax: OptionalAxes = None) -> Axes:
        """The largest shares of :meth:`importance`."""
        return effect_plots.importance(self.importance(), ax)

    def plot_errors(self, *, ax: OptionalAxes = None) -> Axes:
        """The standardised residuals against a normal: the shape that learned errors take."""
        values = self.residuals()["standardised"].dropna().to_numpy()
        return diagnostics.normal_quantiles(values, "The errors' shape", ax)

    def plot_effects(self, *names: str, level: float = 0.9) -> list[Axes]:
        """Curves with their bands, and the effects of domains, clusters or groups by size.

        Parameters
        ----------
        *names : str
            Variables of the posterior. By default, every effect.
        level : float
        """
        effects = {
            regression.named(effect.name): effect
            for regression in self._analysis.regressions
            for effect in regression.effects
        }
        for name in names:
            choose("The effect", name, list(effects))
        draws, level = self._draws(), probability("level", level)
        panels = [part for name in names or effects for part in effects[name].panels(draws[name])]
        return [
            effect_plots.effect(part.title, part.axis, part.draws, part.along, level, ax)
            for part, ax in zip(panels, style.panels(len(panels)), strict=True)
        ]

    def extend(self, *groups: str, seed: int | None = None) -> InferenceData:
        """Add groups to ``idata``, and return it.

        Parameters
        ----------
        *groups : str
            Of ``"log_likelihood"`` (by unit, on the scale of the response, for ``az.loo`` and
            ``az.compare``), ``"log_prior"``, ``"prior"``, ``"prior_predictive"`` and
            ``"posterior_predictive"``. By default, all.
        seed : int, optional
            By default, the fit's.
        """
        for name in groups:
            choose("group", name, more_groups.GROUPS)
        flat = self.model.priors == "flat"
        names = groups or [
            name
            for name in more_groups.GROUPS
            if not (flat and name.startswith("prior")) and not (self._own_draws and "prior" in name)
        ]
        if self._own_draws and any("prior" in name for name in names):
            warn(f"{_OWN_DRAWS} These groups are of the model's priors.")
        root = self._analysis.root(self.seed if seed is None else entropy(seed))
        more_groups.extend(self._analysis, self.idata, names, root)
        return self.idata

    def loo(self) -> LeaveOneOut:
        """ArviZ's leave-one-out cross-validation. To compare fits, see :func:`compare_fits`."""
        return compat.leave_one_out(more_groups.for_loo(self._analysis, self.idata))

    def check(
        self, *, neighbours: Neighbours = None, seed: int | None = None, progress: bool = True
    ) -> Checks:
        """Check the sampler and the model. Each check ends in a verdict and has a plot.

        Every result of the fit, earlier or later, then shows the checks that failed. Even without
        this call it shows those of the residuals and the domain effects, and holds each of its own
        indicators against the direct estimates.

        Parameters
        ----------
        neighbours : DataFrame, mapping, GeoDataFrame, libpysal graph or path, optional
            As in :class:`Survey`. With them, or with the fit's own, the domain effects are
            checked for spatial correlation.
        seed : int, optional
            Has no effect, since the verdicts follow from the data and the posterior alone.
        progress : bool

        See Also
        --------
        Checks : What this returns.
        Fit.residuals : The units behind a failed check.
        """
        each = run_checks.run_checks(
            self._analysis,
            self.idata,
            self._residuals,
            not self._own_draws,
            neighbours,
            self.warnings,
            self._thinned,
        )
        checks = Checks(list(with_progress(each, "Checking", run_checks.USUAL_CHECKS, progress)))
        self._diagnosis.learn(checks)
        return checks

    def report(
        self,
        path: Location,
        estimates: Estimates | None = None,
        *,
        sensitivity: Sensitivity | None = None,
        **options: Any,
    ) -> None:
        """Write an HTML report of the estimates, with all checks and any sensitivity.

        By default it predicts totals and means and, for excluded units or else non-respondents,
        varies ``ratio``
        (for a yes/no response, ``shift``). Beside them it sets the direct estimates, and the most
        precise design-based ones with the same covariates. ``options`` go to
        :meth:`Estimates.report`.
        """
        estimates = self.predict(seed=self.seed) if estimates is None else estimates
        if not any(repr(self.model) in note for note in estimates.notes):
            raise InputError(
                "These estimates are not from this fit, whose checks the report would carry. "
                "Pass them as beside=[...], or call their own report()."
            )
        cut_off = self.survey is not None and self.survey.N_excluded.any()
        silent = self.survey is not None and self.survey.reweighted is not None
        silent = silent and not self.survey.population.means_only  # type: ignore[union-attr]
        if sensitivity is None and (cut_off or silent) and not self._analysis.family.has_categories:
            steps = np.linspace(-1, 1, 5)
            grid = (
                {"shift": steps}
                if self._analysis.family.is_share
                else {"ratio": np.linspace(0.6, 1.4, 5)}
            )
            name = "mean" if self.survey and self.survey.by_shares else "total"
            varied: dict[str, Any] = grid if cut_off else {"nonrespondents": grid}
            sensitivity = self.sensitivity(name, seed=self.seed, **varied)
        beside = options.pop("beside", ())
        beside = [beside] if isinstance(beside, Estimates) else list(beside)
        formula = (self.fallback or self).model.formula  # whose covariates every unit has
        options["beside"] = beside + rivals(self.survey, formula, estimates, beside)
        checks = options.pop("checks") if "checks" in options else self._checks_for_report()
        estimates.report(path, checks=checks, sensitivity=sensitivity, **options)

    def _checks_for_report(self) -> Checks:
        checks, model = [*self.check()], (self.fallback or self).model._record()
        if self.survey is not None and not model["trials"]:
            checks += covariates_check(self.survey, model["formula"])
        self._diagnosis.learn(whole := Checks(checks))
        return whole

    def save(self, path: Location) -> None:
        """Save as netCDF. It holds unit records if units have effects, or after :meth:`extend`."""
        header, groups, by_unit = self._record()
        storage.write(path, "Fit", header, groups, unit_records=by_unit)

    def _record(self) -> tuple[storage.Header, dict[str, Any], bool]:
        """The header and groups of its file, and whether those hold unit records."""
        analysis, groups = self._analysis, compat.groups_of(self.idata)
        header = {"model": self.model._record(), "seed": self.seed, "warnings": self.warnings}
        if isinstance(self.model.priors, dict) and not self._own_draws:
            # The file cannot hold the user's distributions, so it holds what the checks need.
            groups["log_prior"] = more_groups.log_prior(analysis, self.idata)
        dimensions = (str(name) for group in groups.values() for name in group.dims)
        by_unit = analysis.has_unit_effects or (self.survey is not None and "unit" in dimensions)
        header |= analysis.header() | {"own_draws": self._own_draws, "signed": analysis.signed}
        header["verdicts"] = self._diagnosis.verdicts
        if self.fallback is not None:
            header["fallback"], theirs, also = self.fallback._record()
            groups, by_unit = groups | {_GROUP + k: v for k, v in theirs.items()}, by_unit or also
        return header, groups, by_unit

    @classmethod
    def load(cls, path: Location, survey: Survey | None = None) -> "Fit":
        """Open a saved fit, with the survey that it was fitted to. An area-level fit needs none."""
        header, groups = storage.read(path, "Fit")
        return cls._restored(header, groups, survey, path)

    @classmethod
    def _restored(
        cls, header: storage.Header, groups: dict[str, Any], survey: Survey | None, path: Location
    ) -> "Fit":
        kind = next(kind for kind in Restorable.__subclasses__() if kind.saved_as in header)
        if hasattr(kind, "_loaded"):  # it holds several fits
            return kind._loaded(header, groups, survey, path)
        if isinstance(survey, Survey) and "time" in groups["posterior"].indexes:
            survey = survey.as_fitted(groups["posterior"].indexes["time"])
        return cls._of(kind._restored(header, survey, path), header, groups)

    @classmethod
    def _of(cls, analysis: Any, header: storage.Header, groups: dict[str, Any]) -> "Fit":
        theirs = {k.removeprefix(_GROUP): groups.pop(k) for k in [*groups] if k.startswith(_GROUP)}
        analysis.own_draws = header.get("own_draws", False)
        analysis.signed = header.get("signed", False)
        groups["posterior"].attrs |= FIT_DRAWS
        for name, group in groups.items():
            if "domain" in group.dims:
                groups[name] = group.assign_coords(domain=storage.coordinate(analysis.grid.areas))
        warnings = [*map(analysis.once.warn, header["warnings"])]
        with silenced():  # the whole fit repeats its warnings
            second = cls._of(analysis.fallback, header["fallback"], theirs) if theirs else None
        fit = cls(analysis, compat.make_idata(groups), header["seed"], warnings, second)
        fit._saved_verdicts = header.get("verdicts", {})
        return fit

    def _display(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        sizes = compat.groups_of(self.idata)["posterior"].sizes
        title = f"{self.model!r}: {sizes['chain']} chains of {sizes['draw']:,} draws"
        warnings = remarks(self._analysis.notes, self.warnings, failures(self._diagnosis))
        return title, self.summary().round({"ess": 0}), warnings
