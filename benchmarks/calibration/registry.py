"""What the matrix tries: each estimator's options, and where it refuses or must warn.

An axis maps the name of each level to the arguments that it adds; the first level is the default.
The key "world" says what the population must be like for that level's assumptions to hold.
"""

from dataclasses import dataclass, field

import pymc as pm

import bayes_sae as bs

from .calls import FORMULA, area_level, joint, nested_error, plain
from .linked import linked
from .production import production

# Arguments that name the data or steer the computation, and so have no levels.
NOT_OPTIONS = {
    *("self", "survey", "table", "sample", "population", "formula", "response", "domain", "se"),
    *("current", "previous", "covariates", "n", "size", "seed", "client", "threads", "progress"),
    *("replicates", "simulations", "draws", "tune", "chains", "target_accept", "sampler"),
    *("neighbours", "time"),  # the axis "links" declares them
    "models",
}
DESIGNS = [
    *("unweighted", "simple random", "take-all", "PPS", "two-stage", "clusters", "informative"),
    *("informative two-stage", "nonresponse", "zero weights", "single cluster"),
]
FORMS = ["linked", "unlinked", "nonsampled", "counts", "members", "means"]
VIEWS = ["domains", "aggregate", "national", "benchmark", "uncertain benchmark"]
LINEAR, POVERTY = ["total", "mean"], ["poverty_rate", "poverty_gap", "poverty_severity"]
TRANSFORMS = ["log", "sqrt", "boxcox", "asinh"]
RANKED = ["median", "gini", "quintile_share", "own"]
CLUSTERED, INFORMATIVE = ["clusters", "single cluster"], ["informative", "informative two-stage"]
TWO_STAGE, JOINED, BENCHMARKED = ["two-stage", "informative two-stage"], VIEWS[1:], VIEWS[3:]


@dataclass
class Estimator:
    """``refuses`` and ``limits`` pair conditions, from axes to levels, with the reason's words."""

    callables: list  # whose arguments the axes must exhaust
    call: object
    axes: dict
    refuses: list = field(default_factory=list)
    limits: list = field(default_factory=list)
    replicates: int = 30
    costly: tuple = ()  # axes that stay at their defaults where no pair needs otherwise
    slow: tuple = ()  # axes of which any level but the default halves the replicates


def levels(argument, *values):
    return {str(value): {argument: value} for value in values}


def axes(indicators, designs=DESIGNS, forms=FORMS, **own):
    shared = {"design": designs, "form": forms, "indicator": indicators, "view": VIEWS}
    cut_off = {"no": {}, "yes": {"world": {"cut_off": True}}}
    return {k: {level: {} for level in v} for k, v in shared.items()} | {"cut_off": cut_off} | own


def scales(*names):
    """Transforms, each with a response that is normal under it."""
    return {
        str(name): {
            "transform": name,
            "world": {"scale": {None: "identity", "boxcox": "log"}.get(name, name)},
        }
        for name in names
    }


def departing(*parts):
    return {"excluded": parts, "world": {"departs": parts}}


RESPONSE = {name: {"world": {"scale": name}} for name in ("identity", "bernoulli", "skewed")}
VARIANCE = {"None": {}, "v": {"variance": "v", "world": {"unequal": True}}}
FORMULAS = {
    "curve": {"formula": "y ~ s(x) + g", "world": {"terms": "curve"}},
    "groups": {"formula": "y ~ x + g + (x | sector)", "world": {"terms": "groups"}},
}
TWO_FOLD = levels("clusters", False, True)
BY = {"None": {}, "region": {"by": "region"}, "sector": {"by": "sector"}}
METHOD = levels("method", "reml", "ml")
OWN_PRIORS = {"sigma_domain": pm.HalfNormal.dist(3), "g": pm.Normal.dist(0, 5)}
PRIORS = levels("priors", None, "flat") | {"own": {"priors": OWN_PRIORS}}
UNKNOWN_SE = levels("unknown_se", None, "pool", "predict", "exact")
AREA_SCALES = scales(None, "log") | {
    "arcsine": {"transform": "arcsine", "world": {"scale": "bernoulli"}}
}

