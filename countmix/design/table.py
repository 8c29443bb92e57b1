"""The door for data: any table becomes a pandas frame, and each column one of a few types."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from countmix.errors import DataError, few

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def as_frame(data: Any) -> pd.DataFrame:
    """A frame with text column names, which may share memory with `data` but never changes it."""
    if isinstance(data, pd.Series):
        data = data.to_frame().T.infer_objects()
    elif hasattr(data, "to_pydict"):  # Arrow
        data = data.to_pandas()
    elif type(data).__module__.startswith("polars"):
        data = data.collect() if hasattr(data, "collect") else data
        data = pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    elif isinstance(data, Mapping | list) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            single = isinstance(data, Mapping) and not any(np.ndim(v) for v in data.values())
            data = pd.DataFrame([data] if single else data)
        except (ValueError, TypeError) as error:
            raise DataError(f"The data's columns do not form a table: {error}") from None
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"data must be a data frame or a dict of columns, not {type(data).__name__}."
        )
    return data.set_axis([str(name) for name in data.columns], axis=1)


def _from_polars(column: Any) -> Any:
    """Without needing pyarrow."""
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    zoned = getattr(column.dtype, "time_zone", None)
    return column.to_list() if zoned else column.to_numpy()


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column as int64, float64, bool, objects, a categorical or times, indexed by position."""
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise DataError(f"The data has {values.shape[1]} columns named {name!r}; rename them.")
    values = values.reset_index(drop=True)
    if isinstance(values.dtype, pd.ArrowDtype):
        values = values.array.__arrow_array__().to_pandas().rename(name)
    if isinstance(values.dtype, pd.CategoricalDtype | pd.PeriodDtype) or values.dtype.kind in "mM":
        return values.copy()
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind in ("date", "datetime", "timedelta"):
        return _times(values, kind)
    if kind == "complex":
        raise DataError(f"Column {name!r} holds complex numbers.")
    if kind not in _NUMBERS:
        return values.astype(object).where(values.notna(), None)
    if (
        kind in ("integer", "boolean")
        and values.notna().all()
        and abs(int(values.max() if len(values) else 0)) < 2**63
    ):
        return values.astype(bool if kind == "boolean" else np.int64)
    if kind == "integer" and values.notna().any() and values.dropna().abs().max() > 2**53:
        return values.astype(object).where(values.notna(), None)  # Floats would merge such labels.
    return pd.Series(values.to_numpy(float, na_value=np.nan), name=name, copy=True)


def _times(values: pd.Series, kind: str) -> pd.Series:
    if kind == "timedelta":
        return pd.to_timedelta(values)
    zones = {str(getattr(value, "tzinfo", None)) for value in values.dropna()}
    return pd.to_datetime(values, utc=len(zones) > 1)


def is_time(values: pd.Series) -> bool:
    """Whether a column holds dates, periods or durations."""
    return values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype)


def is_labels(values: pd.Series) -> bool:
    """Whether a column holds labels and not quantities."""
    return values.dtype.kind not in "biuf" and not is_time(values)


def days(values: pd.Series) -> np.ndarray:
    """Times as days (since 1970, for dates)."""
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if values.dtype.kind == "M":
        values = values - pd.Timestamp(0, tz=values.dt.tz).as_unit("s")
    return (values / pd.Timedelta(days=1)).to_numpy(float)


def per_row(option: str, values: Any, index: pd.Index) -> np.ndarray:
    """An option that has one value for each row of the data, or one for all."""
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if values.index.is_unique and index.isin(values.index).all():
            values = values.reindex(index)
    if np.ndim(values) == 0:
        return np.full(len(index), values)
    array = np.asarray(values)
    if array.size != len(index) or len(array) != len(index):
        raise DataError(f"{option} has {array.size} values, but the data has {len(index)} rows.")
    return array.ravel()


def refuse(
    bad: np.ndarray, index: pd.Index, problem: str, values: Any = None, mend: str = ""
) -> None:
    """Raise a `DataError` that names the first offending rows, if there are any."""
    if np.any(bad):
        where = np.flatnonzero(bad)
        shown = "" if values is None else f"{few(np.asarray(values)[where[:6]].tolist())} "
        rows = f"row{'s' * (len(where) > 1)} {few(index[where[:6]].tolist())}"
        raise DataError(f"{problem}: {shown}in {rows}. {mend}".strip())
