"""The design bias and variance under a cut-off, for a population whose every value is known."""

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sae.arrays.by_group import divide, domain_sums, rows_by_group
from bayes_sae.baselines.design_based.base import require_untransformed
from bayes_sae.data.formula.encoder import Encoder, require_full_rank
from bayes_sae.data.formula.parse import parse_formula
from bayes_sae.data.matrix.sufficient_statistics import Layout
from bayes_sae.data.sample.population import Table
from bayes_sae.data.tables import columns, labels
from bayes_sae.design.stage_variance import Stage
from bayes_sae.errors import InputError, warn
from bayes_sae.mixed.reml import fit_mixed
from bayes_sae.study.designs import SamplingDesign, SamplingFrame

BiasAndVariance = tuple[np.ndarray, np.ndarray]  # an estimator's bias and variance, by domain


class _KnownPopulation:
    """The first two design moments of each estimator, to first order."""

    def __init__(self, plan: SamplingFrame, formula: str, domain: str) -> None:
        parsed, table = parse_formula(formula), plan.table
        if parsed.free_right != parsed.right:
            parsed.require_no_effects(domain)
        columns.require_columns(table.columns, [parsed.response, *parsed.variables], "population")
        self.y = columns.response(table[parsed.response], "population")
        self.codes, self.names = labels.encode(table[domain])
        # A stratum that is given no sample is as much cut off as the excluded units are.
        self.inside = inside = plan.chance > 0
        encoder = Encoder(parsed, table, "population")
        require_full_rank(encoder.sample_matrix[inside], encoder.terms, "the included units")
        self.layout = Layout(encoder.sample_matrix[inside], self.codes[inside], None)
        self.q, self.chance = encoder.sample_matrix @ self.layout.to_terms, plan.chance
        self.weight = np.nan_to_num(divide(1.0, plan.chance))
        # Over all units, not a sample, Deville's formula weights by π(1 − π).
        self.stage = Stage(
            np.arange(len(table)), plan.stratum, plan.chance * (1 - plan.chance), False
        )
        self.N_in, self.N_out = self.split(np.ones(len(table)))
        self.y_in, self.y_out = self.split(self.y)

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each domain's sums over its included and its excluded units."""
        inside, outside = (
            domain_sums(self.codes[rows], values[rows], len(self.names))
            for rows in (self.inside, ~self.inside)
        )
        return inside, outside

    def variance(
        self, own: np.ndarray, shared: np.ndarray | None = None, loading: np.ndarray | None = None
    ) -> np.ndarray:
        """Of each domain's expanded total of ``own``, plus ``loading`` times that of ``shared``."""
        at, domains = (np.arange(len(own)), self.codes), len(self.names)
        values = sparse.csr_array((np.nan_to_num(own) * self.weight, at))
        if shared is None or loading is None:
            return self.stage.moments(values).variance
        others = sparse.csr_array(np.nan_to_num(shared) * self.weight[:, None])
        moments, rest = self.stage.moments(sparse.hstack([values, others])), slice(domains, None)
        half = loading @ moments.covariance(rest, rest) / 2 + moments.covariance(
            slice(domains), rest
        )
        return moments.variance[:domains] + 2 * (half * loading).sum(axis=1)

    def centred(self, values: np.ndarray) -> np.ndarray:
        return values - divide(self.split(values)[0], self.N_in)[self.codes]

    def horvitz_thompson(self) -> BiasAndVariance:
        return -self.y_out, self.variance(self.y)

    def direct(self) -> BiasAndVariance:
        growth = divide(self.N_in + self.N_out, self.N_in)
        bias = (growth - 1) * self.y_in - self.y_out
        return bias, growth**2 * self.variance(self.centred(self.y))

    def lcal(self) -> BiasAndVariance:
        q_out, predicted = self.split(self.q)[1], np.full(len(self.names), np.nan)
        influence = np.zeros(len(self.y))
        for code, rows in enumerate(rows_by_group(self.codes, len(self.names))):
            rank, rows = np.linalg.matrix_rank(self.q[rows]), rows[self.inside[rows]]
            if len(rows) and np.linalg.matrix_rank(self.q[rows]) == rank:
                projection = np.linalg.pinv(self.q[rows])
                own = projection @ self.y[rows]
                predicted[code] = q_out[code] @ own
                influence[rows] = (1 + q_out[code] @ projection) * (
                    self.y[rows] - self.q[rows] @ own
                )
        return predicted - self.y_out, self.variance(influence)

    def lcaln(self) -> BiasAndVariance:
        q_out = self.split(self.q)[1].sum(axis=0)
        slopes = self.split(self.q * self.y[:, None])[0] / self.layout.units
        g = 1 + self.q @ q_out / self.layout.units
        return slopes @ q_out - self.y_out, self.variance(g * self.y, g[:, None] * self.q, -slopes)

    def blups(self) -> tuple[BiasAndVariance, BiasAndVariance]:
        """The BLUP and the pseudo-BLUP, about the generalised least squares fit."""
        fit = fit_mixed(self.layout, self.layout.identified(self.y[self.inside]))
        residual, n, codes = self.y - self.q @ fit.coef, self.split(self.chance)[0], self.codes
        (inside, outside), (q_in, q_out) = self.split(residual), self.split(self.q)
        per_unit = np.nan_to_num(divide(1.0, self.N_in))
        mean, q_mean = inside * per_unit, q_in * per_unit[:, None]

        def at(size: np.ndarray, weight: np.ndarray) -> BiasAndVariance:
            """With this effective sample size, and units' expected weight in the coefficients."""
            gamma = size * fit.var_domain / (size * fit.var_domain + fit.noise)
            carried = n + gamma * (self.N_in + self.N_out - n)
            instrument = (self.q - (gamma[:, None] * q_mean)[codes]) * weight[:, None]
            lever = q_in + q_out - carried[:, None] * q_mean
            return carried * mean - inside - outside, self.variance(
                (carried * per_unit)[codes] * (residual - mean[codes]),
                instrument * (residual - (gamma * mean)[codes])[:, None],
                lever @ np.linalg.pinv(instrument.T @ self.q),
            )

        effective = np.nan_to_num(divide(self.N_in**2, self.split(self.weight)[0]))
        return at(n, self.chance), at(effective, 1.0 * (self.chance > 0))

    def change_ratio(self, previous: np.ndarray) -> tuple[np.ndarray, BiasAndVariance]:
        before_in, before_out = self.split(previous)
        true = divide(self.y_in + self.y_out, before_in + before_out)
        ratio = divide(self.y_in, before_in)
        variance = divide(self.variance(self.y - ratio[self.codes] * previous), before_in**2)
        return true, (ratio - true, variance)


