"""The area-level EBLUP of Fay and Herriot (1979)."""

import numpy as np
import pandas as pd

from bayes_sae.baselines.assemble import Errors, assemble
from bayes_sae.baselines.reml import RATIO_GRID, best_ratio, warn_of_zero_variance
from bayes_sae.data.areas import Areas, area_scale, read_areas
from bayes_sae.data.moments import Layout
from bayes_sae.data.population import Table
from bayes_sae.errors import choose
from bayes_sae.results.estimates import Estimates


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


def _back_transformed(areas: Areas, mean: np.ndarray, errors: Errors) -> tuple[np.ndarray, Errors]:
    """The mean and the variance of the response, for a normal error on the model's scale."""
    if areas.scale is None:
        return mean, errors
    sd = np.sqrt(errors.variance)
    nodes, weights = np.polynomial.hermite_e.hermegauss(61)
    values = areas.to_response(mean[:, None] + sd[:, None] * nodes)
    estimate = values @ weights / weights.sum()
    variance = (values - estimate[:, None]) ** 2 @ weights / weights.sum()
    return estimate, errors.times(np.sqrt(variance) / sd)


def fay_herriot(
    table: Table | Estimates,
    formula: str,
    *,
    domain: str | None = None,
    se: str | None = None,
    method: str = "reml",
    transform: str | None = None,
    n: str | None = None,
    size: str | None = None,
    covariates: Table | None = None,
    unknown_se: str | None = None,
) -> Estimates:
    """Shrink direct estimates of domain means towards a regression (Fay and Herriot 1979).

    The MSE is that of Prasad and Rao (1990) and Datta and Lahiri (2000). A domain whose direct
    estimate is missing gets the regression alone.

    Parameters
    ----------
    table : DataFrame, path or Estimates
        One row per domain, with its direct estimate and covariates; or a result of :func:`direct`.
    formula : str
    domain, se : str
        The columns of domain labels and of standard errors. With a result of ``direct``,
        ``domain`` names the column of ``covariates``.
    method : {"reml", "ml"}
    transform : {None, "log", "arcsine"}
        The scale of the model. Estimates and errors are given and returned untransformed.
    n, size : str, optional
        Columns of sample and population sizes. ``aggregate`` and ``benchmark`` need ``size``.
    covariates : DataFrame or path, optional
        One row per domain, to go with a result of ``direct``.
    unknown_se : {"pool", "predict", "exact"}, optional
        For a standard error that is zero or missing: use the other domains' unit variance over
        n (the default where n is known), predict the domain as if not sampled (the default
        otherwise), or take an estimate with an error of zero as the true value.

    Returns
    -------
    Estimates
        Of ``"mean"``, or the indicator that ``direct`` estimated, with
        ``coefficients``, ``var_domain`` and ``shrinkage``.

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
    )
    used, layout = areas.used, area_layout(areas)
    centre, residual = layout.residuals(areas.z[used])
    variance = domain_variance(layout.q, residual, areas.variance[used], method)

    weight = np.where(used, 1 / (variance + areas.variance), 0)
    q = areas.x @ layout.to_terms
    of_coef = np.linalg.inv((q.T * weight) @ q)
    coef = centre + of_coef @ (layout.q.T @ (weight[used] * residual))
    gamma = variance * weight
    mean = q @ coef + gamma * np.nan_to_num(areas.z - q @ coef)
    lever, of_variance = q * (1 - gamma)[:, None], 2 / (weight**2).sum()
    mse = variance * (1 - gamma) + ((lever @ of_coef) * lever).sum(axis=1)
    mse += 2 * (1 - gamma) ** 2 * of_variance * weight
    if method == "ml":
        mse += (1 - gamma) ** 2 * of_variance / 2 * (weight**2 @ ((q @ of_coef) * q).sum(axis=1))
    estimate, errors = _back_transformed(areas, mean, Errors.of(mse, lever @ of_coef, lever))
    details = {
        "coefficients": pd.Series(layout.to_terms @ coef, pd.Index(areas.terms, name="term")),
        "var_domain": variance,
        "shrinkage": pd.Series(np.where(areas.exact, 1, gamma), pd.Index(areas.sizes["domain"])),
    }
    return assemble(
        "Fay-Herriot",
        areas.response,
        areas.sizes,
        {areas.indicator: areas.kind},
        [(np.where(areas.exact, areas.y, estimate), errors.times(1.0 * ~areas.exact))],
        never_negative=bool(np.nanmin(areas.y) >= 0),
        notes=[
            f"Model: {formula}, on the {scale or 'original'} scale. Sampling "
            "variances are taken as known."
        ],
        warnings=[*areas.warnings, *([] if variance else [warn_of_zero_variance(method)])],
        lines=areas.lines,
        details=details,
        log_normal=scale == "log",
    )
