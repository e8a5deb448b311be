"""Each discrete family's quick formulas agree with its SciPy distribution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_sae.families.base import UnitsToDraw
from bayes_sae.families.discrete import Discrete
from bayes_sae.families.registry import FAMILIES
from bayes_sae.transforms.identity import Identity


@pytest.mark.parametrize("name", [k for k, own in FAMILIES.items() if isinstance(own, Discrete)])
def test_densities_scores_and_draws(name):
    family, rng = FAMILIES[name], np.random.default_rng(1)
    shapes = {shape.name: np.array(shape.start) for shape in family.shapes}
    size = np.arange(1.0, 7) if family.size_option else np.ones(6)
    predictor = np.linspace(-2, 1.5, 6)

    many = np.broadcast_to(predictor, (40_000, 6))
    units = UnitsToDraw(rng.random(many.shape), size, shapes, Identity(), 0.0, lambda: iter(()))
    drawn = family.sampler(units, rng)(many, 1)
    mean, variance = Discrete.moments(family, predictor, size, shapes)
    assert (np.abs(drawn.mean(axis=0) - mean) < 4 * np.sqrt(variance / len(drawn))).all()
    assert_allclose(drawn.var(axis=0), variance, rtol=0.06)
    assert_allclose(family.moments(predictor, size, shapes), (mean, variance))

    def exact(at):
        return Discrete.log_density(family, drawn[0], at, size, shapes)

    assert_allclose(family.log_density(drawn[0], predictor, size, shapes), exact(predictor))
    slope = (exact(predictor + 1e-6) - exact(predictor - 1e-6)) / 2e-6
    assert_allclose(family.scores(drawn[0], predictor, size, shapes)[0], slope, atol=1e-6)
    assert_allclose(family.score(drawn[0], predictor, size, shapes), slope, atol=1e-6)
    ends = [predictor, predictor / 2]
    sums = [family.log_likelihood(drawn[0], at, size, shapes) for at in ends]
    assert_allclose(np.diff(sums), np.diff([exact(at).sum() for at in ends]))
