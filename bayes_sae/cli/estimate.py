"""Estimate domain totals, means or poverty measures from a sample and a population.

Files may be delimited text, workbooks, Parquet, Stata, SPSS, SAS or R. DIR gets estimates.csv,
estimates.xlsx, estimates.png, estimates.nc and report.html; a Bayesian run adds fit.nc, and
--compare, --sensitivity, --change and --errors student add a table each.

example:
  bayes-sae estimate --sample sample.csv --population register.csv --domain province \\
      --unit firm --included above_cutoff --formula "sales ~ log(purchases)" --transform log \\
      --drift purchases --compare hajek eblup --sensitivity ratio=0.8,1,1.2 --seed 1 --out results
"""

import argparse
from dataclasses import replace
from typing import Any

import bayes_sae as bs
from bayes_sae.cli import values
from bayes_sae.cli.output import folder, require_writable, save_figure
from bayes_sae.data.formula import parse_formula
from bayes_sae.data.periods import locate_period
from bayes_sae.errors import InputError, probability, warn
from bayes_sae.execution import entropy
from bayes_sae.files.reading import open_table
from bayes_sae.files.table import Options
from bayes_sae.indicators import resolve_indicators
from bayes_sae.results.export import write_csv
from bayes_sae.transforms import NAMED, Transform, resolve_transform

