"""What the operators in a formula's code do: R's values, and for old saved fits Python's."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from countmix import limits
from countmix.design.data.labels import positions
from countmix.design.evaluation.factors import all_levels, interaction
from countmix.design.evaluation.values import (
    Labelled,
    as_date,
    as_series,
    as_text,
    is_single,
    kind_of,
    quantity,
    shaped_like,
    unlabelled,
)
from countmix.errors import few

Operation = Callable[..., Any]
_LARGEST_WHOLE = 2.0**62


def _refuse_repetition(*values: Any) -> None:
    """On text and lists, `*` and `%` can ask for any amount of memory."""
    for value in values:
        if isinstance(value, list | tuple) or np.asarray(value).dtype.kind not in "biufm":
            raise TypeError("* and % take numbers")


def _numbers_only(operation: Operation) -> Operation:
    def guarded(left: Any, right: Any) -> Any:
        _refuse_repetition(left, right)
        return operation(left, right)

    return guarded


def _without_overflow(operation: Operation, left: Any, right: Any) -> Any:
    """Whole numbers stay whole unless they would wrap around."""
    if all(np.asarray(value).dtype.kind in "iu" for value in (left, right)):
        rough = operation(left * 1.0, right * 1.0)
        if np.any(np.abs(rough) > _LARGEST_WHOLE):
            return rough
    return operation(left, right)


def _with_times(operation: Operation, left: Any, right: Any) -> tuple[Any, Any]:
    """Beside a time, a plain number counts days."""
    kinds = kind_of(left), kind_of(right)
    scales = operation in (operator.mul, operator.truediv) and kinds[0] == "duration"
    if "duration" in kinds and "number" in kinds and not scales:
        return quantity(left), quantity(right)
    if operation in (operator.add, operator.sub) and set(kinds) == {"date", "number"}:
        date, days = (left, right) if kinds[0] == "date" else (right, left)
        if not isinstance(getattr(date, "dtype", None), pd.PeriodDtype):
            days = pd.to_timedelta(days, unit="D")
        return (date, days) if kinds[0] == "date" else (days, date)
    return left, right


def _arithmetic(operation: Operation) -> Operation:
    def apply(left: Any, right: Any) -> Any:
        left, right = unlabelled(left), unlabelled(right)
        flags = kind_of(left) == "flag", kind_of(right) == "flag"
        if operation is operator.mul and all(flags):
            return _and(left, right)  # The same values, under the labels True and False.
        left = quantity(left) if flags[0] else left
        right = quantity(right) if flags[1] else right
        left, right = _with_times(operation, left, right)
        if operation in (operator.mul, operator.mod):
            _refuse_repetition(left, right)
        if operation in (operator.add, operator.sub, operator.mul):
            return _without_overflow(operation, left, right)
        return operation(left, right)

    return apply


def _power(base: Any, exponent: Any) -> Any:
    """In floating point, where it can neither wrap around nor run for ever."""
    if "date" in (kind_of(base), kind_of(exponent)):
        raise TypeError("a date has no power; count days with as.numeric(date)")
    return np.float_power(quantity(base), quantity(exponent))


def _undefined_where(missing: Any, truth: Any) -> Any:
    """A condition on a missing value is itself missing, as in R."""
    if not np.any(missing) or np.ndim(truth) != 1:
        return truth
    return as_series(truth).astype("boolean").mask(np.broadcast_to(missing, len(truth)))


def _refuse_text_against_numbers(left: Any, right: Any) -> None:
    if {kind_of(left), kind_of(right)} == {"text", "number"}:
        raise TypeError("it compares text with numbers, which are never equal")
    if {kind_of(left), kind_of(right)} == {"text", "flag"}:
        raise TypeError("it compares text with a condition; write TRUE or FALSE without quotes")


def _ranks(levels: pd.Index, value: Any) -> Any:
    values = as_series(value)
    codes = positions(levels, values)
    if np.any(unknown := (codes < 0) & values.notna().to_numpy()):
        raise ValueError(f"{few(values[unknown].unique())} is not among the levels {few(levels)}")
    return shaped_like(value, pd.Series(codes, values.index).where(codes >= 0))


def _in_level_order(left: Any, right: Any) -> tuple[Any, Any]:
    """A factor with given levels is less or greater by their order, not the alphabet's."""
    for value in (left, right):
        if isinstance(value, Labelled) and value.levels is not None:
            levels = all_levels(value)
            return _ranks(levels, left), _ranks(levels, right)
    return left, right


