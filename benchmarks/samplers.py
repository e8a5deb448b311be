"""Do the textbook graph under pm.sample, sampler="pymc" and the default give one posterior?

For each model of tests/bayes/test_textbook.py, the largest difference from the default over the
means of all parameters and domains, in Monte Carlo errors. Compiling takes most of the time.
"""

import argparse
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from common import in_parallel, show

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from bayes.test_textbook import CASES


def means_and_errors(fit):
    draws = [fit.idata.posterior[name].values for name in sorted(fit.idata.posterior.data_vars)]
    predicted = fit.predict("mean", seed=1, progress=False).draws
    draws += [predicted[name].values for name in predicted.data_vars]
    columns = np.concatenate([v.reshape(*v.shape[:2], -1) for v in draws], axis=2).T
    return np.array([(c.mean(), c.std() / np.sqrt(az.ess(c.T, method="mean"))) for c in columns]).T


def compared(name):
    model, data, columns = CASES[name]
    settings, row = {"draws": 1000, "chains": 2}, {}
    with model.build(data, collapsed=False, **columns):
        idata = pm.sample(**settings, cores=1, target_accept=0.9, random_seed=1, progressbar=False)
    options = columns | settings | {"seed": 1, "progress": False}
    mean, error = means_and_errors(model.fit(data, **options))
    for route, fit in (
        ("textbook", model.from_draws(data, idata, **columns, seed=1)),
        ("pymc", model.fit(data, **options | {"seed": 2}, sampler="pymc")),
    ):
        other, other_error = means_and_errors(fit)
        row[route] = np.nanmax(np.abs(other - mean) / np.hypot(error, other_error))
    return row | {"means": len(mean)}


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    show("Largest differences", pd.DataFrame(in_parallel(compared, CASES), list(CASES)), 1)
