"""B-spline bases that continue as straight lines beyond their range."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from countmix import limits
from countmix.design.evaluation.values import floats
from countmix.errors import whole_number
from countmix.formula.engine import stateful_transform


def b_splines(x: np.ndarray, knots: np.ndarray, degree: int) -> sparse.csr_array:
    """One row for each x, and `len(knots) - degree - 1` columns."""
    from scipy.interpolate import BSpline

    size = len(knots) - degree - 1
    ends = knots[[degree, -degree - 1]]
    inside = np.clip(x, *ends)
    basis = sparse.csr_array(BSpline.design_matrix(inside, knots, degree))
    if degree and np.any(inside != x):
        slopes = BSpline(knots, np.eye(size), degree)(ends, nu=1)
        beyond = np.column_stack([np.minimum(x - inside, 0), np.maximum(x - inside, 0)])
        basis = basis + sparse.csr_array(beyond) @ sparse.csr_array(slopes)
    return basis


def range_note(name: str, x: np.ndarray, low: float, high: float) -> list[str]:
    """A warning's text, if any x is out of range."""
    slack = 1e-9 * (high - low)
    if not (outside := np.sum((x < low - slack) | (x > high + slack))):
        return []
    return [
        f"{name} is outside the fitted range [{low:.6g}, {high:.6g}] in {outside} rows; the curve "
        "is extended there as a straight line."
    ]


@stateful_transform
def plain_basis(
    x: Any,
    df: int | None = None,
    *,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    penalty: Any = 2,
    k: int | None = None,
    _state: Any = None,
) -> np.ndarray:
    """patsy's `bs`: unpenalised, with knots at quantiles."""
    if penalty is not None:
        raise ValueError("a P-spline must be a term of its own; use penalty=None for a plain basis")
    x = np.asarray(x, float)
    df = k if df is None else df
    if "knots" not in _state:
        degree = whole_number("degree", degree, 0, 5)
        low = x.min() if lower_bound is None else lower_bound
        high = x.max() if upper_bound is None else upper_bound
        least = degree + include_intercept
        if knots is None:
            inner = (
                whole_number("df", least if df is None else df, max(least, 1), limits.BASIS_SIZE)
                - least
            )
            knots = np.quantile(x, np.linspace(0, 1, inner + 2)[1:-1])
        elif df not in (None, len(knots) + least):
            raise ValueError(f"{len(knots)} knots give df={len(knots) + least}, not {df}")
        if not low < high or np.any((np.asarray(knots) < low) | (np.asarray(knots) > high)):
            raise ValueError(
                f"the knots must lie within a range of values, here [{low:g}, {high:g}]"
            )
        _state["knots"] = np.concatenate(
            [[low] * (degree + 1), np.sort(knots), [high] * (degree + 1)]
        )
    else:
        _state["notes"] = range_note("The predictor", x, *_state["knots"][[0, -1]])
    return b_splines(x, _state["knots"], degree).toarray()[:, 0 if include_intercept else 1 :]


@stateful_transform
def natural_basis(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: Any = None,
) -> pd.DataFrame:
    """R's `ns`: cubic B-splines, combined so that they are straight at and beyond both ends."""
    from scipy.interpolate import BSpline

    x = floats(x)
    first = 0 if intercept else 1
    if "knots" not in _state:
        ends = np.array([x.min(), x.max()]) if Boundary_knots is None else floats(Boundary_knots)
        if knots is None:
            least = 2 - first
            inner = (
                whole_number("df", least if df is None else df, least, limits.BASIS_SIZE) - least
            )
            within = x[(x >= ends.min()) & (x <= ends.max())]
            knots = np.quantile(within, np.linspace(0, 1, inner + 2)[1:-1])
        elif df not in (None, np.size(knots) + 2 - first):
            raise ValueError(
                f"{np.size(knots)} knots give df={np.size(knots) + 2 - first}, not {df}"
            )
        knots = np.sort(floats(knots))
        inside = np.all((knots > ends.min()) & (knots < ends.max()))
        if len(ends) != 2 or not np.ptp(ends) > 0 or len(knots) > limits.BASIS_SIZE or not inside:
            raise ValueError(
                f"it needs up to {limits.BASIS_SIZE} knots, strictly between {ends.min():g} and "
                f"{ends.max():g}; where values repeat, lower df"
            )
        _state["knots"] = np.concatenate([[ends.min()] * 4, knots, [ends.max()] * 4])
    else:
        _state["notes"] = range_note("The predictor", x, *_state["knots"][[0, -1]])
    knots = _state["knots"]
    bends = BSpline(knots, np.eye(len(knots) - 4), 3)(knots[[0, -1]], nu=2)[:, first:]
    straight = np.linalg.qr(bends.T, mode="complete").Q[:, 2:]
    basis = b_splines(x, knots, 3)[:, first:] @ straight
    return pd.DataFrame(basis, columns=[str(k + 1) for k in range(basis.shape[1])])
