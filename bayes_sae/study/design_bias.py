"""The design bias that a cut-off brings, for a population whose every value is known."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.baselines.assemble import divide
from bayes_sae.baselines.design_based import require_untransformed
from bayes_sae.baselines.reml import fit_mixed
from bayes_sae.data import columns, labels
from bayes_sae.data.design import domain_sums
from bayes_sae.data.formula import Encoder, parse_formula, require_full_rank
from bayes_sae.data.moments import Layout
from bayes_sae.errors import InputError
from bayes_sae.study.designs import SamplingDesign


def design_bias(
    population: Any, design: SamplingDesign, formula: str, *, domain: str
) -> pd.DataFrame:
    """The bias of four estimators of domain totals under a cut-off, without simulation.

    These are (3.1), (4.9), (4.15) and (5.8) of Guadarrama, Molina and Tillé (2020). They take
    the regression coefficients and variances as known, so they are exact for large samples.

    Parameters
    ----------
    population : DataFrame or path
        One row per unit, with the response.
    design : design
        With ``included``. The BLUP's formula assumes simple random sampling within domains.
    formula : str
    domain : str

    Returns
    -------
    DataFrame
        By domain: the true ``total``, and the bias of ``direct`` (Hájek), ``lcal``, ``lcaln``
        and ``blup``.

    Examples
    --------
    >>> design = bs.Stratified("n", included="included")
    >>> population = bs.generate_cutoff_population(seed=1)
    >>> bias = bs.design_bias(population, design, "y ~ x1 + x2 + x3", domain="domain")
    >>> round(float((bias["direct"] / bias["total"]).mean()), 1)
    0.2
    """
    if not isinstance(design, SamplingDesign):
        raise InputError(f"design must be a design such as Stratified(10), not {design!r}.")
    require_untransformed(formula, "design_bias")
    parsed, plan = parse_formula(formula), design._plan(population, domain)
    columns.require_columns(plan.table.columns, [parsed.response, *parsed.variables], "population")
    y, encoder = (
        columns.response(plan.table[parsed.response], "population"),
        Encoder(parsed, plan.table, "population"),
    )
    codes, names = labels.encode(plan.table[domain])
    inside, name = np.ones(len(y), dtype=bool), plan.population.included
    inside = inside if name is None else columns.flags(plan.table[name], "population")
    require_full_rank(encoder.sample_matrix[inside], encoder.terms, "the included units")
    layout = Layout(encoder.sample_matrix[inside], codes[inside], None)
    q = encoder.sample_matrix @ layout.to_terms

    def sums(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return domain_sums(codes[rows], values[rows], len(names))

    included, excluded = (sums(np.ones(len(y)), rows) for rows in (inside, ~inside))
    y_in, y_out, q_out = sums(y, inside), sums(y, ~inside), sums(q, ~inside)
    own = np.full(q_out.shape, np.nan)
    for code in layout.sampled:
        rows = inside & (codes == code)
        own[code] = np.linalg.lstsq(q[rows], y[rows])[0]
    national = sums(q * y[:, None], inside) / layout.units

    fit = fit_mixed(layout, layout.identified(y[inside]))
    n = np.bincount(codes, plan.chance)
    gamma = n * fit.var_domain / (n * fit.var_domain + fit.noise)
    residual = y - q @ layout.residuals(y[inside])[0]
    mean_in = np.nan_to_num(divide(sums(residual, inside), included))
    blup = (n + gamma * (included + excluded - n) - included) * mean_in - sums(residual, ~inside)
    return pd.DataFrame(
        {
            "domain": names,
            "total": y_in + y_out,
            "direct": excluded * divide(y_in, included) - y_out,
            "lcal": (q_out * own).sum(axis=1) - y_out,
            "lcaln": national @ q_out.sum(axis=0) - y_out,
            "blup": blup,
        }
    )