def design_bias(
    population: Table,
    design: SamplingDesign,
    formula: str,
    *,
    domain: str,
    previous: str | None = None,
) -> pd.DataFrame:
    """The bias and variance of estimators of domain totals under a cut-off, without simulation.

    The biases are (3.1), (4.9), (4.15) and (5.8) of Guadarrama, Molina and Tillé (2020). Unlike
    theirs, the BLUP's keeps the sampling fraction, and the variances count the error of the
    coefficients, which the excluded units multiply. All are exact for large samples, given that
    the domain is sampled.

    Parameters
    ----------
    population : DataFrame or path
        One row per unit, with the response.
    design : design
        With ``included``. The BLUP's formula assumes simple random sampling within domains.
    formula : str
    domain : str
    previous : str, optional
        The response in an earlier period, for the ratio of change (their Remark 3.1).

    Returns
    -------
    DataFrame
        By domain: the true ``total``, and the bias of ``direct`` (Hájek), ``lcal``, ``lcaln``,
        ``blup``, ``horvitz_thompson`` and ``pseudo_eblup``. With ``previous``, the true ``ratio``
        and the bias of ``change_ratio`` too. Each also has a column such as ``lcal_variance``,
        and one such as ``lcal_bias_share``, the squared bias over the mean squared error.

    See Also
    --------
    run_study : Measure any estimator by simulation.

    References
    ----------
    - Guadarrama, Molina and Tillé (2020). Small area estimation methods under cut-off sampling.
      *Survey Methodology* 46, 51–75.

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
    plan = design._plan(population, domain)
    known = _KnownPopulation(plan, formula, plan.options["domain"])
    if np.abs(known.centred(plan.chance)[known.inside]).max() > 1e-9:
        warn(
            "Inclusion probabilities vary within domains, so the figures for blup, which assume "
            "that they do not, leave out any bias of informative sampling."
        )
    if plan.domain_chance is not None and (plan.domain_chance % 1).any():
        warn(
            "The figures for lcaln, blup and pseudo_eblup, which borrow from other domains, are "
            "those of a sample from every domain. Use run_study to count the draw of domains."
        )
    blup, pseudo = known.blups()
    moments = {"direct": known.direct(), "lcal": known.lcal(), "lcaln": known.lcaln(), "blup": blup}
    moments |= {"horvitz_thompson": known.horvitz_thompson(), "pseudo_eblup": pseudo}
    table = {"domain": known.names, "total": known.y_in + known.y_out}
    if previous is not None:
        columns.require_columns(plan.table.columns, [previous], "population")
        before = columns.response(plan.table[previous], "population")
        table["ratio"], moments["change_ratio"] = known.change_ratio(before)
    table |= {name: bias for name, (bias, _) in moments.items()}
    table |= {f"{name}_variance": variance + 0 * bias for name, (bias, variance) in moments.items()}
    table |= {f"{name}_bias_share": divide(b**2, b**2 + v) for name, (b, v) in moments.items()}
    return pd.DataFrame(table)
