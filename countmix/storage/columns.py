"""Columns, indexes and settings as JSON and plain arrays, with their types kept."""

from __future__ import annotations

import datetime
import decimal
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from countmix.errors import DataError

Put = Callable[[np.ndarray], str]  # Stores an array and returns its name.
Get = Callable[[str], np.ndarray]
_MODULES = {"numpy": np, "math": math}
_FROM_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "float": (float, float),
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
}


def pack_value(value: Any) -> Any:
    """A label or a setting as JSON."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if (
        value is None
        or isinstance(value, bool | int | str)
        or (isinstance(value, float) and math.isfinite(value))
    ):
        return value
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, list | tuple | range | np.ndarray | pd.Series | pd.Index):
        kind = (
            "tuple"
            if isinstance(value, tuple)
            else "list"
            if isinstance(value, list | range)
            else "array"
        )
        return {kind: [pack_value(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [pack_value(item) for item in value.items()]}
    if isinstance(value, pd.Interval):
        return {"interval": [pack_value(value.left), pack_value(value.right), value.closed]}
    if isinstance(value, ModuleType) and value.__name__ in _MODULES:
        return {"module": value.__name__}
    for tag, (kind_of, _) in _FROM_TEXT.items():
        if isinstance(value, kind_of):
            return {tag: str(value)}
    raise DataError(
        f"A saved fit cannot hold a {type(value).__name__} such as {value!r}. Use text or numbers."
    )


def unpack_value(packed: Any) -> Any:
    """The inverse of `pack_value`."""
    if not isinstance(packed, dict):
        return packed
    ((tag, content),) = packed.items()
    if tag == "module":
        return _MODULES[content]
    if tag in _FROM_TEXT:
        return _FROM_TEXT[tag][1](content)
    containers: dict[str, Callable] = {
        "tuple": tuple,
        "list": list,
        "array": np.array,
        "dict": dict,
        "interval": lambda parts: pd.Interval(*parts),
    }
    return containers[tag]([unpack_value(item) for item in content])


def pack_column(values: pd.Series | pd.Index, put: Put) -> dict[str, Any]:
    """A column's type, and the arrays that hold it."""
    column = pd.Series(values)
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categories = pack_column(dtype.categories, put)
        return {
            "type": "categorical",
            "codes": put(column.cat.codes.to_numpy()),
            "categories": categories,
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, pd.PeriodDtype):
        return {"type": "period", "values": put(column.array.asi8), "dtype": str(dtype)}
    if isinstance(dtype, pd.DatetimeTZDtype):
        offset = dtype.tz.utcoffset(None)
        zone = (
            offset.total_seconds()
            if offset is not None
            else str(getattr(dtype.tz, "_filename", dtype.tz)).rpartition("zoneinfo/")[2]
        )
        return {"type": "zoned", "values": put(column.dt.tz_convert(None).to_numpy()), "zone": zone}
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        return {"type": "plain", "values": put(column.to_numpy())}
    codes, labels = pd.factorize(column)
    return {
        "type": "labels",
        "codes": put(codes.astype(np.int32)),
        "labels": [pack_value(label) for label in labels],
    }


def unpack_column(packed: dict[str, Any], get: Get) -> pd.Series:
    """The inverse of `pack_column`."""
    kind = packed["type"]
    values = get(packed["codes" if kind in ("categorical", "labels") else "values"])
    if kind == "categorical":
        categories = pd.Index(unpack_column(packed["categories"], get).infer_objects())
        return pd.Series(pd.Categorical.from_codes(values, categories, packed["ordered"]))
    if kind == "labels":
        labels = pd.Series([*map(unpack_value, packed["labels"]), None], dtype=object)
        return labels.take(values).reset_index(drop=True)
    if kind == "period":
        return pd.Series(pd.arrays.PeriodArray(values, dtype=pd.PeriodDtype(packed["dtype"])))
    if kind == "zoned":
        zone = packed["zone"]
        zone = (
            datetime.timezone(datetime.timedelta(seconds=zone)) if isinstance(zone, float) else zone
        )
        if isinstance(zone, str) and (zone.startswith(("dateutil", "/")) or ".." in zone):
            raise ValueError(f"{zone!r} is not the name of a time zone")
        return pd.Series(values).dt.tz_localize("UTC").dt.tz_convert(zone)
    if kind != "plain":
        raise ValueError(f"unknown column type {kind!r}")
    return pd.Series(values)


def pack_frame(frame: pd.DataFrame, put: Put) -> dict[str, Any]:
    """A frame's columns and the levels of its index."""
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    return {
        "columns": [[name, pack_column(frame[name], put)] for name in frame],
        "index": [[pack_value(level.name), pack_column(level, put)] for level in levels],
    }


def unpack_frame(packed: dict[str, Any], get: Get) -> pd.DataFrame:
    """The inverse of `pack_frame`."""
    levels = [
        unpack_column(level, get).infer_objects().rename(unpack_value(name))
        for name, level in packed["index"]
    ]
    frame = pd.DataFrame({name: unpack_column(column, get) for name, column in packed["columns"]})
    return frame.set_axis(
        pd.MultiIndex.from_arrays(levels)
        if len(levels) > 1
        else pd.Index(levels[0], tupleize_cols=False)
    )
