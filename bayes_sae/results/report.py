"""A self-contained HTML report."""

import base64
import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from html import escape
from typing import Any

import pandas as pd

from bayes_sae.data.tables import labels
from bayes_sae.errors import probability
from bayes_sae.plots import effects
from bayes_sae.results import first_page
from bayes_sae.results.base import BaseEstimates
from bayes_sae.results.comparison import DIRECT, compare, is_design_based, most_precise
from bayes_sae.results.display import html_table, unsaid
from bayes_sae.results.fit_summary import AGAINST_DIRECT, all_verdicts, failures
from bayes_sae.results.intervals import unreliable
from bayes_sae.results.storage import Location, replacing
from bayes_sae.version import versions

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 62em; margin: 1.2em auto;
       padding: 0 1em }
h1 { font-size: 1.6em; margin: 0 0 .3em }
h2 { border-bottom: 1px solid #ddd; margin-top: 1.8em }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: 3px 8px; text-align: right; overflow-wrap: break-word;
         border-bottom: 1px solid #eee }
th:first-child, td:first-child { text-align: left }
th { position: sticky; top: 0; background: #f3f5f7 }
ul { margin: .4em 0; padding-left: 1.3em }
summary { cursor: pointer; color: #0b5cad; margin: .5em 0 }
.rows { max-height: 32em; overflow: auto; margin: .8em 0 }
.words th, .words td { text-align: left; vertical-align: top }
.box { padding: .5em 1em; margin: .8em 0; border-left: 4px solid #999; background: #f3f5f7 }
.good { border-color: #009e73; background: #eaf7f2 }
.bad { border-color: #b3261e; background: #fdecea }
.warnings { border-color: #e69f00; background: #fff6e5 }
.small { font-size: 13px; color: #555; margin: .4em 0 }
img { max-width: 100% }
@media print { .rows { max-height: none; overflow: visible } table { font-size: 10px }
               h2 { break-after: avoid } header { break-after: page }
               img, .box { break-inside: avoid } }
"""
_MOST_UNFOLDED, _MOST_WARNINGS = 25, 3  # rows of a table, and warnings on the first page
_MEASURES = {
    "r_squared": "R²: the covariates explain {:.0%} of the variance on the model's scale.",
    "between_domains": "Of what they leave, {:.0%} lies between domains.",
}


def _image(draw: Callable[[], Any], description: str) -> str:
    import matplotlib.pyplot as plt

    with plt.ioff():
        drawn = draw()
    figure = (drawn if hasattr(drawn, "figure") else drawn[0]).figure
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=140)
    plt.close(figure)
    source = "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()
    width = round(96 * figure.get_figwidth())
    return f'<p><img alt="{escape(description)}" width="{width}" src="{source}"></p>'


def _folded(summary: str, content: str) -> str:
    return f"<details><summary>{escape(summary)}</summary>{content}</details>"


def _rows(table: pd.DataFrame, look: str = "rows") -> str:
    rows = f'<div class="{look}">{html_table(table, len(table))}</div>'
    return _folded(f"Table of {len(table):,} rows", rows) if len(table) > _MOST_UNFOLDED else rows


def _list(lines: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return f"<ul>{items}</ul>" if lines else ""


def _first_page(
    estimates: BaseEstimates,
    checks: Any,
    beside: Sequence[BaseEstimates],
    level: float,
    threshold: float,
    margins: bool,
) -> Iterator[str]:
    yield f"<p>{escape(first_page.what_was_estimated(estimates))}</p>"
    if (whole := first_page.whole(estimates, level)) is not None:
        yield _rows(whole)
    yield from map(_rows, first_page.margins(estimates) if margins else ())
    failed = failures(estimates.diagnosis, checks)
    headline, good = first_page.verdict(all_verdicts(estimates.diagnosis, checks))
    reasons = _list([f"{name.capitalize()}: {message}" for name, message in failed.items()])
    look = "bad" if failed else ("good" if good else "")
    yield f'<div class="box {look}"><strong>{headline}</strong>{reasons}</div>'
    direct = None if estimates.method in DIRECT else first_page.direct_beside(estimates, beside)
    others = [*dict.fromkeys([*beside, direct] if direct else beside)]
    others = [] if estimates.method in DIRECT else [*filter(is_design_based, others)]
    notes = []
    if others and not any(most_precise(others, name) for name in estimates.indicators):
        direct, others = None, []
        notes.append("The direct estimates have no sampling error to compare with.")
    yield _rows(first_page.precision(estimates, direct, others, threshold))
    if estimates.sizes["N_excluded"].any() and "change" not in estimates.kinds.values():
        notes.append(estimates.assumptions()[0] + " No check can test the model for them.")
        if others:
            notes.append("Design-based errors leave out the bias from that.")
    yield f'<p class="small">{escape(" ".join(notes))}</p>'
    if warnings := unsaid(estimates.warnings, failed):
        more = warnings[_MOST_WARNINGS:]
        rest = _folded(f"{len(more)} more", _list(more)) if more else ""
        shown = _list(warnings[:_MOST_WARNINGS])
        yield f'<div class="box warnings"><strong>Warnings</strong>{shown}{rest}</div>'
    name = estimates.table().groupby("indicator", sort=False)["cv"].median().fillna(0).idxmax()
    rival = most_precise(others, name)
    both = compare(estimates, rival) if rival else compare(estimates)
    draw = partial(both.plot, name, kind="cv", threshold=threshold)
    yield _image(draw, "precision")


def _model(estimates: BaseEstimates, level: float) -> Iterator[str]:
    if (diagnosis := estimates.diagnosis) is not None and len(diagnosis.coefficients):
        known = {name: v for name, v in diagnosis.measures.items() if pd.notna(v)}
        yield "<h2>Model</h2>"
        yield f"<p>{' '.join(_MEASURES[name].format(v) for name, v in known.items())}</p>"
        yield _rows(diagnosis.coefficients)
    design = [f"{line}." for line in estimates.details.get("survey", "").splitlines()]
    yield "<h2>Assumptions</h2>"
    yield _list([*design, f"Method: {estimates.method}.", *estimates.assumptions()])
    if "response_rates" in estimates.details:
        yield _rows(estimates.details["response_rates"])
    if estimates.assumed is not None:
        yield _rows(estimates.excluded_prior(level))


def _learnt(estimates: BaseEstimates, level: float) -> Iterator[str]:
    used, off = (estimates.details.get(name, ()) for name in ("importance", "discrepancy"))
    if len(used) or len(off):
        yield "<h2>What the model learnt</h2>"
    if len(used):
        yield "<p>Boosted trees took up what the regression left, from these terms.</p>"
        yield _image(partial(effects.importance, used), "importance")
    if len(off):
        yield (
            "<p>The sample shows how far the model is off: overall, and by how much that differs "
            "between domains. The estimates are corrected for it, and their intervals include its "
            "doubt.</p>"
        )
        yield _rows(off[off["indicator"].isin(estimates.indicators)])
        for name, table in estimates.details["discrepancy_by_domain"].groupby(
            "indicator", sort=False
        ):
            if name in estimates.indicators:
                draw = partial(effects.discrepancy, table, estimates.quantity(name), level)
                yield _image(draw, "discrepancy")


def _estimates(estimates: BaseEstimates, level: float, threshold: float) -> Iterator[str]:
    table = estimates.table(level)
    table["unreliable"] = unreliable(table, threshold).map({True: "yes", False: ""})
    if "suppressed" in table:
        table["suppressed"] = table["suppressed"].fillna("")
    # Crossed domains are named by their own columns.
    idle = ["domain"] if labels.are_crossed(estimates.grid.areas) else []
    idle += ["indicator", "method", *(["N_excluded"] if not table["N_excluded"].any() else [])]
    yield f"<h2>Estimates</h2><p>Intervals are at {100 * level:g}%.</p>"
    for name in estimates.indicators:
        yield f"<h3>{escape(estimates.quantity(name))}</h3>"
        yield _image(partial(estimates.plot, name, level=level), name)
        yield _rows(table[table["indicator"] == name].drop(columns=idle))


def _other_methods(
    estimates: BaseEstimates, beside: Sequence[BaseEstimates], threshold: float
) -> Iterator[str]:
    methods = compare(estimates, *beside)
    yield "<h2>Other methods</h2>"
    methods_of: dict[str, list[str]] = {}
    for result in beside:
        for text in (text for text in result.warnings if text not in estimates.warnings):
            methods_of.setdefault(text, []).append(result.method)
    warnings = [f"{', '.join(names)}: {text}" for text, names in methods_of.items()]
    if warnings:
        yield f'<div class="box warnings">{_list(warnings)}</div>'
    for name in methods.indicators:
        both = methods.wide(name).join(methods.wide(name, "se").add_suffix(" se"))
        if both.shape[1] > 2:
            yield f"<h3>{escape(name.replace('_', ' '))}</h3>"
            yield _image(partial(methods.plot, name, kind="scatter"), "one against another")
            if len(beside) > 1:
                draw = partial(methods.plot, name, kind="cv", threshold=threshold)
                yield _image(draw, "precision")
            yield _rows(both.reset_index())


def _checks(estimates: BaseEstimates, checks: Any) -> Iterator[str]:
    diagnosis = estimates.diagnosis
    if verdicts := all_verdicts(diagnosis, checks):
        rows = [(name, *own) for name, own in verdicts.items()]
        yield "<h2>Checks</h2>"
        yield _rows(pd.DataFrame(rows, columns=["check", "verdict", "message"]), "words")
    own = diagnosis and diagnosis.checks
    checks = checks or own
    for check in own or ():
        checks = checks._with(check) if check.name == AGAINST_DIRECT else checks
    if any(check.verdict != "not run" for check in checks or ()):
        yield _image(checks.plot, "checks")


def _versions(estimates: BaseEstimates) -> str:
    listed = ", ".join(map(" ".join, versions().items())) + "."
    seeds = {"fit": estimates.details.get("fit_seed"), "estimates": estimates.seed}
    used = [f"Seed of the {name}: {seed}." for name, seed in seeds.items() if seed is not None]
    return "<h2>Versions and seed</h2>" + _list([listed, *(used or ["No seed is used."])])


def write_report(
    path: Location,
    estimates: BaseEstimates,
    checks: Any,
    sensitivity: Any,
    beside: Sequence[BaseEstimates],
    title: str | None,
    level: float,
    threshold: float,
    margins: bool,
) -> None:
    title = escape(title or f"Small area estimates of {estimates.response}")
    threshold = probability("threshold", threshold)
    body = [f"<header><h1>{title}</h1>"]
    body += _first_page(estimates, checks, beside, level, threshold, margins)
    body += ["</header>", *_model(estimates, level), *_learnt(estimates, level)]
    body += _estimates(estimates, level, threshold)
    body += _other_methods(estimates, beside, threshold) if beside else ()
    body += _checks(estimates, checks)
    if sensitivity is not None:
        body += ["<h2>Sensitivity</h2>", _image(sensitivity.plot, "sensitivity")]
        body += ["<p>Domains, by how far the scenarios move them:</p>"]
        body += [_rows(sensitivity.exposure())]
    page = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head>"
        f"<body>{''.join(body)}{_versions(estimates)}</body></html>"
    )
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")
