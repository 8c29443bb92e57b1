"""The columns of ordinary terms, for fixed effects, random slopes and dispersion alike."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from countmix import limits
from countmix.design.data import table
from countmix.design.data.labels import check_text_factor, levels_of, positions
from countmix.design.evaluation.rows import Frame
from countmix.design.evaluation.values import Labelled
from countmix.errors import DataError, FormulaError, few
from countmix.formula import engine
from countmix.formula.expression import Expression
from countmix.formula.recoding import can_recode, recode
from countmix.formula.terms import Term, term_name


def check_size(columns: float, entries: float) -> None:
    """Refuse a design that is past the limits."""
    if columns > limits.COLUMNS:
        raise DataError(
            f"The model would have {columns:,.0f} columns; the limit is {limits.COLUMNS:,}. "
            "A factor with many levels belongs in a random effect, such as (1|g)."
        )
    if entries > limits.DESIGN_ENTRIES:
        raise DataError(
            f"The design would hold {entries:,.0f} numbers; the limit is {limits.DESIGN_ENTRIES:,}."
        )


def _refuse_huge(columns: sparse.sparray, values: dict[str, Any]) -> None:
    if not np.all(np.abs(columns.data) < 1e100):
        raise DataError(f"A product of {few(values)} is beyond 1e100; rescale the predictors.")


def is_factor(expression: Expression, rows: Frame) -> bool:
    """Whether an expression gives labels."""
    value = rows.namespace.evaluate(expression, rows)
    return isinstance(value, Labelled) or (
        np.ndim(value) == 1 and table.is_labels(rows.series(expression, value))
    )


class Linear:
    """Terms with their factors' levels frozen. `kept` lists the columns that are in use."""

    def __init__(self, terms: Sequence[Term], rows: Frame) -> None:
        self.terms = list(terms)
        self.factors = list(dict.fromkeys(factor for term in terms for factor in term))
        self.levels: dict[Expression, pd.Index] = {}
        for factor in self.factors:
            if is_factor(factor, rows):
                value = rows.namespace.evaluate(factor, rows)
                labels = rows.labels(factor, value)
                order = value.levels if isinstance(value, Labelled) else None
                self.levels[factor] = levels_of(factor.name, labels, rows.notes, order)
                if not isinstance(value, Labelled):
                    check_text_factor(factor.name, labels, self.levels[factor], rows.notes)
        self._combined = {
            factor: {name: rows.data[name].unique() for name in names}
            for factor in self.levels
            if len(names := rows.namespace.columns([factor])) > 1
        }
        self._note_lone_flags(rows)
        values = self._values(rows)
        widths = {
            f: len(self.levels[f])
            if f in self.levels
            else len(values[f.name])
            if isinstance(values[f.name], dict)
            else 1
            for f in self.factors
        }
        check_size(
            sum(math.prod(max(widths[f] - (f in self.levels), 1) for f in term) for term in terms),
            len(rows)
            * sum(math.prod(widths[f] for f in term if f not in self.levels) for term in terms),
        )
        self.training, self.all_names, self.owner, self._blocks = self._code(values, len(rows))
        if len(set(self.all_names)) < len(self.all_names):
            raise FormulaError(
                f"Two columns would share a name among {few(self.all_names, 12)}; rename one."
            )
        self.kept = np.arange(len(self.all_names))

    def _note_lone_flags(self, rows: Frame) -> None:
        """R codes a flag as a factor, which has two columns where the term's margin is absent."""
        present = set(map(frozenset, self.terms))
        for term in self.terms:
            for factor in term:
                has_margin = frozenset(term) - {factor} in present
                if has_margin or factor in self.levels or (len(term) == 1 < len(self.terms)):
                    continue
                if getattr(rows.namespace.evaluate(factor, rows), "dtype", None) == np.bool_:
                    rows.notes.append(
                        f"In {term_name(term)}, {factor.name} is one column of 0 and 1, where R "
                        f"would give each value its own. Write C({factor.name}) for that, or "
                        f"as.numeric({factor.name}) to keep this."
                    )

    @property
    def names(self) -> list[str]:
        """Of the columns in use."""
        return [self.all_names[k] for k in self.kept]

    def is_numeric(self, column: int) -> bool:
        """Whether a column involves a quantity, and not only labels."""
        return any(factor not in self.levels for factor in self.terms[self.owner[column]])

    def codes(self, factor: Expression, rows: Frame) -> np.ndarray:
        """Each row's place among a factor's levels; negative if the fit did not see it."""
        return positions(self.levels[factor], rows.labels(factor))

    def level_names(self, factor: Expression) -> pd.Index:
        """A factor's levels, told apart where two would print alike."""
        levels = self.levels[factor]
        return levels.map(repr) if levels.astype(str).has_duplicates else levels

    def in_empty_cell(self, rows: Frame) -> np.ndarray:
        """Rows whose known labels make a level, as of `interaction(a, b)`, that the fit lacked."""
        found = np.zeros(len(rows), bool)
        for factor in self._combined:
            unseen = self.codes(factor, rows) < 0
            found |= unseen & self._has_known_parts(factor, rows)
        return found

    def _has_known_parts(self, factor: Expression, rows: Frame) -> np.ndarray:
        known = np.full(len(rows), factor in self._combined)
        for name, seen in self._combined.get(factor, {}).items():
            known &= rows.data[name].isin(seen).to_numpy(bool)
        return known

    def _values(self, rows: Frame) -> dict[str, Any]:
        return {factor.name: self._value(factor, rows) for factor in self.factors}

    def _value(self, factor: Expression, rows: Frame) -> Any:
        value = rows.namespace.evaluate(factor, rows)
        if factor in self.levels:
            labels = rows.labels(factor, value)
            levels = self.levels[factor]
            codes = positions(levels, labels)
            # Any level serves for a row in an empty cell, whose result becomes NaN.
            codes[(codes < 0) & self._has_known_parts(factor, rows)] = 0
            problem = f"{factor.name} has levels that the fit did not see"
            table.refuse(codes < 0, rows.index, problem, labels, f"It saw {few(levels, 8)}.")
            contrasts = value.contrasts if isinstance(value, Labelled) else None
            return pd.Categorical.from_codes(codes, self.level_names(factor)), contrasts
        if (
            isinstance(value, int | float)
            and not rows.namespace.columns([factor])
            and factor.name[0].isdigit()
        ):
            return np.full(len(rows), float(value))
        if isinstance(value, dict | pd.DataFrame) or (
            isinstance(value, np.ndarray) and value.ndim == 2
        ):
            parts = enumerate(value.T) if isinstance(value, np.ndarray) else value.items()
            return {
                name: rows.numbers(factor, part)
                for name, part in parts
                if not str(name).startswith("__")
            }
        return rows.numbers(factor, value)

    def _code(self, values: dict[str, Any], rows: int) -> engine.Coded:
        if not self.terms:
            return engine.Coded(sparse.csc_array((rows, 0)), [], [], [])
        try:
            coded = engine.code(self.terms, values, rows)
        except Exception as error:
            raise FormulaError(f"Cannot code the terms {few(values)}: {error}") from error
        _refuse_huge(coded.columns, values)
        return coded

    def _code_again(self, values: dict[str, Any], rows: int) -> sparse.sparray:
        if self._blocks is None or not can_recode(values):
            return self._code(values, rows).columns
        with np.errstate(over="ignore", invalid="ignore"):
            columns = recode(self._blocks, values, rows)
        _refuse_huge(columns, values)
        return columns

    def all_columns(self, rows: Frame) -> sparse.csc_array:
        """For any rows, with the columns that were dropped."""
        return sparse.csc_array(self._code_again(self._values(rows), len(rows)))

    def matrix(self, rows: Frame) -> sparse.csr_array:
        """The columns in use, for any rows."""
        columns = self._code_again(self._values(rows), len(rows))
        has_all = np.array_equal(self.kept, np.arange(columns.shape[1]))
        return sparse.csr_array(columns if has_all else columns[:, self.kept])

    def support(self, rows: Frame) -> sparse.csc_array:
        """All columns with every quantity set to one: where the labels allow each to be non-zero."""
        one = np.ones(len(rows))
        values = self._values(rows)
        for name, value in values.items():
            values[name] = (
                dict.fromkeys(value, one)
                if isinstance(value, dict)
                else value
                if isinstance(value, tuple)
                else one
            )
        matrix = sparse.csc_array(self._code_again(values, len(rows)))
        matrix.eliminate_zeros()
        return matrix
