"""`freq_weights=`: how many times each row occurred."""

from __future__ import annotations

import numpy as np

from countmix import limits
from countmix.design.data import table
from countmix.design.evaluation.rows import Frame
from countmix.errors import DataError
from countmix.formula.expression import Expression


def with_frequencies(rows: Frame, column: str | None) -> Frame:
    """The rows that occurred at all, each with its frequency."""
    if column is None:
        return rows
    name = "freq_weights" if column == "<freq_weights>" else f"freq_weights={column!r}"
    if table.is_time(rows.data[column]):
        raise DataError(f"{name} must be whole numbers, but holds {rows.data[column].dtype}.")
    weights = rows.numbers(Expression.column(column), finite=False)
    with np.errstate(invalid="ignore"):
        usable = (weights >= 0) & (np.abs(weights - np.round(weights)) < 1e-9)
    table.refuse(
        ~usable,
        rows.index,
        f"{name} must be whole numbers of at least 0, but holds",
        weights,
        "Each says how many times its row occurred; for a survey's, write sampling_weights=.",
    )
    weights = np.round(weights)
    if not 0 < weights.sum() < limits.OBSERVATIONS:
        raise DataError(
            f"{name} must add up to more than 0 and less than {limits.OBSERVATIONS:,}, not "
            f"{weights.sum():,.0f}."
        )
    rows.frequency = weights.astype(np.int64)
    return rows.where(weights > 0)
