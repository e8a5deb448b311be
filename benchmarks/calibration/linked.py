"""The cells of surveys with neighbours or periods. Each estimator has a second, smaller cover."""

import bayes_sae as bs

from .calls import FORMULA, plain
from .narrowing import narrowed

LINKS = {
    name: {"world": {"links": parts}}
    for name, parts in {
        "time": ("time",),
        "panel": ("time", "panel"),
        "space": ("space",),
        "both": ("space", "time"),
        "both, with a panel": ("space", "time", "panel"),
        "a future period": ("space", "time", "future"),
    }.items()
}
PANELS = ["panel", "both, with a panel"]
CHANGES = ["change", "relative change", "national change"]
NO_PERIODS = ({"links": ["space"], "view": CHANGES}, "have no periods")
TWO_STAGE = (
    {"links": [name for name in LINKS if name != "space"], "design": ["two-stage"]},
    "with time",
)
UNLINKED = ({}, "borrows nothing")
FUTURE = ({"links": ["a future period"]}, "on the wide side")
FLAT = ({"priors": ["flat"], "design": ["two-stage"]}, "on the wide side")
CORRELATED = ({"links": PANELS}, "successive periods are correlated")


def _narrowed(entry, links, limits=(), call=None, **kept):
    links = {name: LINKS[name] for name in links}
    return narrowed(entry, limits, [NO_PERIODS, TWO_STAGE], call, **kept, links=links)


def linked(estimators):
    views = ["domains", "aggregate", "benchmark", *CHANGES]
    few = {"design": ["simple random", "unweighted", "clusters"], "view": views[:2] + CHANGES[:1]}
    by_period = FORMULA + " + C(year)"
    area = {
        "design": ["unweighted", "PPS", "two-stage"],
        "view": views,
        "transform": ["None", "log"],
    }
    unit_limits = [
        FUTURE,
        ({"links": PANELS, "informative": ["True"]}, "more in some periods"),
        ({"links": PANELS, "form": ["counts", "means"], "view": CHANGES}, "on the wide side"),
    ]
    entries = {
        "direct": _narrowed(
            estimators["direct"],
            ["time", "panel"],
            [({"view": ["relative change"]}, "relative change is unstable")],
            design=["unweighted", "simple random", "take-all", "PPS", "clusters", "nonresponse"],
            form=["linked", "nonsampled", "means"],
            indicator=["total", "mean", "poverty_rate"],
            method=["hajek", "horvitz_thompson"],
            by=["None", "region"],
            view=views,
        ),
        "change_ratio": _narrowed(estimators["change_ratio"], ["time", "panel"]),
        "greg": _narrowed(
            estimators["greg"], ["time", "panel"], **few, calibrate=["national", "domain"]
        ),
        **{
            name: _narrowed(estimators[name], ["time", "panel"], **few)
            for name in ("regression", "composite")
        },
        **{
            name: _narrowed(
                estimators[name],
                ["both", "panel"],
                [UNLINKED],
                plain(getattr(bs, name), by_period, replicates=30),
                design=["simple random"],
                view=few["view"],
            )
            for name in ("eblup", "pseudo_eblup", "pfeffermann_sverchkov", "ebp")
        },
        "NestedError": _narrowed(
            estimators["NestedError"],
            list(LINKS),
            unit_limits,
            design=["unweighted", "clusters", "informative", "two-stage"],
            form=["linked", "counts"],
            indicator=["mean", "poverty_rate"],
            view=views,
            cut_off=["no", "yes"],
            transform=["None", "log"],
            informative=["False", "True"],
            excluded=["None", "shifts"],
            by=["None", "region"],
        ),
        "Joint": _narrowed(
            estimators["Joint"],
            ["time", "space"],
            indicator=["ratio", "mean"],
            view=["domains", "change"],
        ),
        "fay_herriot": _narrowed(
            estimators["fay_herriot"],
            list(LINKS),
            [CORRELATED, ({"links": ["a future period"]}, "no direct estimate")],
            **area,
            method=["reml", "ml"],
        ),
        "FayHerriot": _narrowed(
            estimators["FayHerriot"],
            list(LINKS),
            [CORRELATED, FUTURE, FLAT],
            **area,
            priors=["None", "flat"],
        ),
    }
    # With the links, each of these takes seconds to fit, and two together half a minute.
    costly = {"drift": ["x"], "flexible": ["True"], "family": ["bernoulli"]}
    return {f"{name}, linked": entry for name, entry in entries.items()} | {
        f"NestedError, linked with {axis}": _narrowed(
            estimators["NestedError"],
            ["both", "panel"],
            unit_limits,
            view=["domains", "change"],
            cut_off=["yes" if axis == "drift" else "no"],
            **{axis: own},
        )
        for axis, own in costly.items()
    }
