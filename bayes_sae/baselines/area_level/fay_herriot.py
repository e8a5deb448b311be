"""The area-level EBLUP of Fay and Herriot (1979)."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.baselines.area_level.space_time import LARGEST_RHO, LinkedAreas
from bayes_sae.baselines.area_level.spatial_mse import spatial_errors
from bayes_sae.data.areas.scales import area_scale
from bayes_sae.data.areas.table import Areas, read_areas
from bayes_sae.data.matrix.sufficient_statistics import Layout
from bayes_sae.data.sample.neighbours import Neighbours, islands_note
from bayes_sae.data.sample.population import Table
from bayes_sae.errors import choose, warn, whole_number
from bayes_sae.mixed.reml import RATIO_GRID, best_ratio, warn_of_zero_variance
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.fit_summary import Diagnosis, coefficient_table, variance_shares
from bayes_sae.results.from_arrays import MSE, assemble
from bayes_sae.runtime.execution import serial_blas
from bayes_sae.runtime.streams import entropy

_PLAIN_P = 0.001


@dataclass(frozen=True)
class _Fitted:
    """On the model's scale, for a response from which least squares has been taken."""

    coef: np.ndarray
    of_coef: np.ndarray  # their covariance
    between: float  # the variance of the effects
    mean: np.ndarray
    errors: MSE
    details: dict[str, Any]
    shrinkage: np.ndarray | None
    warnings: list[str]
    notes: list[str] = field(default_factory=list)
    replicates: np.ndarray | None = None  # of the errors, if they are bootstrapped


def area_layout(areas: Areas) -> Layout:
    return Layout(areas.x[areas.used], np.arange(areas.used.sum()), None)


