"""Errors with heavy tails, so that outlying values do not move the fit."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import stats
from scipy.special import betaln

from bayes_sae.error_laws.base import ErrorLaw
from bayes_sae.shape_parameters import ShapeParameter, Shapes

# In units of the errors' scale: residuals beyond the first are outlying if a gap, of this factor,
# parts them from the others; those beyond the second always are.
_FAR, _VERY_FAR, _GAP = 5.0, 15.0, 1.5
_MOST_OUTLYING = 0.1  # of the sample


class StudentErrors(ErrorLaw):
    name = "student"
    # Juárez and Steel (2010): from very heavy tails to nearly normal ones.
    shapes = (ShapeParameter("nu", "Gamma", {"mu": 20, "sigma": 20 / np.sqrt(2)}, start=5.0),)
    sets_outliers_aside = True  # under a log, Student's own draws would have no mean
    refusals: ClassVar[Mapping[str, str]] = {
        "estimated transform": ErrorLaw.refusals["estimated transform"]
    }

    def distribution(self, shapes: Shapes) -> Any:
        return stats.t(shapes["nu"])

    def textbook(self, mean: Any, sd: Any, shapes: Shapes) -> Any:
        import pymc as pm

        return pm.StudentT.dist(nu=shapes["nu"], mu=mean, sigma=sd)

    def log_density(self, errors: np.ndarray, shapes: Shapes) -> np.ndarray:
        nu = shapes["nu"]
        density = errors**2 / nu
        np.log1p(density, out=density)
        density *= -(nu + 1) / 2
        density -= betaln(nu / 2, 0.5) + np.log(nu) / 2
        return density

    def slope(self, errors: np.ndarray, shapes: Shapes) -> np.ndarray:
        return errors * -(shapes["nu"] + 1) / (errors**2 + shapes["nu"])

    def information(self, shapes: Shapes) -> Any:
        return (shapes["nu"] + 1) / (shapes["nu"] + 3)

    def weights(self, errors: np.ndarray, shapes: Shapes) -> Any:
        """Those of the EM algorithm, scaled to a unit's information. They ignore outliers."""
        return (shapes["nu"] + 1) / (shapes["nu"] + errors**2) * self.information(shapes)

    def draw(self, rng: np.random.Generator, size: tuple[int, ...], shapes: Shapes) -> np.ndarray:
        return rng.standard_t(shapes["nu"], size)

    def outlying(self, residuals: np.ndarray) -> np.ndarray:
        size = np.abs(residuals)
        ranked = np.sort(size)[::-1][: int(_MOST_OUTLYING * len(size)) + 2]
        parted = (ranked[:-1] > _FAR) & (ranked[:-1] > _GAP * ranked[1:])
        return size >= ranked[:-1][parted].min(initial=_VERY_FAR)