CUT_OFF = ({"cut_off": ["yes"]}, "cut-off")
UNEQUAL = ["take-all", "PPS", *INFORMATIVE]
DESIGN_LIMITS = [
    CUT_OFF,
    ({"response": ["skewed"]}, "too skewed"),
    *(
        ({"design": ["zero weights", "nonresponse"]} | expands, "worth zero")
        for expands in ({"method": ["horvitz_thompson", "reg"]}, {"calibrate": ["national"]})
    ),
    ({"design": UNEQUAL, "view": ["aggregate", "national"]}, "unequal weights make"),
]
OTHER_DOMAINS = ({"design": ["informative two-stage"]}, "selection of domains")
NO_GROUP = ({"design": TWO_STAGE, "view": ["aggregate", "national"]}, "no estimate has none")
# An area-level model takes its variances as known, which needs large samples.
SAMPLE = {"large": {"world": {"times": 3}}, "small": {}}
AREA_LIMITS = [
    CUT_OFF,
    OTHER_DOMAINS,
    ({"sample": ["small"]}, "taken as known"),
    ({"design": UNEQUAL}, "the model keeps that"),
    ({"transform": ["log"], "view": ["aggregate", "national"]}, "the model keeps that"),
]
FEW_UNITS = "so few units or clusters"
SAMPLE_LACKS = "needs every domain's error|Some domains have no estimate"
IGNORED_CLUSTERS = ({"design": CLUSTERED}, "ignores the clusters")
WITHOUT_CLUSTERS = (IGNORED_CLUSTERS[0] | {"clusters": ["False"]}, IGNORED_CLUSTERS[1])
NO_CLUSTERS = (
    {"design": [design for design in DESIGNS if design not in CLUSTERED], "clusters": ["True"]},
    "clusters=True needs",
)
IGNORED_WEIGHTS = ({"design": INFORMATIVE}, "ignores the weights")
NO_ESTIMATE = ({"design": TWO_STAGE, "view": BENCHMARKED}, "no estimate")
NO_ERRORS = ({"mse": ["None"], "view": ["uncertain benchmark"]}, "needs every domain's error")
UNIT_ROWS = [
    ({"form": ["means"], "indicator": POVERTY + RANKED}, "known by domain means"),
    ({"form": ["means"], "transform": TRANSFORMS}, "known by domain means"),
    ({"form": ["means"], "by": ["sector"]}, "no column 'sector'"),
    ({"indicator": RANKED, "view": JOINED}, "does not follow from the domains"),
]
LINEAR_MODEL = axes(
    LINEAR, method=METHOD, mse=levels("mse", "analytic", "bootstrap", None), variance=VARIANCE
)
BOOTSTRAPS = ["bootstrap", "bootstrap of a model"]
NOT_NORMAL = ["bernoulli", "poisson", "poisson with exposure"]

