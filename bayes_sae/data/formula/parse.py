"""Read a formula, and refuse anything in it but columns and known functions."""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import formulaic
import numpy as np

from bayes_sae.data.formula.limits import MAX_LENGTH, MAX_TERMS, basis_size, require_small
from bayes_sae.data.formula.special_terms import GroupedTerm, split_effects
from bayes_sae.errors import InputError, nearest
from bayes_sae.transforms.asinh import Asinh
from bayes_sae.transforms.base import Transform
from bayes_sae.transforms.identity import Identity
from bayes_sae.transforms.log import Log
from bayes_sae.transforms.sqrt import Sqrt

ELEMENTWISE = {
    name: getattr(np, name)
    for name in ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "arcsinh", "asinh")
} | {"minimum": np.minimum, "maximum": np.maximum}
# Those that learn from data keep what they learnt from the sample.
_FUNCTIONS = [*ELEMENTWISE, "I", "C", "center", "scale", "poly", "bs", "offset"]
_SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.Name, ast.Load, ast.keyword),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.UAdd, ast.BitAnd, ast.BitOr),
    *(ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq),
)
NAME = r"`[^`]+`|[^\W\d][\w.]*"
_OFFSET = re.compile(r"(`[^`]*`|'[^']*'|\"[^\"]*\")|(?<![\w.])offset\s*\(")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# The transforms that a formula's left side may write, given the shift inside the brackets.
_WRITTEN: dict[str, Callable[[float], Transform | None]] = {
    "log": Log,
    "log1p": lambda shift: Log(shift + 1),
    "sqrt": Sqrt,
    **dict.fromkeys(("asinh", "arcsinh"), lambda shift: None if shift else Asinh()),
}
_RESPONSE = re.compile(
    rf"(?:np\.)?({'|'.join(_WRITTEN)})\(\s*({NAME})\s*(?:([-+])\s*({_NUMBER}))?\s*\)"
)


@dataclass(frozen=True)
class Formula:
    """A formula that has been checked to hold nothing but columns and known functions."""

    text: str
    response: str
    transform: Transform
    right: str
    variables: tuple[str, ...]
    factors: frozenset[str]  # columns that appear only as C(column)
    plain_terms: tuple[str, ...] | None  # the terms, if each is a bare column or the intercept
    curves: tuple[str, ...] = ()
    groups: tuple[GroupedTerm, ...] = ()

    @property
    def left(self) -> str:
        return re.split(r"~(?=(?:[^`]*`[^`]*`)*[^`]*$)", self.text, maxsplit=1)[0].strip()

    @property
    def free_right(self) -> str:
        """The right side, with each offset as a term like any other."""
        return _OFFSET.sub(lambda match: match[1] or "I(", self.right)

    def require_no_effects(self, domain: str | None) -> None:
        """For an estimator with no effects beyond the domain's own."""
        if self.free_right != self.right:
            raise InputError(
                "Only NestedError and FayHerriot take offset(). Here, subtract it from the "
                "response, or make it a term."
            )
        if self.curves or any(group != GroupedTerm((domain or "",)) for group in self.groups):
            raise InputError(
                "Only NestedError and FayHerriot take s(x) and (x | g). Here bs(x, df=4) gives a "
                "curve, and C(g) a coefficient for each level."
            )


def is_offset(term: str) -> bool:
    """Whether a term's coefficient is 1."""
    return term.startswith("offset(") and term.endswith(")")


def quoted(name: str) -> str:
    """A column's name, as a formula writes it."""
    return name if re.fullmatch(NAME, name) else f"`{name}`"


def parse_formula(text: str) -> Formula:
    if not isinstance(text, str) or "~" not in text:
        raise InputError(f"A formula reads like 'y ~ x1 + log(x2)'; got {text!r}.")
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    try:
        return _parse(text)
    except RecursionError:
        raise InputError(
            f"The formula is too long or too deeply nested; the limit is {MAX_TERMS} terms."
        ) from None


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    split = re.fullmatch(r"((?:`[^`]*`|[^~`])*)~(.*)", text, flags=re.DOTALL)
    if split is None:
        raise InputError(f"The formula {text!r} has an unmatched backtick.")
    response, transform = _response(split[1].strip())
    right, curves, groups = split_effects(split[2].strip())
    if re.search(r"(^|[-+*:])\s*\.\s*($|[-+*:])", right):
        raise InputError("A formula cannot use '.' for all other columns. Name the terms.")
    try:
        require_small(right)
        terms = formulaic.Formula(right)
    except (InputError, RecursionError):
        raise
    # On malformed text its parser raises many types beside its own.
    except Exception as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"The formula {text!r} cannot be read: {reason}") from error
    if not isinstance(terms, formulaic.SimpleFormula) or not right or not len(terms):
        raise InputError(f"The formula {text!r} needs one '~' and at least one term after it.")
    if len(terms) > MAX_TERMS:
        raise InputError(f"The formula has {len(terms)} terms; the limit is {MAX_TERMS}.")
    if {"1", "Intercept"} <= {str(term) for term in terms}:
        # formulaic would give this column and the constant one name, and keep only one of them.
        words = re.split(r"(`[^`]*`|\w+\([^()]*\)|[\w.]+)", right)
        right = "".join("I(Intercept)" if w.strip("`") == "Intercept" else w for w in words)
        terms = formulaic.Formula(right)
    uses = [use for term in terms for use in uses_of(term)]
    for term in terms:
        called = [f.expr for f in term.factors if f.eval_method.value == "python"]
        found = sum(not match[1] for text in called for match in _OFFSET.finditer(text))
        if found and (found > 1 or len(term.factors) > 1 or not is_offset(called[0])):
            raise InputError("offset(x) must be a term of its own, added with +.")
    variables = tuple(dict.fromkeys(name for name, _ in uses))
    if response in (*variables, *(name for g in groups for name in (*g.by, g.slope))):
        raise InputError(f"The response {response!r} is on both sides of the formula.")
    factors = frozenset(variables) - {name for name, as_factor in uses if not as_factor}
    bare = [term.factors[0] for term in terms if len(term.factors) == 1]
    names = tuple(
        "Intercept" if f.expr == "1" else f.expr
        for f in bare
        if f.expr == "1" or f.eval_method.value == "lookup"
    )
    plain = len(names) == len(terms) and not {"Intercept", "1"} & set(variables)
    bare_terms = names if plain else None
    return Formula(text, response, transform, right, variables, factors, bare_terms, curves, groups)


