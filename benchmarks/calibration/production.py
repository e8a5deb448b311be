"""The cells of replicate weights, crossed domains, lines that vary, and some further models."""

import bayes_sae as bs

from .calls import FORMULA, chosen_terms, plain
from .linked import LINKS
from .narrowing import narrowed
from .worlds import BELIEVED

KINDS = ["jk1", "jk2", "jkn", "brr", "fay", "bootstrap", "sdr"]
REPLICATES = {kind: {"world": {"replicates": kind}} for kind in KINDS}
SOME_REPLICATES = {"None": {}, "fay": REPLICATES["fay"]}
CROSSED = {"no": {}, "yes": {"world": {"crossed": True}}}
LINES = ["rate by unit", "gap by unit", "rate by median", "gap by median"]
SHIFT = {"transform": bs.Log(shift="estimate"), "world": {"scale": "shifted"}}
LOGIT = {"transform": "logit", "world": {"scale": "bernoulli"}}
SMOOTH = {"True": {"smooth_se": True}, "False": {"smooth_se": False}}
FAMILIES = {
    "binomial": {"family": "binomial", "trials": "trials", "world": {"scale": "binomial"}},
    "categorical": {"family": "categorical", "world": {"scale": "categorical"}},
}
SHARES = {
    "binomial": {"trials": "trials", "world": {"scale": "binomial"}},
    "categorical": {"categorical": True, "world": {"scale": "categorical"}},
}
COUNTS = {"family": "negative_binomial", "world": {"scale": "negative_binomial"}}
TILTED = {
    "bernoulli": {"family": "bernoulli", "world": {"scale": "bernoulli"}},
    **FAMILIES,
    "poisson": {"family": "poisson", "world": {"scale": "poisson"}},
    "negative binomial": COUNTS | {"exposure": "hours"},
    "offset": COUNTS | {"formula": "y ~ x + g + offset(log(hours))"},
    "zeros": {"zeros": True, "transform": "log", "world": {"zeros": True, "scale": "log"}},
    "student": {"errors": "student", "world": {"student": True}},
    "learned": {"errors": "learned", "world": {"student": True}},
}
SILENT = {"None": {}, "ratio": {"nonrespondents": ("ratio",), "world": {"silent": True}}}
FEW = "so few units or clusters"
TWO_VIEWS = ["domains", "national"]
HIDDEN_CLUSTERS = ({"design": ["clusters"], "replicates": ["fay"]}, "ignores the clusters")
PARTS = {
    "context": {"context": True},
    "trees": {"trees": True, "world": {"terms": "curve"}},
    "learned": {"errors": "learned", "world": {"student": True}},
    "discrepancy": {"discrepancy": True},
}
ALL_PARTS = {"all": {"adaptive": True}}
ADAPTIVE = {
    "adaptive": {
        "parts": ALL_PARTS,
        "design": ["simple random", "clusters", "informative"],
        "form": ["linked", "members", "means"],
        "indicator": ["mean", "poverty_rate", "gini"],
        "view": TWO_VIEWS,
        "transform": ["None", "log"],
        "by": ["None", "sector"],
        "informative": ["False", "True"],
    },
    "adaptive families": {
        "parts": ALL_PARTS,
        "indicator": ["total"],
        "view": TWO_VIEWS,
        "family": ["normal", "bernoulli", "poisson"],
        "zeros": ["False", "True"],
    },
    "adaptive under a cut-off": {
        "parts": ALL_PARTS,
        "view": TWO_VIEWS,
        "cut_off": ["yes"],
        "drift": ["x"],
        "excluded": ["None", "ratio"],
    },
    "adaptive over time": {
        "parts": ALL_PARTS,
        "links": {name: LINKS[name] for name in ("time", "panel")},
        "view": ["domains", "national", "change"],
    },
    "adaptive with replicates": {
        "parts": ALL_PARTS,
        "design": ["clusters"],
        "replicates": {"fay": REPLICATES["fay"]},
        "view": TWO_VIEWS,
    },
    "adaptive parts": {"parts": PARTS, "form": ["linked", "means"], "view": TWO_VIEWS},
}
FALLBACK = {"formula": "y ~ x + known", "fallback": "y ~ x", "world": {"births": True}}
MOVED = ({"design": ["wrong register"]}, "will have moved")


def last_share(survey, world, seed, **options):
    result = bs.direct(survey, "y", **options)
    return result.select(result.indicators[-1])


