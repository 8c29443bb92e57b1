"""Warnings about what Stata, SPSS and spreadsheets leave in the columns that a model reads.

The data is used as given: each of these could be meant, and saved fits must keep their coding.
"""

from __future__ import annotations

import ast
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from countmix.design.data import table
from countmix.design.data.missing_codes import as_typed, far_codes
from countmix.design.data.value_labels import AS_NUMBERS, is_labelled_number, word_labels
from countmix.design.evaluation.rows import Frame
from countmix.errors import few
from countmix.formula.expression import Expression, dotted_name
from countmix.formula.terms import SmoothTerm

_BLANKS = ("", ".", "#NULL!")  # The last two are what Stata and SPSS export for a missing value.
_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\ufeff"))
# The most levels of a numeric by= that are taken for a design's doses, or for numbered groups.
_MOST_DECIMAL_LEVELS = 8
_MOST_WHOLE_LEVELS = 20


def _in_rows(found: np.ndarray, rows: Frame) -> str:
    return f"in {found.sum()} of {len(rows)} rows ({few(rows.index[found])})"


def _is_blank(label: str | bytes) -> bool:
    text = label.decode("latin-1") if isinstance(label, bytes) else label
    return text.translate(_INVISIBLE).strip() in _BLANKS


def blank_notes(rows: Frame) -> Iterator[str]:
    """For labels that are empty or white space."""
    for name, values in rows.data.items():
        if not table.is_labels(values):
            continue
        # Not `unique`, since code may read a column of lists.
        texts = dict.fromkeys(label for label in values.tolist() if isinstance(label, str | bytes))
        if blanks := list(filter(_is_blank, texts)):
            found = values.isin(blanks).to_numpy(bool)
            yield (
                f"{name} is blank ({few(blanks)}) {_in_rows(found, rows)}. A blank is kept as a "
                "label like any other, and may become the reference level. If it means missing, "
                "replace it with None; if not, give it a name."
            )


def _read_as_quantities(code: Iterable[Expression], rows: Frame) -> list[str]:
    """The columns that some of the code does not merely turn into a factor."""
    names: list[str] = []
    for expression in code:
        inner = expression.unlabelled()
        if inner == expression or inner.is_code:
            labelled = rows.namespace.labelled([inner])
            names += [name for name in rows.namespace.columns([inner]) if name not in labelled]
    return list(dict.fromkeys(names))


def _tested_for(name: str, code: Iterable[Expression], rows: Frame) -> list[float]:
    """The sizes of the numbers that code compares a column with, and so knows about."""
    trees = [own.tree for own in code if name in rows.namespace.columns([own])]
    tests = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Compare)]
    constants = [n.value for test in tests for n in ast.walk(test) if isinstance(n, ast.Constant)]
    return [value for value in constants if isinstance(value, int | float)]


def _numbers(values: pd.Series) -> np.ndarray | None:
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    dtype = values.cat.categories.dtype if is_categorical else values.dtype
    return values.to_numpy(float) if dtype.kind in "iuf" else None


def code_notes(
    response: Expression, quantities: Sequence[Expression], upper: float, rows: Frame
) -> Iterator[str]:
    """For codes such as 999, in the response and in the code of predictors and offsets."""
    code = [response, *quantities]
    counted = rows.namespace.columns([response])
    for name in _read_as_quantities(code, rows):
        if (column := _numbers(rows.data[name])) is None or not np.isfinite(column).all():
            continue
        codes = far_codes(column, rows.frequency, is_count=name in counted)
        known = _tested_for(name, code, rows) + ([upper] if name in counted else [])
        codes = codes[~np.isin(np.abs(codes), known)]
        if len(codes):
            found = np.isin(column, codes)
            yield (
                f"{name.strip('<>')} is {' or '.join(map(as_typed, codes))} "
                f"{_in_rows(found, rows)}, apart from its other values, which run from "
                f"{column[~found].min():g} to {column[~found].max():g}. That is used as a number. "
                "If it is a code for a missing value, replace it with NaN."
            )


def factor_notes(factors: Iterable[Expression], rows: Frame) -> Iterator[str]:
    """For numbers with value labels among the columns that stand as factors without a `C()`."""
    for name in rows.namespace.columns(own for own in factors if not own.is_code):
        if is_labelled_number(values := rows.data[name]):
            words = word_labels(values)
            beside = f" beside {few(words)}" if words else ""
            yield (
                f"{name} holds numbers as labels{beside}, as a Stata or SPSS variable with value "
                f"labels does, and became a factor with {values.nunique()} levels. {AS_NUMBERS}, "
                f"or write C({name}) for a factor."
            )


def rank_notes(
    numbers: Iterable[Expression], code: Iterable[Expression], rows: Frame
) -> Iterator[str]:
    """For such columns where numbers are needed, or in `as.numeric()`: both take their ranks."""
    converted = [
        Expression.of(node.args[0])
        for expression in code
        for node in ast.walk(expression.tree)
        if isinstance(node, ast.Call)
        and dotted_name(node.func) in ("as.numeric", "as.integer")
        and node.args
        and dotted_name(node.args[0])
    ]
    for name in rows.namespace.columns([*numbers, *converted]):
        values = rows.data[name]
        is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
        if is_categorical and (words := word_labels(values)) and is_labelled_number(values):
            yield (
                f"{name} holds numbers beside the labels {few(words)}, so the model uses each "
                f"category's rank, and not its value. {AS_NUMBERS}."
            )


def _is_quantity(values: pd.Series) -> bool:
    """Whole numbers may name groups, which tend to be numbered from 0 or 1, or of one size."""
    levels, sizes = np.unique(values, return_counts=True)
    if np.any(levels % 1):
        return len(levels) > _MOST_DECIMAL_LEVELS
    is_numbered = levels[0] in (0, 1) and np.all(np.diff(levels) == 1)
    return len(levels) > _MOST_WHOLE_LEVELS and not is_numbered and len(set(sizes)) > 1


def by_notes(smooths: Iterable[SmoothTerm], groups: Sequence[str], rows: Frame) -> Iterator[str]:
    """For a `by=` that mgcv would read as a varying coefficient. `groups` are known to be labels."""
    for smooth in smooths:
        for by in smooth.bare_by:
            values = rows.series(by)
            if by.name not in groups and values.dtype.kind in "iuf" and _is_quantity(values):
                yield (
                    f"In {smooth.label}, by={by.name} is read as labels, so each of its "
                    f"{values.nunique()} values gets its own curve. For one coefficient of "
                    f"{by.name} that varies, as in mgcv, write {smooth.label}:{by.name}; to keep "
                    f"the curves, by=C({by.name})."
                )
