"""Generated populations in which a method's assumptions hold, and samples from them."""

import zlib
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.special import expit

import bayes_sae as bs

DOMAINS, REGIONS = 30, 6
SD_DOMAIN, SD_UNIT, SD_CLUSTER = 1.5, 2.0, 1.2
YEARS = np.array([2019, 2020, 2022, 2023])  # the last is the future
# A lattice of 5 by 6, less the first domain, which is an island.
NEIGHBOURS = pd.DataFrame(
    [
        (a, b)
        for a in range(1, DOMAINS)
        for b in (a + 6, a + 1)
        if b < DOMAINS and (b % 6 or b > a + 1)
    ]
)
CUT_OFF = 5  # of x, which runs from 3 to 10
# The response, from a value z near 17 with an sd near 3.5, and z's unit on the model's scale.
SCALES = {
    "identity": (lambda z: z, 1),
    "log": (lambda z: np.exp(z / 8), 1 / 8),
    "sqrt": (lambda z: np.maximum(z / 3, 0) ** 2, 1 / 3),
    "asinh": (lambda z: np.sinh(z / 8), 1 / 8),
    "skewed": (lambda z: np.exp(z / 3), 1 / 3),
    "shifted": (lambda z: np.exp(z / 5) - 20, 1 / 5),
    **dict.fromkeys(("bernoulli", "binomial", "categorical"), (None, 1 / 3)),
    **dict.fromkeys(("poisson", "negative_binomial"), (None, 1 / 8)),
}
# The sds with which excluded units depart, on z's scale; ratio and scale are log-normal.
DEPARTURES = {"ratio": 0.08, "shift": 0.8, "slope_shift": 0.2, "domain_sd": 1.0, "scale": 0.15}
# Designs with dead units and movers, and the table that is right about those.
BELIEVED = {"wrong sample": "register", "wrong register": "sample"}


def _drift(rng, units):
    """A curve, slopes by domain and a changing spread, much as the default priors describe."""
    logs = np.log(units.x)
    t = (logs - logs[units.inside].min()) / logs[units.inside].std()
    walk, bend = rng.gamma(3, np.array([0.2, 0.5]) * np.hypot(SD_DOMAIN, SD_UNIT) / 3)
    curve = np.zeros(len(t))
    for side in (-1, 1):
        steps = rng.normal(0, 0.1, (2, 500))
        path = np.r_[0, np.cumsum(walk * steps[0] + bend * np.cumsum(steps[1]) * 0.01)]
        curve += np.interp(side * t, 0.01 * np.arange(501), path)
    slope = rng.normal(0, abs(rng.normal(0, 0.25)), DOMAINS)[units.area]
    spread = np.exp(rng.normal(0, 0.1) * np.where(t < 0, 2 * np.tanh(t / 2), t))
    return curve + slope * (t - t[units.inside].mean()), spread


def _over_space(rng):
    """Domain effects from a simultaneous autoregression."""
    touching = np.zeros((DOMAINS, DOMAINS))
    touching[NEIGHBOURS[0], NEIGHBOURS[1]] = touching[NEIGHBOURS[1], NEIGHBOURS[0]] = 1
    rows = touching / touching.sum(axis=1, keepdims=True).clip(1)
    return np.linalg.solve(np.eye(DOMAINS) - 0.7 * rows, rng.normal(0, SD_DOMAIN / 1.3, DOMAINS))


def _over_time(rng, units):
    """An AR(1) in each domain, and a walk that all share."""
    covariance = 0.8**2 * 0.6 ** np.abs(YEARS - YEARS[:, None])
    own = rng.multivariate_normal(np.zeros(len(YEARS)), covariance, DOMAINS)
    shared = np.cumsum(rng.normal(0, 0.4 * np.sqrt(np.diff(YEARS, prepend=YEARS[0]))))
    return (own + shared)[units.area, YEARS.searchsorted(units.year)]


