"""The values that code in a formula passes around, and R's conversions between them."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countmix.design.data import table
from countmix.errors import few


class Labelled(NamedTuple):
    """Values that are to be coded as a factor."""

    values: Any
    contrasts: Any = None
    levels: Sequence | None = None
    first: Any = None  # The level that `relevel` moved to the front.


def unlabelled(value: Any) -> Any:
    """The values of a factor, or else the value itself."""
    return value.values if isinstance(value, Labelled) else value


def is_single(value: Any) -> bool:
    """Whether a value is one number, text or time, and not one for each row."""
    return value is None or pd.api.types.is_scalar(value)


def as_series(value: Any) -> pd.Series:
    """One value, or a list of them, as a column."""
    value = unlabelled(value)
    if isinstance(value, pd.Series):
        return value
    if is_single(value):
        return pd.Series([value])
    if np.ndim(value) != 1:
        raise TypeError("it takes one column")
    return pd.Series(value)


def shaped_like(value: Any, result: pd.Series) -> Any:
    """Undo `as_series`, for a result with one entry for each of the value's."""
    return result.iloc[0] if is_single(unlabelled(value)) else result


def kind_of(value: Any) -> str:
    """`"flag"`, `"number"`, `"text"`, `"date"`, `"duration"` or `"other"`."""
    if isinstance(value, datetime.date | pd.Period):
        return "date"
    if not (is_single(value) or isinstance(value, pd.Series | np.ndarray | list | tuple)):
        return "other"
    values = [value] if is_single(value) else value
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        values = values.dtype.categories  # type: ignore[union-attr]
    return _KINDS.get(pd.api.types.infer_dtype(values, skipna=True), "other")


_KINDS = {
    "boolean": "flag",
    "string": "text",
    **dict.fromkeys(("integer", "floating", "mixed-integer-float"), "number"),
    **dict.fromkeys(("datetime64", "datetime", "date", "period"), "date"),
    **dict.fromkeys(("timedelta64", "timedelta"), "duration"),
}


def as_date(value: Any, format: str = "ISO8601") -> Any:
    """R's `as.Date`: text is parsed, a number counts days from 1970, and a time loses its hour."""
    values = as_series(value)
    if kind_of(values) == "number":
        dates = pd.to_datetime(values, unit="D")
    elif isinstance(values.dtype, pd.PeriodDtype):
        dates = values.dt.to_timestamp()
    else:
        dates = pd.to_datetime(values.astype(object), format=format)
    return shaped_like(value, dates.dt.tz_localize(None).dt.normalize())


def quantity(value: Any) -> Any:
    """A value to compute with: conditions are 0 or 1, and times count in days."""
    value = unlabelled(value)
    kind = kind_of(value)
    if kind == "flag" and np.ndim(value) <= 1:
        flags = as_series(value)
        numbers = flags.astype("boolean").astype(float if flags.isna().any() else np.int64)
    elif kind in ("date", "duration"):
        times = table.column(as_series(value).to_frame("time"), "time")
        numbers = pd.Series(table.days(times), as_series(value).index)
    elif kind == "flag":
        return np.asarray(value, np.int64)
    elif isinstance(value, pd.Series) and kind == "number" and value.dtype.kind == "O":
        numbers = value.astype(float)
    else:
        return value
    return shaped_like(value, numbers)


def floats(value: Any) -> np.ndarray:
    """The predictor of a basis, or its knots. Dates may be ISO 8601 text."""
    values = as_series(value)
    if kind_of(values) == "text":
        numbers = pd.to_numeric(values.astype(object), errors="coerce")
        dates = pd.to_datetime(values.astype(object), format="ISO8601", errors="coerce", utc=True)
        if numbers.isna().any() and dates.isna().any():
            raise TypeError(f"it takes numbers or dates, not text such as {few(values[:3])}")
        values = dates if numbers.isna().any() else numbers
    return np.asarray(quantity(values), float)


def as_text(value: Any) -> Any:
    """R's `as.character`, under which 1 and 1.0 are the same text."""

    def text(item: Any) -> str:
        if isinstance(item, bool | np.bool_):
            return "TRUE" if item else "FALSE"
        if isinstance(item, float | np.floating):
            return str(int(item)) if item % 1 == 0 and abs(float(item)) < 2**53 else f"{item:.15g}"
        return str(item).removesuffix(" 00:00:00") if isinstance(item, pd.Timestamp) else str(item)

    values = as_series(value)
    codes, seen = pd.factorize(values)
    texts = np.array([*map(text, seen), None], object)
    return shaped_like(value, pd.Series(texts[codes], values.index, object))
