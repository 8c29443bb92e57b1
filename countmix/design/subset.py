"""`subset=`: choosing the rows to fit."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from countmix.design.data import table
from countmix.design.evaluation.namespace import Namespace
from countmix.design.evaluation.rows import Frame
from countmix.errors import DataError, FormulaError, few, warn
from countmix.formula.expression import Expression
from countmix.formula.syntax import read_code


def _condition(frame: pd.DataFrame, text: str, context: Mapping[str, Any]) -> Any:
    """The value of code that may name columns, the index and its levels, as pandas' `query` may."""
    levels = {name: frame.index.get_level_values(name) for name in frame.index.names if name}
    levels = {"index": frame.index.to_flat_index(), **levels}
    namespace = Namespace(
        [*frame.columns, *levels], ChainMap(dict(context), {"Timestamp": pd.Timestamp})
    )
    condition = Expression(text, read_code(text))
    columns = {
        name: table.column(frame, name) if name in frame.columns else pd.Series(levels[name])
        for name in namespace.columns([condition])
    }
    data = pd.DataFrame(columns, index=range(len(frame)))
    return namespace.evaluate(condition, Frame(namespace, data, frame.index))


def _from_text(frame: pd.DataFrame, text: str, context: Mapping[str, Any]) -> np.ndarray:
    try:
        truth = _condition(frame, text, context)
    except (FormulaError, RecursionError) as error:
        raise DataError(f"Cannot evaluate subset={text[:200]!r}: {error}") from None
    if pd.api.types.infer_dtype(np.atleast_1d(truth), skipna=True) != "boolean":
        raise DataError("subset must be true or false for each row.")
    chosen = pd.array(table.per_row("subset", np.asarray(truth)[()], frame.index), "boolean")
    if (undefined := chosen.isna()).any():
        warn(
            f"subset={text!r} meets a missing value in {undefined.sum()} rows, which are left out: "
            f"rows {few(frame.index[undefined])}. To choose for them, use is.na()."
        )
    return chosen.to_numpy(bool, na_value=False)


def select(frame: pd.DataFrame, subset: Any, context: Mapping[str, Any]) -> np.ndarray:
    """The mask of rows that `subset=` picks: by a mask, index labels, or code."""
    if isinstance(subset, str):
        return _from_text(frame, subset, context)
    if pd.api.types.infer_dtype(np.atleast_1d(subset), skipna=True) == "boolean":
        mask = pd.array(table.per_row("subset", subset, frame.index), "boolean")
        return mask.to_numpy(bool, na_value=False)
    labels = pd.Index(np.atleast_1d(subset))
    if len(unknown := labels[~labels.isin(frame.index)]):
        raise DataError(f"subset names rows that are not in the data's index: {few(unknown)}.")
    if not labels.is_unique:
        raise DataError("subset repeats rows. To resample, pass data.loc[rows] as the data.")
    return frame.index.isin(labels)
