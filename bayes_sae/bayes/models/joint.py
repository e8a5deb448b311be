"""Several responses as a chain of models: p(y₁) p(y₂ | y₁) and so on."""

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, cast

import pandas as pd
import xarray as xr

from bayes_sae.baselines.design_based.rivals import direct_of_several
from bayes_sae.bayes.cutoff.excluded_prior import ExcludedPrior
from bayes_sae.bayes.models.joint_prediction import JointPrediction
from bayes_sae.bayes.models.nested_error import NestedError
from bayes_sae.bayes.posterior.analysis import Restorable
from bayes_sae.bayes.posterior.fit import Fit
from bayes_sae.checks.result import Check, Checks
from bayes_sae.data.formula.parse import Arithmetic, parse_formula
from bayes_sae.data.matrix.fallback import with_unique_index
from bayes_sae.data.matrix.model_matrix import require_survey
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables.crossed_domains import By
from bayes_sae.errors import InputError, choose, counted, few
from bayes_sae.indicators.base import Indicators
from bayes_sae.results import storage
from bayes_sae.results.display import Displayed, remarks
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.fit_summary import Diagnosis, failures
from bayes_sae.results.sensitivity import Sensitivity
from bayes_sae.results.storage import Header, Location
from bayes_sae.runtime.execution import Client, Workers
from bayes_sae.runtime.streams import entropy


class Joint(Restorable):
    """Models of several responses, of which a later one may use the earlier ones as covariates.

    Each is fitted by itself. In prediction, a unit's simulated value of one is the covariate of the
    next, so ratios and identities keep the responses' correlation. The population need hold none
    of them, and a response may be missing for a part of the sample.

    Parameters
    ----------
    *models : NestedError
        In order. Put first the response that most units gave.
    derived : dict, optional
        From the names of further variables to arithmetic on a unit's responses, on earlier derived
        variables and on columns of the population, as in ``{"profit": "turnover - costs"}``.

    See Also
    --------
    JointFit : What ``fit`` returns.
    ratio : The ratio of two variables' totals.

    Examples
    --------
    >>> firms = bs.generate_outlets(seed=1).assign(costs=lambda t: t.sales / 2 + t.outlet % 9)
    >>> survey = bs.Survey(firms[::20], firms, domain="province", unit="outlet")
    >>> models = bs.NestedError("sqrt(sales) ~ sqrt(purchases)"), bs.NestedError("costs ~ sales")
    >>> fit = bs.Joint(*models, derived={"profit": "sales - costs"}).fit(survey, seed=1)
    >>> fit.predict(["total", bs.ratio("profit", "sales")], draws=100, seed=1).indicators
    ['total_sales', 'total_costs', 'total_profit', 'profit/sales']
    """

    saved_as = "joint"

    def __init__(self, *models: NestedError, derived: Mapping[str, str] | None = None) -> None:
        if not models or not all(isinstance(model, NestedError) for model in models):
            raise InputError("Joint takes NestedError models, one for each response, in order.")
        if not isinstance(derived, Mapping | None):
            raise InputError("derived maps names to arithmetic, as in {'profit': 'sales - costs'}.")
        self.models, self.derived = models, dict(derived or {})
        self.responses = [parse_formula(model.formula).response for model in models]
        self._arithmetic = {name: Arithmetic(text) for name, text in self.derived.items()}
        names = [*self.responses, *self.derived]
        if len(set(names)) < len(names) or not all(isinstance(k, str) and k for k in names):
            raise InputError(f"Each variable needs a name of its own; got {few(names, 10)}.")
        uses = [model._columns for model in models]
        uses += [[*own.variables] for own in self._arithmetic.values()]
        for place, (name, used) in enumerate(zip(names, uses, strict=True)):
            if later := [other for other in names[place:] if other in used]:
                raise InputError(f"{name!r} uses {few(later)}, which must then come before it.")
        if any(model._family.counts_trials for model in models):
            raise InputError(
                "A Joint predicts units, and a row of binomial trials is many. Give each trial a "
                "row, with family='bernoulli'."
            )
        self._earlier = [tuple(k for k in self.responses if k in used) for used in uses]

    def __repr__(self) -> str:
        derived = [f"derived={self.derived!r}"] if self.derived else []
        return f"Joint({', '.join([*map(repr, self.models), *derived])})"

    def _surveys(self, survey: Survey) -> tuple[Survey, list[Survey]]:
        """Of the units that gave every response, and of those that each model is fitted to."""
        require_survey(survey)
        if survey.population is not None and survey.population.means_only:
            raise InputError("A Joint needs a population of unit rows or cells.")
        survey, parts, used = with_unique_index(survey), list[Survey](), list[str]()
        for model, name, earlier in zip(self.models, self.responses, self._earlier, strict=False):
            own = survey.responding(name).having([name])
            if model.fallback and earlier:
                raise InputError("Only a model that uses no earlier response takes a fallback.")
            used += (needed := (model._second() if model.fallback else model)._columns)
            part = own.having(earlier)
            if parts and self.models[0].zeros:
                part = part.of_open_units(self.responses[0], name)
            part = part.with_columns(needed)
            if lost := len(own.sample) - len(own.having(earlier).sample):
                part._warn(
                    f"{counted(lost, 'sampled unit')} with {name!r} but without {few(earlier)} are "
                    "left out of its model, and predicted. Put first the response that most gave."
                )
            part = copy.copy(part)
            part.simulated, part.in_joint, part.cache = earlier, True, {}
            parts.append(part)
        return survey.having(self.responses).with_columns(dict.fromkeys(used)), parts

    def fit(self, survey: Survey, *, seed: int | None = None, **settings: Any) -> "JointFit":
        """Fit each model, with the ``settings`` of :meth:`NestedError.fit`."""
        (whole, parts), seed = self._surveys(survey), entropy(seed)
        pairs = zip(self.models, parts, strict=True)
        return JointFit(
            self, survey, whole, [m.fit(own, seed=seed, **settings) for m, own in pairs]
        )

    @classmethod
    def _loaded(
        cls, header: Header, groups: dict[str, xr.Dataset], survey: Survey | None, path: Location
    ) -> "JointFit":
        if survey is None:
            raise InputError(f"{path} holds no unit records. Give its survey: load(path, survey).")
        records = header["joint"]
        joint = cls(*map(NestedError._of_record, records), derived=header["derived"])
        whole, parts = joint._surveys(survey)
        fits = [
            Fit._restored(record, storage.take_numbered(groups, k), part, path)
            for k, (record, part) in enumerate(zip(records, parts, strict=True))
        ]
        return JointFit(joint, survey, whole, fits)


