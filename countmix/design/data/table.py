"""The door for data: any table becomes a pandas frame, and each column one of a few types."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from countmix.design.data import foreign
from countmix.errors import DataError, few

_FRACTIONS = ("floating", "mixed-integer-float", "decimal")
_EXACT_IN_FLOATS = 2**53
_PLAIN = (np.dtype(float), np.dtype(np.int64), np.dtype(bool))


def as_frame(data: Any) -> pd.DataFrame:
    """A frame with text column names, whose values are to be read with `column`.

    It may share memory with `data`, but never changes it.
    """
    if isinstance(data, pd.Series):
        data = data.to_frame().T.infer_objects()
    elif isinstance(data, Mapping | list) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            data = _from_containers(data)
        except (ValueError, TypeError) as error:
            raise DataError(f"The data's columns do not form a table: {error}") from None
    elif foreign.is_frame(data):
        data = foreign.as_frame(data)
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"data must be a data frame or a dict of columns, not {type(data).__name__}."
        )
    return data.set_axis([str(name) for name in data.columns], axis=1)


def _from_containers(data: Any) -> pd.DataFrame:
    if isinstance(data, list):
        return pd.DataFrame(data, dtype=object)
    if not isinstance(data, Mapping):
        return pd.DataFrame(data)
    if not any(map(pd.api.types.is_list_like, data.values())):
        return pd.DataFrame([data])
    return pd.DataFrame({name: unaltered(values) for name, values in data.items()})


def unaltered(values: Any) -> Any:
    """One column's values, in a form whose integers and flags pandas will not turn into floats."""
    if isinstance(values, pd.Series):  # Aligning it with others may leave gaps.
        return values.convert_dtypes() if values.dtype.kind in "biu" else values
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "biu":
        values = values.tolist()
    if isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.ndim > 1):
        return np.fromiter(values, object, len(values))
    unread = foreign.as_column(values)
    return values if unread is None else unread


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column as int64, float64, bool, objects, a categorical or times, indexed by position.

    Integers and flags with missing values are `Int64` and `boolean`; see `without_masks`.
    """
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise DataError(f"The data has {values.shape[1]} columns named {name!r}; rename them.")
    return as_column(values, name)


def as_column(values: pd.Series, name: str) -> pd.Series:
    """As `column`, for one that stands alone."""
    if values.dtype in _PLAIN:
        return pd.Series(values.to_numpy(copy=True), name=name)
    values = _in_pandas(values.reset_index(drop=True), name)
    if isinstance(values.dtype, pd.CategoricalDtype) or is_time(values):
        return values.copy()
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind == "complex":
        raise DataError(f"Column {name!r} holds complex numbers.")
    if kind in ("date", "datetime", "datetime64", "timedelta", "timedelta64", "period"):
        return _times(values, kind)
    if kind == "boolean":
        return values.astype("boolean" if values.hasnans else bool)
    if kind == "integer":
        return _integers(values)
    if kind in _FRACTIONS:
        return _fractions(values)
    return _objects(values)


def _in_pandas(values: pd.Series, name: str) -> pd.Series:
    array = values.array
    if isinstance(values.dtype, pd.ArrowDtype):
        array = foreign.as_column(array.__arrow_array__())
    if not isinstance(array, foreign.Unread):
        return values
    try:
        return array.read().rename(name)
    except (ValueError, TypeError, NotImplementedError, OverflowError) as error:
        raise DataError(f"Cannot read the column {name!r}: {error}") from None


def _objects(values: pd.Series) -> pd.Series:
    objects = values.to_numpy(object, copy=True)
    objects[values.isna().to_numpy()] = None
    return pd.Series(objects, values.index, object, values.name)


def _integers(values: pd.Series) -> pd.Series:
    present = values.dropna()
    if len(present) and not -(2**63) <= int(present.min()) <= int(present.max()) < 2**63:
        return _objects(values)  # Floats would merge such labels.
    if not values.hasnans:
        return values.astype(np.int64)
    numbers = np.zeros(len(values), np.int64)
    numbers[present.index] = present.to_numpy(np.int64)
    return pd.Series(pd.arrays.IntegerArray(numbers, values.isna().to_numpy()), name=values.name)


def _fractions(values: pd.Series) -> pd.Series:
    floats = pd.Series(values.to_numpy(float, na_value=np.nan), name=values.name, copy=True)
    long = floats.abs().max() > _EXACT_IN_FLOATS and (floats.dropna() % 1 == 0).all()
    if long and pd.api.types.infer_dtype(values) == "decimal":  # As databases give long ids.
        whole = [None if pd.isna(value) else int(value) for value in values]
        return _integers(pd.Series(whole, dtype=object, name=values.name))
    return floats


def _times(values: pd.Series, kind: str) -> pd.Series:
    if kind.startswith("timedelta"):
        return pd.to_timedelta(values)
    if kind == "period":
        return values.astype(pd.PeriodDtype(values.dropna().iloc[0].freq))
    zones = {str(getattr(value, "tzinfo", None)) for value in values.dropna()}
    return pd.to_datetime(values, utc=len(zones) > 1)


def without_masks(data: pd.DataFrame) -> pd.DataFrame:
    """With plain integers and flags in the columns that no longer miss a value."""
    plain = {
        name: values.dtype.numpy_dtype
        for name, values in data.items()
        if isinstance(values.dtype, pd.Int64Dtype | pd.BooleanDtype) and not values.hasnans
    }
    return data.astype(plain) if plain else data


def detached(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """With the named columns in pandas' own types, and so free of another library's frame."""
    frame = frame.copy(deep=False)
    for name in names:
        if isinstance(getattr(frame[name], "array", None), foreign.Unread):
            frame[name] = column(frame, name).array
    return frame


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
    if array.ndim == 1 and array.dtype.kind in "fO":
        exact = column(as_frame({option: values}), option)
        if exact.dtype.kind in "biO" and exact.hasnans:  # numpy may have made floats of them.
            array = _objects(exact).to_numpy()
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
        rows = f"row{'s' if len(where) > 1 else ''} {few(index[where[:6]].tolist())}"
        raise DataError(f"{problem}: {shown}in {rows}. {mend}".strip())
