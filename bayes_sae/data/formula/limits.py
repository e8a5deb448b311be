"""Measure a formula before formulaic expands or evaluates it."""

import ast
import math
import re

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from bayes_sae.errors import InputError

MAX_TERMS = 300
MAX_LENGTH = 20_000
# formulaic forms every product before it drops the repeated ones.
MAX_PRODUCTS = 50_000
_SIZES = ("degree", "df")


def require_small(right: str) -> None:
    """Refuse a right side whose expansion would itself be long work."""
    work = 0

    def bound(node: ASTNode | Token | None) -> int:
        nonlocal work
        if not isinstance(node, ASTNode):
            return 1
        symbol, sizes = node.operator.symbol, [bound(part) for part in node.args]
        terms = sum(sizes)
        if symbol in ("*", ":"):
            work += math.prod(sizes)
            terms = math.prod(sizes) + terms * (symbol == "*")
        elif symbol in ("**", "^"):
            power = getattr(node.args[1], "token", "")
            if not re.fullmatch("[1-9][0-9]{0,5}", power):
                raise InputError("In a formula, the power of terms is a whole number, as in **2.")
            work += max(sizes[0] ** min(int(power), 20), int(power))
            terms = sum(math.comb(sizes[0], k) for k in range(1, min(int(power), 20) + 1))
        if work > MAX_PRODUCTS:
            raise InputError(
                f"The formula multiplies out to over {MAX_PRODUCTS:,} products; the limit is "
                f"{MAX_TERMS} terms. Name the interactions that you need."
            )
        return terms

    bound(DefaultFormulaParser().get_ast(right))


def basis_size(call: ast.Call) -> int:
    """At least how many columns ``poly`` or ``bs`` makes. A size past the limit is refused."""
    given = [*call.args[1:], *(word.value for word in call.keywords if word.arg in _SIZES)]
    constants = [node.value for node in given if isinstance(node, ast.Constant)]
    size = max([1, *(value for value in constants if isinstance(value, int | float))])
    if len(constants) < len(given) or size > MAX_TERMS:
        raise InputError(
            f"In {ast.unparse(call)!r}, give the size as a plain number; the limit is "
            f"{MAX_TERMS} terms."
        )
    return int(size)
