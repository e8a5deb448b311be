"""Whether each covariate means the same in the sample and in the population."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import stdtr

from bayes_sae.checks.result import Check
from bayes_sae.data.formula.parse import parse_formula
from bayes_sae.data.matrix.model_matrix import require_survey
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import columns, labels
from bayes_sae.design.estimators import hajek
from bayes_sae.design.reporting_domains import Breakdown
from bayes_sae.design.variance import DesignVariance
from bayes_sae.errors import InputError, few, silenced
from bayes_sae.plots import diagnostics

FALSE_ALARMS = 0.01  # over all covariates
MATERIAL = 0.1  # of the population's sd
_MOST_DISAGREEING = 0.05  # of linked units
_CUTS = (0.1, 0.25, 0.5, 0.75, 0.9)
_MOST_LEVELS, _MOST_DRAWN = 300, 20


@dataclass
class _Covariate:
    """Its features are a value and whether that is below some cuts, or else each category."""

    name: str
    levels: pd.Index | None
    cuts: np.ndarray
    centre: float = 0.0
    unseen: dict[object, None] = field(default_factory=dict)  # categories that the sample lacks

    @classmethod
    def of(cls, values: pd.Series, as_factor: bool, means_only: bool) -> "_Covariate":
        name = str(columns.complete(values, "sample").name)
        if as_factor or values.dtype == "category" or not columns.holds_numbers(values):
            levels = labels.encode(values)[1]
            if len(levels) > _MOST_LEVELS:
                raise InputError(f"Column {name!r} has over {_MOST_LEVELS} categories.")
            return cls(name, levels, np.zeros(0))
        numbers = columns.numbers(values, "sample")
        distinct = np.unique(numbers)
        # Between two values, so that rounding in either table moves nothing across.
        at = distinct.searchsorted(np.quantile(numbers, _CUTS, method="lower"))
        at = np.unique(at[at < len(distinct) - 1])[: 0 if means_only or len(distinct) < 3 else None]
        return cls(name, None, (distinct[at] + distinct[at + 1]) / 2, float(numbers.mean()))

    def read(self, values: pd.Series, where: str) -> np.ndarray:
        if self.levels is None:
            return columns.numbers(values, where) - self.centre
        return labels.locate(columns.complete(values, where), self.levels)

    def features(self, read: np.ndarray) -> Iterator[np.ndarray]:
        if self.levels is not None:
            yield from (1.0 * (read == code) for code in [*range(len(self.levels)), -1])
            return
        yield read
        yield from (1.0 * (read + self.centre < cut) for cut in self.cuts)

    def moments(self, read: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.array([(weights @ own, weights @ own**2) for own in self.features(read)])

    def summary(self, found: pd.DataFrame) -> tuple[pd.DataFrame, str]:
        """From a row per feature: one per value or category, and in words any difference."""
        worst = found.iloc[(found["distance"] * found["differs"]).argmax()]
        if self.levels is None:
            table = found[:1].assign(
                distance=found["distance"].max(),
                p_value=min(1, found["p_value"].min() * len(found)),
                differs=worst["differs"],
            )
            table[["sample", "population"]] += self.centre
            names, row = [self.name], table.iloc[0]
            reason = f"mean {row['sample']:.4g} against {row['population']:.4g}"
            reason = reason if found["distance"][0] > MATERIAL else "its spread or shape"
        else:
            levels = [*map(labels.key, self.levels), "others"]
            names = [f"{self.name}[{level}]" for level in levels]
            reason = f"{worst['sample']:.1%} {levels[worst.name]} against {worst['population']:.1%}"
            table = found.copy() if self.unseen else found[:-1].copy()
            if self.unseen:
                table.loc[len(table) - 1, "differs"] = True
                reason = f"the sample lacks {few(self.unseen)}"
        table.insert(0, "covariate", names[: len(table)])
        return table, reason if table["differs"].any() else ""


class _WeightedSample:
    """Means over the sampled units of some domains, with their design-based errors."""

    def __init__(self, survey: Survey, domains: np.ndarray) -> None:
        sizes = pd.DataFrame({"domain": ["all"], "n": 0, "N": np.nan, "N_excluded": 0.0})
        across = survey.domain_weight is None
        whole = Breakdown(sizes, 1 * ~domains[survey.codes], survey.within_weights, across)
        self.estimator, self.design = hajek(survey, whole), DesignVariance(survey, whole)
        self.means_only = survey.population.means_only

    def against(self, feature: np.ndarray, mean: float, square: float) -> dict[str, float]:
        estimate = self.estimator.mean(feature, None)
        errors, gap = self.design.variance(estimate), abs(estimate.value[0] - mean)
        spread = feature.var() if self.means_only else max(square - mean**2, 0)
        variance, tiny = errors.variance[0], 1e-9 * (np.abs(feature).max() or 1)
        # Of a rare category or a long tail, the sample may show too little variance to go by.
        thin = feature.var() < spread / 2 or len(feature) * spread < 10 * np.ptp(feature) ** 2
        if thin or np.isnan(variance):
            variance = np.fmax(variance, spread / self.design.effective_n(estimate.weighting)[0])
        se = np.sqrt(variance)
        return {
            "sample": estimate.value[0],
            "population": mean,
            "se": se,
            "distance": gap / max(np.sqrt(spread), feature.std(), tiny),
            "p_value": 2 * stdtr(np.fmin(errors.df[0], 1e6), -gap / max(se, tiny)),
        }


def _represented(survey: Survey) -> np.ndarray:
    """The domains for which the weights stand: those with a sample, if it was drawn by domain."""
    period, sampled = survey.grid.period, survey.n > 0
    reported = np.arange(len(sampled)) < survey.reported
    by_domain = survey.weight is None or survey.domain_weight is not None
    if not by_domain and survey.cluster is None and survey.replicates is None:
        # Far more empty domains than chance would leave were left out by design.
        included = survey.N - survey.N_excluded
        rate = len(survey.codes) / included[sampled[reported]].sum()
        by_domain = (reported & ~sampled).sum() > 3 + 3 * np.exp(-rate * included).sum()
    if survey.strata is not None:
        stratum = labels.encode(survey.sample[survey.strata])[0]
        by_domain |= len(np.unique(stratum * len(sampled) + survey.codes)) == stratum.max() + 1
    return reported & (sampled if by_domain else np.isin(period, period[survey.codes]))


def _population(
    survey: Survey, covariates: list[_Covariate], own: list[np.ndarray], domains: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Over the units that could have been sampled: each feature's mean and mean square.

    Also the linked units' values in the population.
    """
    inside = 1.0 * (domains[survey.codes] & (survey.population.covers == "nonsampled"))
    sums, units = [c.moments(v, inside) for c, v in zip(covariates, own, strict=True)], inside.sum()
    linked = np.array(own, dtype=float)
    for rows in survey.register.rows([covariate.name for covariate in covariates]):
        weights, at = rows.count * domains[rows.domain] * ~rows.excluded, rows.sample_row >= 0
        units += weights.sum()
        for k, covariate in enumerate(covariates):
            values = rows.frame[covariate.name]
            read = covariate.read(values, "population")
            sums[k] += covariate.moments(read, weights)
            linked[k, rows.sample_row[at]] = read[at]
            if covariate.levels is not None:
                covariate.unseen |= dict.fromkeys(values[read < 0].unique()[:6])
    return [part / units for part in sums], linked