def domain_variance(q: np.ndarray, z: np.ndarray, sampling: np.ndarray, method: str) -> float:
    def profile(variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weight = 1 / (variance[:, None] + sampling)
        information = (q.T * weight[:, None, :]) @ q
        inverse = np.linalg.inv(information)
        squares = (z - (inverse @ ((weight * z) @ q)[..., None])[..., 0] @ q.T) ** 2
        deviance = (weight * squares - np.log(weight)).sum(axis=1)
        if method == "reml":
            squares += ((q @ inverse) * q).sum(axis=2)
            deviance += np.linalg.slogdet(information)[1]
        return deviance, (weight - weight**2 * squares).sum(axis=1)

    return best_ratio(profile, RATIO_GRID * max(np.median(sampling), 1e-6 * z.var()))


def _independent(areas: Areas, q: np.ndarray, z: np.ndarray, method: str) -> _Fitted:
    used = areas.used
    variance = domain_variance(q[used], z[used], areas.variance[used], method)
    weight = np.where(used, 1 / (variance + areas.variance), 0)
    of_coef = np.linalg.inv((q.T * weight) @ q)
    coef, gamma = of_coef @ (q.T @ np.nan_to_num(weight * z)), variance * weight
    mean = q @ coef + gamma * np.nan_to_num(z - q @ coef)
    lever, of_variance = q * (1 - gamma)[:, None], 2 / (weight**2).sum()
    mse = variance * (1 - gamma) + ((lever @ of_coef) * lever).sum(axis=1)
    mse += 2 * (1 - gamma) ** 2 * of_variance * weight
    if method == "ml":
        mse += (1 - gamma) ** 2 * of_variance / 2 * (weight**2 @ ((q @ of_coef) * q).sum(axis=1))
    errors, warnings = (
        MSE.of(mse, lever @ of_coef, lever),
        [] if variance else [warn_of_zero_variance(method)],
    )
    if 0 < variance < np.sqrt(of_variance) / 2:
        warnings.append(
            warn(
                "The direct estimates hardly show how far domains differ, and get "
                f"{gamma[used].mean():.0%} of the weight. If they differ more, the errors are too "
                "small."
            )
        )
    return _Fitted(coef, of_coef, variance, mean, errors, {"var_domain": variance}, gamma, warnings)


def _linked(
    model: LinkedAreas, z: np.ndarray, replicates: int, seed: int, progress: bool
) -> _Fitted:
    v, grid = model.fit(z), model.grid
    coef, mean = model.predict(v, z)
    line = coef, *model.spreads(v)
    details, notes, warnings = {"var_domain": float(v.domain[0])}, [], [*map(warn, grid.warnings)]
    if grid.neighbours is not None:
        details["rho_space"] = float(v.rho_space[0])
        notes += ["Neighbours' effects follow a simultaneous autoregression."]
        notes += islands_note(grid.neighbours, grid.areas)
    if not (v.domain + v.marginal)[0]:
        warnings.append(warn_of_zero_variance(model.method))
    elif v.domain[0] and abs(v.rho_space[0]) >= LARGEST_RHO:
        warnings.append(
            warn("rho_space is at its bound, where the errors are unreliable. Use FayHerriot.")
        )
    if not model.over_time:
        errors, shrinkage = spatial_errors(model, v)
        return _Fitted(*line, mean, errors, details, shrinkage, warnings, notes)
    details |= {
        "rho_time": float(v.rho_time[0]),
        "var_time": float((v.marginal * (1 - v.rho_time**2))[0]),
    }
    notes.append(
        "Each domain has a lasting effect and an AR(1) one. Sampling errors are taken as "
        f"independent over time. The MSE is from {replicates} bootstrap replicates."
    )
    if (v.domain[0] and not v.marginal[0]) or v.rho_time[0] >= LARGEST_RHO:
        warnings.append(
            warn(
                "By this fit the domains' effects do not change over time, so the errors of change "
                "may be too small. FayHerriot carries the uncertainty of that."
            )
        )
    if model.common_movement(v, z) < _PLAIN_P:
        warnings.append(
            warn(
                "All domains move together from period to period, which this model shrinks away. "
                "Add the period to the formula as a category, or use FayHerriot."
            )
        )
    if not model.weight.any(axis=0).all():
        warnings.append(
            warn(
                "In a period with no direct estimate, the errors leave out any movement that all "
                "domains share. FayHerriot allows for it."
            )
        )
    drawn = model.bootstrap(v, replicates, seed, progress)
    return _Fitted(*line, mean, MSE.simulated(drawn), details, None, warnings, notes, drawn)


def _back_transformed(areas: Areas, mean: np.ndarray, errors: MSE) -> tuple[np.ndarray, MSE]:
    """The mean and the variance of the response, for a normal error on the model's scale."""
    if areas.transform.is_identity:
        return mean, errors
    sd = np.sqrt(errors.variance)
    nodes, weights = np.polynomial.hermite_e.hermegauss(61)
    values = areas.transform.inverse(mean[:, None] + sd[:, None] * nodes)
    estimate = values @ weights / weights.sum()
    variance = (values - estimate[:, None]) ** 2 @ weights / weights.sum()
    return estimate, errors.times(np.sqrt(variance) / sd)


def fay_herriot(
    table: Table | Estimates,
    formula: str,
    *,
    domain: str | list[str] | None = None,
    se: str | None = None,
    method: str = "reml",
    transform: str | None = None,
    n: str | None = None,
    size: str | None = None,
    covariates: Table | None = None,
    unknown_se: str | None = None,
    neighbours: Neighbours = None,
    time: str | None = None,
    replicates: int = 200,
    seed: int | None = None,
    progress: bool = True,
    smooth_se: bool = False,
) -> Estimates:
    """Shrink direct estimates of domain means towards a regression (Fay and Herriot 1979).

    The MSE is that of Prasad and Rao (1990) and Datta and Lahiri (2000). A domain whose direct
    estimate is missing gets the regression alone, and what its neighbours and other periods tell.

    Parameters
    ----------
    table : DataFrame, path or Estimates
        One row per domain, with its direct estimate and covariates; or a result of :func:`direct`.
    formula : str
    domain, se : str
        The columns of domain labels and of standard errors. With a result of ``direct``,
        ``domain`` names the column of ``covariates``. A list of columns is crossed.
    method : {"reml", "ml"}
    transform : {None, "log", "arcsine", "logit"}
        The scale of the model. Estimates and errors are given and returned untransformed.
    n, size : str, optional
        Columns of sample and population sizes. ``aggregate`` and ``benchmark`` need ``size``.
    covariates : DataFrame or path, optional
        One row per domain, to go with a result of ``direct``.
    unknown_se : {"pool", "predict", "exact"}, optional
        For a standard error that is zero or missing: use the other domains' unit variance over
        n (the default where n is known), predict the domain as if not sampled (the default
        otherwise), or take an estimate with an error of zero as the true value.
    neighbours : DataFrame, mapping, GeoDataFrame, libpysal graph or path, optional
        As in :class:`Survey`. The effects then follow a simultaneous autoregression (Petrucci and
        Salvati 2006), with the MSE of Singh, Shukla and Kundu (2005).
    time : str, optional
        The column of periods, with a row for each domain and period to be estimated. Each domain
        gets a further AR(1) effect (Rao and Yu 1994), and the MSE is bootstrapped.
    replicates, seed, progress
        Of that bootstrap.
    smooth_se : bool
        Replace the sampling variances, on the model's scale, by a power of ``n`` fitted to them.
        Use it where domains have few units or clusters, whose own standard errors are noisy. With
        a result of ``direct``, this and ``"pool"`` allow for each domain's number of clusters.

    Returns
    -------
    Estimates
        Of ``"mean"``, or the indicator that ``direct`` estimated, with
        ``coefficients``, ``var_domain`` and ``shrinkage``, and with neighbours ``rho_space``. Over
        time, ``rho_time`` and the innovation variance ``var_time`` stand in for ``shrinkage``;
        both are for the shortest gap between periods.

    See Also
    --------
    FayHerriot : The Bayesian fit of this model.
    direct : Makes the direct estimates from unit records.

    References
    ----------
    - Datta and Lahiri (2000). *Statistica Sinica* 10, 613–627.
    - Fay and Herriot (1979). *Journal of the American Statistical Association* 74, 269–277.
    - Marhuenda, Molina and Morales (2013). *Computational Statistics and Data Analysis* 58,
      308–325.
    - Petrucci and Salvati (2006). *Journal of Agricultural, Biological and Environmental
      Statistics* 11, 169–182.
    - Prasad and Rao (1990). *Journal of the American Statistical Association* 85, 163–171.
    - Rao and Yu (1994). *Canadian Journal of Statistics* 22, 511–528.
    - Singh, Shukla and Kundu (2005). *Survey Methodology* 31, 183–195.

    Examples
    --------
    >>> table = pd.DataFrame({"area": list("abcde"), "y": [3, 6, 4, 9, None], "se": 1.0})
    >>> bs.fay_herriot(table, "y ~ 1", domain="area", se="se").table().estimate.round(1).tolist()
    [3.4, 5.9, 4.2, 8.5, 5.5]
    """
    choose("method", method, ["reml", "ml"])
    scale = area_scale(formula, transform)
    areas = read_areas(
        table,
        formula,
        scale,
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
    used, layout, grid = areas.used, area_layout(areas), areas.grid
    centre, q = layout.residuals(areas.z[used])[0], areas.x @ layout.to_terms
    z = np.where(used, areas.z - q @ centre, np.nan)
    fields: dict[str, Any] = {}
    if grid.neighbours is None and not grid.over_time:
        fitted = _independent(areas, q, z, method)
    else:
        model, root = (
            LinkedAreas(grid, q, np.where(used, areas.variance, np.nan), method),
            entropy(seed),
        )
        with serial_blas:
            fitted = _linked(model, z, whole_number("replicates", replicates, 2), root, progress)
    estimate, errors = _back_transformed(areas, q @ centre + fitted.mean, fitted.errors)
    errors = errors.times(1.0 * ~areas.exact)
    coefficients = pd.Series(
        layout.to_terms @ (centre + fitted.coef), pd.Index(areas.terms, name="term")
    )
    details = {"coefficients": coefficients, **fitted.details, **areas.details}
    of_terms = np.sqrt((layout.to_terms @ fitted.of_coef @ layout.to_terms.T).diagonal())
    if fitted.shrinkage is not None:
        shrinkage = np.where(areas.exact, 1, fitted.shrinkage)
        details["shrinkage"] = pd.Series(shrinkage, pd.Index(areas.sizes["domain"]))
    if fitted.replicates is not None:
        by_area = grid.spread(fitted.replicates * np.sqrt(errors.variance / fitted.errors.variance))
        serial = np.einsum("bas,bat->ast", by_area, by_area)[grid.area, grid.period] / replicates
        fields = {"serial": {areas.indicator: serial}, "seed": root}
    return assemble(
        "Fay-Herriot",
        areas.response,
        areas.sizes,
        {areas.indicator: areas.kind},
        [(np.where(areas.exact, areas.y, areas.in_range(estimate)), errors)],
        never_negative=bool(np.nanmin(areas.y) >= 0),
        notes=[
            f"Model: {formula}, on the {scale or 'original'} scale. {areas.note}",
            *fitted.notes,
        ],
        warnings=[*areas.warnings, *fitted.warnings],
        lines=areas.lines,
        details=details,
        log_normal=areas.transform.relative,
        logit_normal=areas.transform.log_odds,
        diagnosis=Diagnosis(
            coefficient_table(areas.terms, coefficients.to_numpy(), of_terms),
            variance_shares((areas.x @ coefficients.to_numpy())[used].var(), fitted.between),
        ),
        **fields,
    )
