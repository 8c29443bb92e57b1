"""The functions and constants that every formula may use."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from countmix import limits
from countmix.design.evaluation import factors
from countmix.design.evaluation.basis import natural_basis, plain_basis
from countmix.design.evaluation.operators import sequence, truth_of
from countmix.design.evaluation.values import (
    as_date,
    as_series,
    as_text,
    floats,
    is_single,
    kind_of,
    quantity,
    unlabelled,
)
from countmix.errors import whole_number
from countmix.formula.engine import TRANSFORMS, stateful_transform

_PLACES = ("knots", "lower_bound", "upper_bound")


def _of_quantity(function: Callable) -> Callable:
    """A function of one argument, which may be a condition or a time."""
    return lambda x: function(quantity(x))


def _log(x: Any, base: Any = None) -> Any:
    logs = np.log(quantity(x))
    return logs if base is None else logs / np.log(quantity(base))


def _round(x: Any, digits: int = 0, *, decimals: int | None = None) -> Any:
    places = whole_number("digits", digits if decimals is None else decimals, -300, 300)
    return np.round(quantity(x), places)


def _vector(*values: Any) -> Any:
    """R's `c`. Numbers become an array, so that arithmetic acts on each."""
    items = [
        item for value in values for item in ([value] if is_single(value) else as_series(value))
    ]
    return np.array(items) if kind_of(items) == "number" and None not in items else items


def _choose(test: Any, yes: Any, no: Any) -> Any:
    truth = as_series(truth_of(test))
    yes, no = unlabelled(yes), unlabelled(no)
    if "text" in (kind_of(yes), kind_of(no)):
        yes, no = (np.asarray(as_text(value), object) for value in (yes, no))
    chosen = np.where(truth.to_numpy(bool, na_value=False), yes, no)
    if is_single(test):
        return chosen[0] if len(chosen) == 1 else chosen
    return pd.Series(chosen).where(truth.notna().to_numpy()) if truth.hasnans else chosen


def _extreme(pairwise: np.ufunc) -> Callable:
    """R's `pmin` or `pmax`. Dates stay dates."""

    def of_two(left: Any, right: Any) -> Any:
        if kind_of(left) == kind_of(right) == "date":
            dates, other = (right, left) if is_single(left) else (left, right)
            keep = dates <= other if pairwise is np.minimum else dates >= other
            return (dates if keep else other) if is_single(dates) else dates.where(keep, other)
        return pairwise(quantity(left), quantity(right))

    return lambda *values: reduce(of_two, values)


def _summary(method: str, **defaults: Any) -> Callable:
    """One number from a column. Rows that miss a value are gone already, whatever `na.rm` is."""

    def summarise(x: Any, *, na_rm: bool = False, ddof: int | None = None, axis: Any = None) -> Any:
        values = x if isinstance(x, pd.DataFrame) else as_series(x)
        if kind_of(values) in ("flag", "text"):
            values = pd.Series(floats(values))
        given = {} if ddof is None else {"ddof": ddof}
        return getattr(values, method)(axis=axis, **defaults | given)

    return summarise


def _least_or_most(method: str) -> Callable:
    def overall(*values: Any, na_rm: bool = False) -> Any:
        return _summary(method)([_summary(method)(value) for value in values], na_rm=na_rm)

    return overall


@stateful_transform
def _quantile(
    x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), *, na_rm: bool = False, _state: Any = None
) -> Any:
    if "found" not in _state:
        _state["found"] = np.nanquantile(floats(x), probs)
    return _state["found"]


def _learning(name: str, size: str | None = None, numbers: Callable = floats) -> Callable:
    """One of formulaic's transforms, refusing a size that it would spend all memory on."""

    @stateful_transform
    def transform(x: Any, *args: Any, _state: dict | None = None, **options: Any) -> Any:
        if size and (asked := args[0] if args else options.get(size)) is not None:
            whole_number(size, asked, 1, limits.BASIS_SIZE)
        if size and max(map(np.size, (0, *args, *options.values()))) > limits.BASIS_SIZE:
            raise ValueError(f"a basis may have at most {limits.BASIS_SIZE} functions")
        return TRANSFORMS[name](numbers(x), *args, _state=_state, **_in_days(options))

    return transform


def _in_days(options: dict[str, Any]) -> dict[str, Any]:
    def days(value: Any) -> Any:
        return floats(value)[0] if is_single(value) else floats(value)

    return options | {
        word: days(options[word]) for word in _PLACES if options.get(word) is not None
    }