def _like(value: Any, other: Any) -> Any:
    """R compares a factor of numbers with text by its labels, and text with dates as dates."""
    kinds = kind_of(unlabelled(value)), kind_of(unlabelled(other))
    if isinstance(value, Labelled) and kinds == ("number", "text"):
        return as_text(value)
    if kinds == ("text", "date") and isinstance(unlabelled(value), pd.Series):
        return as_date(value)
    return unlabelled(value)


def _comparison(operation: Operation) -> Operation:
    def compare(left: Any, right: Any) -> Any:
        if operation in (operator.eq, operator.ne):
            left, right = _like(left, right), _like(right, left)
        else:
            left, right = _in_level_order(left, right)
            left, right = _like(unlabelled(left), right), _like(unlabelled(right), left)
        left, right = _with_times(operation, left, right)
        _refuse_text_against_numbers(left, right)
        if isinstance(right, list) and operation in (operator.eq, operator.ne):  # pandas' spelling.
            return _among(left, right) == (operation is operator.eq)
        truth = operation(left, right)
        return _undefined_where(np.asarray(pd.isna(left)) | np.asarray(pd.isna(right)), truth)

    return compare


def _among(value: Any, choices: Any) -> Any:
    values, listed = as_series(_like(value, choices)), as_series(choices)
    _refuse_text_against_numbers(values, listed)
    if kind_of(values) == "date" and kind_of(listed) == "text":
        listed = listed.astype(values.dtype)
    if {kind_of(values), kind_of(listed)} == {"flag", "number"}:
        values, listed = quantity(values), quantity(listed)
    return shaped_like(value, values.isin(listed))


def truth_of(value: Any) -> Any:
    """A value as a condition: any number but zero is true."""
    value = unlabelled(value)
    if kind_of(value) == "number":
        return _comparison(operator.ne)(value, 0)
    if kind_of(value) != "flag":
        raise TypeError("&, | and ! take conditions or numbers")
    if is_single(value):
        return np.bool_(value)
    flags = as_series(value)
    return flags.astype("boolean" if flags.isna().any() else bool)


def _and(left: Any, right: Any) -> Any:
    return truth_of(left) & truth_of(right)


def _or(left: Any, right: Any) -> Any:
    return truth_of(left) | truth_of(right)


def _not(value: Any) -> Any:
    truth = truth_of(value)
    return not truth if is_single(truth) else ~truth


def _signed(operation: Operation) -> Operation:
    return lambda value: operation(quantity(value) if kind_of(value) == "flag" else value)


def sequence(start: Any, stop: Any, by: Any = None, length_out: Any = None) -> np.ndarray:
    """R's `seq`, which includes its end."""
    if by is not None and length_out is not None:
        raise ValueError("give by or length.out, not both")
    step = (1 if stop >= start else -1) if by is None else by
    size = np.floor((stop - start) / step + 1e-10) + 1 if length_out is None else length_out
    if not 1 <= size <= limits.SEQUENCE:
        raise ValueError(f"a sequence must have from 1 to {limits.SEQUENCE:,} values")
    if length_out is not None:
        return np.linspace(start, stop, int(size))
    return start + step * np.arange(int(size))


def _colon(left: Any, right: Any) -> Any:
    """Between two numbers a range, and between columns their combinations."""
    if is_single(left) and is_single(right):
        return sequence(left, right)
    return interaction(left, right, sep=":", lex_order=True)


PYTHON: dict[Any, Operation] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: _numbers_only(operator.mul),
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: _numbers_only(operator.mod),
    ast.Pow: np.float_power,
    ast.MatMult: operator.matmul,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.And: lambda left, right: left and right,
    ast.Or: lambda left, right: left or right,
    ast.Invert: operator.invert,
    ast.Not: operator.not_,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
    ast.In: lambda value, choices: value in choices,
    ast.NotIn: lambda value, choices: value not in choices,
}
R: dict[Any, Operation] = {
    **PYTHON,
    **{kind: _arithmetic(PYTHON[kind]) for kind in (ast.Add, ast.Sub, ast.Div, ast.FloorDiv)},
    ast.Mult: _arithmetic(operator.mul),
    ast.Mod: _arithmetic(operator.mod),
    ast.Pow: _power,
    **dict.fromkeys((ast.BitAnd, ast.And), _and),
    **dict.fromkeys((ast.BitOr, ast.Or), _or),
    ast.Invert: _not,
    ast.Not: _not,
    **{kind: _signed(PYTHON[kind]) for kind in (ast.UAdd, ast.USub)},
    **{
        kind: _comparison(PYTHON[kind])
        for kind in (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
    },
    ast.In: _among,
    ast.NotIn: lambda value, choices: _not(_among(value, choices)),
    ast.Slice: _colon,
}
