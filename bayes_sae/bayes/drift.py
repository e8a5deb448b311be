"""A regression that may wander with a unit's size, within and below the sampled range."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigh

from bayes_sae.bayes.marginal import weighted_cross
from bayes_sae.data.design import Design, domain_sums
from bayes_sae.data.moments import Layout
from bayes_sae.errors import InputError
from bayes_sae.predict.parameters import between_knots, spread_position

KNOTS_ABOVE, KNOTS_BELOW = 12, 17
VARIANCE_BINS = 20


@dataclass(frozen=True)
class SizeScale:
    """t = (log size − origin) / sd, which is zero at the smallest included unit, and its knots."""

    origin: float
    sd: float
    knots: np.ndarray

    @classmethod
    def of(cls, design: Design) -> "SizeScale":
        sample = design.sample.or_ones("log_size")
        centre, sums = sample.mean(), np.zeros(3)
        lowest, cut_off, highest = sample.min(), sample.min(), sample.max()
        if not design.survey.census:
            sums += [((sample - centre) ** k).sum() for k in range(3)]
        for cells, _ in design.unobserved():
            size, included = cells.or_ones("log_size"), ~cells.excluded
            lowest, highest = size.min(initial=lowest), size.max(initial=highest)
            cut_off = size[included].min(initial=cut_off)
            sums += [cells.count[included] @ (size[included] - centre) ** k for k in range(3)]
        sd = (
            np.sqrt(max(sums[2] / sums[0] - (sums[1] / sums[0]) ** 2, 0))
            if sums[0]
            else sample.std()
        )
        if len(np.unique(sample)) < 3 or not sd:
            raise InputError(
                f"drift={design.roles['log_size']!r} needs a size that varies "
                "among the sampled units."
            )
        # Closer together near the cut-off, where most units are and the extrapolation starts.
        above = (highest - cut_off) / sd * np.linspace(0, 1, KNOTS_ABOVE + 1) ** 1.5
        below = min((lowest - cut_off) / sd, -0.1) * np.linspace(1, 0, KNOTS_BELOW + 1)[:-1] ** 1.5
        return cls(float(cut_off), float(sd), np.r_[below, above])

    def position(self, log_size: np.ndarray) -> np.ndarray:
        return (log_size - self.origin) / self.sd

    @property
    def free_knots(self) -> np.ndarray:
        """All but the cut-off, where the curve is zero."""
        return np.delete(self.knots, KNOTS_BELOW)


def walk_basis(distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """B and d: a random walk from zero has covariance BB', and its integral B diag(d) B'."""
    near, far = np.minimum.outer(distance, distance), np.maximum.outer(distance, distance)
    bend, vectors = eigh(near**2 * (3 * far - near) / 6, near)
    return near @ vectors, np.maximum(bend, 0)


class Drift:
    """The drift's columns, and domain intercepts and slopes integrated out in 2 × 2 blocks."""

    def __init__(self, scale: SizeScale, t: np.ndarray, layout: Layout, line_sd: float) -> None:
        self.scale, self.t, self.layout = scale, t, layout
        self.basis, bend = walk_basis(scale.knots[KNOTS_BELOW + 1 :])
        left, share = between_knots(t, scale.knots)
        at_knots = np.vstack([np.zeros((KNOTS_BELOW + 1, KNOTS_ABOVE)), self.basis])
        curve = at_knots[left] * (1 - share)[:, None] + at_knots[left + 1] * share[:, None]
        # The walks start level, so a formula that lacks log size gets a line in it too.
        # Otherwise that line's sd is negligible, but not zero, where the gradient is undefined.
        self.line_sd = line_sd if np.abs(layout.residuals(t)[1]).max() > 1e-6 else 1e-12
        self.columns = np.column_stack([curve, t])
        self.variances = np.array([[0, 1, d] for d in bend] + [[self.line_sd**2, 0, 0]]).T
        # A domain's slope turns about the sample's mean size, and leaves its level there alone.
        self.centre = t.mean()

    def summarise(self, columns: np.ndarray) -> None:
        """Reduce the units to sums by domain and by bin of the error variance."""
        layout, t, m = self.layout, self.t - self.centre, self.layout.domains
        position = spread_position(self.t)
        steps = np.sqrt((position - position.min()) / np.ptp(position)) * VARIANCE_BINS
        bins = np.unique(np.minimum(steps.astype(int), VARIANCE_BINS - 1), return_inverse=True)[1]
        count = int(bins.max()) + 1

        def by_cell(values: np.ndarray) -> np.ndarray:
            sums = domain_sums(bins * m + layout.codes, (values.T * layout.weight).T, count * m)
            return sums.reshape(count, -1)

        self.data = {
            "bin_position": np.bincount(bins, position) / np.bincount(bins),
            "position_sum": position.sum(),
            "squares": np.array(
                [
                    weighted_cross(columns[bins == b], layout.weight[bins == b]).ravel()
                    for b in range(count)
                ]
            ),
            "level_sums": by_cell(columns),
            "slope_sums": by_cell(columns * t[:, None]),
            **{f"moment_{k}": by_cell(t**k) for k in range(3)},
            "width": columns.shape[1],
            "domains": m,
        }
        self.values_per_draw = 4 * m * columns.shape[1]

    def _blocks(self, xp: Any, d: Any, free: dict[str, Any], sd: Any) -> tuple[Any, ...]:
        weight = xp.exp(-2 * free["kappa"][..., None] * d.bin_position)
        lead = (-1,) * (weight.ndim - 1)
        level, slope = (
            (weight @ sums).reshape((*lead, d.domains, d.width))
            for sums in (d.level_sums, d.slope_sums)
        )
        size, mixed, square = (weight @ moment for moment in (d.moment_0, d.moment_1, d.moment_2))
        ratios = [((free[name] / sd) ** 2)[..., None] for name in ("sigma_domain", "sigma_slope")]
        first = 1 + ratios[0] * size
        of_level = ratios[0] / first
        second = 1 + ratios[1] * (square - of_level * mixed**2)
        slope = slope - (of_level * mixed)[..., None] * level
        whole = (weight @ d.squares).reshape((*lead, d.width, d.width))
        return whole, level, of_level, slope, ratios[1] / second, mixed, first * second

    def cross(self, xp: Any, d: Any, free: dict[str, Any], sd: Any) -> tuple[Any, Any]:
        whole, level, of_level, slope, of_slope, _, inflation = self._blocks(xp, d, free, sd)
        cross = whole - weighted_cross(level, of_level) - weighted_cross(slope, of_slope)
        return cross, xp.log(inflation).sum(axis=-1) + 2 * free["kappa"] * d.position_sum

    def effects(
        self,
        d: Any,
        free: dict[str, Any],
        sd: np.ndarray,
        residual: np.ndarray,
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        _, level, of_level, slope, of_slope, mixed, _ = self._blocks(np, d, free, sd)
        level, slope = ((sums @ residual[..., None])[..., 0] for sums in (level, slope))
        noise = sd[:, None] * rng.standard_normal((2, *level.shape))
        slope = of_slope * slope + np.sqrt(of_slope) * noise[0]
        effect = of_level * (level - mixed * slope) + np.sqrt(of_level) * noise[1]
        return {"domain_effect": effect, "domain_slope": slope}

    def curve(
        self, free: dict[str, Any], coefficients: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The curve at the free knots. Below the cut-off it has no data, and follows its prior."""
        basis, bend = walk_basis(-self.scale.knots[:KNOTS_BELOW])
        sd = np.sqrt(free["drift_walk"][:, None] ** 2 + bend * free["drift_bend"][:, None] ** 2)
        below = (sd * rng.standard_normal(sd.shape)) @ basis.T
        line = coefficients[:, -1:] * self.scale.free_knots
        return np.hstack([below, coefficients[:, :-1] @ self.basis.T]) + line