def _response(text: str) -> tuple[str, Transform]:
    if re.fullmatch(NAME, text):
        return text.strip("`"), Identity()
    if call := _RESPONSE.fullmatch(text):
        function, name, sign, number = call.groups()
        shift = float(sign + number) if sign else 0.0
        if (transform := _WRITTEN[function](shift)) is not None:
            return name.strip("`"), transform
    raise InputError(
        f"The left side of a formula is a column, or log, sqrt or asinh of one, not {text!r}. "
        "Put a name with spaces in backticks, and compute anything else as a new column."
    )


class Arithmetic:
    """A function of some variables, unit by unit, written as inside a formula's I()."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str) or len(text) > MAX_LENGTH:
            raise InputError(f"A derived variable is arithmetic, such as 'a - b', not {text!r}.")
        uses, tree, self._aliases = _read(text)
        self.text, self.variables = text, tuple(dict.fromkeys(name for name, _ in uses))
        calls = (ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call))
        if (
            not uses
            or any(name not in ELEMENTWISE for name in calls)
            or any(map(_is_text, ast.walk(tree)))
        ):
            raise InputError(
                f"{text!r} must compute a number from variables, by arithmetic, comparisons and "
                f"{', '.join(ELEMENTWISE)}."
            )
        self._source = ast.unparse(tree)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        names = {name: values[name] for name in self.variables}
        names |= {alias: values[name] for alias, name in self._aliases.items()}
        with np.errstate(all="ignore"):  # it was checked to hold nothing but arithmetic
            return eval(self._source, {"__builtins__": {}, **ELEMENTWISE}, names)


def uses_of(term: formulaic.parser.types.Term) -> list[tuple[str, bool]]:
    """The columns in a term, and whether each is the subject of C()."""
    uses = []
    for factor in term.factors:
        if factor.eval_method.value == "lookup":
            uses.append((factor.expr, False))
        elif factor.eval_method.value == "python":
            uses += _read(factor.expr)[0]
    return uses


def _read(expression: str) -> tuple[list[tuple[str, bool]], ast.expr, dict[str, str]]:
    """A Python term's uses of columns, its tree, and its quoted names. It refuses other code."""
    aliases: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        aliases[f"quoted{len(aliases)}_"] = match[1]
        return f" quoted{len(aliases) - 1}_ "

    def refuse(reason: str) -> InputError:
        return InputError(
            f"The term {expression!r} is not allowed: {reason} A formula may hold columns, "
            f"arithmetic, comparisons and the functions {', '.join(_FUNCTIONS)}."
        )

    # Backticks inside a string could make formulaic and this check read different code.
    if "`" in expression and re.search(r"['\"#\\]", re.sub(r"`[^`\"#\\]*`", "", expression)):
        raise refuse("it mixes backticks with quotes; rename the column.")
    if re.search(r"`[^`]*'[^`]*`.*`[^`]*'[^`]*`", expression):
        raise refuse("it has several names with apostrophes; rename the columns.")
    try:
        tree = ast.parse(re.sub(r"`([^`]*)`", alias, expression).strip(), mode="eval").body
    except SyntaxError as error:
        raise refuse("it cannot be read.") from error

    def visit(node: ast.AST, as_factor: bool = False) -> list[tuple[str, bool]]:
        if isinstance(node, ast.Name):
            return [(aliases.get(node.id, node.id), as_factor)]
        if isinstance(node, ast.Attribute) and re.fullmatch(NAME, ast.unparse(node)):
            raise refuse(f"put a name with a dot in backticks, as in `{ast.unparse(node)}`.")
        if isinstance(node, ast.Call):
            name = ast.unparse(node.func)
            if name in ("factor", "as.factor"):
                raise refuse("write C(column) for a factor.")
            if name not in _FUNCTIONS and name.removeprefix("np.") not in ELEMENTWISE:
                raise refuse(f"{name!r} is not a known function. {nearest(name, _FUNCTIONS)}")
            if name == "C" and (len(node.args) != 1 or node.keywords):
                raise refuse("C() takes one column; its first level is the reference.")
            if name == "offset" and (len(node.args) != 1 or node.keywords):
                raise refuse("offset() takes one expression.")
            if name in ("poly", "bs"):
                basis_size(node)
            return [
                use for part in (*node.args, *node.keywords) for use in visit(part, name == "C")
            ]
        if isinstance(node, ast.BitXor):
            raise refuse("write ** for a power.")
        if not isinstance(node, _SYNTAX):
            raise refuse(f"{ast.unparse(node)!r} is not arithmetic.")
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow) and not visit(node.left):
            raise refuse("the base of a power must hold a column.")
        if isinstance(node, ast.BinOp) and any(map(_is_text, (node.left, node.right))):
            raise refuse("text can only be compared.")
        return [use for child in ast.iter_child_nodes(node) for use in visit(child)]

    return visit(tree), tree, aliases


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str | bytes)
