"""The Sphinx settings of the manual. README.md has the command that builds it.

The source folder is the repository's root, so the pages' relative links to notebooks and scripts
are the same on the site as in the plain files.
"""

import re
import shutil
from pathlib import Path

from numpydoc.xref import DEFAULT_LINKS

import bayes_sae as bs

DOCS = Path(__file__).parent

project = "bayes_sae"
author = "The bayes_sae developers"
release = bs.__version__

extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
root_doc = "docs/index"
include_patterns = [
    "README.md",
    "CONTRIBUTING.md",
    "docs/**",
    "notebooks/*.ipynb",
    "models/README.md",
    "benchmarks/README.md",
]
# Sphinx would otherwise walk through these folders, and a virtual environment is large.
exclude_patterns = [".*", "build", "docs/_templates"]
templates_path = [str(DOCS / "_templates")]

# A link to a missing page, heading or name is a warning, which -W makes an error.
nitpicky = True
myst_heading_anchors = 3

nb_execution_mode = "off"

autodoc_typehints = "none"
numpydoc_show_class_members = False
# Link the package's own types, and leave all other words of a type as they are.
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
numpydoc_xref_aliases = {name: name for name in DEFAULT_LINKS} | {
    name: f"bayes_sae.{name}" for name in bs.__all__ if name[0].isupper()
}
# Options such as "reml" are copied from the page into code.
smartquotes = False


def table_of(heading):
    """The classes in a table of interface.md, each with the names in its row."""
    page = (DOCS / "interface.md").read_text(encoding="utf-8")
    section = page.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return {
        name: re.findall(r"`(\w+)`", offers)
        for names, offers in re.findall(r"^\| (`.*?) \| (.*) \|$", section, re.MULTILINE)
        for name in re.findall(r"`(\w+)`", names)
    }


def documented(name, members):
    """The methods and properties among them. Plain attributes are in the class's docstring."""
    found = {member: getattr(getattr(bs, name), member, None) for member in members}
    return [m for m, value in found.items() if callable(value) or hasattr(value, "__get__")]


# The reference shows the members that interface.md promises, and no others.
RESULTS = table_of("Results")
MEMBERS = table_of("Methods of what you declare") | RESULTS
autosummary_context = {"public": {name: documented(name, own) for name, own in MEMBERS.items()}}

# `Backtest` and `backtest` would be one file on Windows and macOS.
autosummary_filename_map = {
    f"bayes_sae.{name}": f"bayes_sae.{name}-class"
    for name in bs.__all__
    if name != name.lower() and name.lower() in bs.__all__
}
# These pages are written afresh by each build, so that none outlives its name.
shutil.rmtree(DOCS / "api", ignore_errors=True)

html_theme = "furo"
html_title = f"bayes_sae {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_additional_pages = {"index": "redirect.html"}
html_show_copyright = False
html_copy_source = False
toc_object_entries_show_parents = "hide"


def hide_constructor(app, what, name, obj, options, signature, returns):
    """Users get results from calls and never construct them."""
    if what == "class" and obj.__name__ in RESULTS:
        return "", None
    return None


def setup(app):
    app.connect("autodoc-process-signature", hide_constructor, priority=100)
