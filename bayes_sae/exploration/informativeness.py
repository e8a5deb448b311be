"""Whether selection depends on the response, and what ignoring that would cost."""

import copy
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import divide
from bayes_sae.checks.result import Check
from bayes_sae.data.formula.parse import parse_formula
from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.sample.survey import WEIGHT_ROUNDING, Survey
from bayes_sae.design.weight_model import (
    EQUAL_WEIGHTS,
    Slope,
    WeightModel,
    domain_slope,
    size_controls,
)
from bayes_sae.errors import InputError, choose
from bayes_sae.families.registry import FAMILIES
from bayes_sae.mixed.bootstrap import FittedModel
from bayes_sae.plots import diagnostics
from bayes_sae.plots.style import Axes, OptionalAxes
from bayes_sae.transforms.base import Transform
from bayes_sae.transforms.identity import Identity
from bayes_sae.transforms.registry import resolve_transform

_SIGNIFICANT = 0.01


class Informativeness(Check):
    """The result of :func:`informativeness`.

    ``table()`` has a row for each question, and ``plot()`` draws the log weights against the
    response, both less what the domains and covariates explain: a line if the form fits.

    Attributes
    ----------
    informative : bool
        Whether either stage is, at the 1% level.

    References
    ----------
    - Pfeffermann and Sverchkov (2007). *Journal of the American Statistical Association* 102,
      1427–1439. Equation numbers are those of their earlier working paper on the same subject.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        bias: pd.DataFrame,
        effects: pd.DataFrame | None,
        message: str,
        draw: Callable[[OptionalAxes], Axes],
    ) -> None:
        self.informative = bool((table["p_value"][:2] < _SIGNIFICANT).any())
        super().__init__(
            "informativeness", "warn" if self.informative else "pass", message, table, draw
        )
        self._bias, self._effects = bias, effects

    def bias(self) -> pd.DataFrame:
        """The bias in each sampled domain's mean from ignoring the design, on the model's scale.

        ``bias`` is (3.1) of Pfeffermann and Sverchkov from the domain's own weights and
        residuals, which is noisy. ``model_bias`` is what the exponential form implies.
        """
        return self._bias.copy()

    def domain_effects(self) -> pd.DataFrame:
        """The mean effect of the domains that were drawn and of the others, and its error.

        The rows ``sampled`` and ``nonsampled`` are (3.3) and (3.5) of Pfeffermann and Sverchkov,
        measured from the mean of all domains. Their ``difference`` is the bias, on the model's
        scale, of predicting a non-sampled domain as if it were like the sampled ones.
        """
        if self._effects is None:
            raise InputError(
                "This needs domains that were drawn at a first stage: declare "
                "Survey(domain_weight=...)."
            )
        return self._effects.copy()

    def _display(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        judged = self.informative or self._table["p_value"].notna().all()
        what = "design" if judged else "selection of units"
        verdict = "is" if self.informative else "does not appear"
        return f"The {what} {verdict} informative", self._table, [self.message]


def _curvature(model: WeightModel, z: np.ndarray, tilt: Slope) -> Slope:
    """The coefficient of z² when it is added to the weight model."""
    if tilt.exact or tilt.df < 3:
        return Slope()
    line, square = model.split(z)[1], model.split((z - z.mean()) ** 2)[1]
    square = square - line * (line @ square) / tilt.squares
    if square @ square < 1e-12 * tilt.squares * z.var():
        return Slope()
    value = float(square @ model.weight_residual / (square @ square))
    left = max(tilt.residual - value**2 * (square @ square), 0)
    return Slope(value, np.sqrt(left / (tilt.df - 1) / (square @ square)), tilt.df - 1)


def _bias(model: FittedModel, z: np.ndarray, weights: np.ndarray, tilt: float) -> pd.DataFrame:
    survey, residual = model.matrix.survey, z - model.matrix.x @ model.fit.beta

    def mean(values: np.ndarray) -> np.ndarray:
        return divide(np.bincount(survey.codes, values, len(survey.n)), survey.n)

    size = survey.n * mean(weights)
    if survey.population is not None:
        size[: survey.reported] = survey.N - survey.N_excluded
    covariance = mean((residual - mean(residual)[survey.codes]) * weights) * divide(
        survey.n, survey.n - 1
    )
    rest = 1 - divide(survey.n, size)
    bias = np.where(rest == 0, 0, -rest * divide(covariance, mean(weights) - 1))
    implied = -tilt * model.fit.var_unit * (rest > 0)
    table = pd.DataFrame(
        {"domain": survey.labels, "n": survey.n, "bias": bias, "model_bias": implied}
    )
    return table[survey.n > 0].reset_index(drop=True)


def _domain_effects(model: FittedModel, z: np.ndarray, weights: np.ndarray) -> pd.DataFrame | None:
    survey, sampled = model.matrix.survey, model.matrix.survey.n > 0
    first = survey.domain_weights[sampled]
    if first.max() < 1 + WEIGHT_ROUNDING:
        return None
    residual = z - model.matrix.x @ model.fit.beta
    effect = (
        np.bincount(survey.codes, weights * residual, len(sampled))[sampled]
        / np.bincount(survey.codes, weights, len(sampled))[sampled]
    )
    # A sampled domain stands for itself, for w domains in all, and for w − 1 that were not drawn.
    shares = np.array([np.ones(len(first)), first, first - 1])
    shares /= shares.sum(axis=1, keepdims=True)
    means, contrasts = shares @ effect, np.array([[1, -1, 0], [0, -1, 1], [1, 0, -1]])
    # A jackknife, since a few domains may carry nearly all of w − 1.
    influence = contrasts @ (divide(shares, 1 - shares) * (effect - means[:, None]))
    variance = (influence**2).sum(axis=1) * (len(first) - 1) / len(first)
    rows = pd.Index(["sampled", "nonsampled", "difference"], name="domains")
    return pd.DataFrame({"effect": contrasts @ means, "se": np.sqrt(variance)}, rows)


def _parts(matrix: ModelMatrix, scale: Transform, zeros: bool) -> dict[str, np.ndarray]:
    """What selection may follow in a response that has several regressions."""
    y = matrix.y
    if not zeros:
        return {f"being {name!r}": 1.0 * (y == k) for k, name in enumerate(matrix.categories)}
    scale.check(y[y > 0], matrix.formula.response)
    above, z = np.zeros(len(y)), scale.fitted(y[y > 0]).forward(y[y > 0])
    above[y > 0] = z - z.mean()
    return {"being above zero": 1.0 * (y > 0), "the values above zero": above}


def informativeness(
    survey: Survey,
    formula: str,
    *,
    transform: str | Transform | None = None,
    family: str = "normal",
    zeros: bool = False,
    exposure: str | None = None,
    trials: str | None = None,
) -> Informativeness:
    """Test whether the weights depend on the response once the covariates are allowed for.

    It asks this of the selection of units and of domains, asks whether the exponential weight
    model of ``NestedError(informative=True)`` fits, and estimates the bias of ignoring it all.

    Parameters
    ----------
    survey : Survey
        With ``weight``, and ``domain_weight`` if domains were sampled.
    formula : str
    transform : str or transform, optional
        The model's scale, as in :class:`NestedError`.
    family, zeros
        Likewise. A yes/no value or a count is taken as it is. Of categories, or of the two parts
        of a response with zeros, it reports the most informative, allowing for that choice.
    exposure, trials : str, optional
        Likewise. Selection on them is allowed for, as that on a covariate is.

    Returns
    -------
    Informativeness

    See Also
    --------
    NestedError : With ``informative=True``, corrects for the selection.
    pfeffermann_sverchkov : The classical correction.

    References
    ----------
    - Pfeffermann and Sverchkov (2007). *Journal of the American Statistical Association* 102,
      1427–1439. Equation numbers are those of their earlier working paper on the same subject.

    Examples
    --------
    >>> bs.informativeness(bs.example_survey("informative"), "y ~ x").informative
    True
    """
    choose("family", family, list(FAMILIES))
    parsed, categorical = parse_formula(formula), FAMILIES[family].has_categories
    if parsed.free_right != parsed.right:
        formula = f"{parsed.left} ~ {parsed.free_right}"
    if FAMILIES[family].counts_trials and trials is None:
        raise InputError(f"family={family!r} needs trials=, the column of their number.")
    matrix = ModelMatrix.of(survey, formula, categorical=categorical, exposure=exposure or trials)
    weights, scale = matrix.survey.selection_weights, resolve_transform(transform, parsed.transform)
    model, about, tried = WeightModel(matrix, weights, control=size_controls(matrix)), "", 1
    if zeros or categorical:
        parts = _parts(matrix, scale, zeros)
        name = min(parts, key=lambda name: model.tilt(parts[name]).p_value)
        matrix, scale, tried = copy.copy(matrix), Identity(), len(parts)
        matrix.y, matrix.cache, about = parts[name], {}, f"These figures are of {name}. "
    fitted = FittedModel.of(matrix, scale, "reml")
    z = fitted.transform.forward(matrix.y)
    tilt = model.tilt(z)
    slopes = {
        "units": tilt,
        "domains": domain_slope(matrix, z),
        "curvature": _curvature(model, z, tilt),
    }
    answers = {"curvature": ("the exponential form fits", "the exponential form misfits")}
    rows = [
        (
            name,
            s.value,
            s.se,
            p,
            answers.get(name, ("no sign of it", "informative"))[p < _SIGNIFICANT],
        )
        for name, s in slopes.items()
        for p in [min(s.p_value * (tried if name == "units" else 1), 1.0)]
    ]
    if unknown := survey.domain_weight is None:
        rows[1] = ("domains", np.nan, np.nan, np.nan, "cannot judge without domain_weight")
    bias = _bias(fitted, z, weights, tilt.value)
    known = bias.dropna()
    average = np.average(known["bias"], weights=known["n"]) if len(known) else np.nan
    message = (
        "Ignoring the selection of units would bias a sampled domain's "
        f"mean by about {average:.3g} on the "
        f"model's scale ({-tilt.value * fitted.fit.var_unit:.3g} under the exponential form), "
        f"against a unit sd of {np.sqrt(fitted.fit.var_unit):.3g}."
    )
    message = EQUAL_WEIGHTS if model.constant else about + message
    message = " ".join([message, *matrix.survey.selection_warnings])
    if (effects := _domain_effects(fitted, z, weights)) is not None:
        gap, se = effects.loc["difference"]
        message += (
            " Ignoring the selection of domains would bias a non-sampled domain's by about "
            f"{gap:.3g} (se {se:.2g})."
        )
    if unknown:
        message += " Without domain_weight, it cannot judge the selection of domains"
        message += "; here all have a sample." if survey.register and survey.n.all() else "."
    if model.take_all.any():
        message += (
            f" Take-all units, {model.take_all.mean():.0%} of the sample, "
            "are left out of the tests."
        )
    labels = (
        "Weights against the response, within domains",
        "response, less the covariates' part",
        "log weight, less the covariates' part",
    )
    draw = partial(
        diagnostics.points,
        model.split(z)[1],
        model.weight_residual,
        labels,
        trend=True,
        slope=tilt.value,
    )
    table = pd.DataFrame(rows, columns=["question", "slope", "se", "p_value", "answer"])
    return Informativeness(table, bias, effects, message, draw)