_DIRECT = ("hajek", "horvitz_thompson", "post_stratified")
_REGRESSION = ("synthetic", "reg", "alt", "mre")
_LINEAR_MODELS = ("eblup", "pseudo_eblup", "pfeffermann_sverchkov")
BASELINES = ("direct", *_DIRECT, "lcal", "lcaln", *_REGRESSION, "composite", *_LINEAR_MODELS, "ebp")
_RESULTS = (*(f"estimates.{kind}" for kind in ("csv", "xlsx", "nc", "png")), "report.html")
# Options that only some methods read. Giving one that nothing reads is an error.
_MODEL = ("drift", "informative", "zeros", "family", "exposure", "flexible", "errors")
_SAMPLER = ("draws", "tune", "chains")
_READERS = {
    **dict.fromkeys((*_MODEL, *_SAMPLER, "flat_priors"), ("bayes",)),
    **dict.fromkeys(("excluded", "census", "pilot", "sensitivity", "neighbours"), ("bayes",)),
    **dict.fromkeys(("transform", "by"), ("bayes", "ebp")),
    "clusters": ("bayes", "ebp", "eblup"),
    "variance": ("bayes", "ebp", "eblup", "pseudo_eblup", *_REGRESSION),
    "group": ("post_stratified", "composite"),
    "ratio_to": ("composite",),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def column(group: Any, name: str, text: str, **options: Any) -> None:
        group.add_argument(name, metavar="COLUMN", help=text, **options)

    def flag(group: Any, name: str, text: str) -> None:
        group.add_argument(name, action="store_const", const=True, help=text)

    main = parser.add_argument_group("required")
    main.add_argument("--sample", required=True, metavar="FILE", help="one row per sampled unit")
    main.add_argument("--population", required=True, metavar="FILE", help="the register or census")
    main.add_argument("--formula", required=True, help="such as 'sales ~ log(purchases) + sector'")
    column(main, "--domain", "names each unit's domain, in both files", required=True)
    main.add_argument(
        "--out", required=True, type=folder, metavar="DIR", help="folder for the results"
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

    design = parser.add_argument_group("the design")
    column(design, "--weight", "the full design weight")
    column(design, "--domain-weight", "its first-stage factor, where domains were sampled")
    column(design, "--strata", "for design-based standard errors")
    column(design, "--cluster", "likewise; the Bayesian model gives each an effect")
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
        help="two columns of domains that touch, or a map with --domain",
    )
    column(linked, "--time", "the period, in both files")
    linked.add_argument(
        "--change", nargs=2, metavar=("START", "END"), help="write change.csv for two periods"
    )

    model = parser.add_argument_group("the model")
    model.add_argument(
        "--transform", choices=list(NAMED), help="the scale on which the response is normal"
    )
    model.add_argument(
        "--shift", type=float, metavar="X", help="added to the response before the transform"
    )
    model.add_argument("--power", type=float, metavar="X", help="fixes the Box-Cox power")
    flag(model, "--flexible", "add curves, slopes by domain and a changing spread (recommended)")
    model.add_argument(
        "--errors", choices=["normal", "student"], help="with student, outliers do not move the fit"
    )
    model.add_argument(
        "--clusters",
        action=argparse.BooleanOptionalAction,
        help="an effect for each --cluster; on by default for bayes, off for eblup and ebp",
    )
    column(model, "--variance", "the error variance is proportional to it")
    flag(model, "--informative", "selection depends on the response; needs --weight")
    flag(model, "--zeros", "a two-part model, for many exact zeros")
    model.add_argument(
        "--family", choices=["normal", "bernoulli", "poisson"], help="for yes/no values or counts"
    )
    column(model, "--exposure", "of a Poisson count")
    flag(model, "--flat-priors", "instead of the weak default priors")

    cut_off = parser.add_argument_group("units below the cut-off")
    column(cut_off, "--drift", "a size along which the regression may bend")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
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

    results = parser.add_argument_group("what to estimate")
    results.add_argument(
        "--indicator",
        "--indicators",
        metavar="NAME",
        **several,
        help="total, mean, median, gini, quintile_share, rate, quantile:Q, poverty_rate:LINE, "
        "poverty_gap:LINE or poverty_severity:LINE (default: total mean)",
    )
    column(results, "--by", "report by this column instead of the domain")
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


def _reading(a: argparse.Namespace, sheet: str | None = None, header: int | None = None) -> Options:
    return Options(a.encoding, a.separator, a.decimal, sheet, header)


def _survey(a: argparse.Namespace) -> bs.Survey:
    sample = open_table(a.sample, _reading(a, a.sample_sheet, a.sample_header))
    table = open_table(a.population, _reading(a, a.population_sheet, a.population_header))
    if a.means_size is None:
        population = bs.Population(
            table, included=a.included, count=a.count, members=a.members, covers=a.covers
        )
    elif a.count or a.members or a.covers != "all":
        raise InputError("--means-size does not go with --count, --members or --covers.")
    else:
        population = bs.Population.from_means(table, size=a.means_size, included=a.included)
    names = (
        "domain",
        "unit",
        "weight",
        "domain_weight",
        "strata",
        "cluster",
        "missing",
        "single_cluster",
        "neighbours",
        "time",
    )
    return bs.Survey(sample, population, **{name: getattr(a, name) for name in names})


def _baseline(
    method: str, survey: bs.Survey, a: argparse.Namespace, indicators: Any, transform: Any
) -> bs.Estimates:
    if method != a.method and method not in ("direct", "hajek", "ebp"):
        # Beside another method, a baseline gives those of the indicators that it can.
        kind = "additive" if method in _DIRECT else "linear"
        known = resolve_indicators(indicators, exposure=True)
        indicators = [i for i in known if getattr(i, kind)] or indicators
    parsed, wanted = parse_formula(a.formula), {"indicators": indicators}
    bootstrap = {"replicates": a.replicates, "seed": a.seed}
    # Beside the Bayesian model, a baseline takes the formula's straight lines.
    formula = a.formula if method == a.method else f"`{parsed.response}` ~ {parsed.right}"
    model = {"variance": a.variance, "clusters": bool(a.clusters)}
    if method == "ebp":
        scale = resolve_transform(transform, parsed.transform)
        return bs.ebp(survey, formula, indicators, transform=scale, by=a.by, **model, **bootstrap)
    if a.by is not None:
        raise InputError(f"{method} reports by domain only, so it does not go with --by.")
    if method in ("direct", *_DIRECT):
        group = a.group if method == "post_stratified" else None
        return bs.direct(
            survey, parsed.response, method=method.replace("direct", "hajek"), group=group, **wanted
        )
    if method in ("lcal", "lcaln"):
        return bs.greg(
            survey,
            formula,
            calibrate="domain" if method == "lcal" else "national",
            indicators=indicators,
        )
    if method in _REGRESSION:
        return bs.regression(survey, formula, method=method, variance=a.variance, **wanted)
    if method == "composite":
        return bs.composite(survey, parsed.response, group=a.group, ratio_to=a.ratio_to, **wanted)
    if method == "eblup":
        return bs.eblup(survey, formula, **model, **bootstrap, **wanted)
    options = bootstrap if method == "pfeffermann_sverchkov" else {"variance": a.variance}
    return getattr(bs, method)(survey, formula, **options, **wanted)


def _require_readers(a: argparse.Namespace) -> None:
    for name, readers in _READERS.items():
        methods = {a.method, *a.compare} if name in ("group", "ratio_to") else {a.method}
        if getattr(a, name) is not None and methods.isdisjoint(readers):
            raise InputError(
                f"--{name.replace('_', '-')} is for --method "
                f"{' or '.join(readers)}, not {a.method}."
            )
    needed = {
        "census": "included",
        "pilot_weight": "pilot",
        "clusters": "cluster",
        "change": "time",
    }
    for name, needs in needed.items():
        if getattr(a, name) and not getattr(a, needs):
            raise InputError(f"--{name.replace('_', '-')} needs --{needs}.")


def _given(a: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(a, name) for name in names if getattr(a, name) is not None}


def _bayesian(
    survey: bs.Survey, a: argparse.Namespace, transform: Transform
) -> "tuple[bs.Fit, bs.ExcludedPrior]":
    prior, options = values.excluded_prior(a.excluded or []), _given(a, *_MODEL, "variance")
    options |= _given(a, "clusters") | {"priors": "flat" if a.flat_priors else None}
    model, reading = bs.NestedError(a.formula, transform=transform, **options), _reading(a)
    census, pilot = (path and open_table(path, reading).read() for path in (a.census, a.pilot))
    if census is not None:
        columns = {"domain": a.domain, "included": a.included}
        prior = bs.ExcludedPrior.from_census(model, census, **columns, seed=a.seed)
    fit = model.fit(survey, seed=a.seed, **_given(a, *_SAMPLER))
    if pilot is not None:
        prior = bs.ExcludedPrior.from_pilot(fit, pilot, weight=a.pilot_weight, seed=a.seed)
    return fit, prior


def run(a: argparse.Namespace) -> None:
    optional = {"fit.nc": a.method == "bayes", "comparison.csv": a.compare}
    optional |= {"sensitivity.csv": a.sensitivity, "outliers.csv": a.errors == "student"}
    optional["change.csv"] = a.change
    results = [*_RESULTS, *(name for name, wanted in optional.items() if wanted)]
    require_writable(
        a.out,
        results,
        list(_given(a, "sample", "population", "census", "pilot", "neighbours").values()),
    )
    _require_readers(a)
    level, a.seed = probability("--level", a.level), entropy(a.seed)
    indicators = [values.indicator(text) for text in a.indicator or ("total", "mean")]
    transform, grids = (
        values.transform(a.transform, a.shift, a.power),
        values.grids(a.sensitivity or []),
    )
    survey = _survey(a)
    for period in a.change or ():
        locate_period(period, survey.grid.periods)
    beside = [_baseline(method, survey, a, indicators, transform) for method in a.compare]
    fit = checks = sensitivity = None
    if a.method == "bayes":
        fit, prior = _bayesian(survey, a, transform)
        result = fit.predict(indicators, excluded=prior, by=a.by, seed=a.seed)
        checks = None if a.no_checks else fit.check()
        if grids:
            sensitivity = fit.sensitivity(indicators, priors=prior, by=a.by, seed=a.seed, **grids)
    else:
        result = _baseline(a.method, survey, a, indicators, transform)

    a.out.mkdir(parents=True, exist_ok=True)
    result.to_csv(a.out / "estimates.csv", level)
    result.to_excel(a.out / "estimates.xlsx", level)
    result.save(a.out / "estimates.nc")
    save_figure(result.plot(level=level), a.out / "estimates.png")
    result.report(
        a.out / "report.html", checks=checks, sensitivity=sensitivity, beside=beside, level=level
    )
    if fit is not None:
        fit.save(a.out / "fit.nc")
        if a.errors == "student":
            write_csv(fit.outliers().reset_index(), a.out / "outliers.csv")
    if a.change:
        result.change(*a.change).to_csv(a.out / "change.csv", level)
    if beside:
        bs.compare(result, *beside).to_csv(a.out / "comparison.csv", level)
    if sensitivity is not None:
        write_csv(sensitivity.table(level), a.out / "sensitivity.csv")
    print(
        *(part for part in (survey, replace(result, warnings=()), checks) if part is not None),
        sep="\n\n",
    )
    print(f"\nWrote the results to {a.out}; start with report.html. Seed: {a.seed}.")
    if stale := [name for name in optional if name not in results and (a.out / name).exists()]:
        warn(f"{', '.join(stale)} in {a.out} came from an earlier run, not from this one.")