def compare_covariates(survey: Survey, formula: str) -> Check:
    """Check that each covariate is alike in the sample and in the population.

    A model fitted to one table and applied to the other is biased if a column was asked, coded or
    dated otherwise. This sets each weighted mean, some quantiles and each category's share against
    those of the units that could have been sampled, with the design's standard error. Where the
    tables are linked, it also compares them unit by unit.

    Parameters
    ----------
    survey : Survey
    formula : str
        Its columns are compared. The response may be left out, as in ``"~ age + sector"``.

    Returns
    -------
    Check
        Its table has a row for each numeric covariate and each category. ``distance`` is the
        largest difference in population sds, of the mean or of the share below a quantile, and
        ``p_value`` allows for that choice. One ``differs`` if the distance exceeds 0.1 beyond
        chance, or if over 5% of linked units ``disagree``.

    See Also
    --------
    select_terms : Choose among the covariates that pass.

    Examples
    --------
    >>> households = bs.generate_households(seed=1)
    >>> sample = households.sample(900, random_state=1).eval("schooling = schooling + 2")
    >>> survey = bs.Survey(sample, households, domain="district")
    >>> table = bs.compare_covariates(survey, "income ~ schooling + urban").table()
    >>> table.covariate[table.differs].tolist()
    ['schooling']
    """
    require_survey(survey)
    survey.require_population("compare_covariates")
    one_sided = isinstance(formula, str) and formula.lstrip().startswith("~")
    parsed = parse_formula(f"`the response` {formula}" if one_sided else formula)
    names = list(parsed.variables)
    if not names:
        raise InputError(f"The formula {formula!r} has no covariate to compare.")
    columns.require_columns(survey.population.columns, names, "population")
    survey, means_only = survey.with_columns(names), survey.population.means_only
    covariates = [_Covariate.of(survey.sample[k], k in parsed.factors, means_only) for k in names]
    own, domains = (
        [c.read(survey.sample[c.name], "sample") for c in covariates],
        _represented(survey),
    )
    moments, linked = _population(survey, covariates, own, domains)
    sample, alarm = _WeightedSample(survey, domains), FALSE_ALARMS / sum(map(len, moments))
    tables = []
    reasons: dict[str, str] = {}
    for covariate, values, known, there in zip(covariates, own, moments, linked, strict=True):
        features = zip(covariate.features(values), known, strict=True)
        found = pd.DataFrame([sample.against(feature, *own) for feature, own in features])
        found["differs"] = (found["distance"] > MATERIAL) & (found["p_value"] < alarm)
        tolerance = MATERIAL * values.std() if covariate.levels is None else 0.0
        disagree = np.mean(np.abs(there - values) > tolerance + 1e-9 * abs(covariate.centre))
        table, reason = covariate.summary(found)
        apart = disagree > _MOST_DISAGREEING
        if (apart or (reason and disagree)) and not covariate.unseen:
            reason = f"{disagree:.0%} of the linked units disagree"
        differs = table.pop("differs") | apart
        tables.append(table.assign(disagree=disagree, differs=differs))
        reasons |= {covariate.name: reason} if reason else {}
    table = pd.concat(tables, ignore_index=True)
    return _verdict(table if survey.linked else table.drop(columns="disagree"), reasons, survey)


def covariates_check(survey: Survey, formula: str) -> list[Check]:
    """For a report: the comparison, if there are covariates and the design gives variances."""
    with silenced(), suppress(InputError):
        return [compare_covariates(survey, formula)]
    return []


def _verdict(table: pd.DataFrame, reasons: dict[str, str], survey: Survey) -> Check:
    message = "Every covariate is alike in the sample and the population."
    if reasons:
        message = (
            f"These differ: {'; '.join(f'{name} ({why})' for name, why in reasons.items())}. Check "
            "how each was asked, coded and dated, and leave out those that mean something else."
        )
        if survey.weight is None and not any("disagree" in why for why in reasons.values()):
            message += " The survey has no weight=, which may be the cause."
    shown = table.nlargest(_MOST_DRAWN, "distance")[::-1]
    words = "Sample against population", "largest difference, in sds"
    draw = partial(diagnostics.bars, shown["covariate"], shown["distance"], MATERIAL, *words)
    return Check("covariates", "fail" if reasons else "pass", message, table, draw)
