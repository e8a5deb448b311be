"""Estimate domain totals, means or poverty measures from a sample and a population.

Files may be delimited text, workbooks, Parquet, Stata, SPSS, SAS or R. DIR gets estimates.csv,
estimates.xlsx, estimates.png, estimates.nc and report.html; a Bayesian run adds fit.nc, and
--compare, --sensitivity, --change, --select and --errors student add a table each.

example:
  bayes-sae estimate --sample sample.csv --population register.csv --domain province \\
      --unit firm --included above_cutoff --formula "sales ~ log(purchases)" --transform log \\
      --drift purchases --compare hajek ebp --sensitivity ratio=0.8,1,1.2 --seed 1 --out results
"""

import argparse
import fnmatch
from dataclasses import replace
from typing import Any

import bayes_sae as bs
from bayes_sae.baselines.design_based.rivals import rivals
from bayes_sae.cli import values
from bayes_sae.cli.arguments import DIRECT, REGRESSION
from bayes_sae.cli.output import require_writable, save_figure
from bayes_sae.data.formula.parse import parse_formula
from bayes_sae.data.tables.periods import locate_period
from bayes_sae.error_laws.registry import ERROR_LAWS
from bayes_sae.errors import InputError, Once, few, probability, silenced, warn
from bayes_sae.families.base import Family
from bayes_sae.families.registry import FAMILIES
from bayes_sae.files.reading import open_table
from bayes_sae.files.table import Options
from bayes_sae.indicators.base import resolve_indicators
from bayes_sae.results.export import write_csv
from bayes_sae.results.workbook import USUAL_THRESHOLD
from bayes_sae.runtime.streams import entropy
from bayes_sae.transforms.base import Transform
from bayes_sae.transforms.registry import resolve_transform

_RESULTS = (*(f"estimates.{kind}" for kind in ("csv", "xlsx", "nc", "png")), "report.html")
# Options that only some methods read. Giving one that nothing reads is an error.
_MODEL = (
    *("drift", "informative", "zeros", "family", "exposure", "trials"),
    *("adaptive", "flexible", "errors"),
)
_SAMPLER = ("draws", "tune", "chains")
_READERS = {
    **dict.fromkeys((*_MODEL, *_SAMPLER, "flat_priors"), ("bayes",)),
    **dict.fromkeys(("excluded", "census", "pilot", "sensitivity", "neighbours"), ("bayes",)),
    **dict.fromkeys(("transform", "by"), ("bayes", "ebp")),
    **dict.fromkeys(("family", "trials"), ("bayes", "direct", *DIRECT)),
    "clusters": ("bayes", "ebp", "eblup"),
    "variance": ("bayes", "ebp", "eblup", "pseudo_eblup", *REGRESSION),
    "weighted": ("ebp",),
    "group": ("post_stratified", "composite"),
    "ratio_to": ("composite",),
}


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
        "same_clusters",
        "replicate_type",
        "replicate_scale",
    )
    replicates = a.replicate_weights and [
        name
        for pattern in a.replicate_weights
        for name in fnmatch.filter(map(str, sample.columns), pattern) or [pattern]
    ]
    design = {name: getattr(a, name) for name in names}
    return bs.Survey(sample, population, replicate_weights=replicates, **design)


def _baseline(
    method: str, survey: bs.Survey, a: argparse.Namespace, indicators: Any, transform: Any
) -> bs.Estimates:
    if method != a.method and method not in ("direct", "hajek", "ebp"):
        # Beside another method, a baseline gives those of the indicators that it can.
        kind = "additive" if method in DIRECT else "linear"
        known = resolve_indicators(indicators, exposure=True)
        indicators = [i for i in known if getattr(i, kind)] or indicators
    parsed, wanted = parse_formula(a.formula), {"indicators": indicators}
    bootstrap = {"replicates": a.replicates, "seed": a.seed}
    # Beside the Bayesian model, a baseline takes the formula's straight lines.
    formula = a.formula if method == a.method else f"`{parsed.response}` ~ {parsed.right}"
    model = {"variance": a.variance, "clusters": bool(a.clusters)}
    if method == "ebp":
        scale = resolve_transform(transform, parsed.transform)
        return bs.ebp(
            survey,
            formula,
            indicators,
            transform=scale,
            by=a.by,
            weighted=bool(a.weighted),
            **model,
            **bootstrap,
        )
    if a.by is not None:
        raise InputError(f"{method} reports by domain only, so it does not go with --by.")
    if method in ("direct", *DIRECT):
        group = a.group if method == "post_stratified" else None
        return bs.direct(
            survey,
            parsed.response,
            method=method.replace("direct", "hajek"),
            group=group,
            categorical=_family(a).has_categories,
            trials=a.trials,
            **wanted,
        )
    if method in ("lcal", "lcaln"):
        return bs.greg(
            survey,
            formula,
            calibrate="domain" if method == "lcal" else "national",
            indicators=indicators,
        )
    if method in REGRESSION:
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
    if _family(a).counts_trials and a.trials is None:
        raise InputError(f"--family {a.family} needs --trials.")
    needed = {
        "census": "included",
        "pilot_weight": "pilot",
        "clusters": "cluster",
        "change": "time",
    }
    for name, needs in needed.items():
        if getattr(a, name) and not getattr(a, needs):
            raise InputError(f"--{name.replace('_', '-')} needs --{needs}.")