def population(rng, design, *, scale="identity", cut_off=False, unequal=False, zeros=False,
               drift=False, exposure=False, departs=(), terms=None,
               flexible=False, student=False, links=(), noise=0, silent=False,
               chain=False, births=False):  # fmt: skip
    area = np.repeat(np.arange(DOMAINS), 4 * rng.integers(35, 70, DOMAINS))
    size = len(area)
    units = pd.DataFrame(
        {
            "id": np.arange(size),
            "area": area,
            "region": area % REGIONS,
            "sector": rng.integers(0, 8, size),
            "x": rng.integers(3, 11, size).astype(float),
            "g": rng.integers(0, 2, size),
            "persons": rng.integers(1, 5, size),
            "hours": rng.integers(1, 3, size).astype(float),
        }
    )
    units["inside"] = units.x >= CUT_OFF * cut_off
    units["block"], units["trials"] = area // REGIONS, 3 * units.persons - 2
    # Candidate covariates that mean nothing: of the units, and of the domains.
    for k in range(noise):
        units[f"noise{k}"] = rng.normal(size=size) if k % 2 else rng.normal(size=DOMAINS)[area]
    units["v"] = (units.x / 6.5) ** 2
    # Clusters of about four included units; the excluded ones join them.
    units["village"] = 1000 * area + units.groupby("area").inside.cumsum().clip(1).sub(1) // 4
    effect = _over_space(rng) if "space" in links else rng.normal(0, SD_DOMAIN, DOMAINS)
    if "time" in links:
        years = YEARS if "future" in links else YEARS[:-1]
        units = pd.concat([units.assign(year=year) for year in years], ignore_index=True)
        area, size = units.area.to_numpy(), len(units)
    mean = 10 + units.x + 1.5 * units.g + effect[area]
    error = rng.normal(0, SD_UNIT, size) * np.sqrt(units.v**unequal)
    if "time" in links:
        mean += _over_time(rng, units)
    if "panel" in links:
        error = 0.7 * error + 0.7 * rng.normal(0, SD_UNIT, size)[units.id]
    if design in ("clusters", "single cluster"):
        mean += rng.normal(0, SD_CLUSTER, 1000 * DOMAINS)[units.village]
    if student:
        error = error / np.sqrt(rng.chisquare(8, size) / 6)
    t = (units.x - 6.5) / 2.3
    if terms == "curve" or flexible:
        mean += rng.normal(0, 0.7) * (t**2 - 1) + rng.normal(0, 0.3) * np.sin(3 * t)
    if terms == "groups":
        mean += rng.normal(0, 1, 8)[units.sector] + rng.normal(0, 0.5, 8)[units.sector] * t
    if flexible:
        mean += rng.normal(0, 0.5, DOMAINS)[area] * t
        error = error * np.exp(rng.normal(0, 0.15) * t * (not drift))
    if drift:
        curve, spread = _drift(rng, units)
        mean, error = mean + curve, error * spread
    if chain:  # an earlier response, which the population does not hold
        lead = rng.normal(0, 1, DOMAINS)[area] + rng.normal(0, 1.5, size)
        mean += lead
    out = ~units.inside
    draw = {name: rng.normal(0, sd) * (name in departs) for name, sd in DEPARTURES.items()}
    apart = rng.normal(0, DEPARTURES["domain_sd"], DOMAINS) * ("domain_sd" in departs)
    mean += out * (draw["shift"] + draw["slope_shift"] * units.x + apart[area])

    def response(error):
        if scale == "bernoulli":
            y = 1.0 * (rng.random(size) < expit((mean - 18) / 3))
            error = 4 * (y - 0.5)
        elif scale == "binomial":
            y = rng.binomial(units.trials, expit((mean - 18) / 3))
            error = 1.5 * (y - units.trials / 2)
        elif scale == "categorical":
            second = expit(1.5 - 0.1 * units.x + rng.normal(0, 0.4, DOMAINS)[area])
            y = (rng.random(size) > expit((mean - 16) / 3)) * (1 + (rng.random(size) > second))
            error = 2.0 * (y - 1)
        elif scale == "negative_binomial":
            y = rng.poisson(units.hours * np.exp(mean / 8 - 1) * rng.gamma(3, 1 / 3, size))
            error = 0.4 * (y - 5)
        elif scale == "poisson":
            rate = np.exp(mean / 8 - 1) * (units.hours if exposure else 1)
            y = rng.poisson(rate)
            error = 2 * (y - rate) / np.sqrt(rate)
        else:
            y = SCALES[scale][0](mean + error * np.exp(out * draw["scale"]))
        return y, error

    y, own = response(error)
    if zeros:
        y = y * (
            rng.random(size) < (chance := expit(0.2 * units.x + rng.normal(0, 0.5, DOMAINS)[area]))
        )
    units["y"] = y * np.exp(out * draw["ratio"])
    if design == "classes":
        units["silent"] = rng.random(size) < 0.15 + 0.25 * units.g
        units["y"] *= np.exp(units.silent * rng.normal(0, silent * DEPARTURES["ratio"]))
    if design in BELIEVED:
        units["closed"], moved = rng.random((2, size)) < [[0.05], [0.03]]
        units["y"] *= ~units.closed
        units["elsewhere"] = np.where(moved, rng.integers(0, DOMAINS, size), area)
    if births:
        units["known"] = units.g.mask(rng.random(size) < 0.15)
    if "domain_sd" in departs:
        # An earlier period, with the same means and other errors.
        earlier = response(error.groupby(units.x).transform(rng.permutation))[0]
        units["earlier"] = earlier * (rng.random(size) < chance if zeros else 1)
    units["before"] = units.y * rng.uniform(0.6, 1.2, size) + 0.1
    if chain:
        units = units.assign(before=8 + units.x + lead, rest=lambda t: t.y - t.before)
    return units.assign(effect=effect[area], error=own)


