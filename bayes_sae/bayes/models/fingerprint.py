"""What identifies a survey, whatever its row order, without revealing any unit."""

import hashlib

import numpy as np

from bayes_sae.data.matrix.model_matrix import ModelMatrix
from bayes_sae.data.tables import labels
from bayes_sae.errors import InputError
from bayes_sae.results.storage import Header

_DIFFERENCES = {
    "terms": "its formula gives other terms",
    "domains": "it has other domains",
    "n": "its sample sizes differ",
    "N": "its population's sizes differ",
    "neighbours": "it has other neighbours",
}


def fingerprint(matrix: ModelMatrix, weighted: bool) -> Header:
    survey, cells = matrix.survey, matrix.sample
    weights = [survey.weights, survey.domain_weights[survey.codes]] if weighted else []
    others = [part for part in (cells.exposure, cells.inputs, cells.variance) if part is not None]
    values = np.column_stack([survey.codes, matrix.y, matrix.x, *others, *weights])
    # Sums and cross-products, since exact bits may differ between machines.
    centred = values - values.mean(axis=0)
    spread = centred.std(axis=0)
    varies = spread > 1e-12 * np.abs(values).max(axis=0)
    scaled = np.divide(centred, spread, out=np.zeros(values.shape), where=varies)
    return {
        "terms": matrix.terms,
        "domains": hashlib.sha256("\n".join(map(labels.key, survey.labels)).encode()).hexdigest(),
        "neighbours": survey.grid.neighbours,
        "n": survey.n,
        "N": None if survey.population is None else np.r_[survey.N, survey.N_excluded],
        "means": values.mean(axis=0),
        "spreads": spread,
        "correlations": (scaled.T @ scaled / len(values)).ravel(),
    }


def require_same(saved: Header, found: Header) -> None:
    saved = {"neighbours": None} | saved  # format 1 has none
    for name, difference in _DIFFERENCES.items():
        if not np.array_equal(saved[name], found[name]):
            raise InputError(f"{difference}.")
    spread = found["spreads"] + 1e-5 * np.abs(found["means"])
    for name, unit in (("means", spread), ("spreads", spread), ("correlations", 100.0)):
        same_shape = np.shape(saved[name]) == found[name].shape
        if not same_shape or (np.abs(saved[name] - found[name]) > 1e-9 * unit).any():
            raise InputError("its sampled values differ.")
