"""From a formula to matrices. Every quirk of formulaic is handled in this file."""

import ast
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from bayes_sae.data import columns, labels, value_labels
from bayes_sae.data.formula_effects import Grouped, split_effects
from bayes_sae.data.formula_limits import MAX_LENGTH, MAX_TERMS, basis_size, require_small
from bayes_sae.errors import InputError, counted, few, nearest, warn
from bayes_sae.transforms import Asinh, Log, Sqrt, Transform

_ELEMENTWISE = {
    name: getattr(np, name)
    for name in ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "arcsinh", "asinh")
} | {"minimum": np.minimum, "maximum": np.maximum}
# Those that learn from data keep what they learnt from the sample.
_FUNCTIONS = [*_ELEMENTWISE, "I", "C", "center", "scale", "poly", "bs"]
_SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.Name, ast.Load, ast.keyword),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.UAdd, ast.BitAnd, ast.BitOr),
    *(ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq),
)
_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_RESPONSE = re.compile(
    rf"(?:np\.)?(log|log1p|sqrt|asinh|arcsinh)\(\s*({_NAME})\s*(?:([-+])\s*({_NUMBER}))?\s*\)"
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
    groups: tuple[Grouped, ...] = ()

    def require_no_effects(self, domain: str | None) -> None:
        """For an estimator with no effects beyond the domain's own."""
        if self.curves or any(group != Grouped((domain or "",)) for group in self.groups):
            raise InputError(
                "Only NestedError and FayHerriot take s(x) and (x | g). Here bs(x, df=4) gives a "
                "curve, and C(g) a coefficient for each level."
            )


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
    uses: list[tuple[str, bool]] = []
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            uses.append((factor.expr, False))
        elif factor.eval_method.value == "python":
            uses += _columns_in(factor.expr)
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
    if re.fullmatch(_NAME, text):
        return text.strip("`"), Transform()
    if call := _RESPONSE.fullmatch(text):
        function, name, sign, number = call.groups()
        shift = float(sign + number) if sign else 0.0
        if function in ("log", "log1p"):
            return name.strip("`"), Log(shift + (function == "log1p"))
        if function == "sqrt" or not shift:
            return name.strip("`"), Sqrt(shift) if function == "sqrt" else Asinh()
    raise InputError(
        f"The left side of a formula is a column, or log, sqrt or asinh of one, not {text!r}. "
        "Put a name with spaces in backticks, and compute anything else as a new column."
    )


def _columns_in(expression: str) -> list[tuple[str, bool]]:
    """The columns in a Python term, and whether each is the subject of C(). Refuses other code."""
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        quoted[f"quoted{len(quoted)}_"] = match[1]
        return f" quoted{len(quoted) - 1}_ "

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
            return [(quoted.get(node.id, node.id), as_factor)]
        if isinstance(node, ast.Attribute) and re.fullmatch(_NAME, ast.unparse(node)):
            raise refuse(f"put a name with a dot in backticks, as in `{ast.unparse(node)}`.")
        if isinstance(node, ast.Call):
            name = ast.unparse(node.func)
            if name in ("factor", "as.factor"):
                raise refuse("write C(column) for a factor.")
            if name not in _FUNCTIONS and name.removeprefix("np.") not in _ELEMENTWISE:
                raise refuse(f"{name!r} is not a known function. {nearest(name, _FUNCTIONS)}")
            if name == "C" and (len(node.args) != 1 or node.keywords):
                raise refuse("C() takes one column; its first level is the reference.")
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

    return visit(tree)


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str | bytes)


