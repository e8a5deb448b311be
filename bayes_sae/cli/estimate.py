"""Estimate domain totals, means or poverty measures from a sample and a population.

Files may be delimited text, workbooks, Parquet, Stata, SPSS, SAS or R. DIR gets estimates.csv,
estimates.xlsx, estimates.png, estimates.nc, report.html and run.toml, which repeats the run. A
Bayesian run adds fit.nc, and --compare, --sensitivity, --change, --select, --aggregate, --ranks,
--exceedance and --errors student add a table each.

example:
  bayes-sae estimate --sample sample.csv --population register.csv --domain province \\
      --unit firm --included above_cutoff --formula "sales ~ log(purchases)" --transform log \\
      --drift purchases --compare hajek ebp --sensitivity ratio=0.8,1,1.2 --seed 1 --out results
"""

import argparse
import fnmatch
from dataclasses import replace
from functools import partial
from typing import Any

import bayes_sae as bs
from bayes_sae.baselines.design_based.rivals import rivals
from bayes_sae.cli import config, publishing, values
from bayes_sae.cli.arguments import DIRECT, REGRESSION
from bayes_sae.cli.output import require_writable, save_figure
from bayes_sae.data.formula.parse import parse_formula
from bayes_sae.data.tables.periods import locate_period
from bayes_sae.error_laws.registry import ERROR_LAWS
from bayes_sae.errors import InputError, Once, choose, few, probability, silenced, warn
from bayes_sae.families.base import Family
from bayes_sae.families.registry import FAMILIES
from bayes_sae.files.reading import open_table
from bayes_sae.files.table import Options
from bayes_sae.indicators.base import ratios_apart, resolve_indicators
from bayes_sae.results.export import write_csv
from bayes_sae.results.workbook import USUAL_THRESHOLD
from bayes_sae.runtime.streams import entropy
from bayes_sae.transforms.base import Transform
from bayes_sae.transforms.registry import resolve_transform

_RESULTS = (
    *(f"estimates.{kind}" for kind in ("csv", "xlsx", "nc", "png")),
    "report.html",
    config.NAME,
)
# Options that only some methods read. Giving one that nothing reads is an error.
_MODEL = (
    *("drift", "informative", "zeros", "family", "exposure", "trials"),
    *("adaptive", "flexible", "errors"),
)
_SAMPLER = ("draws", "tune", "chains")
_CALIBRATED = ("lcal", "lcaln")
_READERS = {
    **dict.fromkeys((*_MODEL, *_SAMPLER, "flat_priors"), ("bayes",)),
    **dict.fromkeys(("excluded", "census", "pilot", "sensitivity", "neighbours"), ("bayes",)),
    **dict.fromkeys(("derived", "own", "fallback"), ("bayes",)),
    "transform": ("bayes", "ebp"),
    "by": ("bayes", "ebp", "direct", *DIRECT, *_CALIBRATED),
    "bounds": _CALIBRATED,
    **dict.fromkeys(("family", "trials"), ("bayes", "direct", *DIRECT)),
    "nonrespondents": ("bayes",),
    "clusters": ("bayes", "ebp", "eblup"),
    "variance": ("bayes", "ebp", "eblup", "pseudo_eblup", *REGRESSION, *_CALIBRATED),
    "weighted": ("ebp",),
    "group": ("post_stratified", "composite"),
    "ratio_to": ("composite",),
}


def _reading(a: argparse.Namespace, sheet: str | None = None, header: int | None = None) -> Options:
    return Options(a.encoding, a.separator, a.decimal, sheet, header)


def _survey(a: argparse.Namespace) -> bs.Survey:
    sample = open_table(a.sample, _reading(a, a.sample_sheet, a.sample_header))
    table = open_table(a.population, _reading(a, a.population_sheet, a.population_header))
    if a.shares is not None:
        if a.count or a.members or a.included or a.means_size or a.covers != "all":
            raise InputError("--shares does not go with other options about the population.")
        population = bs.Population.from_shares(table, share=a.shares)
    elif a.means_size is None:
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
        "nonresponse",
        "reclassified",
        "dead",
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


def _responses(a: argparse.Namespace) -> list[str]:
    return [parse_formula(formula).response for formula in a.formulas]


def _fallbacks(a: argparse.Namespace) -> dict[str, str]:
    found = {parse_formula(formula).response: formula for formula in a.fallback or ()}
    if len(found) < len(a.fallback or ()) or not {*found} <= {*_responses(a)}:
        raise InputError(f"--fallback takes at most one formula for each of {few(_responses(a))}.")
    return found


def _for_all_units(a: argparse.Namespace) -> str:
    """The formula whose covariates every unit has."""
    return _fallbacks(a).get(_responses(a)[0], a.formula)