def _columns(x: Any) -> np.ndarray:
    return np.asarray(x, float) if np.ndim(unlabelled(x)) == 2 else floats(x)


@stateful_transform
def _plain_basis(x: Any, *args: Any, _state: Any = None, **options: Any) -> np.ndarray:
    return plain_basis(floats(x), *args, _state=_state, **_in_days(options))


_ELEMENTWISE = (
    *("log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "square", "abs", "sign"),
    *("sin", "cos", "tan", "tanh", "arcsin", "arctan", "arcsinh", "floor", "ceil"),
)
_SUMMARIES = ("mean", "median", "std", "sum")
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_SCALINGS = ("center", "scale", "standardize")
_BASES = {"cr": "df", "cs": "df", "cc": "df", "poly": "degree"}

# Only a function that the caller wrote takes the place of one of these.
FUNCTIONS: dict[str, Any] = {
    **{name: _of_quantity(getattr(np, name)) for name in _ELEMENTWISE},
    **{name: getattr(np, name) for name in ("minimum", "maximum", "where", "clip", "pi")},
    **{name: TRANSFORMS[name] for name in ("I", "contr", *_CONTRASTS)},
    **{name: _learning(name, numbers=_columns) for name in _SCALINGS},
    **{name: _learning(name, size) for name, size in _BASES.items()},
    **{name: _summary(name) for name in ("mean", "median", "sum")},
    **{name: _least_or_most(name) for name in ("min", "max")},
    **dict.fromkeys(("bs", "s"), _plain_basis),
    "std": _summary("std", ddof=0),
    "sd": _summary("std"),
    "log": _log,
    "round": _round,
    "C": factors.coded,
    "factor": factors.factor,
    "relevel": factors.relevel,
    "c": _vector,
    "ifelse": _choose,
    "np": np,
    "pd": pd,
    "TRUE": True,
    "FALSE": False,
}
# Whatever the caller has under one of these names takes its place.
FALLBACKS: dict[str, Any] = {
    **{
        name: _of_quantity(getattr(np, name))
        for name in ("trunc", "sinh", "cosh", "arccos", "arccosh", "arctanh")
    },
    **{
        f"a{name}": _of_quantity(getattr(np, f"arc{name}"))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    **dict.fromkeys(("atan2", "arctan2"), np.arctan2),
    **dict.fromkeys(("as.numeric", "as.double"), factors.as_numeric),
    **dict.fromkeys(("ordered", "as.ordered"), factors.ordered),
    **dict.fromkeys(("Inf", "inf"), math.inf),
    "ceiling": _of_quantity(np.ceil),
    "plogis": _of_quantity(special.expit),
    "qlogis": _of_quantity(special.logit),
    "pmin": _extreme(np.minimum),
    "pmax": _extreme(np.maximum),
    "xor": lambda left, right: truth_of(left) ^ truth_of(right),
    "var": _summary("var"),
    "quantile": _quantile,
    "seq": sequence,
    "ns": natural_basis,
    "cut": factors.cut,
    "interaction": factors.interaction,
    "paste": factors.paste,
    "paste0": partial(factors.paste, sep=""),
    "as.factor": factors.factor,
    "as.integer": factors.as_integer,
    "as.logical": truth_of,
    "as.character": as_text,
    "as.Date": as_date,
    "is.na": lambda x: pd.isna(unlabelled(x)),
    "T": True,
    "F": False,
}
# What differed in 0.2.0, for the fits that it saved.
LEGACY: dict[str, Any] = {
    **{name: getattr(np, name) for name in (*_ELEMENTWISE, *_SUMMARIES, "log", "round")},
    **{name: _learning(name, numbers=np.array) for name in _SCALINGS},
    **{
        name: _learning(name, size, partial(np.asarray, dtype=float))
        for name, size in _BASES.items()
    },
    **dict.fromkeys(("bs", "s"), plain_basis),
    "factor": factors.coded,
    "relevel": lambda values, ref: factors.relevel(unlabelled(values), ref),
    "c": lambda *values: list(values),
    "ifelse": np.where,
    "min": lambda *values: np.min(values[0]) if len(values) == 1 else min(values),
    "max": lambda *values: np.max(values[0]) if len(values) == 1 else max(values),
}
RESERVED = ("C", "factor", "I", "bs", "s")
# The columns inside these serve as labels.
LABELLING = (
    *("C", "factor", "as.factor", "relevel", "ordered", "as.ordered"),
    *("interaction", "paste", "paste0", "as.character"),
)
