"""The Bayesian area-level model."""

from dataclasses import KW_ONLY, dataclass
from typing import TypedDict, Unpack

import numpy as np
import pymc as pm

from bayes_sae.bayes.effects import registry
from bayes_sae.bayes.inference.compat import InferenceData
from bayes_sae.bayes.inference.sampling import SamplerSettings
from bayes_sae.bayes.models.area_level import AreaLevel
from bayes_sae.bayes.posterior.analysis import Restorable
from bayes_sae.bayes.posterior.fit import Fit
from bayes_sae.bayes.posterior.fitting import fit_from_draws, sampled_fit
from bayes_sae.bayes.priors.scalars import Priors, checked_priors, describe_priors, restored_priors
from bayes_sae.data.areas.scales import area_scale
from bayes_sae.data.areas.table import Areas, read_areas
from bayes_sae.data.formula.parse import parse_formula
from bayes_sae.data.sample.neighbours import Neighbours
from bayes_sae.data.sample.population import Table
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables.crossed_domains import name_of
from bayes_sae.errors import InputError
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.storage import Header, Location


class _Columns(TypedDict, total=False):
    domain: str | list[str] | None
    se: str | None
    n: str | None
    size: str | None
    covariates: Table | None
    unknown_se: str | None
    neighbours: Neighbours
    time: str | None
    smooth_se: bool


@dataclass(frozen=True, repr=False, eq=False)
class FayHerriot(Restorable):
    """The model of Fay and Herriot (1979), for direct estimates with known standard errors.

    Unlike :func:`fay_herriot`, it carries the uncertainty of the domain variance.

    Parameters
    ----------
    formula : str
        It may hold ``s(x)`` and ``(x | g)``, as in :class:`NestedError`.
    transform : {None, "log", "arcsine", "logit"}
    priors : dict or "flat", optional
        As in :class:`NestedError`. ``"flat"`` is flat in β and in the domain variance.
    smooth_se : bool
        As in :func:`fay_herriot`. It may be given to :meth:`fit` instead.

    See Also
    --------
    fay_herriot : The classical fit of this model.
    direct : Makes the direct estimates from unit records.
    NestedError : The model for unit records.

    References
    ----------
    - Fay and Herriot (1979). *Journal of the American Statistical Association* 74, 269–277.
    - Riebler, Sørbye, Simpson and Rue (2016). *Statistical Methods in Medical Research* 25,
      1145–1165.

    Examples
    --------
    >>> table = pd.DataFrame({"area": list("abcdef"), "y": [3, 6, 4, 9, 5, None], "se": 1.0})
    >>> fit = bs.FayHerriot("y ~ 1").fit(table, domain="area", se="se", seed=1)
    >>> fit.predict().draws["mean"].shape
    (4, 1000, 6)
    """

    formula: str
    _: KW_ONLY
    transform: str | None = None
    priors: Priors = None
    smooth_se: bool = False
    saved_as = "areas"

    def __post_init__(self) -> None:
        object.__setattr__(self, "transform", area_scale(self.formula, self.transform))
        object.__setattr__(self, "priors", checked_priors(self.priors))

    def _applied(self, table: Table | Estimates, **columns: Unpack[_Columns]) -> AreaLevel:
        wanted = registry.EffectOptions(parse_formula(self.formula), name_of(columns.get("domain")))
        inputs = registry.inputs_of(registry.components(wanted))
        columns["smooth_se"] = columns.get("smooth_se") or self.smooth_se
        areas = read_areas(table, self.formula, self.transform, **columns, inputs=inputs)
        return AreaLevel(self, areas, wanted)

    def build(
        self, table: Table | Estimates, *, collapsed: bool = True, **columns: Unpack[_Columns]
    ) -> pm.Model:
        """As :meth:`NestedError.build`, with the data given as to :meth:`fit`."""
        return self._applied(table, **columns).graph(collapsed)

    def from_draws(
        self,
        table: Table | Estimates,
        idata: InferenceData,
        *,
        seed: int | None = None,
        **columns: Unpack[_Columns],
    ) -> Fit:
        """As :meth:`NestedError.from_draws`, with the data given as to :meth:`fit`."""
        return fit_from_draws(self._applied(table, **columns), idata, seed)

    def fit(
        self,
        table: Table | Estimates,
        *,
        domain: str | list[str] | None = None,
        se: str | None = None,
        n: str | None = None,
        size: str | None = None,
        covariates: Table | None = None,
        unknown_se: str | None = None,
        neighbours: Neighbours = None,
        time: str | None = None,
        smooth_se: bool = False,
        draws: int = 1000,
        tune: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        progress: bool = True,
        target_accept: float | None = None,
        sampler: str = "auto",
    ) -> Fit:
        """Sample the posterior.

        The data are given as to :func:`fay_herriot`, and the sampler's settings as to
        :meth:`NestedError.fit`. The fit's ``predict()`` gives the domains' means. With
        ``neighbours`` the domain effect is BYM2 (Riebler et al. 2016). With ``time`` each domain
        has a further AR(1) effect, and all share a random walk. A row with no direct estimate is
        predicted, in a future period too.
        """
        settings = SamplerSettings(draws, tune, chains, progress, target_accept, sampler)
        analysis = self._applied(
            table,
            domain=domain,
            se=se,
            n=n,
            size=size,
            covariates=covariates,
            unknown_se=unknown_se,
            neighbours=neighbours,
            time=time,
            smooth_se=smooth_se,
        )
        return sampled_fit(analysis, settings, seed)

    def _record(self) -> Header:
        components = registry.components(registry.EffectOptions(parse_formula(self.formula)))
        priors = describe_priors(self.priors, (s for part in components for s in part.scalars))
        record = {"formula": self.formula, "transform": self.transform, "priors": priors}
        return record | ({"smooth_se": True} if self.smooth_se else {})

    @classmethod
    def _restored(cls, header: Header, survey: Survey | None, path: Location) -> AreaLevel:
        if isinstance(survey, Survey):
            raise InputError(
                f"{path} holds an area-level fit with its own table: load it without a survey."
            )
        record, areas = header["model"], header["areas"]
        model = cls(**record | {"priors": restored_priors(record["priors"])})
        names = ("x", "y", "z", "variance", "exact", "inputs", "neighbours", "se")
        arrays = {name: np.array(areas[name]) for name in names if areas.get(name) is not None}
        wanted = registry.EffectOptions(parse_formula(model.formula), header.get("domain"))
        return AreaLevel(model, Areas(**areas | arrays), wanted, header)

    def __repr__(self) -> str:
        formula, *options = self._record().items()
        shown = [f"{name}={value!r}" for name, value in options if value is not None]
        return f"FayHerriot({', '.join([repr(formula[1]), *shown])})"
