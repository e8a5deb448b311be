"""From a formula to matrices, with every quirk of formulaic in doing so."""

import ast
import re
import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from bayes_sae.data.formula.limits import MAX_TERMS, basis_size
from bayes_sae.data.formula.parse import ELEMENTWISE, Formula, is_offset, quoted, uses_of
from bayes_sae.data.tables import columns, labels, value_labels
from bayes_sae.errors import InputError, counted, few, warn

_CONTEXT = ELEMENTWISE | {"offset": lambda values: np.asarray(1.0 * values)}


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
                    self._warn(columns.warnings_as_categories(values, where))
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
                self._warn(value_labels.warnings_as_number(table[name], codes))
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
                matrix = self._spec.get_model_matrix(data, context=_CONTEXT)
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
        return _defined(values, self.terms, table.index, where)

    def part_with(self, names: Collection[str]) -> "SomeTerms":
        """The terms that use any of these columns."""
        if self._plain:
            own = [name for name in self.terms if name in names]
            return SomeTerms(self, None, [*map(self.terms.index, own)], own)
        uses = {term: [name for name, _ in uses_of(term)] for term in self._spec.terms}
        terms = [term for term, own in uses.items() if set(own) & set(names)]
        spec = self._spec.subset(terms) if terms else None
        positions = [*map(self.terms.index, spec.column_names)] if spec else []
        return SomeTerms(self, spec, positions, [*dict.fromkeys(k for t in terms for k in uses[t])])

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
                f"The sample has {few(levels, 10)}. Merge them with sampled categories, or "
                "give NestedError a fallback=."
            )
        return _categories(codes, levels)

    def spans(self) -> tuple[list[str], list[list[int]], list[set[str]]]:
        """Each term but the intercept: as a formula writes it, its columns, and its factors."""

        def written(factor: Any) -> str:
            if factor.eval_method.value == "lookup":
                return quoted(factor.expr)
            return (
                factor.expr
                if re.fullmatch(r"[\w.]+\([^()]*\)", factor.expr)
                else f"{{{factor.expr}}}"
            )

        terms = [term for term in formulaic.Formula(self.formula.right) if term != "1"]
        places = [
            [k + 1] if self._plain else self._spec.term_indices[t] for k, t in enumerate(terms)
        ]
        factors = [[*map(written, term.factors)] for term in terms]
        return [":".join(own) for own in factors], places, [*map(set, factors)]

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


@dataclass(frozen=True)
class SomeTerms:
    """Of a formula, to be built from tables of numbers in which a category is its code."""

    encoder: Encoder
    spec: Any  # None if they are plain columns
    positions: list[int]
    variables: list[str]

    def matrix(self, table: pd.DataFrame, where: str) -> np.ndarray:
        """Unlike the encoder's own, it leaves the warning filters alone, and so suits threads."""
        levels, table = self.encoder.levels, table[self.variables]
        if self.spec is not None:
            coded = (name for name in self.variables if name in levels)
            table = table.assign(**{k: _categories(table[k].astype(int), levels[k]) for k in coded})
            with np.errstate(all="ignore"):
                table = self.spec.get_model_matrix(table, context=_CONTEXT)
        terms = [self.encoder.terms[k] for k in self.positions]
        return _defined(np.asarray(table, dtype=float), terms, range(len(table)), where)


def _categories(codes: Any, levels: pd.Index) -> pd.Categorical:
    numeric = columns.holds_numbers(levels)
    names = labels.identifiers(levels.to_series(), numeric=numeric)
    return pd.Categorical.from_codes(codes, names if numeric else names.astype(object))


def _defined(values: np.ndarray, terms: list[str], index: Any, where: str) -> np.ndarray:
    if np.isfinite(values).all():
        return values
    bad = ~np.isfinite(values)
    rows = bad[:, term := int(bad.any(axis=0).argmax())]
    raise InputError(
        f"The term {terms[term]!r} is undefined in {counted(int(rows.sum()), 'row')} of the "
        f"{where} (index {few(pd.Index(index)[rows])}). A covariate is outside the function's "
        "range: shift it, as in log(x + 1)."
    )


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
    if offsets := [term for term in np.array(terms)[redundant] if is_offset(term)]:
        raise InputError(
            f"In {among}, {few(offsets)} is constant or follows from other terms, so it would "
            "only move their coefficients. Leave it out."
        )
    if redundant.any():
        raise InputError(
            f"These terms are collinear or constant in {among}: "
            f"{few(np.array(terms)[redundant], 10)}. Remove one of them from the formula."
        )