class JointFit(Displayed):
    """The fit of a :class:`Joint`. ``fit[response]`` is the :class:`Fit` of one of its models.

    Attributes
    ----------
    model : Joint
    survey : Survey
    seed : int
    """

    def __init__(self, model: Joint, survey: Survey, complete: Survey, fits: list[Fit]) -> None:
        # Without any adaptive part that its data could not serve.
        model = Joint(*(cast(NestedError, fit.model) for fit in fits), derived=model.derived)
        self.model, self.survey, self.seed = model, survey, fits[0].seed
        self._complete, self._fits = complete, dict(zip(model.responses, fits, strict=True))

    def __getitem__(self, response: str) -> Fit:
        choose("The response", response, self.model.responses)
        return self._fits[response]

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of every part."""
        return tuple(f"{name}: {text}" for name, fit in self._fits.items() for text in fit.warnings)

    def _stacked(self, table: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
        tables = {name: table(fit) for name, fit in self._fits.items()}
        return pd.concat(tables, names=["response"]).reset_index(0).reset_index(drop=True)

    def _merged(self, checks: Callable[[Fit], Iterable[Check]]) -> Checks:
        return Checks(
            [
                Check(f"{name}, {own.name}", own.verdict, own.message, own._table, own._draw)
                for name, fit in self._fits.items()
                for own in checks(fit)
            ]
        )

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each part's :meth:`Fit.summary`, with a column ``response``."""
        return self._stacked(lambda fit: fit.summary(level))

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        known = {
            f"{name}, {check}": verdict
            for name, fit in self._fits.items()
            for check, verdict in fit._diagnosis._verdicts.items()
        }
        return Diagnosis(
            self._stacked(lambda fit: fit._diagnosis.coefficients),
            {},
            lambda: self._merged(lambda fit: fit._diagnosis.checks),
            verdicts=known,
        )

    def _prediction(self, indicators: Any, by: Any, draws: Any, seed: Any, *how: Any) -> Any:
        fits, seed = self._fits.values(), entropy(seed)
        requests = [fit._request(indicators, by, draws, seed, *how) for fit in fits]
        requests = [
            replace(own, warnings=self.warnings, diagnosis=self._diagnosis) for own in requests
        ]
        parts: list[Any] = [fit._analysis for fit in fits]
        return JointPrediction(self.model, parts, self._complete, self.model._arithmetic, requests)

    def predict(
        self,
        indicators: Indicators | None = None,
        *,
        excluded: Mapping[str, ExcludedPrior] | None = None,
        nonrespondents: Mapping[str, ExcludedPrior] | None = None,
        by: By | None = None,
        draws: int | None = None,
        seed: int | None = None,
        client: Client = None,
        threads: int | None = None,
        progress: bool = True,
    ) -> Estimates:
        """Predict every variable of every unit that lacks it, once per posterior draw.

        Parameters
        ----------
        indicators : str, Indicator or list
            Each is given for each variable, named as in ``total_sales``. A :func:`ratio` is of two.
        excluded : dict, optional
            From responses to their :class:`ExcludedPrior`. Each is a departure given the earlier
            responses, whose own departures carry over.
        nonrespondents : dict, optional
            Likewise for the units that did not give a response, or would not if they were asked.
        by, draws, seed, client, threads, progress
            As in :meth:`Fit.predict`.
        """
        how = progress, Workers(client=client, threads=threads), nonrespondents
        with self.survey.once.applied():
            return self._prediction(indicators, by, draws, seed, *how).predict(excluded)

    def sensitivity(
        self,
        indicators: Indicators = "total",
        *,
        priors: Mapping[str, Mapping[str, ExcludedPrior]] | None = None,
        nonrespondents: Mapping[str, Any] | None = None,
        seed: int | None = None,
        by: By | None = None,
        draws: int | None = None,
        client: Client = None,
        threads: int | None = None,
        progress: bool = True,
        **grids: Mapping[str, Any],
    ) -> Sensitivity:
        """Predict under each of several assumptions, with no refit.

        Parameters
        ----------
        indicators : str, Indicator or list
        priors : dict, optional
            From names to what :meth:`predict` takes as ``excluded``.
        nonrespondents : dict, optional
            From responses to what :meth:`Fit.sensitivity` takes: ``{"y": {"ratio": [0.8, 1]}}``.
        seed, by, draws, client, threads, progress
            As in :meth:`Fit.predict`.
        **grids : dict
            Those of :meth:`Fit.sensitivity` by response, as in ``ratio={"costs": [0.8, 1, 1.2]}``.
        """
        how = progress, Workers(client=client, threads=threads), nonrespondents
        with self.survey.once.applied():
            return self._prediction(indicators, by, draws, seed, *how).sensitivity(priors, grids)

    def check(self, **options: Any) -> Checks:
        """Every part's :meth:`Fit.check`, each named for its response."""
        checks = self._merged(lambda fit: fit.check(**options))
        self._diagnosis.learn(checks)
        return checks

    def report(self, path: Location, estimates: Estimates | None = None, **options: Any) -> None:
        """Write an HTML report, with all checks and the direct estimates beside the model's.

        By default it predicts totals and means. ``options`` go to :meth:`Estimates.report`.
        """
        estimates = self.predict(seed=self.seed) if estimates is None else estimates
        if not any(repr(self.model) in note for note in estimates.notes):
            raise InputError("These estimates are not from this fit. Call their own report().")
        if "checks" not in options:
            options["checks"] = self.check()
        if "beside" not in options:
            names = [k for k, fit in self._fits.items() if not fit._analysis.family.has_categories]
            options["beside"] = direct_of_several(self._complete, names, estimates)
        estimates.report(path, **options)

    def save(self, path: Location) -> None:
        """Save every part in one netCDF file."""
        headers, groups, by_unit = zip(*(fit._record() for fit in self._fits.values()), strict=True)
        header = {"joint": headers, "derived": self.model.derived}
        storage.write(path, "Fit", header, storage.numbered(groups), unit_records=any(by_unit))

    @classmethod
    def load(cls, path: Location, survey: Survey | None = None) -> Self:
        """Open a saved fit, with the survey that it was fitted to. :meth:`Fit.load` does too."""
        if not isinstance(fit := Fit.load(path, survey), cls):
            raise InputError(f"{path} holds a single model. Open it with Fit.load.")
        return fit

    def _display(self) -> tuple[str, pd.DataFrame, Any]:
        warnings = remarks((), self.warnings, failures(self._diagnosis))
        return repr(self.model), self.summary().round({"ess": 0}), warnings
