"""R's functions that make factors, or turn them into numbers."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from countmix import limits
from countmix.design.data.labels import levels_of, positions
from countmix.design.evaluation.values import (
    Labelled,
    as_series,
    as_text,
    floats,
    is_single,
    kind_of,
    quantity,
    shaped_like,
    unlabelled,
)
from countmix.errors import few, whole_number
from countmix.formula.engine import TRANSFORMS, stateful_transform


def coded(values: Any, contrasts: Any = None, *, levels: Sequence | None = None) -> Labelled:
    """patsy's `C`."""
    return Labelled(unlabelled(values), contrasts, levels)


def _levels(value: Any) -> pd.Index:
    order = value.levels if isinstance(value, Labelled) else None
    return _relevelled(value, levels_of("The factor", as_series(value).dropna(), [], order))


def _relevelled(value: Any, levels: pd.Index) -> pd.Index:
    if not isinstance(value, Labelled) or value.first is None:
        return levels
    return levels[np.argsort(levels != value.first, kind="stable")]


def all_levels(value: Labelled) -> pd.Index:
    """In order, with any given levels that no row has."""
    if value.levels is None:
        return _levels(value)
    return _relevelled(value, pd.Index(value.levels).unique())


def _keeping_levels(values: Any, contrasts: Any, levels: Any) -> Labelled:
    if levels is None and isinstance(values, Labelled):
        levels = values.levels
    return Labelled(unlabelled(values), contrasts, levels)


@stateful_transform
def factor(
    values: Any,
    contrasts: Any = None,
    labels: Any = None,
    *,
    levels: Any = None,
    ordered: bool = False,
    _state: Any = None,
) -> Labelled:
    """The second argument is R's levels if it is a flat list, and otherwise patsy's contrasts."""
    if isinstance(contrasts, list | tuple | np.ndarray) and np.ndim(contrasts) == 1:
        if levels is not None:
            raise ValueError("the levels are given twice")
        contrasts, levels = None, contrasts
    if ordered and contrasts is None:
        contrasts = TRANSFORMS["Poly"]()
    made = _keeping_levels(values, contrasts, levels)
    if labels is None:
        return made
    known = _state.setdefault("levels", _levels(made) if levels is None else pd.Index(levels))
    labels = as_series(labels).tolist()
    if len(labels) != len(known):
        raise ValueError(f"there are {len(known)} levels but {len(labels)} labels")
    codes = positions(known, made.values)
    if np.any(codes < 0):
        raise ValueError(f"there is no label for {few(as_series(made)[codes < 0].unique())}")
    return Labelled(pd.Series(labels).take(codes).reset_index(drop=True), contrasts, labels)


@stateful_transform
def ordered(values: Any, levels: Any = None, labels: Any = None, _state: Any = None) -> Labelled:
    """A factor with polynomial contrasts."""
    return factor(values, labels=labels, levels=levels, ordered=True, _state=_state)


def relevel(values: Any, ref: Any) -> Labelled:
    """A factor with another reference level."""
    if isinstance(ref, str) and kind_of(unlabelled(values)) == "number":
        ref = pd.to_numeric(ref)  # R's levels are always text.
    return _keeping_levels(values, TRANSFORMS["Treatment"](ref), None)._replace(first=ref)


def interaction(*factors: Any, sep: str = ".", lex_order: bool = False, drop: bool = True) -> Any:
    """The combinations that occur. As in R, the first factor varies fastest unless `lex_order`."""
    if not factors or any(is_single(unlabelled(value)) for value in factors):
        raise TypeError("an interaction takes columns")
    if not drop:
        raise ValueError("combinations that do not occur are always dropped")
    labels = paste(*factors, sep=sep)
    codes = np.array([positions(_levels(value), as_series(value)) for value in factors])
    first = np.unique(codes if lex_order else codes[::-1], axis=1, return_index=True)[1]
    levels = labels.iloc[first].dropna()
    if levels.duplicated().any():
        raise ValueError(f"two combinations are both {few(levels[levels.duplicated()])}; give sep=")
    return Labelled(labels, None, levels.tolist())


def paste(*values: Any, sep: str = " ") -> Any:
    """Text joined row by row."""
    return reduce(lambda left, right: left + sep + right, map(as_text, values))


def _break_texts(breaks: np.ndarray, least_digits: int) -> list[str]:
    """With as few digits as tell the breaks apart."""
    for digits in range(least_digits, 18):
        texts = [f"{edge + 0.0:.{digits}g}".replace("inf", "Inf") for edge in breaks]
        if len(set(texts)) == len(texts):
            break
    return texts


