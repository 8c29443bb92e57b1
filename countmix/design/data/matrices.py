"""The array interface, expressed as a formula and a frame."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from countmix.design.data import foreign, table
from countmix.errors import DataError, few
from countmix.formula.dialects import NO_BINOMIAL


def _unnamed(values: Any, what: str) -> pd.DataFrame:
    if hasattr(values, "toarray"):
        values = values.toarray()
    array = values if hasattr(values, "ndim") else np.array(values, object)
    if array.ndim not in (1, 2):
        raise DataError(f"{what} must have one or two dimensions, not {array.ndim}.")
    if array.ndim == 1:
        return table.column(table.as_frame({what: values}), what).to_frame()
    return pd.DataFrame(np.asarray(array)).infer_objects()


def _named(values: Any, what: str, stem: str) -> pd.DataFrame:
    """A frame with the columns' own names, or else statsmodels' default ones."""
    if isinstance(values, pd.Series):
        return values.to_frame(stem if values.name is None else str(values.name))
    if isinstance(values, pd.DataFrame | Mapping) or foreign.is_frame(values):
        return table.as_frame(values)
    frame = _unnamed(values, what)
    width = frame.shape[1]
    if hasattr(values, "design_info"):
        names = values.design_info.column_names
    elif what == "exog":
        ones = (frame == 1).all().to_numpy(bool)
        constant = ones & (ones.cumsum() == 1)
        names = np.where(constant, "const", [f"x{k}" for k in (~constant).cumsum()])
    else:
        names = [stem] if width == 1 else [f"{stem}{k + 1}" for k in range(width)]
    return frame.set_axis(names, axis=1)


def as_formula(endog: Any, exog: Any, groups: Any) -> tuple[str, pd.DataFrame, tuple[str, ...]]:
    """The formula, its data, and the names of `exog`'s columns."""
    given = {"endog": (endog, "y"), "exog": (exog, "x1"), "groups": (groups, "group")}
    parts = {
        what: _named(values, what, stem)
        for what, (values, stem) in given.items()
        if values is not None
    }
    if "endog" in parts and parts["endog"].shape[1] == 2:
        raise DataError(f"endog must be one column of counts, but has two. {NO_BINOMIAL}")
    if "endog" not in parts or parts["endog"].shape[1] != 1:
        raise DataError(
            "endog must be one column of counts. For a formula, use CountMix.from_formula."
        )
    indexes = [
        parts[what].index for what in parts if isinstance(given[what][0], pd.Series | pd.DataFrame)
    ]
    index = indexes[0] if indexes else parts["endog"].index
    for what, part in parts.items():
        if len(part) != len(parts["endog"]):
            raise DataError(f"{what} has {len(part)} rows, but endog has {len(parts['endog'])}.")
    if not all(other.equals(index) for other in indexes):
        raise DataError("The indices of endog, exog and groups differ. Align them, or pass arrays.")
    data = pd.concat([part.reset_index(drop=True) for part in parts.values()], axis=1).set_axis(
        index
    )
    if data.columns.has_duplicates or any("`" in name for name in data):
        raise DataError(f"Columns need distinct names without backticks: {few(data.columns, 12)}.")
    names = {what: list(part.columns) for what, part in parts.items()}
    terms = ["0", *(f"`{name}`" for name in names["exog"])] if "exog" in names else ["1"]
    terms += [f"(1|`{name}`)" for name in names.get("groups", [])]
    return f"`{names['endog'][0]}` ~ {' + '.join(terms)}", data, tuple(names.get("exog", ()))


def as_new_rows(new: Any, columns: Sequence[str]) -> Any:
    """Name the columns of an array given for prediction."""
    if (
        not columns
        or not isinstance(new, np.ndarray | list)
        or getattr(np.asarray(new).dtype, "names", None)
    ):
        return new
    array = np.asarray(new)
    array = array.reshape(-1, 1) if array.ndim == 1 and len(columns) == 1 else np.atleast_2d(array)
    if array.shape[1:] != (len(columns),):
        raise DataError(
            f"The new array needs the {len(columns)} columns of exog, but has shape {array.shape}."
        )
    return pd.DataFrame(array, columns=list(columns))