def _draw(rng, size, stratum, n):
    """Systematic sampling in random order, in proportion to size: who is drawn, and the chances."""
    size, n = pd.Series(np.asarray(size, dtype=float)), np.broadcast_to(n, len(size))
    stratum, certain = np.asarray(stratum), np.zeros(len(size), dtype=bool)
    while True:
        left = n - np.bincount(stratum, certain)[stratum]
        whole = np.bincount(stratum, size * ~certain)[stratum]
        chance = np.where(certain, 1, size * left / np.maximum(whole, 1e-300))
        if not (chance[~certain] >= 1 - 1e-9).any():
            break
        certain |= chance >= 1 - 1e-9
    order = np.lexsort([rng.random(len(size)), stratum])
    end = np.cumsum(chance[order]) + rng.random(stratum.max() + 1)[stratum[order]]
    drawn = np.zeros(len(size), dtype=bool)
    drawn[order] = np.floor(end) > np.floor(end - chance[order])
    return drawn | certain, chance


def sample(rng, units, design, times=1):
    """The sampled rows with their weights, and how a Survey declares them."""
    area, size = units.area.to_numpy(), 1.0 * units.inside
    area = units.elsewhere.to_numpy() if design == "wrong register" else area
    stratum, n, first, declared = area, 20, np.ones(DOMAINS), {"weight": "w"}
    if design == "unweighted":
        declared = {}
    elif design in ("simple random", "nonresponse", "PPS"):
        stratum, n, size = 0 * area, 20 * DOMAINS, size * (units.x**1.5 if design == "PPS" else 1)
    elif design in ("take-all", "classes"):
        # The first domain is taken whole, and so are a quarter of the largest units.
        stratum = np.where(
            (area == 0) | ((units.x == 10) & (units.sector < 2)), 0, 1 + (units.x > 7)
        )
        n, declared["strata"] = np.array([len(units), 200, 300])[stratum], "stratum"
    elif "informative" in design:
        size = size * np.exp(rng.normal(-0.2 * units.error, 0.15))
        declared["strata"] = "area"
    elif design in BELIEVED:
        stratum, n = 2 * area + units.g, 10
        declared |= {"strata": ["listed", "g"], "reclassified": BELIEVED[design], "dead": "closed"}
    elif design == "zero weights":
        n, declared["strata"] = 24, "area"
    if "two-stage" in design:
        by_area = units.groupby("area")
        measure = (
            np.exp(-0.4 * by_area.effect.first()) if "informative" in design else by_area.size()
        )
        taken, first = _draw(rng, measure, np.zeros(DOMAINS, dtype=int), 18)
        size, declared = size * taken[area], {"weight": "w", "domain_weight": "first"}
    if design in ("clusters", "single cluster"):
        villages, cluster = np.unique(units.village, return_inverse=True)
        stratum, n = villages // 1000, np.full(len(villages), 6 if times == 1 else 20)
        if design == "single cluster":
            # The first four clusters of a domain are a stratum, of which one is drawn.
            stratum, n = np.where(villages < 4, DOMAINS, stratum), np.where(villages < 4, 1, n)
            declared["single_cluster"] = "centre"
        drawn, chance = (a[cluster] for a in _draw(rng, np.ones(len(villages)), stratum, n))
        drawn, stratum = drawn & units.inside, stratum[cluster]
        declared |= {"strata": "stratum", "cluster": "village"}
    else:
        drawn, chance = _draw(rng, size, stratum, times * n)
    rows = units.assign(stratum=stratum, chance=chance, first=1 / first[area])[drawn]
    rows = rows.assign(w=rows["first"] / rows.chance)
    if design == "classes":
        rows, declared["nonresponse"] = rows.assign(y=rows.y.mask(rows.silent)), "g"
    if design in BELIEVED:
        rows = rows.assign(listed=rows.stratum // 2, y=rows.y.mask(rows.closed))
        rows["area"] = rows.elsewhere if design == "wrong sample" else rows.area
    if design in ("nonresponse", "zero weights"):
        lost = rng.random(len(rows)) < 0.15
        rows = rows.assign(y=rows.y.mask(lost))
        if design == "nonresponse":
            declared["missing"] = "drop"
        else:
            # As in public files: the others' weights make up for those that gave no value.
            rows["w"] = (
                rows.w * ~lost / pd.Series(~lost, rows.index).groupby(rows.area).transform("mean")
            )
    return rows.drop(columns=["effect", "error", "chance"]), declared


def linked_sample(rng, units, design, times, links):
    """A sample in each period but the future: a panel, or a fresh one."""
    periods = (
        [own for year, own in units.groupby("year") if year < YEARS[-1]]
        if "time" in links
        else [units]
    )
    drawn = [sample(rng, own.reset_index(), design, times) for own in periods]
    rows, declared = [own.set_index("index") for own, _ in drawn], drawn[0][1]
    if "panel" in links:
        kept = rows[0][["id", "stratum", "first", "w"]].assign(lost=rows[0].y.isna())
        rows = [
            own.drop(columns=["effect", "error"]).reset_index().merge(kept).set_index("index")
            for own in periods
        ]
        rows = [own.assign(y=own.y.mask(own.lost)) for own in rows]
    declared |= {"time": "year"} if "time" in links else {}
    return pd.concat(rows), declared | ({"neighbours": NEIGHBOURS} if "space" in links else {})


def survey(units, rows, declared, form):
    register = units.drop(columns=["y", "before", "earlier", "effect", "error"], errors="ignore")
    if declared.get("reclassified") == "sample":
        register["area"] = register.elsewhere
    options, year = {"included": "inside"}, ["year"] * ("time" in declared)
    if form == "none":
        known = None
    elif form == "means":
        table = register.groupby(["area", "inside", *year], as_index=False)
        means = {name: (name, "mean") for name in ("x", "g", "v", "hours", "region")}
        table = table.agg(size=("x", "size"), **means)
        known = bs.Population.from_means(table, size="size", **options)
    elif form in ("nonsampled", "counts"):
        register = register.drop(index=rows.index[rows.y.notna()])
        if form == "counts":
            alike = [
                "area",
                "region",
                "sector",
                "x",
                "g",
                "v",
                "hours",
                "inside",
            ]  # with no village
            register, options["count"] = (
                register.groupby(alike + year).size().reset_index(name="k"),
                "k",
            )
        known = bs.Population(
            register.drop(columns="id", errors="ignore"), covers="nonsampled", **options
        )
    else:
        known = bs.Population(register, members="persons" if form == "members" else None, **options)
    unit = "id" if form in ("linked", "members") or year else None
    return bs.Survey(rows, known, unit=unit, **{"domain": "area"} | declared)


def truth(units, indicator, by, members):
    """The indicator in each group, worked out without the package."""

    values, persons = units.y.to_numpy(), units.persons.to_numpy()
    divisor = units[{"ratio": "before", "rate": "exposure"}.get(indicator, "y")].to_numpy()

    def value(rows):
        y = np.sort(np.repeat(values[rows], persons[rows] if members else 1))
        if indicator == "total":
            return values[rows].sum()
        if indicator in ("ratio", "rate"):
            return values[rows].sum() / divisor[rows].sum()
        if indicator == "gini":
            return (2 * np.arange(len(y)) + 1 - len(y)) @ y / len(y) / y.sum()
        if indicator == "quintile_share":
            lorenz = np.interp([0.2, 0.8], np.linspace(0, 1, len(y) + 1), np.r_[0, y.cumsum()])
            return (y.sum() - lorenz[1]) / lorenz[0]
        if isinstance(indicator, tuple):
            line, order = indicator
            if isinstance(line, str):
                y, line = (
                    np.repeat(v[rows], persons[rows] if members else 1)
                    for v in (values, units[line].to_numpy())
                )
            return np.mean((y < line) * np.abs(1 - y / line) ** order)
        return np.mean(y**2) if indicator == "own" else getattr(np, indicator)(y)

    return pd.Series({group: value(rows) for group, rows in units.groupby(by).indices.items()})


@lru_cache(maxsize=400)
def drawn(design, number, times=1, **world):
    """A population, its sample and the declaration. Cells that are alike in these share them."""
    rng = np.random.default_rng(
        [zlib.crc32(repr((design, sorted(world.items()))).encode()), number]
    )
    units = population(rng, design, **world)
    exposure = units.hours if world.get("exposure") else 1
    exposure = units.trials if world.get("scale") == "binomial" else exposure
    links = world.get("links")
    rows = (
        linked_sample(rng, units, design, times, links)
        if links
        else sample(rng, units, design, times)
    )
    return units.assign(all=0, exposure=exposure), *rows
