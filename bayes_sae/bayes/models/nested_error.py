"""The unit-level model, as a description that any survey can be fitted to."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace

import pandas as pd
import pymc as pm

from bayes_sae.bayes.inference.compat import InferenceData
from bayes_sae.bayes.inference.sampling import SamplerSettings
from bayes_sae.bayes.models.fingerprint import require_same
from bayes_sae.bayes.models.unit_level import UnitLevel
from bayes_sae.bayes.models.unit_options import UnitOptions
from bayes_sae.bayes.posterior.analysis import Restorable
from bayes_sae.bayes.posterior.fit import Fit
from bayes_sae.bayes.posterior.fitting import fit_from_draws, sampled_fit
from bayes_sae.bayes.priors.scalars import FROM_DATA, restored_priors
from bayes_sae.checks.convergence import NOT_CONVERGED
from bayes_sae.data.matrix.cluster_levels import declared_clusters
from bayes_sae.data.sample.population import Population
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import columns
from bayes_sae.errors import InputError, silenced, warn
from bayes_sae.results.storage import Header, Location
from bayes_sae.transforms.registry import transform_from


@dataclass(frozen=True, repr=False, eq=False)
class NestedError(UnitOptions, Restorable):
    """A regression with an effect for each domain (Battese, Harter and Fuller 1988).

    Parameters
    ----------
    formula : str
        Such as ``"sales ~ log(purchases) + sector"``. ``log(y) ~`` means ``transform="log"``.
        ``s(x)`` adds a penalised curve, and ``(1 | g)`` or ``(x | g)`` an intercept, or also a
        slope, for each level of ``g``. ``offset(x)`` is a term whose coefficient is 1.
    transform : {"log", "sqrt", "boxcox", "asinh"} or transform, optional
        The scale on which the response is normal. ``"boxcox"`` estimates the power, and
        ``Log(shift="estimate")`` the shift. See :class:`Log`, :class:`Sqrt`, :class:`BoxCox` and
        :class:`Asinh`.
    variance : str, optional
        A column to which the error variance is proportional.
    informative : bool
        Whether selection depends on the response. The survey's weights are then modelled too,
        and units that were not selected are predicted as such.
    drift : str, optional
        A positive column of sizes. The regression may bend with log size, and is taken to go on
        bending as much below the cut-off.
    zeros : bool
        Model whether a value is zero by logistic regression, and the other values as usual.
    family : {"normal", "bernoulli", "binomial", "categorical", "poisson", "negative_binomial"}
        For yes or no, for successes in ``trials``, for one of several categories, or for counts.
        The ``"mean"`` of the first three is a share. The last lets counts vary more than Poisson's.
    exposure : str, optional
        For counts, a column to which the expected count is proportional.
    priors : dict or "flat", optional
        From names of parameters or terms to ``pm.X.dist(...)``, on the model's scale. The
        defaults are weak and scale with the data. ``"flat"`` is p(β, σe², σu²/σe²) ∝ 1/σe².
    flexible : bool, optional
        Add curves, slopes by domain and an error sd that changes with the mean, each shrunk to
        nothing where the data show none.
    errors : {"normal", "student", "learned"}, optional
        Normal by default. With ``"student"``, outlying values do not move the fit: see
        :meth:`Fit.outliers`. With ``"learned"``, units are predicted from the sample's own
        residuals, whose spread varies with the covariates and by domain.
    clusters : bool
        Give an effect to each cluster that the survey declares.
    trials : str, optional
        For ``"binomial"``, the column of each row's trials: in the sample those observed, and in
        the population all. A population without it has one trial for each unit.
    adaptive : bool
        Turn on ``flexible``, ``context``, ``trees``, ``errors="learned"`` and ``discrepancy``, as
        far as the family and the population's form allow. A part that you state wins.
    context : bool, optional
        Add each domain's size, and its population's mean of the regression, as terms. Likewise
        for clusters that the population names.
    trees : bool, optional
        Add boosted trees as a term, for interactions and steps. See :meth:`Fit.importance`.
    discrepancy : bool, optional
        Let the sample measure how far each total, mean or poverty measure is off, and correct it.
        A result's ``details["discrepancy"]`` has the sizes.
    fallback : str, optional
        A second formula, for the units that lack a covariate of the first, or are of a category
        that the sample lacks. It is fitted to the whole sample on the same scale, and keeps
        ``variance`` and ``drift`` if it has their columns. Results state how much rests on it.

    See Also
    --------
    Fit : What ``fit`` returns, to check and to predict from.
    eblup, ebp : The classical predictors under the plain model.
    FayHerriot : Where only direct estimates are at hand.
    ExcludedPrior : How units below a cut-off may differ.

    References
    ----------
    - Battese, Harter and Fuller (1988). *Journal of the American Statistical Association* 83,
      28–36.
    - Molina and Rao (2010). *Canadian Journal of Statistics* 38, 369–385.
    - Pfeffermann and Sverchkov (2007). *Journal of the American Statistical Association* 102,
      1427–1439. Equation numbers are those of their earlier working paper on the same subject.

    Examples
    --------
    >>> model = bs.NestedError("sqrt(sales) ~ sqrt(purchases)", flexible=True)
    >>> fit = model.fit(bs.example_survey(), seed=1)
    >>> fit.predict("total", draws=200, seed=1).draws["total"].shape
    (4, 50, 48)
    """

    saved_as = "survey"

    def build(self, survey: Survey, *, collapsed: bool = True) -> pm.Model:
        """Return the ``pymc.Model``, unsampled.

        Parameters
        ----------
        survey : Survey
        collapsed : bool
            Integrate the effects out of a normal likelihood, which is then a potential. With
            False you get the textbook graph: named coordinates, a variable for each effect, and
            the response as an observed variable. Its draws go back through :meth:`from_draws`.

        Examples
        --------
        >>> graph = bs.NestedError("sales ~ purchases").build(bs.example_survey(), collapsed=False)
        >>> graph.observed_RVs
        [sales]
        """
        return UnitLevel(self, survey).graph(collapsed)

    def fit(
        self,
        survey: Survey,
        *,
        draws: int = 1000,
        tune: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        progress: bool = True,
        target_accept: float | None = None,
        sampler: str = "auto",
    ) -> Fit:
        """Sample the posterior, and warn if the chains have not converged.

        Parameters
        ----------
        survey : Survey
        draws, tune : int
            Draws kept, and warm-up draws of NUTS, in each chain. The default samplers warm up for
            as long as they need.
        chains : int
        seed : int, optional
        progress : bool
        target_accept : float, optional
            The share of Hamiltonian steps to accept. Raise it towards 1 if there are divergences.
            A normal model has such steps only under NUTS, which giving it selects.
        sampler : {"auto", "nutpie", "pymc"}
            ``"auto"`` takes the package's own samplers, and ``idata.posterior.attrs["sampler"]``
            names the one that ran. The others are NUTS on a PyMC graph, by nutpie or by PyMC
            itself. They aim at the same posterior, and are far slower.

        See Also
        --------
        Fit.check : Examine the sampler and the model.
        Fit.predict : Estimate the domains' indicators.
        """
        settings = SamplerSettings(draws, tune, chains, progress, target_accept, sampler)
        return sampled_fit(UnitLevel(self, survey), settings, seed)

    def from_draws(self, survey: Survey, idata: InferenceData, *, seed: int | None = None) -> Fit:
        """Make a :class:`Fit` of draws that you sampled yourself.

        Parameters
        ----------
        survey : Survey
        idata : arviz.InferenceData or xarray.DataTree
            Draws, by any sampler, of ``build(survey, collapsed=False)`` or of your own variant
            with the same names. Effects must cover every domain, sampled or not.
        seed : int, optional

        Examples
        --------
        >>> model, survey = bs.NestedError("sales ~ purchases"), bs.example_survey()
        >>> draws = model.fit(survey, seed=1).idata
        >>> model.from_draws(survey, draws).predict("total", seed=1).indicators
        ['total']
        """
        return fit_from_draws(UnitLevel(self, survey), idata, seed)

    def _census_fit(
        self, census: pd.DataFrame, domain: str | list[str], included: str, seed: int
    ) -> Fit:
        units = census.assign(_unit=range(len(census)))
        sample = units[columns.flags(census[included], "census")]
        try:
            # Its misfit is what the prior is to measure, and no cause for a warning.
            with silenced():
                population = Population(units, included=included)
                survey = Survey(sample, population, domain=domain, unit="_unit")
                fit = self._unselected().fit(survey, draws=500, seed=seed, progress=False)
        except InputError as error:
            raise InputError(f"In the census: {error}") from error
        for message in fit.warnings:
            if message.startswith(NOT_CONVERGED):
                warn(f"In the census: {message}")
        return fit

    def _unselected(self) -> "NestedError":
        """The model for other units, which no design has selected."""
        priors = self.priors
        if isinstance(priors, Mapping):
            priors = {k: v for k, v in priors.items() if not k.endswith(("tilt", *FROM_DATA))}
        return replace(self, informative=False, priors=priors)

    @classmethod
    def _of_record(cls, header: Header) -> "NestedError":
        record = header["model"]
        restored = {
            "transform": transform_from(record["transform"]),
            "priors": restored_priors(record["priors"]),
            "clusters": record.get("clusters", False),  # a file of format 1 has no cluster effect
        }
        return cls(**record | restored)

    @classmethod
    def _restored(cls, header: Header, survey: Survey | None, path: Location) -> UnitLevel:
        if survey is None:
            raise InputError(
                f"{path} holds no unit records. Give its survey: Fit.load(path, survey)."
            )
        model = cls._of_record(header)
        # Before format 3, a cluster of one row of counts had none either.
        if "signed" not in header and isinstance(survey, Survey):
            one_row = declared_clusters(survey, counts=True) and not declared_clusters(survey)
            if one_row and model._family.has_events:
                model = replace(model, clusters=False)
        if not header.get("signed") and isinstance(survey, Survey):  # fitted before format 3
            survey = copy.copy(survey)
            survey.weights_as_given = True
        try:
            analysis = UnitLevel(model, survey, header)
            require_same(header["survey"], analysis.header()["survey"])
        except InputError as error:
            raise InputError(
                f"This is not the survey that {path} was fitted to: {error}"
            ) from error
        return analysis
