"""A self-contained HTML report."""

import base64
import io
import platform
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from importlib import metadata
from typing import Any

import pandas as pd

from bayes_sae.results.comparison import compare
from bayes_sae.results.display import html_table
from bayes_sae.results.figures import Figures
from bayes_sae.results.storage import Location, replacing
from bayes_sae.version import __version__

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 62em; margin: 2em auto;
       padding: 0 1em }
h2 { border-bottom: 1px solid #ddd; margin-top: 1.8em }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: 3px 12px; text-align: right; border-bottom: 1px solid #eee }
th { position: sticky; top: 0; background: #f3f5f7 }
.rows { max-height: 32em; overflow: auto; margin: 1em 0 }
.words th, .words td { text-align: left; vertical-align: top }
.doubts { background: #fff4e5; border-left: 4px solid #d55e00; padding: .6em 1em .6em 2em }
img { max-width: 100% }
@media print { .rows { max-height: none } }
"""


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


def _rows(table: pd.DataFrame, look: str = "rows") -> str:
    return f'<div class="{look}">{html_table(table, len(table))}</div>'


def _list(lines: Sequence[str], look: str = "") -> str:
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return f'<ul class="{look}">{items}</ul>' if lines else ""


def write_report(
    path: Location,
    estimates: Figures,
    checks: Any,
    sensitivity: Any,
    beside: Sequence[Figures],
    title: str | None,
    level: float,
) -> None:
    title = escape(title or f"Small area estimates of {estimates.response}")
    table = estimates.table(level)
    design = [f"{line}." for line in estimates.details.get("survey", "").splitlines()]
    body = [f"<h1>{title}</h1>", _list(estimates.warnings, "doubts"), "<h2>Assumptions</h2>"]
    body.append(_list([*design, f"Method: {estimates.method}.", *estimates.assumptions()]))
    if estimates.assumed is not None:
        body.append(_rows(estimates.excluded_prior(level)))
    body.append(f"<h2>Estimates</h2><p>Intervals are at {100 * level:g}%.</p>")
    for name in estimates.indicators:
        rows = table[table["indicator"] == name].drop(columns=["indicator", "method"])
        body.append(f"<h3>{escape(estimates.quantity(name))}</h3>")
        body += [_image(partial(estimates.plot, name, level=level), name), _rows(rows)]
    if beside:
        methods = compare(estimates, *([beside] if isinstance(beside, Figures) else beside))
        body.append("<h2>Other methods</h2>")
        for name in methods.indicators:
            both = methods.wide(name).join(methods.wide(name, "se").add_suffix(" se"))
            body.append(f"<h3>{escape(name.replace('_', ' '))}</h3>")
            body += [
                _image(partial(methods.plot, name, kind="cv"), "precision"),
                _rows(both.reset_index()),
            ]
    if checks is not None:
        body += ["<h2>Checks</h2>", _rows(checks.table(), "words"), _image(checks.plot, "checks")]
    if sensitivity is not None:
        body += ["<h2>Sensitivity</h2>", _image(sensitivity.plot, "sensitivity")]
        body += [
            "<p>Domains, by how far the scenarios move them:</p>",
            _rows(sensitivity.exposure()),
        ]
    libraries = [
        f"{name} {metadata.version(name)}" for name in ("pymc", "arviz", "nutpie", "numpy")
    ]
    versions = (
        f"bayes_sae {__version__}, Python {platform.python_version()}, {', '.join(libraries)}"
    )
    seeds = {"fit": estimates.details.get("fit_seed"), "estimates": estimates.seed}
    used = [f"Seed of the {name}: {seed}." for name, seed in seeds.items() if seed is not None]
    body += ["<h2>Versions and seed</h2>", _list([f"{versions}.", *(used or ["No seed is used."])])]
    page = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body>{''.join(body)}</body></html>"
    )
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")
