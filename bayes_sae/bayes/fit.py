"""A sampled model: its posterior, its predictions and its checks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.bayes import compat, examine, fit_files, posterior
from bayes_sae.bayes.area_level import AreaProblem
from bayes_sae.bayes.excluded import ExcludedPrior
from bayes_sae.bayes.prediction import Prediction
from bayes_sae.bayes.sampling import sample_graph
from bayes_sae.checks.convergence import NOT_CONVERGED, convergence
from bayes_sae.checks.result import Checks
from bayes_sae.errors import InputError, probability, warn, whole_number
from bayes_sae.execution import entropy, stream
from bayes_sae.indicators import Indicators, resolve_indicators
from bayes_sae.predict.engine import check_size
from bayes_sae.results.display import Displayed, remarks
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.sensitivity import Sensitivity
from bayes_sae.results.storage import Location


class Fit(Displayed):
    """A posterior, as returned by the ``fit`` of :class:`NestedError` or :class:`FayHerriot`.

    Attributes
    ----------
    idata : arviz.InferenceData or xarray.DataTree
        Whichever the installed ArviZ takes.
    model : NestedError or FayHerriot
    survey : Survey or None
    seed : int
    warnings : tuple of str
        Doubts about the data and the sampler. Every result made from the fit repeats them.

    Examples
    --------
    >>> fit = bs.NestedError("sales ~ purchases").fit(bs.example_survey(), seed=1)
    >>> list(fit.summary()["parameter"])
    ['beta[Intercept]', 'beta[purchases]', 'sigma_domain', 'sigma_unit']
    """

    def __init__(self, problem: Any, idata: Any, seed: int, warnings: Sequence[str]) -> None:
        self._problem, self.idata, self.seed, self.warnings = problem, idata, seed, tuple(warnings)
        self.model, self.survey = problem.model, problem.survey

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients and the single parameters, with intervals, R-hat and ESS."""
        tail = (1 - probability("level", level)) / 2
        table = posterior.diagnostics(compat.groups_of(self.idata)["posterior"], vectors=True)
        rows = [(v.mean(), v.std(), *np.quantile(v, [tail, 1 - tail])) for v in table.pop("chains")]
        numbers = pd.DataFrame(rows, columns=["mean", "sd", "lower", "upper"])
        return pd.concat([table[["parameter"]], numbers, table[["r_hat", "ess"]]], axis=1)

    def _thinned(self, draws: int | None) -> tuple[Any, int]:
        """The draws for a result, which repeats any warning about the sampler."""
        for message in self.warnings:
            if message.startswith(NOT_CONVERGED):
                warn(message)
        return posterior.thinned(compat.groups_of(self.idata)["posterior"], draws)

    def _request(
        self,
        indicators: Indicators,
        by: str | None,
        draws: int | None,
        seed: Any,
        progress: bool,
        **execution: Any,
    ) -> Prediction:
        thinned, chains = self._thinned(draws)
        details = {"fit_seed": self.seed, "survey": repr(self.survey)}
        fields = {"warnings": self.warnings, "details": details}
        return Prediction(
            self._problem,
            thinned,
            chains,
            indicators,
            by,
            entropy(seed),
            execution,
            progress,
            fields,
        )

    def predict(
        self,
        indicators: Indicators | None = None,
        *,
        excluded: ExcludedPrior | None = None,
        by: str | None = None,
        draws: int | None = None,
        seed: int | None = None,
        client: Any = None,
        threads: int | None = None,
        progress: bool = True,
    ) -> Estimates:
        """Predict every non-sampled and excluded unit, once per posterior draw.

        Parameters
        ----------
        indicators : str, Indicator or list
            By default ``("total", "mean")``. An area-level model has ``"mean"`` only.
        excluded : ExcludedPrior, optional
            By default, excluded units follow the fitted model.
        by : str, optional
            Report by this column of the population instead of the domain.
        draws : int, optional
            How many posterior draws to use in all, evenly spaced.
        seed : int, optional
            One seed gives the same draws on any number of threads or workers.
        client : dask.distributed.Client, optional
        threads : int, optional
            By default, every core.
        progress : bool
        """
        if not isinstance(self._problem, AreaProblem):
            wanted = ("total", "mean") if indicators is None else indicators
            return self._request(
                wanted, by, draws, seed, progress, client=client, threads=threads
            ).predict(excluded)
        own = self._problem.areas.indicator
        names = [
            i.name
            for i in resolve_indicators(
                "mean" if indicators is None or indicators == own else indicators
            )
        ]
        if names not in (["mean"], [own]) or excluded is not None or by is not None:
            raise InputError(
                "An area-level model has no units: it gives 'mean' only, with no excluded= or by=."
            )
        thinned = self._thinned(draws)
        root = self.seed if seed is None else entropy(seed)
        return self._problem.predict(
            *thinned, warnings=self.warnings, details={"fit_seed": self.seed}, seed=root
        )

    def sensitivity(
        self,
        indicators: Indicators = "total",
        *,
        priors: Any = None,
        seed: int | None = None,
        by: str | None = None,
        draws: int | None = None,
        client: Any = None,
        threads: int | None = None,
        progress: bool = True,
        **grids: Any,
    ) -> Sensitivity:
        """Predict under each of several assumptions, with no refit.

        Parameters
        ----------
        indicators : str, Indicator or list
        priors : dict, optional
            From names to :class:`ExcludedPrior` objects.
        seed, by, draws, client, threads, progress
            As in :meth:`predict`.
        **grids : list
            Values of ``ratio``, ``shift``, ``domain_sd`` or ``scale``; of ``slope_shift``, as in
            ``{"x": [-0.1, 0, 0.1]}``; or of ``tilt``, the strength of informative selection.
            Every combination is a scenario, for each of ``priors``.
        """
        if isinstance(self._problem, AreaProblem):
            raise InputError("An area-level model has no excluded units or weights to vary.")
        return self._request(
            indicators, by, draws, seed, progress, client=client, threads=threads
        ).sensitivity(priors, grids)

    def extend(self, *groups: str, seed: int | None = None) -> Any:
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
        examine.extend(
            self._problem, self.idata, groups, self.seed if seed is None else entropy(seed)
        )
        return self.idata

    def loo(self) -> Any:
        """ArviZ's leave-one-out cross-validation. To compare fits, see :func:`compare_fits`."""
        return examine.loo(self._problem, self.idata)

    def check(self, *, seed: int | None = None) -> Checks:
        """Check the sampler and the model. Each check ends in a verdict and has a plot."""
        return examine.run_checks(self, self.seed if seed is None else entropy(seed))

    def report(
        self,
        path: Location,
        estimates: Estimates | None = None,
        *,
        sensitivity: Sensitivity | None = None,
        **options: Any,
    ) -> None:
        """Write an HTML report of the estimates, with the checks and any sensitivity.

        By default it predicts totals and means and, where units are excluded, varies ``ratio``
        (for a yes/no response, ``shift``). ``options`` go to :meth:`Estimates.report`.
        """
        estimates = self.predict(seed=self.seed) if estimates is None else estimates
        if not any(repr(self.model) in note for note in estimates.notes):
            raise InputError(
                "These estimates are not from this fit, whose checks the report would carry. "
                "Pass them as beside=[...], or call their own report()."
            )
        if sensitivity is None and self.survey is not None and self.survey.N_excluded.any():
            binary = self.model.family == "bernoulli"
            grid: Any = (
                {"shift": np.linspace(-1, 1, 5)} if binary else {"ratio": np.linspace(0.6, 1.4, 5)}
            )
            sensitivity = self.sensitivity("total", seed=self.seed, **grid)
        checks = options.pop("checks") if "checks" in options else self.check()
        estimates.report(path, checks=checks, sensitivity=sensitivity, **options)

    def save(self, path: Location) -> None:
        """Save as netCDF. It holds unit records only if :meth:`extend` added groups by unit."""
        fit_files.save(path, self._problem, self.idata, self.seed, self.warnings)

    @classmethod
    def load(cls, path: Location, survey: Any = None) -> "Fit":
        """Open a saved fit, with the survey that it was fitted to. An area-level fit needs none."""
        return cls(*fit_files.load(path, survey))

    def _display(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        sizes = compat.groups_of(self.idata)["posterior"].sizes
        title = f"{self.model!r}: {sizes['chain']} chains of {sizes['draw']:,} draws"
        return title, self.summary().round({"ess": 0}), remarks((), self.warnings)


def sample_posterior(
    problem: Any,
    draws: int,
    tune: int | None,
    chains: int,
    seed: Any,
    progress: bool,
    target_accept: float | None,
) -> Fit:
    options: dict[str, Any] = {
        "draws": whole_number("draws", draws, 2),
        "chains": whole_number("chains", chains),
        "tune": None if tune is None else whole_number("tune", tune, 0),
        "target_accept": None
        if target_accept is None
        else probability("target_accept", target_accept),
    }
    root, coords = entropy(seed), problem.coords
    check_size(draws * chains, len(coords["domain"]))
    graphs, doubts = problem.graphs, list(problem.doubts())
    parts = [
        sample_graph(graph, stream(root, 6, k), progress=progress, **options)
        for k, graph in enumerate(graphs)
    ]
    drawn = problem.tidied({name: values for part, _ in parts for name, values in part.items()})
    group = posterior.labelled(drawn, chains, coords)
    statistics = posterior.sampler_statistics([part for _, part in parts])
    # Coefficients that were integrated out are exact draws given the rest.
    sampled = any(
        name.startswith(("beta", "nonzero_beta")) for graph in graphs for name in graph.start
    )
    check = convergence(
        posterior.diagnostics(group, vectors=sampled), statistics["diverging"].values
    )
    if not check.passed:
        doubts.append(warn(check.message))
    return Fit(
        problem, compat.make_idata({"posterior": group, "sample_stats": statistics}), root, doubts
    )
