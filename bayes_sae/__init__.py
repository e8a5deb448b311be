"""Bayesian small area estimation for thin, informative and cut-off samples."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayes_sae.baselines.calibration import greg
from bayes_sae.baselines.direct import change_ratio, direct
from bayes_sae.baselines.eblup import eblup, pseudo_eblup
from bayes_sae.baselines.ebp import ebp
from bayes_sae.baselines.fay_herriot import fay_herriot
from bayes_sae.baselines.informative import pfeffermann_sverchkov
from bayes_sae.baselines.regression import composite, regression
from bayes_sae.data.files import read_table
from bayes_sae.data.population import Population
from bayes_sae.data.survey import Survey
from bayes_sae.errors import InputError, SAEWarning
from bayes_sae.indicators import Indicator, poverty_gap, poverty_rate, poverty_severity, quantile
from bayes_sae.results.comparison import Comparison, compare
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.sensitivity import Sensitivity
from bayes_sae.transforms import Asinh, BoxCox, Log, Sqrt
from bayes_sae.version import __version__
