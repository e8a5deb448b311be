"""The unit-level model, as a description that any survey can be fitted to."""

from dataclasses import dataclass

import pymc as pm

from bayes_sae.bayes.analysis import Restorable
from bayes_sae.bayes.fingerprint import require_same
from bayes_sae.bayes.fit import Fit, fit_from_draws, sampled_fit
from bayes_sae.bayes.inference.compat import InferenceData
from bayes_sae.bayes.inference.sampling import Settings
from bayes_sae.bayes.options import UnitOptions
from bayes_sae.bayes.priors.scalars import restored_priors
from bayes_sae.bayes.unit_level import UnitLevel
from bayes_sae.data.survey import Survey
from bayes_sae.errors import InputError
from bayes_sae.results.storage import Header, Location
from bayes_sae.transforms import transform_from


@dataclass(frozen=True, repr=False, eq=False)
class NestedError(UnitOptions, Restorable):
    """A regression with an effect for each domain (Battese, Harter and Fuller 1988).

    Parameters
    ----------
    formula : str
        Such as ``"sales ~ log(purchases) + sector"``. ``log(y) ~`` means ``transform="log"``.
    transform : {"log", "sqrt", "boxcox", "asinh"} or transform, optional
        The scale on which the response is normal. ``"boxcox"`` estimates the power. See
        :class:`Log`, :class:`Sqrt`, :class:`BoxCox` and :class:`Asinh`.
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
    family : {"normal", "bernoulli", "poisson"}
    exposure : str, optional
        For ``"poisson"``, a column to which the expected count is proportional.
    priors : dict or "flat", optional
        From names of parameters or terms to ``pm.X.dist(...)``, on the model's scale. The
        defaults are weak and scale with the data. ``"flat"`` is p(β, σe², σu²/σe²) ∝ 1/σe².

    Examples
    --------
    >>> model = bs.NestedError("sqrt(sales) ~ sqrt(purchases)")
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
            Draws kept, and warm-up draws of NUTS, in each chain. The default suits the model.
        chains : int
        seed : int, optional
        progress : bool
        target_accept : float, optional
            Of NUTS, which giving it selects. Raise it towards 1 if there are divergences.
        sampler : {"auto", "nutpie", "pymc"}
            All give the same posterior. ``"auto"`` takes an independence sampler where only a few
            scalars are left to sample, and else nutpie's NUTS. ``"pymc"`` uses PyMC's own
            compiler and sampler; the others fall back on it, with a warning, if they fail.
        """
        settings = Settings(draws, tune, chains, progress, target_accept, sampler)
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

    @classmethod
    def _restored(cls, header: Header, survey: Survey | None, path: Location) -> UnitLevel:
        if survey is None:
            raise InputError(
                f"{path} holds no unit records. Give its survey: Fit.load(path, survey)."
            )
        record = header["model"]
        restored = {
            "transform": transform_from(record["transform"]),
            "priors": restored_priors(record["priors"]),
        }
        try:
            analysis = UnitLevel(cls(**record | restored), survey, header)
            require_same(header["survey"], analysis.header()["survey"])
        except InputError as error:
            raise InputError(
                f"This is not the survey that {path} was fitted to: {error}"
            ) from error
        return analysis