def _direct(
    survey: bs.Survey, a: argparse.Namespace, indicators: Any, by: Any, method: str = "hajek"
) -> bs.Estimates:
    responses: Any = _responses(a)
    if len(responses) > 1 or a.derived:
        plain, ratios = ratios_apart(indicators)
        indicators = [*plain, *(own for own in ratios if {*own.variables} <= {*responses})]
    return bs.direct(
        survey,
        responses if len(responses) > 1 or a.derived else responses[0],
        method=method.replace("direct", "hajek"),
        indicators=indicators or "total",
        group=a.group if method == "post_stratified" else None,
        by=by,
        categorical=_family(a).has_categories,
        trials=a.trials,
    )


def _baseline(
    method: str, survey: bs.Survey, a: argparse.Namespace, indicators: Any, transform: Any
) -> bs.Estimates:
    if method != a.method and method not in ("direct", "hajek", "ebp"):
        # Beside another method, a baseline gives those of the indicators that it can.
        kind = "additive" if method in DIRECT else "linear"
        known = resolve_indicators(ratios_apart(indicators)[0] or "total", exposure=True)
        indicators = [i for i in known if getattr(i, kind)] or indicators
    if method in ("direct", *DIRECT):
        return _direct(survey, a, indicators, a.by, method)
    if _responses(a)[1:]:
        raise InputError(f"{method} takes one --formula. Only bayes and direct ones take several.")
    parsed, wanted = parse_formula(_for_all_units(a)), {"indicators": indicators}
    bootstrap = {"replicates": a.replicates, "seed": a.seed}
    # Beside the Bayesian model, a baseline takes the formula's straight lines.
    formula = a.formula if method == a.method else f"`{parsed.response}` ~ {parsed.free_right}"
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
    if method in _CALIBRATED:
        calibrate = "domain" if method == "lcal" else "national"
        own = {"variance": a.variance if method == a.method else None, "bounds": a.bounds}
        return bs.greg(survey, formula, calibrate=calibrate, by=a.by, **own, **wanted)
    if method == "eblup":
        return bs.eblup(survey, formula, by=a.by, **model, **bootstrap, **wanted)
    if a.by is not None:
        raise InputError(f"{method} reports by domain only, so it does not go with --by.")
    if method in REGRESSION:
        return bs.regression(survey, formula, method=method, variance=a.variance, **wanted)
    if method == "composite":
        return bs.composite(survey, parsed.response, group=a.group, ratio_to=a.ratio_to, **wanted)
    options = bootstrap if method == "pfeffermann_sverchkov" else {"variance": a.variance}
    return getattr(bs, method)(survey, formula, **options, **wanted)


def _require_readers(a: argparse.Namespace) -> None:
    for name, readers in _READERS.items():
        methods = {a.method, *a.compare} if name in ("group", "ratio_to", "bounds") else {a.method}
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
        "nonrespondents": "nonresponse",
        **dict.fromkeys(("min_units", "dominance"), "protect"),
    }
    for name, needs in needed.items():
        if getattr(a, name) and not getattr(a, needs):
            raise InputError(f"--{name.replace('_', '-')} needs --{needs}.")
    clashes = {
        "--protect": (a.protect, ("compare", "sensitivity", "change")),
        "Several responses": (_is_joint(a), ("census", "pilot", "select")),
    }
    for what, (applies, others) in clashes.items():
        if applies and (given := [name for name in others if getattr(a, name)]):
            raise InputError(f"{what} and --{given[0]} do not go together. Make a run for each.")


def _is_joint(a: argparse.Namespace) -> bool:
    return bool(a.formulas[1:] or a.derived or a.own)


def _family(a: argparse.Namespace) -> Family:
    return FAMILIES[a.family or "normal"]


def _given(a: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(a, name) for name in names if getattr(a, name) is not None}


def _model(a: argparse.Namespace, formula: str, transform: Transform, own: Any = ()) -> Any:
    options: dict[str, Any] = {**_given(a, *_MODEL, "variance", "clusters"), "transform": transform}
    options["fallback"] = _fallbacks(a).get(parse_formula(formula).response)
    for name, text in values.assignments(own, "--own").items():
        choose("--own", name, [*_MODEL, "variance", "clusters", "transform"])
        options[name] = {"true": True, "false": False}.get(text, text)
    return bs.NestedError(formula, **options, priors="flat" if a.flat_priors else None)


def _prior(a: argparse.Namespace, name: str) -> Any:
    """That of --excluded or --nonrespondents. With several responses, one for each."""
    texts, option = getattr(a, name) or [], f"--{name}"
    if not _is_joint(a):
        return values.excluded_prior(texts, option)
    by_response = values.by_response(texts, _responses(a), option)
    return {key: values.excluded_prior(own, option) for key, own in by_response.items()}


def _joint(survey: bs.Survey, a: argparse.Namespace, transform: Transform) -> tuple[Any, Any]:
    names = _responses(a)
    own = values.by_response(a.own, names, "--own")
    models = (
        _model(a, f, transform, own.get(k, ())) for k, f in zip(names, a.formulas, strict=True)
    )
    derived = {text.partition("=")[0].strip(): text.partition("=")[2] for text in a.derived or ()}
    priors, joint = _prior(a, "excluded"), bs.Joint(*models, derived=derived)
    return joint.fit(survey, seed=a.seed, **_given(a, *_SAMPLER)), priors


