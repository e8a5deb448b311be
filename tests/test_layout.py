"""Rules of the package's layout that import-linter cannot hold."""

import ast
from collections import Counter

from support import ROOT

from bayes_sae.error_laws.registry import ERROR_LAWS
from bayes_sae.families.registry import FAMILIES

PACKAGE = ROOT / "bayes_sae"
MODULES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}


def test_no_folder_has_more_than_twenty_modules():
    assert max(Counter(path.parent for path in MODULES).values()) <= 20


def test_no_two_classes_share_a_name():
    nodes = (node for module in MODULES.values() for node in module.body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_nothing_compares_the_name_of_a_family_or_an_error_law():
    compared = [
        f"{path.name}:{node.lineno}"
        for path, module in MODULES.items()
        for node in ast.walk(module)
        if isinstance(node, ast.Compare | ast.MatchValue)
        and any(getattr(part, "value", None) in [*FAMILIES, *ERROR_LAWS] for part in ast.walk(node))
    ]
    assert compared == []
