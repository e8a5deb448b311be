"""Bayesian models."""

from bayes_sae.bayes.cutoff.excluded_prior import ExcludedPrior
from bayes_sae.bayes.informative.complement import SampleComplement
from bayes_sae.bayes.models.backtest import Backtest, backtest
from bayes_sae.bayes.models.fay_herriot import FayHerriot
from bayes_sae.bayes.models.joint import Joint, JointFit
from bayes_sae.bayes.models.nested_error import NestedError
from bayes_sae.bayes.planning.plan import Plan, plan
from bayes_sae.bayes.posterior.compare_fits import compare_fits
from bayes_sae.bayes.posterior.fit import Fit

__all__ = [
    "Backtest",
    "ExcludedPrior",
    "FayHerriot",
    "Fit",
    "Joint",
    "JointFit",
    "NestedError",
    "Plan",
    "SampleComplement",
    "backtest",
    "compare_fits",
    "plan",
]
