"""Rank fits by how well each predicts a unit that is left out."""

import numpy as np
import pandas as pd

from bayes_sae.bayes.inference import compat
from bayes_sae.bayes.posterior.fit import Fit
from bayes_sae.checks.cross_validation import ranking
from bayes_sae.errors import InputError
from bayes_sae.runtime.progress import with_progress


def compare_fits(*fits: Fit, **named: Fit) -> pd.DataFrame:
    """Rank fits of the same response by leave-one-out cross-validation (Vehtari et al. 2017).

    The densities are on the scale of the response, so transforms can be compared. A fit is
    clearly worse than the best if its ``difference`` is several times its ``difference_se``.

    Parameters
    ----------
    *fits : Fit
        Named by their models.
    **named : Fit
        Named by the keyword.

    Returns
    -------
    DataFrame
        The best fit first, with ``elpd``, ``se``, ``difference``, ``difference_se`` and the
        number of ``unreliable`` units, whose Pareto k is above 0.7.

    See Also
    --------
    compare : Set the estimates themselves side by side.
    Fit.loo : The cross-validation of one fit.

    Examples
    --------
    >>> survey = bs.example_survey()
    >>> plain = bs.NestedError("sales ~ purchases").fit(survey, draws=200, seed=1)
    >>> root = bs.NestedError("sqrt(sales) ~ sqrt(purchases)").fit(survey, draws=200, seed=1)
    >>> list(bs.compare_fits(plain=plain, root=root)["model"])
    ['root', 'plain']
    """
    given = [*fits, *named.values()]
    if len(given) < 2 or not all(isinstance(fit, Fit) for fit in given):
        raise InputError("compare_fits takes two or more fits.")
    seen = [fit._analysis for fit in given]
    if not all(np.array_equal(analysis.y, seen[0].y) for analysis in seen):
        raise InputError("The fits must be of the same response, in the same rows of one sample.")
    names = [*(repr(fit.model) for fit in fits), *named]
    if len({analysis.atoms for analysis in seen}) > 1:
        raise InputError(
            "Some of these fits give certain values a probability and others a density (zeros, "
            "or a discrete family), and the two cannot be compared. Use run_study or backtest."
        )
    results = [fit.loo() for fit in with_progress(given, "Comparing", len(given), True)]
    return ranking(
        names,
        [compat.pointwise_elpd(r) for r in results],
        [np.asarray(r.pareto_k) for r in results],
    )
