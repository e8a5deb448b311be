"""The sample-complement density, as a PyMC distribution for users' own graphs."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters, normal_lcdf
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor.random.op import RandomVariable

from bayes_sae.bayes.algebra import Tensor
from bayes_sae.predict.complement import not_selected

_LEAST_SPREAD = 1e-8


class _ComplementVariable(RandomVariable):
    name = "sample_complement"
    signature = "(),(),(),(),()->()"
    dtype = "floatX"
    _print_name = ("SampleComplement", r"\operatorname{SampleComplement}")

    @classmethod
    def rng_fn(
        cls,
        rng: np.random.Generator,
        mu: Tensor,
        sigma: Tensor,
        tilt: Tensor,
        log_k: Tensor,
        weight_sd: Tensor,
        size: Tensor,
    ) -> Tensor:
        mean = mu + tilt * sigma**2
        spread = np.maximum(np.hypot(tilt * sigma, weight_sd), _LEAST_SPREAD)
        shape = np.broadcast(mean, log_k, spread).shape if size is None else tuple(size)
        t = not_selected(
            np.random.default_rng(rng.integers(2**63)),
            np.broadcast_to(log_k + tilt * mean, shape),
            spread,
        )
        correlation = np.clip(tilt * sigma / spread, -1, 1)
        return mean + sigma * (
            correlation * t + np.sqrt(1 - correlation**2) * rng.standard_normal(shape)
        )


def _log_not_selected(centre: Tensor, variance: Tensor) -> Tensor:
    """log(1 − E min(1, 1/w)) for log w ~ N(centre, variance)."""
    spread = pt.sqrt(variance + _LEAST_SPREAD**2)
    standard = pt.clip(centre / spread, -1e4, 1e12)
    above = normal_lcdf(0, 1, standard)
    selected = spread**2 / 2 - centre + normal_lcdf(0, 1, standard - spread) - above
    return pt.switch(standard > -1e4, above + pt.log1mexp(pt.minimum(selected, -1e-300)), -np.inf)


class SampleComplement(pm.Continuous):
    """The density of a unit that an informative design did not select.

    If sampled values are N(mu, sigma²) and the log weight is ``log_k + tilt * z`` plus normal
    noise, the population is N(mu + tilt * sigma², sigma²). This is that density times the
    probability of not being selected, 1 − min(1, 1/w): (4.3) of Pfeffermann and Sverchkov, cut
    at zero where it would turn negative.

    Parameters
    ----------
    mu, sigma : tensor_like
        Mean and sd in the sample.
    tilt : tensor_like
        The slope b of the log weight on the value. Zero gives N(mu, sigma²).
    log_k : tensor_like
        The rest of the log weight, with any covariates' part.
    weight_sd : tensor_like
        The sd of the log weight's noise; none by default.

    See Also
    --------
    NestedError : With ``informative=True``, predicts non-sampled units from this density.

    References
    ----------
    - Pfeffermann and Sverchkov (2007). *Journal of the American Statistical Association* 102,
      1427–1439. Equation numbers are those of their earlier working paper on the same subject.

    Examples
    --------
    >>> import pymc as pm
    >>> rest = bs.SampleComplement.dist(mu=0, sigma=1, tilt=0.5, log_k=3.0)
    >>> round(float(pm.draw(rest, 20_000, random_seed=1, mode="FAST_COMPILE").mean()), 1)
    0.5
    """

    rv_op = _ComplementVariable()

    @classmethod
    def dist(
        cls,
        mu: Tensor,
        sigma: Tensor,
        tilt: Tensor,
        log_k: Tensor,
        weight_sd: Tensor = 0.0,
        **kwargs: object,
    ) -> Tensor:
        """The unnamed distribution, outside any model."""
        values = (mu, sigma, tilt, log_k, weight_sd)
        return super().dist([pt.as_tensor_variable(v).astype("float64") for v in values], **kwargs)

    def support_point(
        rv: Tensor,
        size: Tensor,
        mu: Tensor,
        sigma: Tensor,
        tilt: Tensor,
        log_k: Tensor,
        weight_sd: Tensor,
    ) -> Tensor:
        mean = mu + tilt * sigma**2
        # Step into the range where weights exceed one.
        short = pt.maximum(pt.abs(tilt) * sigma - log_k - tilt * mean, 0)
        point = mean + short / pt.switch(pt.eq(tilt, 0), np.inf, tilt) + 0 * weight_sd
        return point if rv_size_is_none(size) else pt.full(size, point)

    def logp(
        value: Tensor, mu: Tensor, sigma: Tensor, tilt: Tensor, log_k: Tensor, weight_sd: Tensor
    ) -> Tensor:
        mean = mu + tilt * sigma**2
        left = _log_not_selected(log_k + tilt * value, weight_sd**2)
        whole = _log_not_selected(log_k + tilt * mean, weight_sd**2 + (tilt * sigma) ** 2)
        density = pm.logp(pm.Normal.dist(mean, sigma), value) + pt.switch(
            pt.isinf(whole), 0, left - whole
        )
        return check_parameters(density, sigma > 0, weight_sd >= 0, msg="sigma > 0, weight_sd >= 0")
