"""The options of ``bayes-sae estimate``."""

import argparse
from typing import Any

from bayes_sae.cli import values
from bayes_sae.cli.output import folder
from bayes_sae.data.sample.replicate_weights import TYPES
from bayes_sae.error_laws.registry import ERROR_LAWS
from bayes_sae.families.registry import FAMILIES
from bayes_sae.transforms.registry import TRANSFORMS

DIRECT = ("hajek", "horvitz_thompson", "post_stratified")
REGRESSION = ("synthetic", "reg", "alt", "mre")
_LINEAR_MODELS = ("eblup", "pseudo_eblup", "pfeffermann_sverchkov")
BASELINES = ("direct", *DIRECT, "lcal", "lcaln", *REGRESSION, "composite", *_LINEAR_MODELS, "ebp")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def column(group: Any, name: str, text: str, **options: Any) -> None:
        group.add_argument(name, metavar="COLUMN", help=text, **options)

    def flag(group: Any, name: str, text: str) -> None:
        group.add_argument(name, action="store_const", const=True, help=text)

    main = parser.add_argument_group("required")
    main.add_argument("--sample", required=True, metavar="FILE", help="one row per sampled unit")
    main.add_argument("--population", required=True, metavar="FILE", help="the register or census")
    main.add_argument(
        "--formula",
        required=True,
        nargs="+",
        help="such as 'sales ~ log(purchases) + sector'; one for each response, in order",
    )
    column(main, "--domain", "in both files; several are crossed", required=True, nargs="+")
    main.add_argument(
        "--out", required=True, type=folder, metavar="DIR", help="folder for the results"
    )

    parser.add_argument(
        "--config", metavar="FILE", help="any of these options as TOML, such as a run's run.toml"
    )

    population = parser.add_argument_group("the population")
    column(population, "--unit", "id that links the files, so that observed values are used")
    column(population, "--included", "false, 0 or no for units below the cut-off")
    column(population, "--count", "how many like units a row stands for")
    column(population, "--members", "persons per unit; weights all but totals")
    population.add_argument(
        "--covers",
        choices=["all", "nonsampled"],
        default="all",
        help="whether it holds the sampled units too",
    )
    column(population, "--means-size", "the file holds domain means, and this is the domains' size")
    column(population, "--shares", "the file holds cells, and this is their share; no totals")

    design = parser.add_argument_group("the design")
    column(design, "--weight", "the full design weight")
    column(design, "--domain-weight", "its first-stage factor, where domains were sampled")
    column(design, "--strata", "for design-based standard errors; several are crossed", nargs="+")
    column(design, "--cluster", "likewise; the Bayesian model gives each an effect")
    column(design, "--nonresponse", "classes in which respondents stand for rows with no response")
    column(design, "--dead", "true for sampled units that have closed; they count as zero")
    design.add_argument(
        "--reclassified",
        choices=["sample", "register"],
        help="which file to believe on a unit's domain, or its side of the cut-off",
    )
    column(design, "--replicate-weights", "or a pattern such as 'repw*'", nargs="+")
    design.add_argument("--replicate-type", choices=TYPES, help="how they were made")
    design.add_argument(
        "--replicate-scale", type=float, nargs="+", metavar="X", help="if not the type's usual one"
    )
    design.add_argument(
        "--single-cluster",
        choices=["error", "certainty", "centre"],
        default="error",
        help="what to do with a stratum of one cluster",
    )
    design.add_argument(
        "--missing",
        choices=["error", "drop"],
        default="error",
        help="what to do with incomplete sample rows",
    )

    linked = parser.add_argument_group("space and time")
    linked.add_argument(
        "--neighbours",
        metavar="FILE",
        help="domains that touch: pairs, a matrix, a GAL file, or a map with --domain",
    )
    column(linked, "--time", "the period, in both files")
    linked.add_argument(
        "--same-clusters",
        action=argparse.BooleanOptionalAction,
        help="whether a --cluster label in two periods is one cluster",
    )
    linked.add_argument(
        "--change", nargs=2, metavar=("START", "END"), help="write change.csv for two periods"
    )

    model = parser.add_argument_group("the model")
    model.add_argument(
        "--transform", choices=list(TRANSFORMS), help="the scale on which the response is normal"
    )
    model.add_argument(
        "--shift",
        type=values.shift,
        metavar="X",
        help="added before the transform; for log, X may be 'estimate'",
    )
    model.add_argument("--power", type=float, metavar="X", help="fixes the Box-Cox power")
    flag(
        model,
        "--adaptive",
        "learn the shape from the sample, and correct what is left over (recommended)",
    )
    flag(model, "--flexible", "add curves, slopes by domain and a changing spread")
    model.add_argument(
        "--errors",
        choices=list(ERROR_LAWS),
        help="student: outliers do not move the fit; learned: the sample's own shape",
    )
    model.add_argument(
        "--clusters",
        action=argparse.BooleanOptionalAction,
        help="an effect for each --cluster; on by default for bayes, off for eblup and ebp",
    )
    model.add_argument(
        "--fallback",
        metavar="FORMULA",
        nargs="+",
        help="for units that lack a covariate of the --formula of the same response",
    )
    model.add_argument(
        "--bounds",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="for lcal and lcaln: the factors by which a weight may change",
    )
    column(model, "--variance", "the error variance is proportional to it")
    flag(model, "--informative", "selection depends on the response; needs --weight")
    flag(model, "--zeros", "a two-part model, for many exact zeros")
    model.add_argument(
        "--family",
        choices=list(FAMILIES),
        help="for yes/no values, successes in --trials, categories or counts",
    )
    column(model, "--exposure", "of a count")
    column(model, "--trials", "of a binomial count")
    flag(model, "--weighted", "for --method ebp: use the survey weights")
    flag(model, "--select", "choose among the formula's terms first, and write selection.csv")
    flag(model, "--flat-priors", "instead of the weak default priors")

    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    joint = parser.add_argument_group(
        "several responses",
        "The model's options apply to each. --excluded and --sensitivity take RESPONSE.NAME=VALUE.",
    )
    joint.add_argument(
        "--derived", metavar="NAME=ARITHMETIC", **several, help="such as 'profit=sales - costs'"
    )
    joint.add_argument(
        "--own",
        metavar="RESPONSE.OPTION=VALUE",
        **several,
        help="an option of one model alone, such as staff.family=poisson or costs.zeros=true",
    )

    cut_off = parser.add_argument_group("units below the cut-off, and non-respondents")
    column(cut_off, "--drift", "a size along which the regression may bend")
    source = cut_off.add_mutually_exclusive_group()
    source.add_argument(
        "--excluded",
        metavar="NAME=VALUE",
        **several,
        help="how they differ: ratio, shift, domain_sd, scale or slope_shift[TERM], each a "
        "number or normal:MEAN,SD, lognormal:MU,SIGMA or uniform:LOW,HIGH",
    )
    source.add_argument(
        "--census", metavar="FILE", help="take that from an earlier census, with --included in it"
    )
    source.add_argument("--pilot", metavar="FILE", help="or from a random sample of them")
    column(cut_off, "--pilot-weight", "the pilot's design weight, if it varies")
    cut_off.add_argument(
        "--sensitivity", metavar="NAME=X,Y", **several, help="a grid of the same names, or of tilt"
    )
    cut_off.add_argument(
        "--nonrespondents", metavar="NAME=VALUE", **several, help="as --excluded, for those"
    )

    results = parser.add_argument_group("what to estimate")
    results.add_argument(
        "--indicator",
        "--indicators",
        metavar="NAME",
        **several,
        help="total, mean, median, gini, quintile_share, rate, quantile:Q, poverty_rate:LINE, "
        "poverty_count:LINE, poverty_gap:LINE or poverty_severity:LINE, where LINE is a number, a "
        "column or as in 0.6median; or A/B for two variables (default: total mean)",
    )
    column(results, "--by", "report by these columns instead of the domain", nargs="+")
    results.add_argument(
        "--method",
        choices=["bayes", *BASELINES],
        default="bayes",
        metavar="METHOD",
        help=f"bayes (the default), {', '.join(BASELINES)}",
    )
    results.add_argument(
        "--compare",
        choices=BASELINES,
        metavar="METHOD",
        default=[],
        **several,
        help="baselines to set beside it; the linear ones take the response untransformed",
    )
    column(results, "--group", "classes of the post_stratified and composite methods")
    column(results, "--ratio-to", "the covariate of the composite ratio estimator")
    results.add_argument(
        "--level", type=float, default=0.95, metavar="P", help="of the intervals (default: 0.95)"
    )

    results.add_argument(
        "--threshold", type=float, metavar="CV", help="the largest that you publish (default: 0.2)"
    )

    tables = parser.add_argument_group("what to publish")
    flag(tables, "--margins", "add the margins of crossed columns, and the whole")
    tables.add_argument(
        "--benchmark",
        metavar="TARGET",
        **several,
        help="direct, direct:COLUMN, or a file of groups and their figures; all are met at once",
    )
    tables.add_argument(
        "--protect",
        action=argparse.BooleanOptionalAction,
        help="suppress figures that would disclose a unit, in every file; so not with --compare, "
        "--sensitivity or --change",
    )
    tables.add_argument("--min-units", type=int, metavar="N", help="in a cell (default: 3)")
    tables.add_argument(
        "--dominance",
        type=float,
        nargs=2,
        metavar=("N", "SHARE"),
        help="the most that a cell's largest units may make up (default: 2 0.85; 0 0 for no rule)",
    )
    column(tables, "--aggregate", "write aggregate.csv for these larger areas", nargs="+")
    flag(tables, "--ranks", "write ranks.csv")
    tables.add_argument(
        "--exceedance", metavar="INDICATOR=X", **several, help="write exceedance.csv"
    )

    work = parser.add_argument_group("computation and files")
    for name, text in (
        ("seed", "makes the run repeatable"),
        ("draws", "per chain (default: 1000)"),
        ("tune", "warm-up draws per chain"),
        ("chains", "(default: 4)"),
    ):
        work.add_argument(f"--{name}", type=int, metavar="N", help=text)
    work.add_argument(
        "--replicates", type=int, default=200, metavar="N", help="of a bootstrap (default: 200)"
    )
    work.add_argument(
        "--no-checks", action="store_true", help="leave the model checks out of the report"
    )
    work.add_argument("--encoding", metavar="NAME", help="of text files, if it is not detected")
    work.add_argument("--separator", metavar="CHAR", help="likewise")
    work.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="likewise: . or ,")
    for name in ("sample", "population"):
        work.add_argument(
            f"--{name}-sheet", metavar="NAME", help="for a workbook with several sheets"
        )
        work.add_argument(
            f"--{name}-header", type=int, metavar="LINE", help="of the names, if not detected"
        )
