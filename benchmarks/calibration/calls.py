"""How the matrix calls each kind of estimator, given a survey and a cell's options."""

import pymc as pm

import bayes_sae as bs

from .worlds import DEPARTURES, NEIGHBOURS, SCALES

FORMULA = "y ~ x + g"


def excluded_prior(parts, scale):
    sd = {name: value * SCALES[scale][1] for name, value in DEPARTURES.items()}
    priors = {
        "ratio": pm.LogNormal.dist(0, DEPARTURES["ratio"]),
        "shift": pm.Normal.dist(0, sd["shift"]),
        "slope_shift": {"x": pm.Normal.dist(0, sd["slope_shift"])},
        "domain_sd": sd["domain_sd"],
        "scale": pm.LogNormal.dist(0, DEPARTURES["scale"]),
    }
    return bs.ExcludedPrior(**{name: priors[name] for name in parts}) if parts else None


class ShortChains(bs.NestedError):
    def fit(self, survey, **settings):
        return super().fit(survey, **settings | {"draws": 150, "tune": 100, "chains": 1})


def nested_error(survey, indicators, world, by=None, excluded=(), formula=FORMULA, **options):
    seeded = {"seed": options.pop("seed"), "progress": False}
    silent = excluded_prior(options.pop("nonrespondents", ()), world.get("scale", "identity"))
    model, units = ShortChains(formula, **options), world["units"]
    fit = model.fit(survey, **seeded)
    if excluded == "pilot":
        pilot = units[~units.inside].sample(150, random_state=seeded["seed"])
        prior = bs.ExcludedPrior.from_pilot(fit, pilot, seed=seeded["seed"])
    elif excluded == "census":
        places = {"domain": "area", "included": "inside", "seed": seeded["seed"]}
        # With no more included units than today's sample, so that its fit errs as much.
        census = units.assign(y=units.earlier)[~units.inside | (units.id % 8 == 0)]
        prior = bs.ExcludedPrior.from_census(model, census, **places)
    else:
        prior = excluded_prior(excluded, world.get("scale", "identity"))
    result = fit.predict(
        indicators, by=by, excluded=prior, nonrespondents=silent, threads=1, **seeded
    )
    return result.select(result.indicators[-1])  # of categories, the last in the chain


def joint(survey, indicators, world, seed, derived=None, by=None, excluded=(), **options):
    """The world's y as the second of two responses, or as the sum of two."""
    last, known = "rest" if derived else "y", options.pop("known", None)
    silent = excluded_prior(options.pop("nonrespondents", ()), world["scale"])
    models = ShortChains("before ~ x"), ShortChains(f"{last} ~ x + g + before", **options)
    fit = bs.Joint(*models, derived=derived).fit(survey, seed=seed, progress=False)
    priors = {last: excluded_prior(excluded, world["scale"])} if excluded else None
    wanted = bs.ratio("y", "before") if indicators == "ratio" else indicators
    given = {"excluded": priors, "nonrespondents": silent and {last: silent}, "seed": seed}
    wanted = ["total", wanted] if known and wanted != "total" else wanted
    result = fit.predict(wanted, by=by, threads=1, progress=False, **given)
    if known == "total":
        result = result.benchmark(world["units"].before.sum(), indicator="total_before")
    elif known == "direct":
        result = result.benchmark(bs.direct(survey, "before", indicators="total", by="region"))
    return result.select(result.indicators[-1])


def chosen_terms(survey, indicators, world, seed, **options):
    candidates = " + ".join([FORMULA, *(f"noise{k}" for k in range(world["noise"]))])
    formula = bs.select_terms(survey, candidates, seed=seed).formula
    return bs.eblup(survey, formula, indicators=indicators, **options)


def area_level(bayesian):
    def call(survey, indicators, world, seed, **options):
        direct = bs.direct(survey, "y", indicators=indicators)
        data = {
            "covariates": world["units"].groupby("area", as_index=False)[["x", "g"]].mean(),
            "domain": "area",
            "unknown_se": options.pop("unknown_se"),
        }
        links = world.get("links", ())
        data |= {"time": "year"} if "time" in links else {}
        data |= {"neighbours": NEIGHBOURS} if "space" in links else {}
        if not bayesian:
            formula = FORMULA + " + C(year)" * ("time" in links and "future" not in links)
            return bs.fay_herriot(direct, formula, **data, **options, replicates=30, seed=seed)
        model = bs.FayHerriot(FORMULA, **options)
        return model.fit(direct, **data, draws=400, chains=1, seed=seed, progress=False).predict()

    return call


def plain(function, *arguments, **fixed):
    def call(survey, world, seed, **options):
        if "replicates" in fixed:
            options |= {"seed": seed, "progress": False}
        if options.get("model"):
            options["model"] = bs.eblup(survey, FORMULA, mse=None)
        return function(survey, *arguments, **fixed, **options)

    return call
