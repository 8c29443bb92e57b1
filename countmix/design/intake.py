"""From what the user passed to complete rows of the columns that the model reads."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from countmix.design import table
from countmix.design.options import Options
from countmix.design.rows import Frame
from countmix.design.scope import Scope
from countmix.design.source import Source
from countmix.design.subset import select
from countmix.errors import DataError, few, suggestion
from countmix.formula.expression import Expression
from countmix.formula.parse import parse
from countmix.formula.terms import Formula


def predictors(formula: Formula) -> list[Expression]:
    """The expressions that the mean depends on, apart from groups and exposure."""
    terms = [*formula.fixed, *(term for bar in formula.bars for term in bar.terms)]
    terms[:0] = [(*smooth.axes, *smooth.by, *smooth.times) for smooth in formula.smooths]
    return [factor for term in terms for factor in term]


def structure(formula: Formula) -> list[Expression]:
    """The grouping factors, and the time and groups of the series."""
    serial = [formula.serial.time, *formula.serial.group] if formula.serial else []
    return [*(factor for bar in formula.bars for factor in bar.group), *serial]


def gather(
    formula: str,
    data: Any,
    context: Mapping[str, Any],
    matrix: tuple[str, ...] = (),
    subset: Any = None,
    **options: Any,
) -> Source:
    """Put everything that has a value for each row into one frame, and take the subset."""
    frame = table.as_frame(data)
    columns, added = list(frame.columns), {}
    parsed = parse(formula, columns)
    for expression in [parsed.response, *predictors(parsed), *structure(parsed), *parsed.offsets]:
        settings = {
            id(node)
            for word in ast.walk(expression.tree)
            if isinstance(word, ast.keyword)
            for node in ast.walk(word)
        }
        for node in ast.walk(expression.tree):
            name = node.id if isinstance(node, ast.Name) else expression.name
            if name in columns or id(node) in settings:
                continue
            value = context.get(name)
            if name in frame.index.names:
                added[name] = frame.index.get_level_values(name)
            elif isinstance(value, np.ndarray | pd.Series | list) and np.shape(value) == (
                len(frame),
            ):
                added[name] = table.per_row(name, value, frame.index)
    for option in ("exposure", "offset"):
        value = options.get(option)
        if isinstance(value, str):
            if value not in columns:
                raise DataError(f"{option}={value!r} is not a column. {suggestion(value, columns)}")
        elif (
            isinstance(value, pd.Series)
            and value.name in columns
            and value.equals(frame[value.name])
        ):
            options[option] = value.name
        elif value is not None:
            options[option] = f"<{option}>"
            added[options[option]] = table.per_row(option, value, frame.index)
    if added and parse(formula, [*columns, *added]) != parsed:
        raise DataError(f"With a '.' in the formula, {few(added)} must be a column of the data.")
    frame = frame.assign(**added)
    if subset is not None:
        frame = frame[select(frame, subset, context)]
    if options.get("priors") is None:
        options["priors"] = {}
    return Source(formula, frame, Options(**options), context, matrix)


def trimmed(source: Source) -> Source:
    """Without the columns and the caller's objects that the model does not use, to send elsewhere."""
    formula, options, scope = source.terms(), source.options, source.scope()
    dispersion = source.dispersion_terms() or []
    used = scope.columns(
        [
            formula.response,
            *predictors(formula),
            *structure(formula),
            *formula.offsets,
            *sum(dispersion, ()),
        ]
    )
    for smooth in formula.smooths:
        for setting in smooth.options.values():
            scope.setting(setting)
    names = [name for name in source.data if name in (*used, options.exposure, options.offset)]
    return replace(source, data=source.data[names], context=scope.context)


def read_columns(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The named columns in plain types, indexed by position."""
    return pd.DataFrame(
        {name: table.column(frame, name) for name in names}, index=range(len(frame))
    )


def model_columns(
    source: Source, formula: Formula, scope: Scope, factors: list[Expression]
) -> pd.DataFrame:
    """The columns that the model reads. `factors` are the predictors and the offsets."""
    used = [formula.response, *factors, *structure(formula)]
    return read_columns(source.data, scope.columns(used))


def complete_rows(scope: Scope, data: pd.DataFrame, index: pd.Index, missing: str) -> Frame:
    """Drop, with a note, the rows that miss a value."""
    gaps = data.isna()
    rows, incomplete = Frame(scope, data, index), gaps.any(axis=1).to_numpy()
    if incomplete.any():
        where = ", ".join(f"{name} ({count})" for name, count in gaps.sum().items() if count)
        if missing == "raise":
            table.refuse(
                incomplete,
                index,
                f"Values are missing in {where}",
                mend="Pass missing='drop' to drop them.",
            )
        if incomplete.all():
            raise DataError(f"No rows are left: every row misses a value, in {where}.")
        rows.notes.append(
            f"Dropped {incomplete.sum()} of {len(rows)} rows with missing values in {where}: rows "
            f"{few(index[incomplete])}."
        )
        rows = rows.where(~incomplete)
    if not len(rows):
        raise DataError("The data has no rows.")
    return rows
