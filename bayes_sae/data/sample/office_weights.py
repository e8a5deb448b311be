"""Read weights as inverse probabilities, though an office has scaled or calibrated them."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.errors import counted

# Weights read from a file may miss 1 by rounding.
WEIGHT_ROUNDING = 1e-6
FEW_TAKE_ALL = 0.03  # of the sample
_NEAR_ONE = 1.15  # the factor by which scaling or calibration may move a take-all unit's weight
_MOST_BELOW_ONE = 0.25  # of the sample, that calibration can explain
_BY_CHANCE = (
    1.5  # the factor by which a sum of design weights may fall short of the population's size
)
_SMALL_FRACTION = 1e-3


def _scaling(survey: Any) -> tuple[float, str]:
    """The factor that gives scaled weights back their level, and what it assumes."""
    within, lowest = survey.within_weights, survey.weights.min()
    normalised = lowest < 1 - WEIGHT_ROUNDING and survey.weights.mean() < 1.1
    if survey.population is None:
        scaled = lowest < 1 - WEIGHT_ROUNDING and survey.weights.mean() < 1.5
        return 1 / (
            _SMALL_FRACTION * within.min()
        ) if scaled else 1, "as for a very large population"
    included, own = survey.N - survey.N_excluded, within[survey.codes < survey.reported]
    least = included[survey.n[: survey.reported] > 0].sum()
    most = included.sum() if survey.domain_weight is None else least
    # Rows that were set aside had their share of the weights.
    aside = pd.to_numeric(survey.set_aside[survey.weight], errors="coerce").sum()
    whole = own.sum() * (1 + aside / survey.weights.sum())
    leeway = max(_BY_CHANCE, 1 + 3 * np.sqrt(own @ own) / own.sum())
    # Weights that add up to more are left, since the population may be a thinned copy.
    scaled = normalised or whole < least / leeway
    return most / whole if scaled else 1, f"to the {most:,.0f} included units"


def restored_weights(survey: Any) -> tuple[np.ndarray, list[str]]:
    """Within-domain weights, and what was assumed to get them.

    Scaled weights still say how much likelier one unit was than another, and the population's
    size gives back their level. Weights that neither explanation fits are left as they are.
    """
    if (found := survey.reweighted) is not None:
        within, warnings = restored_weights(found.drawn)
        # A take-all unit stays one: it was not left to chance, though others did not respond.
        raised = np.where(within < 1 + WEIGHT_ROUNDING, within, within / found.rates[found.codes])
        return raised[found.kept], warnings
    within, warnings = survey.within_weights, []
    if survey.weight is None or survey.weights_as_given:
        return within, warnings
    factor, assumed = _scaling(survey)
    exactly_one = np.abs(within - 1) < WEIGHT_ROUNDING
    if (
        factor > 1.1
        and FEW_TAKE_ALL < exactly_one.mean() < 1
        and within.min() > 1 - WEIGHT_ROUNDING
    ):
        warnings.append(
            f"The weights add up to only {1 / factor:.0%} of the included units. Those of 1 "
            "count as take-all, which biases the correction if the weights were only scaled. Give "
            "them unscaled, and keep non-respondents' rows with Survey(nonresponse=)."
        )
    elif abs(factor - 1) > 0.1:
        within = within * factor
        warnings.append(
            f"The weights have a mean of {survey.weights.mean():.3g}, so they are taken as "
            f"proportional to inverse probabilities, and scaled {assumed}."
        )
    near, below = np.abs(np.log(within)) < np.log(_NEAR_ONE), within < 1 - WEIGHT_ROUNDING
    near &= FEW_TAKE_ALL < near.mean() < 1 and np.abs(within - 1).min() > WEIGHT_ROUNDING
    if (taken := near | (below & ((below & ~near).mean() <= _MOST_BELOW_ONE))).any():
        within = np.where(taken, 1, within)
        warnings.append(
            "With a weight near or below 1, as scaling or calibration can give, "
            f"{counted(int(taken.sum()), 'unit')} count as take-all."
        )
    return within, warnings
