"""Bayesian models."""

from bayes_sae.bayes.backtest import Backtest, backtest
from bayes_sae.bayes.comparing import compare_fits
from bayes_sae.bayes.excluded import ExcludedPrior
from bayes_sae.bayes.fay_herriot import FayHerriot
from bayes_sae.bayes.fit import Fit
from bayes_sae.bayes.nested_error import NestedError
from bayes_sae.bayes.selection.complement import SampleComplement

__all__ = [
    "Backtest",
    "ExcludedPrior",
    "FayHerriot",
    "Fit",
    "NestedError",
    "SampleComplement",
    "backtest",
    "compare_fits",
]