class Encoder:
    """Builds a formula's matrix on the sample, and then the same columns on any other table."""

    def __init__(
        self,
        formula: Formula,
        sample: pd.DataFrame,
        where: str = "sample",
        told: Iterable[str] = (),
    ) -> None:
        self.formula, self.warnings = formula, list(told)
        self.levels: dict[str, pd.Index] = {}
        for name in formula.variables:
            values = columns.complete(sample[name], where)
            if values.dtype.kind in "mM":
                raise InputError(f"Column {name!r} holds dates. Convert them to numbers or text.")
            if (
                name in formula.factors
                or isinstance(values.dtype, pd.CategoricalDtype)
                or not columns.holds_numbers(values)
            ):
                if name not in formula.factors and not isinstance(
                    values.dtype, pd.CategoricalDtype
                ):
                    self._warn(columns.doubts_as_categories(values, where))
                self.levels[name] = labels.encode(values)[1]
                if len(self.levels[name]) > MAX_TERMS:
                    raise InputError(
                        f"Column {name!r} has {len(self.levels[name]):,} categories, such as "
                        f"{few(self.levels[name], 3)}; the limit is {MAX_TERMS} terms. If it "
                        "should be numeric, convert it."
                    )
        # A sum of numeric columns needs no formulaic, whose overhead would dwarf a REML fit.
        self._plain = formula.plain_terms is not None and not self.levels
        self.terms: list[str] = list(formula.plain_terms or ()) if self._plain else []
        if not self._plain:
            parsed = formulaic.Formula(formula.right)
            self._spec: Any = formulaic.ModelSpec.from_spec(
                parsed, na_action="ignore", output="numpy"
            )
            self._refuse_large_interactions()
        self.sample_matrix = self.matrix(sample, where)

    def _warn(self, messages: Iterable[str]) -> None:
        self.warnings += [warn(message) for message in messages if message not in self.warnings]

    def _refuse_large_interactions(self) -> None:
        sizes = {name: len(levels) - 1 for name, levels in self.levels.items()}
        sizes |= {f"C({name})": size for name, size in sizes.items()}
        terms = self._spec.formula
        for factor in (factor for term in terms for factor in term.factors):
            if factor.eval_method.value == "python" and factor.expr.startswith(("poly(", "bs(")):
                call = ast.parse(re.sub("`[^`]*`", "x", factor.expr), mode="eval").body
                sizes[factor.expr] = basis_size(call) if isinstance(call, ast.Call) else 1
        width = sum(np.prod([float(sizes.get(f.expr, 1)) for f in term.factors]) for term in terms)
        if width > MAX_TERMS:
            raise InputError(
                f"The formula expands to {width:,.0f} terms; the limit is {MAX_TERMS}."
            )

    def matrix(self, table: pd.DataFrame, where: str) -> np.ndarray:
        for name, codes in value_labels.of(table).items():
            if name in self.formula.variables and name not in self.levels:
                self._warn(value_labels.doubts_as_number(table[name], codes))
        if self._plain:
            values = np.ones((len(table), len(self.terms)), order="F")
            for position, name in enumerate(self.terms):
                if name in self.formula.variables:
                    values[:, position] = self._column(table[name], where)
            return values
        data = pd.DataFrame(
            {name: self._column(table[name], where) for name in self.formula.variables},
            index=pd.RangeIndex(len(table)),
            copy=False,
        )
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                # A closed context: no name can resolve to a variable of the caller.
                matrix = self._spec.get_model_matrix(data, context=_ELEMENTWISE)
                values = np.asarray(matrix, dtype=float)
            except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
                raise InputError(
                    f"The formula {self.formula.text!r} cannot be evaluated on the {where}: {error}"
                ) from error
        if not self.terms:
            self._spec, self.terms = matrix.model_spec, list(matrix.model_spec.column_names)
            if not 0 < len(self.terms) <= MAX_TERMS:
                raise InputError(
                    f"The formula expands to {len(self.terms)} terms; the limit is {MAX_TERMS}."
                )
        if not np.isfinite(values).all():
            bad = ~np.isfinite(values)
            term = int(bad.any(axis=0).argmax())
            raise InputError(
                f"The term {self.terms[term]!r} is undefined in "
                f"{counted(int(bad[:, term].sum()), 'row')} of the {where} "
                f"(index {few(table.index[bad[:, term]])}). A covariate is outside the function's "
                "range: shift it, as in log(x + 1)."
            )
        return values

    def _column(self, values: pd.Series, where: str) -> Any:
        name = str(values.name)
        levels = self.levels.get(name)
        if levels is None and columns.holds_numbers(columns.complete(values, where)):
            return columns.numbers(values, where, gaps=True)
        columns.complete(values, where)
        codes = np.full(len(values), -1) if levels is None else labels.locate(values, levels)
        differ = levels is None or (
            columns.holds_numbers(values)
            and not columns.holds_numbers(levels)
            and name not in self.formula.factors
        )
        if differ:
            if levels is None:
                columns.refuse_strays(values, where)
            here, there = ("text", "numbers") if levels is None else ("numbers", "text")
            raise InputError(
                f"Column {name!r} holds {here} in the {where} ({few(values.unique())}) but {there} "
                f"in the sample{'' if levels is None else f' ({few(levels)})'}. Convert one of "
                f"them, or write C({name}) if they are codes of categories."
            )
        assert levels is not None
        if (codes < 0).any():
            raise InputError(
                f"Column {name!r} of the {where} has categories that the sample lacks: "
                f"{few(values[codes < 0].unique())}, in {counted(int((codes < 0).sum()), 'row')}. "
                f"The sample has {few(levels, 10)}. Merge them with sampled categories."
            )
        numeric = columns.holds_numbers(levels)
        names = labels.identifiers(levels.to_series(), numeric=numeric)
        return pd.Categorical.from_codes(codes, names if numeric else names.astype(object))

    def require_linear(self, sample: pd.DataFrame, domain: np.ndarray) -> None:
        """Refuse terms whose domain means do not follow from the means of the columns."""
        if self._plain:
            return
        advice = (
            "A population known by domain means serves only terms linear in numeric columns. "
            "Add the term's own means as a column of both tables, or give unit rows or cells."
        )
        for name, levels in self.levels.items():
            pairs = domain * len(levels) + labels.locate(sample[name], levels)
            if len(np.unique(pairs)) > len(np.unique(domain)):
                raise InputError(f"Column {name!r} is categorical and varies in a domain. {advice}")
        numeric = [name for name in self.formula.variables if name not in self.levels]
        other = np.random.default_rng(0).permutation(len(sample))
        values = {name: columns.numbers(sample[name], "sample") for name in numeric}

        def blend(share: float) -> np.ndarray:
            mixed = {name: (1 - share) * x + share * x[other] for name, x in values.items()}
            return self.matrix(sample.assign(**mixed), "sample")

        gap = np.abs(blend(0.3) - 0.7 * self.sample_matrix - 0.3 * blend(1.0)).max(axis=0)
        curved = gap > 1e-9 * np.abs(self.sample_matrix).max(axis=0)
        if curved.any():
            raise InputError(f"The term {self.terms[curved.argmax()]!r} is not linear. {advice}")


def well_conditioned(gram: np.ndarray) -> bool:
    """Whether a cross-product keeps enough digits to stand in for a QR decomposition."""
    norms = np.sqrt(gram.diagonal())
    usable = np.isfinite(gram).all() and norms.all()
    return bool(usable and np.linalg.eigvalsh(gram / np.outer(norms, norms))[0] > 1e-4)


def require_full_rank(x: np.ndarray, terms: list[str], among: str = "the sample") -> None:
    """Refuse collinear terms, by name."""
    if len(x) < len(terms):
        raise InputError(
            f"There are {counted(len(x), 'unit')} in {among} for {counted(len(terms), 'term')}. "
            "Use fewer terms."
        )
    if well_conditioned(x.T @ x):
        return
    norms = np.linalg.norm(x, axis=0)
    _, singular, directions = np.linalg.svd(np.linalg.qr(x / np.where(norms, norms, 1), mode="r"))
    redundant = np.abs(directions[singular < 1e-11]).max(axis=0, initial=0) > 1e-6
    if redundant.any():
        raise InputError(
            f"These terms are collinear or constant in {among}: "
            f"{few(np.array(terms)[redundant], 10)}. Remove one of them from the formula."
        )