ESTIMATORS = {
    "direct": Estimator(
        [bs.direct],
        plain(bs.direct, "y"),
        axes(
            LINEAR + POVERTY + RANKED,
            forms=[*FORMS, "none"],
            method=levels("method", "hajek", "horvitz_thompson")
            | {"post_stratified": {"method": "post_stratified", "group": "g"}},
            variance=levels("variance", "design", "whole_domain"),
            by=BY,
            empty=levels("empty", "missing", "zero"),
            response=RESPONSE,
        ),
        refuses=[
            ({"indicator": RANKED, "method": ["horvitz_thompson", "post_stratified"]}, "hajek"),
            ({"indicator": RANKED, "empty": ["zero"]}, "empty='missing'"),
            ({"indicator": RANKED, "view": BENCHMARKED}, "does not follow from the domains"),
            ({"method": ["post_stratified"], "by": ["region", "sector"]}, "lie within domains"),
            ({"method": ["post_stratified"], "form": ["none"]}, "needs a population"),
            ({"method": ["post_stratified"], "form": ["means"]}, "domain means"),
            ({"variance": ["whole_domain"], "form": ["none"]}, "needs a population"),
            ({"empty": ["zero"], "design": TWO_STAGE}, "stands for itself alone"),
            (NO_ESTIMATE[0] | {"by": ["None"]}, NO_ESTIMATE[1]),
        ],
        limits=[
            *DESIGN_LIMITS,
            ({"indicator": RANKED[:3]}, "too small for a direct"),
            ({"indicator": POVERTY[1:]}, "too skewed"),
            ({"design": TWO_STAGE, "by": ["region"]}, FEW_UNITS),
            ({"design": TWO_STAGE, "view": ["aggregate"]}, FEW_UNITS),
            (NO_GROUP[0] | {"method": ["post_stratified"]}, NO_GROUP[1]),
        ],
    ),
    "change_ratio": Estimator(
        [bs.change_ratio],
        lambda survey, **_: bs.change_ratio(survey, "y", "before"),
        axes(["ratio"], forms=[*FORMS, "none"], response=RESPONSE),
        refuses=[({"view": JOINED}, "does not follow from the domains")],
        limits=[*DESIGN_LIMITS, ({"design": INFORMATIVE}, FEW_UNITS)],
    ),
    "greg": Estimator(
        [bs.greg],
        plain(bs.greg, FORMULA, replicates=30),
        axes(
            LINEAR,
            calibrate=levels("calibrate", "domain", "national"),
            mse=levels("mse", "design", "bootstrap", None)
            | {"bootstrap of a model": {"mse": "bootstrap", "model": True}},
            response=RESPONSE,
        ),
        refuses=[NO_ESTIMATE, NO_ERRORS],
        limits=[
            *DESIGN_LIMITS,
            NO_GROUP,
            ({"calibrate": ["domain"], "mse": ["design"]}, FEW_UNITS),
            ({"calibrate": ["domain"], "design": INFORMATIVE}, "unequal weights make"),
            ({"calibrate": ["national"], "mse": BOOTSTRAPS}, "on the wide side"),
            ({"response": ["bernoulli", "skewed"], "mse": BOOTSTRAPS}, "does not fit the sample"),
            (IGNORED_CLUSTERS[0] | {"mse": BOOTSTRAPS}, IGNORED_CLUSTERS[1]),
            (IGNORED_WEIGHTS[0] | {"mse": BOOTSTRAPS}, IGNORED_WEIGHTS[1]),
        ],
    ),
    "regression": Estimator(
        [bs.regression],
        plain(bs.regression, FORMULA),
        axes(
            LINEAR,
            method=levels("method", "mre", "synthetic", "reg", "alt"),
            variance=VARIANCE,
            response=RESPONSE,
        ),
        limits=[
            *DESIGN_LIMITS,
            OTHER_DOMAINS,
            ({"method": ["synthetic"]}, "is biased by all"),
            ({"method": ["reg"], "design": INFORMATIVE}, "too skewed"),
        ],
    ),
    "composite": Estimator(
        [bs.composite],
        plain(bs.composite, "y"),
        axes(
            LINEAR,
            group=levels("group", None, "g"),
            ratio_to=levels("ratio_to", None, "x"),
            response=RESPONSE,
        ),
        refuses=[({"form": ["means"], "group": ["g"]}, "domain means")],
        limits=[
            *DESIGN_LIMITS,
            OTHER_DOMAINS,
            ({"ratio_to": ["x"], "view": ["aggregate", "national"]}, "unequal weights make"),
        ],
    ),
    "eblup": Estimator(
        [bs.eblup],
        plain(bs.eblup, FORMULA, replicates=30),
        LINEAR_MODEL | {"clusters": TWO_FOLD},
        refuses=[NO_ERRORS, NO_CLUSTERS],
        limits=[WITHOUT_CLUSTERS, IGNORED_WEIGHTS],
    ),
    "pseudo_eblup": Estimator(
        [bs.pseudo_eblup],
        plain(bs.pseudo_eblup, FORMULA, replicates=30),
        LINEAR_MODEL,
        refuses=[NO_ERRORS],
        limits=[IGNORED_CLUSTERS, OTHER_DOMAINS],
    ),
    "pfeffermann_sverchkov": Estimator(
        [bs.pfeffermann_sverchkov],
        plain(bs.pfeffermann_sverchkov, FORMULA, replicates=30),
        axes(
            LINEAR,
            DESIGNS[1:] + DESIGNS[:1],
            form_of=levels("form", "plug_in", "hajek"),
            mse=levels("mse", "bootstrap", None),
        ),
        refuses=[
            NO_ERRORS,
            ({"design": ["unweighted"]}, "needs the design weights"),
            ({"form": ["members"], "indicator": ["mean"]}, "do not weight by members"),
        ],
        limits=[IGNORED_CLUSTERS],
        replicates=20,
    ),
    "ebp": Estimator(
        [bs.ebp],
        plain(bs.ebp, FORMULA, replicates=30, simulations=30, threads=1),
        axes(
            LINEAR + POVERTY + RANKED,
            transform=scales(None, *TRANSFORMS),
            method=METHOD,
            mse=levels("mse", "bootstrap", None),
            variance=VARIANCE,
            by=BY,
            clusters=TWO_FOLD,
        ),
        refuses=[*UNIT_ROWS, NO_ERRORS, NO_CLUSTERS],
        limits=[
            WITHOUT_CLUSTERS,
            IGNORED_WEIGHTS,
            ({"form": ["unlinked"], "by": ["region", "sector"]}, "not linked"),
        ],
        replicates=20,
    ),
    "NestedError": Estimator(
        [bs.NestedError, bs.NestedError.fit, bs.Fit.predict],
        nested_error,
        axes(
            [*LINEAR, *POVERTY, *RANKED, "rate"],
            transform=scales(None, *TRANSFORMS),
            variance=VARIANCE,
            informative=levels("informative", False, True),
            drift={"None": {}, "x": {"drift": "x", "world": {"drift": True}}},
            zeros={"False": {}, "True": {"zeros": True, "world": {"zeros": True}}},
            family={
                "normal": {"family": "normal"},
                "bernoulli": {"family": "bernoulli", "world": {"scale": "bernoulli"}},
                "poisson": {"family": "poisson", "world": {"scale": "poisson"}},
                "poisson with exposure": {
                    "family": "poisson",
                    "exposure": "hours",
                    "world": {"scale": "poisson", "exposure": True},
                },
            },
            priors=PRIORS,
            excluded={
                "None": {},
                "ratio": departing("ratio"),
                "shifts": departing("shift", "slope_shift", "domain_sd"),
                "scale": departing("scale"),
                **{
                    source: {"excluded": source, "world": {"departs": ("shift", "domain_sd")}}
                    for source in ("census", "pilot")
                },
            },
            formula={"plain": {}} | FORMULAS,
            flexible={"False": {}, "True": {"flexible": True, "world": {"flexible": True}}},
            errors={
                "normal": {"errors": "normal"},
                "student": {"errors": "student", "world": {"student": True}},
            },
            clusters=levels("clusters", True, False),
            by=BY,
        ),
        refuses=[
            *UNIT_ROWS,
            *(
                ({"family": NOT_NORMAL, axis: refused}, "does not combine")
                for axis, refused in {
                    "transform": TRANSFORMS,
                    "variance": ["v"],
                    "drift": ["x"],
                    "zeros": ["True"],
                    "priors": ["flat"],
                    "errors": ["student"],
                }.items()
            ),
            ({"errors": ["student"], "transform": ["boxcox"]}, "does not combine"),
            *(
                ({"form": ["means"], axis: refused}, "known by domain means")
                for axis, refused in {
                    "family": NOT_NORMAL,
                    "drift": ["x"],
                    "zeros": ["True"],
                    "formula": ["curve"],
                    "flexible": ["True"],
                    "errors": ["student"],
                }.items()
            ),
            ({"form": ["means"], "formula": ["groups"]}, "no column 'sector'"),
            ({"family": NOT_NORMAL, "excluded": ["scale"]}, "no error sd"),
            ({"family": ["bernoulli"], "excluded": ["ratio"]}, "cannot be multiplied"),
            (
                {"family": ["normal", "bernoulli"], "indicator": ["rate"]},
                "needs a family of counts",
            ),
            ({"informative": ["True"], "design": ["unweighted"]}, "needs the design weights"),
        ],
        limits=[
            WITHOUT_CLUSTERS,
            (IGNORED_WEIGHTS[0] | {"informative": ["False"]}, IGNORED_WEIGHTS[1]),
            ({"form": ["unlinked"]}, "not linked"),
            (
                {"excluded": ["census", "pilot"], "indicator": POVERTY + RANKED},
                "measured on totals",
            ),
            ({"excluded": ["pilot"]}, "on the wide side"),
            *(
                (CUT_OFF[0] | {"drift": ["x"]} | nonlinear, "long upper tail")
                for nonlinear in ({"indicator": POVERTY + RANKED}, {"transform": TRANSFORMS})
            ),
            *(
                (CUT_OFF[0] | {"drift": ["None"]} | curved, "continued straight")
                for curved in ({"flexible": ["True"]}, {"formula": ["curve"]})
            ),
        ],
        replicates=20,
        costly=("zeros", "family", "errors", "flexible", "formula", "drift", "excluded"),
        slow=("zeros", "family", "errors"),
    ),
    "Joint": Estimator(
        [bs.Joint, bs.JointFit.predict],
        joint,
        axes(
            ["ratio", *LINEAR, "poverty_rate", "gini"],
            ["simple random", "take-all", "two-stage", "clusters", "informative", "nonresponse"],
            ["linked", "unlinked", "members"],
            derived={
                name: {"derived": own, "world": {"chain": True}}
                for name, own in {"None": None, "y": {"y": "before + rest"}}.items()
            },
            transform=scales(None, "log"),
            informative=levels("informative", False, True),
            adaptive=levels("adaptive", False, True),
            excluded={"None": {}, "shifts": departing("shift", "domain_sd")},
            by=BY,
        )
        | {"view": {view: {} for view in VIEWS[:3]}},
        refuses=[({"indicator": ["gini"], "view": JOINED}, "does not follow from the domains")],
        limits=[
            (IGNORED_WEIGHTS[0] | {"informative": ["False"]}, IGNORED_WEIGHTS[1]),
            ({"form": ["unlinked"]}, "not linked"),
            (CUT_OFF[0] | {"adaptive": ["True"]}, "continued straight"),
        ],
        replicates=20,
        costly=("adaptive",),
    ),
    "fay_herriot": Estimator(
        [bs.fay_herriot],
        area_level(bayesian=False),
        axes(["mean"], transform=AREA_SCALES, method=METHOD, unknown_se=UNKNOWN_SE, sample=SAMPLE),
        limits=AREA_LIMITS,
    ),
    "FayHerriot": Estimator(
        [bs.FayHerriot, bs.FayHerriot.fit],
        area_level(bayesian=True),
        axes(["mean"], transform=AREA_SCALES, priors=PRIORS, unknown_se=UNKNOWN_SE, sample=SAMPLE),
        limits=AREA_LIMITS,
        replicates=20,
    ),
}
ESTIMATORS |= linked(ESTIMATORS) | production(ESTIMATORS)
# Settings that ask for nothing: a rank of a yes/no value, or a prior for no excluded unit.
SENSELESS = [
    # JK1 is not for strata of a few clusters: such weights overstate errors by 15%, in R too.
    {"design": ["clusters"], "replicates": ["jk1"]},
    {"response": ["bernoulli"], "indicator": POVERTY + RANKED},
    {"response": ["bernoulli"], "indicator": ["ratio"]},
    {"derived": ["y"], "transform": ["log"]},
    {"calibrate": ["domain"], "bounds": ["tight"]},  # a domain's few units can seldom meet them
    {"family": ["bernoulli"], "indicator": POVERTY + RANKED},
    {"family": NOT_NORMAL, "indicator": ["median", "quintile_share"]},
    {"zeros": ["True"], "indicator": ["quintile_share"]},
    {"cut_off": ["no"], "excluded": ["ratio", "shifts", "scale", "census", "pilot"]},
    {"form": ["means"], "by": ["sector"], "empty": ["missing", "zero"]},
    {"form": ["none"], "cut_off": ["yes"]},
    {"form": ["none"], "view": BENCHMARKED},
    {"form": ["none"], "design": ["unweighted"]},
    {"form": ["none"], "indicator": ["total"], "method": ["hajek"]},
    {"form": ["none"], "indicator": ["mean", *POVERTY], "method": ["horvitz_thompson"]},
]
