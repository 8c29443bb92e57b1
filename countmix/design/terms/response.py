"""The counts and their exposure, checked."""

from __future__ import annotations

import ast
from collections.abc import Sequence

import numpy as np

from countmix import limits
from countmix.design.data import table
from countmix.design.evaluation.rows import Frame
from countmix.errors import DataError
from countmix.formula.expression import Expression, dotted_name

_LARGEST_OFFSET = 50.0
_WIDEST_OFFSETS = 25.0


def read_counts(response: Expression, rows: Frame, upper: float, lower: int = 0) -> np.ndarray:
    """The response as floats that are whole numbers."""
    name = f"The response {response.name}"
    values = rows.series(response)
    if table.is_time(values) or (
        table.is_labels(values)
        and getattr(getattr(values, "cat", None), "ordered", False)
        and values.cat.categories.dtype.kind == "O"
    ):
        raise DataError(f"{name} must be counts, but holds {values.dtype}.")
    counts = rows.numbers(response, values, finite=False)
    whole = np.round(counts)
    rates = "For a rate, model the count and pass its denominator as exposure=."
    with np.errstate(invalid="ignore"):
        fractional = np.abs(counts - whole) > 1e-9
    for bad, problem, mend in [
        (~np.isfinite(counts), "is infinite or undefined", "Mend or drop those rows."),
        (counts < 0, "is negative", "Counts start at 0; code a missing count as NaN."),
        (fractional, "is not a whole number", rates),
        (whole < lower, f"is below lower={lower}", "No such count could have been recorded."),
        (whole > upper, f"is above upper={upper:g}", "Raise upper, or cap the counts at it."),
        (whole > limits.COUNT, f"is above the limit of {limits.COUNT:g}", ""),
    ]:
        table.refuse(bad, rows.index, f"{name} {problem}", counts, mend)
    return whole + 0.0


def _logged(offset: Expression) -> Expression | None:
    """The `t` of `log(t)`."""
    match offset.tree:
        case ast.Call(function, [exposure], []) if dotted_name(function) in ("log", "np.log"):
            return Expression.of(exposure)
    return None


def read_exposure(offsets: Sequence[Expression], rows: Frame) -> np.ndarray:
    """The product of the exposures, which may be zero."""
    total = np.ones(len(rows))
    for offset in offsets:
        if inner := _logged(offset):
            values = rows.series(inner)
            if table.is_labels(values):  # The rank of an ordered category is no exposure.
                values = table.as_column(values.astype(object), inner.name)
            part = rows.numbers(inner, values)
            table.refuse(part < 0, rows.index, f"The exposure {inner.name} is negative", part)
            table.refuse(
                (part > 0) & (part < 1e-50) | (part > 1e50),
                rows.index,
                f"The exposure {inner.name} is beyond 1e-50 to 1e50",
                part,
            )
        else:
            logs = rows.numbers(offset, finite=False)
            table.refuse(
                np.isnan(logs),
                rows.index,
                f"The offset {offset.name} is undefined",
                mend="Is an exposure negative?",
            )
            wide = logs > np.min(logs[logs > -np.inf], initial=np.inf) + _WIDEST_OFFSETS
            large = (logs > -np.inf) & (np.abs(logs) > _LARGEST_OFFSET)
            mend = f"An offset is on the log scale: write offset(log({offset.name}))."
            table.refuse(
                wide | large,
                rows.index,
                f"The offset {offset.name} is too large to be a logarithm",
                logs,
                mend,
            )
            part = np.exp(logs)
        total = total * part
    return total