def _first_days(breaks: np.ndarray) -> list[str]:
    """The first whole day of each interval, or its first moment if days do not tell them apart."""
    days = np.ceil(breaks[:-1])
    starts = days if len(set(days)) == len(days) else breaks[:-1]
    return as_text(pd.to_datetime(starts, unit="D").round("s")).tolist()


def _breaks(x: np.ndarray, breaks: Any) -> np.ndarray:
    if isinstance(breaks, str):
        raise TypeError(f"the breaks must be a number of intervals or their ends, not {breaks!r}")
    if np.size(breaks) > 1:
        edges = np.sort(floats(breaks))
    else:
        pieces = whole_number(
            "breaks", int(breaks) if breaks % 1 == 0 else breaks, 2, limits.COLUMNS
        )
        edges = np.linspace(x.min(), x.max(), pieces + 1)
        edges[[0, -1]] += np.array([-1, 1]) * np.ptp(x) / 1000  # R's margin, to hold both ends.
    if len(edges) > limits.COLUMNS + 1 or not np.all(np.diff(edges) > 0):
        raise ValueError(f"the breaks must be distinct, and at most {limits.COLUMNS:,}")
    return edges


@stateful_transform
def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool | None = None,
    dig_lab: int = 3,
    _state: Any = None,
) -> Any:
    """Intervals as a factor, with R's breaks and labels; with `labels=FALSE`, their numbers.

    As in R, intervals of dates are closed on the left, and named by their first day.
    """
    values = floats(x)
    column = as_series(x)
    is_date = kind_of(column) == "date" or (
        kind_of(column) == "text" and pd.to_numeric(column, errors="coerce").isna().any()
    )
    if right is None:
        right = not is_date
    if "breaks" not in _state:
        _state["breaks"] = _breaks(values, breaks)
    edges = _state["breaks"]
    codes = np.searchsorted(edges, values, "left" if right else "right") - 1
    closed_end = 0 if right else -1
    if include_lowest:
        codes[values == edges[closed_end]] = 0 if right else len(edges) - 2
    if np.any(outside := (codes < 0) | (codes > len(edges) - 2)):
        raise ValueError(
            f"no interval from {edges[0]:g} to {edges[-1]:g} holds {few(values[outside])}. Widen "
            "the breaks, as with -Inf and Inf, or give include.lowest=TRUE"
        )
    if labels is False:
        return pd.Series(codes + 1)
    if labels is None and is_date:
        labels = _first_days(edges)
    if labels is None:
        texts = _break_texts(edges, whole_number("dig.lab", dig_lab, 1, 17))
        opens, closes = "(]" if right else "[)"
        labels = [f"{opens}{low},{high}{closes}" for low, high in pairwise(texts)]
        if include_lowest:
            labels[closed_end] = f"[{labels[closed_end][1:-1]}]"
    labels = as_series(labels).tolist()
    if len(labels) != len(edges) - 1:
        raise ValueError(f"there are {len(edges) - 1} intervals but {len(labels)} labels")
    return Labelled(pd.Series(labels).take(codes).reset_index(drop=True), None, labels)


@stateful_transform
def as_numeric(value: Any, _state: Any = None) -> Any:
    """A factor gives its level's number, from 1; text is parsed, and times count in days."""
    values = as_series(value)
    categories = values.dtype.categories if isinstance(values.dtype, pd.CategoricalDtype) else None
    if isinstance(value, Labelled):
        levels = all_levels(value)
    elif categories is not None and kind_of(values) != "number":
        levels = categories
    elif kind_of(values) == "text":
        return shaped_like(value, pd.to_numeric(values))
    else:
        return quantity(value)
    codes = positions(_state.setdefault("levels", levels), values)
    if np.any(unseen := (codes < 0) & values.notna().to_numpy()):
        raise ValueError(f"the fit did not see {few(values[unseen].unique())}")
    return pd.Series(codes + 1, values.index).where(codes >= 0)


@stateful_transform
def as_integer(value: Any, _state: Any = None) -> Any:
    """`as_numeric`, cut toward zero."""
    numbers = as_series(as_numeric(value, _state=_state))
    if numbers.dtype.kind == "f":
        numbers = np.trunc(numbers)
        numbers = numbers.astype(np.int64) if numbers.abs().lt(2**62).all() else numbers
    return shaped_like(value, numbers)