def _family(a: argparse.Namespace) -> Family:
    return FAMILIES[a.family or "normal"]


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
    outliers = a.errors is not None and ERROR_LAWS[a.errors].sets_outliers_aside
    optional = {"fit.nc": a.method == "bayes", "comparison.csv": a.compare}
    optional |= {"sensitivity.csv": a.sensitivity, "outliers.csv": outliers}
    optional |= {"change.csv": a.change, "selection.csv": a.select}
    results = [*_RESULTS, *(name for name, wanted in optional.items() if wanted)]
    require_writable(
        a.out,
        results,
        list(_given(a, "sample", "population", "census", "pilot", "neighbours").values()),
    )
    _require_readers(a)
    level, a.seed = probability("--level", a.level), entropy(a.seed)
    threshold = USUAL_THRESHOLD if a.threshold is None else probability("--threshold", a.threshold)
    usual = _family(a).default_indicators
    indicators = [values.indicator(text) for text in a.indicator or usual]
    transform, grids = (
        values.transform(a.transform, a.shift, a.power),
        values.grids(a.sensitivity or []),
    )
    survey = _survey(a)
    for period in a.change or ():
        locate_period(period, survey.grid.periods)
    if a.select:
        selection = bs.select_terms(survey, a.formula, transform=transform, seed=a.seed)
        a.formula = selection.formula
        print(f"Chosen: {a.formula}\n")
    with silenced():
        beside = [_baseline(method, survey, a, indicators, transform) for method in a.compare]
    transformed = not resolve_transform(transform, parse_formula(a.formula).transform).is_identity
    if transformed and (linear := set(a.compare) - {"direct", *DIRECT, "composite", "ebp"}):
        warn(f"{few(sorted(linear))} will fit the raw response. Only ebp keeps the transform.")
    if a.trials and (by_row := set(a.compare) - {"direct", *DIRECT}):
        warn(f"The mean of {few(sorted(by_row))} is per row. Only a direct one is per trial.")
    fit = checks = sensitivity = None
    if a.method == "bayes":
        fit, prior = _bayesian(survey, a, transform)
        result = fit.predict(indicators, excluded=prior, by=a.by, seed=a.seed)
        checks = None if a.no_checks else fit._checks_for_report()
        if grids:
            sensitivity = fit.sensitivity(indicators, priors=prior, by=a.by, seed=a.seed, **grids)
    else:
        result = _baseline(a.method, survey, a, indicators, transform)

    once = Once()
    for other in beside:
        for message in (text for text in other.warnings if text not in result.warnings):
            once.warn(f"{other.method}: {message}", topic=message)
    a.out.mkdir(parents=True, exist_ok=True)
    result.to_csv(a.out / "estimates.csv", level)
    result.to_excel(a.out / "estimates.xlsx", level, threshold=a.threshold)
    result.save(a.out / "estimates.nc")
    save_figure(result.plot(level=level), a.out / "estimates.png")
    shown: dict[str, Any] = {
        "checks": checks,
        "sensitivity": sensitivity,
        "level": level,
        "threshold": threshold,
    }
    more = rivals(survey, a.formula, result, beside)
    result.report(a.out / "report.html", beside=[*beside, *more], **shown)
    if a.select:
        write_csv(selection.table(), a.out / "selection.csv")
    if fit is not None:
        fit.save(a.out / "fit.nc")
        if outliers:
            write_csv(fit.outliers().reset_index(), a.out / "outliers.csv")
    if a.change:
        result.change(*a.change).to_csv(a.out / "change.csv", level)
    if beside:
        bs.compare(result, *beside).to_csv(a.out / "comparison.csv", level)
    if sensitivity is not None:
        write_csv(sensitivity.table(level), a.out / "sensitivity.csv")
    # Warnings follow on the error stream, the sampler's among them.
    print(f"{survey}\n\n{replace(result, warnings=(), diagnosis=None)}")
    for name, message in result.failed_checks.items():
        if name != "convergence":
            warn(f"Failed check, {name}: {message}")
    if checks is not None:
        print(f"\n{checks.table().drop(columns='message').to_string(index=False)}")
    print(f"\nWrote the results to {a.out}; start with report.html. Seed: {a.seed}.")
    if stale := [name for name in optional if name not in results and (a.out / name).exists()]:
        warn(f"{', '.join(stale)} in {a.out} came from an earlier run, not from this one.")