def _grids(a: argparse.Namespace) -> dict[str, Any]:
    if not _is_joint(a):
        return values.grids(a.sensitivity or [])
    grids: dict[str, Any] = {}
    for name, texts in values.by_response(a.sensitivity, _responses(a), "--sensitivity").items():
        for key, grid in values.grids(texts).items():
            grids.setdefault(key, {})[name] = grid
    return grids


def _bayesian(survey: bs.Survey, a: argparse.Namespace, transform: Transform) -> tuple[Any, Any]:
    """The fit, and the prior of the excluded units."""
    if _is_joint(a):
        return _joint(survey, a, transform)
    prior = _prior(a, "excluded")
    model, reading = _model(a, a.formula, transform), _reading(a)
    census, pilot = (path and open_table(path, reading).read() for path in (a.census, a.pilot))
    if census is not None:
        columns = {"domain": a.domain, "included": a.included}
        prior = bs.ExcludedPrior.from_census(model, census, **columns, seed=a.seed)
    fit = model.fit(survey, seed=a.seed, **_given(a, *_SAMPLER))
    if pilot is not None:
        prior = bs.ExcludedPrior.from_pilot(fit, pilot, weight=a.pilot_weight, seed=a.seed)
    return fit, prior


def run(a: argparse.Namespace) -> None:
    options = dict(vars(a))
    a.formulas, a.formula = a.formula, a.formula[0]
    # A fit and its outliers are no part of a protected table.
    keeps_fit = a.method == "bayes" and not a.protect
    outliers = a.errors is not None and ERROR_LAWS[a.errors].sets_outliers_aside
    outliers = outliers and keeps_fit and not _is_joint(a)
    optional = {"fit.nc": keeps_fit, "comparison.csv": a.compare}
    optional |= {"outliers.csv": outliers, "selection.csv": a.select}
    tables = ("sensitivity", "change", "aggregate", "ranks", "exceedance")
    optional |= {f"{name}.csv": getattr(a, name) for name in tables}
    results = [*_RESULTS, *(name for name, wanted in optional.items() if wanted)]
    require_writable(a.out, results, config.inputs_of(options).values())
    _require_readers(a)
    level, a.seed = probability("--level", a.level), entropy(a.seed)
    threshold = USUAL_THRESHOLD if a.threshold is None else probability("--threshold", a.threshold)
    usual = _family(a).default_indicators
    indicators = [values.indicator(text) for text in a.indicator or usual]
    transform, grids = values.transform(a.transform, a.shift, a.power), _grids(a)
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
        given = {"by": a.by, "seed": a.seed}
        if a.nonrespondents:
            given["nonrespondents"] = _prior(a, "nonrespondents")
        result = fit.predict(indicators, excluded=prior, **given)
        if not a.no_checks:
            checks = fit.check() if _is_joint(a) else fit._checks_for_report()
        if grids:
            priors = {"": prior} if _is_joint(a) else prior
            sensitivity = fit.sensitivity(indicators, priors=priors, **given, **grids)
    else:
        result = _baseline(a.method, survey, a, indicators, transform)
    before, failed = result.warnings, result.failed_checks
    result = publishing.finished(result, a, partial(_direct, survey, a, indicators))
    further = publishing.further_tables(result, a)

    once = Once()
    for other in beside:
        for message in (text for text in other.warnings if text not in before):
            once.warn(f"{other.method}: {message}", topic=message)
    a.out.mkdir(parents=True, exist_ok=True)
    result.to_csv(a.out / "estimates.csv", level, margins=bool(a.margins))
    result.to_excel(a.out / "estimates.xlsx", level, threshold=a.threshold, margins=bool(a.margins))
    result.save(a.out / "estimates.nc")
    save_figure(result.plot(level=level), a.out / "estimates.png")
    shown: dict[str, Any] = {
        "checks": checks,
        "sensitivity": sensitivity,
        "level": level,
        "threshold": threshold,
    }
    more = rivals(survey, _for_all_units(a), result, beside)
    result.report(a.out / "report.html", beside=[*beside, *more], **shown)
    if a.select:
        write_csv(selection.table(), a.out / "selection.csv")
    for name, table in further.items():
        write_csv(table, a.out / name)
    config.write(a.out, options | {"seed": a.seed})
    if fit is not None and keeps_fit:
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
    for name, message in failed.items():
        if name != "convergence":
            warn(f"Failed check, {name}: {message}")
    if checks is not None:
        print(f"\n{checks.table().drop(columns='message').to_string(index=False)}")
    print(f"\nWrote the results to {a.out}; start with report.html. Seed: {a.seed}.")
    if stale := [name for name in optional if name not in results and (a.out / name).exists()]:
        warn(f"{', '.join(stale)} in {a.out} came from an earlier run, not from this one.")