def production(estimators):
    def scales(name, *kept):
        return {"shift": SHIFT} | {k: estimators[name].axes["transform"][k] for k in kept}

    designs = ["simple random", "clusters", "PPS"]
    replicated = {"design": designs[:2], "replicates": REPLICATES}
    few = {"design": designs[:2], "replicates": {k: REPLICATES[k] for k in ("jkn", "fay")}}
    area_limits = [({"transform": ["logit"]}, "for the logit scale")]
    entries = {
        "direct, replicates": narrowed(
            estimators["direct"],
            **replicated,
            indicator=["mean", "total", "poverty_rate", "rate by median", "gini"],
            view=TWO_VIEWS,
        ),
        "change_ratio, replicates": narrowed(estimators["change_ratio"], **few),
        "greg, replicates": narrowed(
            estimators["greg"], **few, calibrate=["national", "domain"], view=TWO_VIEWS
        ),
        "regression, replicates": narrowed(estimators["regression"], **few, view=TWO_VIEWS),
        "composite, replicates": narrowed(estimators["composite"], **few, view=TWO_VIEWS),
        "direct, lines": narrowed(
            estimators["direct"],
            [({"indicator": LINES[1::2]}, "too skewed")],
            design=designs,
            form=["linked", "members"],
            indicator=LINES,
            view=TWO_VIEWS,
            crossed=CROSSED,
        ),
        "direct, shares": narrowed(
            estimators["direct"],
            [
                ({"design": ["PPS"]}, "unequal weights make"),
                ({"design": ["PPS"]}, "so few units or clusters"),
                ({"method": ["post_stratified"]}, "so few units or clusters"),
            ],
            call=last_share,
            response=SHARES,
            design=designs,
            indicator=["mean", "total"],
            method=["hajek", "horvitz_thompson", "post_stratified"],
            view=TWO_VIEWS,
        ),
        "eblup, chosen terms": narrowed(
            estimators["eblup"],
            call=chosen_terms,
            view=TWO_VIEWS,
            terms={"among 22": {"world": {"noise": 20}}},
            crossed=CROSSED,
        ),
        "eblup, by": narrowed(
            estimators["eblup"],
            [({"form": ["unlinked"]}, "not linked")],
            design=["simple random", "take-all"],
            form=["linked", "unlinked", "members"],
            indicator=["mean", "total"],
            by={name: {"by": name} for name in ("region", "sector")},
            view=TWO_VIEWS,
        ),
        "ebp, production": narrowed(
            estimators["ebp"],
            [HIDDEN_CLUSTERS],
            call=plain(bs.ebp, FORMULA, replicates=30, simulations=20, threads=1),
            design=["simple random", "clusters"],
            form=["linked", "unlinked", "members"],
            indicator=["mean", *LINES[:3]],
            view=TWO_VIEWS,
            transform=scales("ebp", "log"),
            replicates=SOME_REPLICATES,
        ),
        "ebp, weighted": narrowed(
            estimators["ebp"],
            [
                ({"design": ["informative two-stage"]}, "selection of domains"),
                (
                    {"design": ["informative", "informative two-stage"], "view": ["national"]},
                    "means of few units",
                ),
            ],
            [({"clusters": ["True"]}, "does not combine")],
            weighted={"True": {"weighted": True}},
            design=["informative", "PPS", "take-all", "informative two-stage"],
            form=["linked", "unlinked", "counts"],
            indicator=["mean", "poverty_rate"],
            view=TWO_VIEWS,
            cut_off=["no", "yes"],
            transform=["None", "log"],
            clusters=["False", "True"],
        ),
        "NestedError, production": narrowed(
            estimators["NestedError"],
            [HIDDEN_CLUSTERS],
            design=["simple random", "clusters", "informative"],
            form=["linked", "unlinked", "members"],
            indicator=["mean", *LINES[:3]],
            view=TWO_VIEWS,
            cut_off=["no", "yes"],
            transform=scales("NestedError", "log"),
            informative=["False", "True"],
            excluded=["None", "ratio"],
            crossed=CROSSED,
            replicates=SOME_REPLICATES,
        ),
        **{
            f"NestedError, {name}": narrowed(
                estimators["NestedError"],
                [HIDDEN_CLUSTERS],
                refuses=[
                    ({"parts": ["trees", "learned"], "form": ["means"]}, "known by domain means"),
                ],
                **axes,
            )
            for name, axes in ADAPTIVE.items()
        },
        "NestedError, tilted": narrowed(
            estimators["NestedError"],
            response=TILTED,
            design=["informative", "informative two-stage"],
            informative=["True"],
            cut_off=["no", "yes"],
        ),
        "NestedError, tilted nation": narrowed(
            estimators["NestedError"],
            response={name: TILTED[name] for name in ("bernoulli", "zeros", "learned")},
            design=["informative", "take-all"],
            informative=["True"],
            view=["national"],
        ),
        "NestedError, nonresponse": narrowed(
            estimators["NestedError"], design=["classes"], view=TWO_VIEWS, nonrespondents=SILENT
        ),
        "Joint, nonresponse": narrowed(
            estimators["Joint"],
            design=["classes"],
            indicator=["ratio", "total"],
            view=TWO_VIEWS,
            nonrespondents=SILENT,
        ),
        "Joint, by the other variable's benchmark": narrowed(
            estimators["Joint"],
            design=["simple random", "take-all"],
            indicator=["ratio", "total", "mean"],
            view=TWO_VIEWS,
            transform=["None", "log"],
            known={target: {"known": target} for target in ("total", "direct")},
        ),
        **{
            f"{name}, nonresponse": narrowed(
                estimators[name],
                [({"design": ["classes"]}, words) for words in ("unequal weights make", FEW)],
                design=["classes"],
                view=TWO_VIEWS,
                **own,
            )
            for name, own in {
                "direct": {"method": ["hajek", "horvitz_thompson"], "indicator": ["total", "mean"]},
                "greg": {"calibrate": ["domain", "national"]},
                "regression": {},
                "pseudo_eblup": {},
            }.items()
        },
        **{
            f"{name}, to direct estimates": narrowed(
                estimators[name],
                design=["simple random", "take-all"],
                indicator=["mean", other],
                view=["direct benchmark", "direct groups"],
            )
            for name, other in {"NestedError": "poverty_rate", "eblup": "total"}.items()
        },
        "greg, business": narrowed(
            estimators["greg"],
            [({"design": ["take-all"], "calibrate": ["domain"]}, "unequal weights make")],
            design=["simple random", "take-all", "clusters"],
            calibrate=["national", "domain"],
            variance={"None": {}, "v": {"variance": "v", "world": {"unequal": True}}},
            bounds={"None": {}, "tight": {"bounds": (0.85, 1.15)}},
            by=estimators["direct"].axes["by"],
            view=TWO_VIEWS,
        ),
        **{
            f"{name}, register": narrowed(
                estimators[name],
                [MOVED, ({"design": [*BELIEVED]}, "too skewed")],
                design=[*BELIEVED],
                indicator=["total", "mean"],
                **own,
            )
            for name, own in {
                "direct": {"method": ["hajek", "horvitz_thompson"]},
                "greg": {"calibrate": ["domain", "national"]},
                "regression": {},
                "eblup": {},
            }.items()
        },
        "NestedError, register": narrowed(
            estimators["NestedError"],
            design=[*BELIEVED],
            indicator=["total", "mean", "poverty_rate"],
            view=TWO_VIEWS,
            zeros={"True": {"zeros": True}},
        ),
        "NestedError, fallback": narrowed(
            estimators["NestedError"],
            fallback={"yes": FALLBACK},
            design=["simple random", "clusters", "informative"],
            indicator=["total", "poverty_rate"],
            view=TWO_VIEWS,
            cut_off=["no", "yes"],
            transform=["None", "log"],
            informative=["False", "True"],
        ),
        "NestedError, median by period": narrowed(
            estimators["NestedError"],
            indicator=["rate by median"],
            view=["domains", "change"],
            links={"time": LINKS["time"]},
        ),
        "NestedError, families": narrowed(
            estimators["NestedError"],
            refuses=[({"family": ["categorical"], "excluded": ["shifts"]}, "does not combine")],
            family=FAMILIES,
            design=["unweighted", "clusters"],
            form=["linked", "nonsampled"],
            indicator=["mean", "total"],
            view=TWO_VIEWS,
            cut_off=["no", "yes"],
            excluded=["None", "shifts"],
        ),
        **{
            f"{name}, production": narrowed(
                estimators[name],
                area_limits,
                design=["unweighted", "simple random", "clusters"],
                view=TWO_VIEWS,
                transform={"logit": LOGIT}
                | {k: estimators[name].axes["transform"][k] for k in ("None", "log")},
                smooth_se=SMOOTH,
                sample=["large", "small"],
            )
            for name in ("fay_herriot", "FayHerriot")
        },
    }
    weighted = entries["ebp, weighted"]
    weighted.limits = [rule for rule in weighted.limits if rule[1] != "ignores the weights"]
    return entries
