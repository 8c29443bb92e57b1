"""Frames of other libraries, through narwhals. A column is converted only when it is read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray, ExtensionDtype

from countmix.errors import DataError


class _UnreadType(ExtensionDtype):
    name = "unread"
    type = object

    @classmethod
    def construct_array_type(cls) -> Any:
        return Unread


class Unread(ExtensionArray):
    """Stands in a pandas frame for some rows of another library's column."""

    dtype = _UnreadType()

    def __init__(self, column: nw.Series, rows: np.ndarray) -> None:
        self._column = column
        self._rows = rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, which: Any) -> Any:
        rows = self._rows[which]
        return Unread(self._column, rows) if np.ndim(rows) else self._column[int(rows)]

    def take(self, indices: Sequence[int], **filling: Any) -> Any:
        if filling.get("allow_fill") and np.any(np.asarray(indices) < 0):
            return self.read().astype(object).array.take(indices, **filling)
        return Unread(self._column, self._rows[indices])

    def copy(self) -> Unread:
        return Unread(self._column, self._rows)

    def read(self) -> pd.Series:
        """The values, indexed by position."""
        return _converted(self._column).take(self._rows).reset_index(drop=True)


def _converted(column: nw.Series) -> pd.Series:
    dtype = column.dtype
    whole = dtype.is_integer() or dtype == nw.Boolean
    if whole and (column.null_count() or dtype in (nw.Int128, nw.UInt128)):
        return pd.Series(column.to_list(), dtype=object)  # An array would make floats of them.
    if column.implementation.is_pyarrow():  # Narwhals' own conversion loses a dictionary's order.
        return column.to_native().to_pandas()
    if not column.implementation.is_polars():
        return column.to_pandas()
    # Polars would need pyarrow for `to_pandas`.
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(column.to_list(), dtype.categories, ordered=True))
    naive = dtype in (nw.Date, nw.Datetime, nw.Duration) and not getattr(dtype, "time_zone", None)
    if whole or naive or dtype.is_float():
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object)


def as_column(values: Any) -> Unread | None:
    """Another library's series, or None if `values` is not one."""
    if isinstance(values, pd.Series):
        return None
    arrow = nw.dependencies.get_pyarrow()
    if arrow and isinstance(values, arrow.Array):
        values = arrow.chunked_array([values])
    column = nw.from_native(values, series_only=True, pass_through=True)
    return Unread(column, np.arange(len(column))) if isinstance(column, nw.Series) else None


def is_frame(data: Any) -> bool:
    """Whether `data` is a table of another library."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return False
    if hasattr(data, "to_pydict"):  # Narwhals knows Arrow's tables, but not its record batches.
        return True
    return isinstance(nw.from_native(data, pass_through=True), nw.DataFrame | nw.LazyFrame)


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame of `Unread` columns."""
    try:
        frame = nw.from_native(data, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            frame = frame.collect()
        elif not isinstance(frame, nw.DataFrame):
            frame = nw.from_arrow(data, backend="pyarrow")
    except nw.exceptions.DuplicateError as error:
        raise DataError(f"The data's columns need distinct names. {error}") from None
    index = None
    if frame.implementation.is_pyarrow() and (origin := frame.to_native().schema.pandas_metadata):
        # A table made from a pandas frame holds that frame's index among its columns.
        levels = [name for name in origin["index_columns"] if name in frame.columns]
        index = frame.to_native().select(levels).to_pandas().index
        frame = frame.drop(levels)
    rows = np.arange(len(frame))
    columns = {name: Unread(frame.get_column(name), rows) for name in frame.columns}
    return pd.DataFrame(columns, index=index)
