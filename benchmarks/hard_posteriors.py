"""Does the default sampler find posteriors that are hard, or else say that it has not?

Each case is generated, with an intercept and an effect for each domain, so that quadrature gives
the exact posterior. A run is right if, for the domains' sd and for the first domain's mean, its
mean is within 0.2 sd and each 2.5% tail holds 1.5% to 3.5% of its draws.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
from common import in_parallel, replicates, show
from scipy import stats
from scipy.special import expit, logit, ndtr

import bayes_sae as bs

SD = pm.HalfStudentT.dist(nu=4, sigma=1)
SD_PRIOR, NU_PRIOR = stats.t(4), stats.gamma(2, scale=10)


@dataclass
class Case:
    sample: pd.DataFrame
    options: dict
    # Of a domain's rows, at each of its means and each point of the likelihood's own parameters.
    log_likelihood: Callable
    own: list  # those points, each with the log of its prior mass
    means: np.ndarray  # the edges of the cells of a domain's mean
    intercept: object = None  # its prior; flat if None


def spreading(centre, fine, far, count):
    """Points that lie close together near the centre, and reach far."""
    return centre + fine * np.sinh(np.linspace(-1, 1, count) * np.arcsinh(far / fine))


def continuous(effects, units, *, sd=1.0, errors="normal", intercept=None, changed=None):
    rng, area = np.random.default_rng(0), np.repeat(range(len(effects)), units)
    y = np.asarray(effects)[area] + rng.normal(0, sd, len(area))
    y = y if changed is None else changed(y, area, rng)
    priors = {"sigma_domain": SD, "sigma_unit": SD}
    if intercept is not None:
        priors["Intercept"] = pm.Normal.dist(*intercept)
    sds = np.geomspace(0.25 * sd, 2.5 * sd, 48)
    nus = np.geomspace(0.6, 150, 22) if errors == "student" else [np.inf]
    own = [
        ((s, nu), np.log(s * SD_PRIOR.pdf(s) * (nu * NU_PRIOR.pdf(nu) if nu < np.inf else 1)))
        for s, nu in product(sds, nus)
    ]
    return Case(
        pd.DataFrame({"area": area, "y": y}),
        {"errors": errors, "priors": priors},
        lambda rows, m, s, nu: stats.t.logpdf(rows.y.to_numpy()[:, None], min(nu, 1e7), m, s).sum(
            0
        ),
        own,
        np.arange(y.min() - 2 * sd, y.max() + 2 * sd, sd / 60),
        intercept and stats.norm(*intercept),
    )


def events(family, counts, trials):
    sample = pd.DataFrame({"area": range(len(counts)), "y": counts, "n": trials})
    binomial = family == "binomial"
    rate = (sample.y.sum() + 0.5) / (sample.n.sum() + binomial)
    level = logit(rate) if binomial else np.log(rate)

    def log_likelihood(rows, m):
        y, n = rows.y.item(), rows.n.item()
        return y * m - n * (np.logaddexp(0, m) if binomial else np.exp(m.clip(max=50)))

    options = {"family": family, "trials" if binomial else "exposure": "n"}
    means = spreading(level, 0.3, 300, 2500)
    return Case(sample, options, log_likelihood, [((), 0.0)], means, stats.norm(level, 2.5))


def scattered(count, sd, first=None):
    effects = np.random.default_rng(1).normal(0, sd, count)
    return np.r_[effects[0] if first is None else first, effects[1:]]


def chances(mean, count, sd, trials):
    return np.random.default_rng(2).binomial(trials, expit(mean + scattered(count, sd)))


def split(y, area, rng):
    return y + (area == 0) * np.resize([-4.0, 4.0], len(y))


CASES = {
    "two modes: a prior far from the data": lambda: continuous(
        11 + scattered(10, 0.2), 20, sd=0.5, intercept=(0, 1)
    ),
    "two modes: a prior in the balance": lambda: continuous(
        9.15 + scattered(10, 0.2), 20, sd=0.5, intercept=(0, 1)
    ),
    "two modes: a domain far apart": lambda: continuous(
        scattered(30, 0.3, 10), 8, errors="student"
    ),
    "two modes: a domain in the balance": lambda: continuous(
        scattered(30, 0.3, 7), 3, errors="student"
    ),
    "two modes: a domain split in two": lambda: continuous(
        scattered(15, 2, 0), 6, errors="student", changed=split
    ),
    "rare events: 4 in 8 domains": lambda: events("binomial", [0, 1, 0, 2, 0, 0, 0, 1], 500),
    "rare events: counts in one domain": lambda: events(
        "poisson", [0, 0, 0, 6, 0, 0, 0, 0, 1, 0], 100
    ),
    "rare events: 60 domains": lambda: events("binomial", chances(-5, 60, 1, 50), 50),
    "few domains: normal": lambda: continuous(scattered(3, 1), 30),
    "few domains: yes/no": lambda: events("binomial", chances(0, 4, 0.5, 2000), 2000),
    "no variance: normal": lambda: continuous(np.zeros(20), 10),
    "no variance: yes/no": lambda: events("binomial", chances(-1, 30, 0, 40), 40),
    "ties: whole numbers": lambda: continuous(
        scattered(12, 0.5), 10, errors="student", changed=lambda y, area, rng: y.round()
    ),
    "ties: a third are alike": lambda: continuous(
        scattered(12, 0.3),
        10,
        errors="student",
        changed=lambda y, area, rng: y * (rng.random(len(y)) > 1 / 3),
    ),
}


def summary(edges, mass):
    """The mean, the sd, and the 2.5% and 97.5% points."""
    middle, mass = (edges[1:] + edges[:-1]) / 2, mass / mass.sum()
    mean = middle @ mass
    ends = np.interp([0.025, 0.975], np.r_[0, mass.cumsum()], edges)
    return mean, np.sqrt((middle - mean) ** 2 @ mass), *ends


@cache
def exact(name):
    """Ties make a spike at an error sd of zero, beyond a deep valley. The grid leaves it out."""
    case = CASES[name]()
    middle = (case.means[1:] + case.means[:-1]) / 2
    domains = [rows for _, rows in case.sample.groupby("area")]
    tables = np.array(
        [[case.log_likelihood(rows, middle, *point) for rows in domains] for point, _ in case.own]
    )
    peaks = tables.max(axis=2)
    tables, weights = np.exp(tables - peaks[..., None]), peaks.sum(1) + [w for _, w in case.own]
    centre = np.median(middle[tables[weights.argmax()].argmax(axis=1)])
    centre = centre if "priors" in case.options else case.intercept.mean()
    edges, logs, firsts = np.geomspace(1e-4, 200, 201), [], []
    for sd in np.sqrt(edges[1:] * edges[:-1]):
        betas = spreading(centre, 0.3 + min(sd, 3), 12 + 6 * sd, 121)
        prior = np.log(sd * SD_PRIOR.pdf(sd) * np.gradient(betas))
        prior += 0 if case.intercept is None else case.intercept.logpdf(betas)
        chance = np.diff(ndtr((case.means[:, None] - betas) / sd), axis=0)
        each = np.log(tables.reshape(-1, len(middle)) @ chance + 1e-300).reshape(
            len(tables), len(domains), -1
        )
        whole = each.sum(axis=1) + prior + weights[:, None]
        logs.append(whole.max())
        first = tables[:, 0] * (np.exp(whole - each[:, 0] - whole.max()) @ chance.T)
        firsts.append(first.sum(axis=0))
    mass = np.exp(logs - np.max(logs))[:, None] * firsts
    return {"sd": summary(edges, mass.sum(axis=1)), "first": summary(case.means, mass.sum(axis=0))}


def run(name, seed):
    case = CASES[name]()
    survey = bs.Survey(case.sample, domain="area")
    fit = bs.NestedError("y ~ 1", **case.options).fit(survey, seed=seed, progress=False)
    drawn = fit.idata.posterior
    first = drawn["beta"].values[..., 0] + drawn["domain_effect"].values[..., 0]
    errors, tails = [], []
    for key, values in (("sd", drawn["sigma_domain"].values), ("first", first)):
        mean, sd, lower, upper = exact(name)[key]
        errors.append(abs(values.mean() - mean) / sd)
        tails += [100 * (values < lower).mean(), 100 * (values > upper).mean()]
    warns = any("not converged" in message for message in fit.warnings)
    right = max(errors) <= 0.2 and min(tails) >= 1.5 and max(tails) <= 3.5
    return {
        "right": right and not warns,
        "warns": warns,
        "wrong in silence": not (right or warns),
        "worst error": np.nan if warns else max(errors),
        "least tail": np.nan if warns else min(tails),
        "most tail": np.nan if warns else max(tails),
    }


def over_seeds(task):
    name, count = task
    runs = pd.DataFrame([run(name, seed) for seed in range(count)])
    extremes = {"worst error": "max", "least tail": "min", "most tail": "max"}
    return runs.agg(dict.fromkeys(runs, "sum") | extremes)


if __name__ == "__main__":
    count = replicates(__doc__, 20)
    rows = in_parallel(over_seeds, [(name, count) for name in CASES])
    show(f"Runs, of {count}", pd.DataFrame(rows, list(CASES)), 2)
