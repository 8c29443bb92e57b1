"""`subset=`: choosing the rows to fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from countmix.design.table import per_row
from countmix.errors import DataError, few


def select(frame: pd.DataFrame, subset: Any, context: Mapping[str, Any]) -> np.ndarray:
    """The mask of rows that `subset=` picks: by a mask, index labels, or a `DataFrame.eval` text."""
    if isinstance(subset, str):
        try:
            subset = frame.eval(subset, local_dict={}, global_dict={})
        except Exception as error:
            raise DataError(f"Cannot evaluate subset={subset!r}: {error}") from None
        if pd.api.types.infer_dtype(np.atleast_1d(subset)) != "boolean":
            raise DataError("subset must be true or false for each row.")
    if pd.api.types.infer_dtype(np.atleast_1d(subset), skipna=True) == "boolean":
        return (
            pd.array(per_row("subset", subset, frame.index), "boolean").fillna(False).to_numpy(bool)
        )
    labels = pd.Index(np.atleast_1d(subset))
    if len(unknown := labels[~labels.isin(frame.index)]):
        raise DataError(f"subset names rows that are not in the data's index: {few(unknown)}.")
    if not labels.is_unique:
        raise DataError("subset repeats rows. To resample, pass data.loc[rows] as the data.")
    return frame.index.isin(labels)
