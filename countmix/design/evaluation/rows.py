"""Complete rows of the data, and expressions read from them as labels or numbers."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from countmix import limits
from countmix.design.data import table
from countmix.design.evaluation.namespace import Namespace
from countmix.design.evaluation.values import Labelled
from countmix.errors import DataError, FormulaError, suggestion
from countmix.formula.expression import Expression, dotted_name


def _plain(value: Any) -> np.ndarray:
    value = value.values if isinstance(value, Labelled) else value
    if isinstance(value, dict):
        return np.column_stack(
            [part for name, part in value.items() if not str(name).startswith("__")]
        )
    return np.asarray(value)


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape:
        return False
    if first.dtype.kind == second.dtype.kind == "f":
        return bool(np.allclose(first, second, rtol=1e-9, atol=1e-12, equal_nan=True))
    return pd.Series(first.ravel()).equals(pd.Series(second.ravel()))


class Frame:
    """Complete rows, with the user's index for messages and a list for warnings."""

    def __init__(self, namespace: Namespace, data: pd.DataFrame, index: pd.Index) -> None:
        self.namespace = namespace
        self.data = data
        self.index = index
        self.notes: list[str] = []
        self.frequency: np.ndarray | None = None  # How often each row occurred, if not once.

    def __len__(self) -> int:
        return len(self.index)

    def where(self, keep: np.ndarray) -> Frame:
        """Some of the rows."""
        data = table.without_masks(self.data[keep].reset_index(drop=True))
        rows = Frame(self.namespace, data, self.index[keep])
        rows.notes = self.notes
        if self.frequency is not None:
            rows.frequency = self.frequency[keep]
        return rows

    @property
    def observations(self) -> int:
        """The number of rows, each counted as often as it occurred."""
        return len(self) if self.frequency is None else int(self.frequency.sum())

    @cached_property
    def repeats(self) -> np.ndarray:
        """Each row's position, as often as it occurred; past a limit, in proportion to that."""
        if self.frequency is None:
            return np.arange(len(self))
        share = min(limits.EXPANDED_ROWS / self.observations, 1.0)
        return np.repeat(np.arange(len(self)), np.ceil(share * self.frequency).astype(np.int64))

    def repeated(self, columns: list[str]) -> Frame:
        """Some columns, with the rows of `repeats`."""
        data = self.data[columns].iloc[self.repeats].reset_index(drop=True)
        return Frame(self.namespace, data, self.index[self.repeats])

    def teach(self, expression: Expression, untaught: Namespace) -> None:
        """Have code such as `scale(x)` learn from each row as often as it occurred.

        Where that is too many rows, `untaught` shows whether the frequencies matter to the code.
        """
        repeated = self.repeated(self.namespace.columns([expression]))
        repeated.notes = self.notes
        expanded = _plain(self.namespace.evaluate(expression, repeated))
        once = Frame(untaught, self.data, self.index)
        values = _plain(self.namespace.evaluate(expression, once))
        if values.shape[:1] == (len(self),) and not _same(values[self.repeats], expanded):
            raise DataError(
                f"The value of {expression.name} in a row depends on the other rows, and cannot "
                "follow freq_weights. Compute it as a column."
            )
        is_too_many = self.observations > limits.EXPANDED_ROWS
        if is_too_many and not _same(values, _plain(untaught.evaluate(expression, once))):
            raise DataError(
                f"{expression.name} learns from the data, which needs freq_weights to add up to at "
                f"most {limits.EXPANDED_ROWS:,}. Compute it as a column, or give its settings."
            )

    def note_if_not_rowwise(self, expressions: Iterable[Expression]) -> None:
        """Warn of code whose value for a row depends on the other rows: it cannot be frozen."""
        some = np.arange(len(self)) % 3 == 1
        some[np.cumsum(some) > min(50, len(self) // 6 + 1)] = False
        for expression in dict.fromkeys(expressions):
            if (
                dotted_name(expression.tree) is None
                and self.namespace.columns([expression])
                and some.any()
            ):
                part = Frame(
                    self.namespace, self.data[some].reset_index(drop=True), self.index[some]
                )
                whole = _plain(self.namespace.evaluate(expression, self))
                try:
                    alone = _plain(self.namespace.evaluate(expression, part))
                    same = (
                        np.allclose(whole[some], alone)
                        if alone.dtype.kind == "f"
                        else np.all(whole[some] == alone)
                    )
                except (ValueError, IndexError, TypeError):
                    same = False
                if not same:
                    self.notes.append(
                        f"{expression.name} depends on which rows it is given, so "
                        "predictions and effects "
                        "will not use the fitted version of it. Add it to the data as a column."
                    )

    def series(self, expression: Expression, value: Any = None) -> pd.Series:
        """An expression with one value a row."""
        value = self.namespace.evaluate(expression, self) if value is None else value
        value = value.values if isinstance(value, Labelled) else value
        if not hasattr(value, "__len__") or np.shape(value) not in ((len(self),), (len(self), 1)):
            hint = suggestion(expression.name, self.namespace.available)
            raise FormulaError(
                f"{expression.name} is not a column, and does not give one value "
                f"for each row. {hint}"
            )
        flat = value if np.ndim(value) == 1 else np.ravel(value)
        if not isinstance(flat, pd.Series):
            flat = pd.DataFrame({expression.name: flat})[expression.name]
        values = table.as_column(flat.rename(expression.name), expression.name)
        if values.dtype == object and pd.api.types.infer_dtype(values) != "string":
            table.refuse(
                ~values.map(pd.api.types.is_hashable).to_numpy(bool),
                self.index,
                f"{expression.name} holds values, such as lists, that cannot serve as labels "
                "or numbers",
                mend="Make a column of the part that the model needs.",
            )
        return values

    def labels(self, expression: Expression, value: Any = None) -> pd.Series:
        """An expression as labels."""
        values = self.series(expression, value)
        table.refuse(values.isna().to_numpy(), self.index, f"{expression.name} is missing")
        return values

    def numbers(self, expression: Expression, value: Any = None, finite: bool = True) -> np.ndarray:
        """An expression as numbers; times count in days, and ordered categories from 0."""
        values = self.series(expression, value)
        if isinstance(values.dtype, pd.CategoricalDtype):
            if values.cat.categories.dtype.kind in "biuf":
                values = values.astype(float)
            elif values.cat.ordered:
                values = values.cat.codes.where(values.notna())
        if table.is_labels(values) and pd.api.types.infer_dtype(values) != "integer":
            texts = values.astype(object)
            odd = np.array([not isinstance(item, int | float) for item in texts])
            mend = "Convert it with pandas.to_numeric or to_datetime, or to an ordered categorical."
            table.refuse(
                odd, self.index, f"{expression.name} must be numbers, but holds text", texts, mend
            )
        try:
            numbers = table.days(values) if table.is_time(values) else values.to_numpy(float)
        except OverflowError:
            raise DataError(f"{expression.name} holds numbers too large to compute with.") from None
        if finite:
            bad = ~(np.abs(numbers) < 1e100)
            mend = "Mend or drop those rows; the log of zero is a common cause."
            table.refuse(
                bad,
                self.index,
                f"{expression.name} is infinite, undefined or beyond 1e100",
                numbers,
                mend,
            )
        return numbers
