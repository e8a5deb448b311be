"""Every example in the README and the manual runs, and the manual matches the package."""

import re
import shlex

import pytest
from support import ROOT, slow_except

import bayes_sae as bs
from bayes_sae.cli import main

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "models/README.md"]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def read(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", slow_except([p for p in PAGES if BLOCK.search(read(p))], PAGES[0]), ids=lambda p: p.name
)
def test_examples_run(page):
    """The README's installation commands are run by .ci/run."""
    namespace = {}
    for language, code in BLOCK.findall(read(page)):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif code.startswith("bayes-sae"):
            assert main(shlex.split(code.replace("\\\n", " "))[1:]) == 0
    assert namespace["bs"] is bs


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", BLOCK.sub("", read(page))):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def test_the_interface_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)`", read(ROOT / "docs/interface.md")))
    assert set(bs.__all__) <= listed
    assert all(getattr(bs, name).__doc__ for name in bs.__all__)


def test_the_reference_has_a_page_for_every_public_name():
    reference = read(ROOT / "docs/reference.rst")
    listed = re.findall(r"^(?:   |\.\. data:: )(\w+)$", reference, re.MULTILINE)
    assert sorted(listed) == sorted(bs.__all__)


def test_the_citation_is_of_this_version():
    assert f"\nversion: {bs.__version__}\n" in read(ROOT / "CITATION.cff")
