"""Bayesian small area estimation for thin, informative and cut-off samples."""

from importlib import import_module
from typing import TYPE_CHECKING

from bayes_sae.baselines.area_level.fay_herriot import fay_herriot
from bayes_sae.baselines.design_based.direct import change_ratio, direct
from bayes_sae.baselines.design_based.greg import greg
from bayes_sae.baselines.design_based.regression import composite, regression
from bayes_sae.baselines.unit_level.eblup import eblup, pseudo_eblup
from bayes_sae.baselines.unit_level.ebp import ebp
from bayes_sae.baselines.unit_level.pfeffermann_sverchkov import pfeffermann_sverchkov
from bayes_sae.checks.result import Check, Checks
from bayes_sae.data.sample.population import Population
from bayes_sae.data.sample.survey import Survey
from bayes_sae.errors import InputError, SAEWarning
from bayes_sae.exploration.covariates import compare_covariates
from bayes_sae.exploration.informativeness import Informativeness, informativeness
from bayes_sae.exploration.term_selection import Selection, select_terms
from bayes_sae.files.reading import read_table
from bayes_sae.indicators.base import Indicator
from bayes_sae.indicators.constructors import (
    poverty_count,
    poverty_gap,
    poverty_rate,
    poverty_severity,
    quantile,
    ratio,
    share_of_median,
)
from bayes_sae.results.comparison import Comparison, compare
from bayes_sae.results.estimates import Estimates
from bayes_sae.results.sensitivity import Sensitivity
from bayes_sae.study.design_bias import design_bias
from bayes_sae.study.designs import ProportionalToSize, SimpleRandom, Stratified, TwoStage
from bayes_sae.study.populations import (
    example_survey,
    generate_cutoff_population,
    generate_households,
    generate_informative_population,
    generate_outlets,
    generate_tax_filers,
)
from bayes_sae.study.results import Study
from bayes_sae.study.runner import run_study
from bayes_sae.transforms.asinh import Asinh
from bayes_sae.transforms.boxcox import BoxCox
from bayes_sae.transforms.log import Log
from bayes_sae.transforms.sqrt import Sqrt
from bayes_sae.version import __version__

if TYPE_CHECKING:
    from bayes_sae.bayes import (
        Backtest,
        ExcludedPrior,
        FayHerriot,
        Fit,
        Joint,
        JointFit,
        NestedError,
        Plan,
        SampleComplement,
        compare_fits,
        plan,
    )
    from bayes_sae.bayes.models import backtest

__all__ = [
    "Asinh",
    "Backtest",
    "BoxCox",
    "Check",
    "Checks",
    "Comparison",
    "Estimates",
    "ExcludedPrior",
    "FayHerriot",
    "Fit",
    "Indicator",
    "Informativeness",
    "InputError",
    "Joint",
    "JointFit",
    "Log",
    "NestedError",
    "Plan",
    "Population",
    "ProportionalToSize",
    "SAEWarning",
    "SampleComplement",
    "Selection",
    "Sensitivity",
    "SimpleRandom",
    "Sqrt",
    "Stratified",
    "Study",
    "Survey",
    "TwoStage",
    "__version__",
    "backtest",
    "change_ratio",
    "compare",
    "compare_covariates",
    "compare_fits",
    "composite",
    "design_bias",
    "direct",
    "eblup",
    "ebp",
    "example_survey",
    "fay_herriot",
    "generate_cutoff_population",
    "generate_households",
    "generate_informative_population",
    "generate_outlets",
    "generate_tax_filers",
    "greg",
    "informativeness",
    "pfeffermann_sverchkov",
    "plan",
    "poverty_count",
    "poverty_gap",
    "poverty_rate",
    "poverty_severity",
    "pseudo_eblup",
    "quantile",
    "ratio",
    "read_table",
    "regression",
    "run_study",
    "select_terms",
    "share_of_median",
]


def __getattr__(name: str) -> object:
    """The Bayesian names load PyMC, which takes seconds, so they are imported on first use."""
    if name not in __all__:
        raise AttributeError(f"module 'bayes_sae' has no attribute {name!r}")
    return getattr(import_module("bayes_sae.bayes"), name)


def __dir__() -> list[str]:
    return __all__
