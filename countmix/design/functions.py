"""The functions that every formula may call."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countmix import limits
from countmix.design.basis import plain_basis
from countmix.errors import whole_number
from countmix.formula.engine import TRANSFORMS, stateful_transform
from countmix.formula.expression import LABEL_FUNCTIONS


class Labelled(NamedTuple):
    """Values that are to be coded as a factor."""

    values: Any
    contrasts: Any = None
    levels: Sequence | None = None


def _factor(values: Any, contrasts: Any = None, *, levels: Sequence | None = None) -> Labelled:
    return Labelled(values.values if isinstance(values, Labelled) else values, contrasts, levels)


def _relevel(values: Any, ref: Any) -> Labelled:
    return _factor(values, TRANSFORMS["Treatment"](ref))


def power(base: Any, exponent: Any) -> Any:
    """`**` in floating point, where it can neither wrap around nor run for ever."""
    return np.float_power(base, exponent)


def _bounded(name: str, size: str) -> Any:
    """One of formulaic's bases, refusing a size that it would spend all memory on."""

    @stateful_transform
    def basis(x: Any, *args: Any, _state: dict | None = None, **options: Any) -> Any:
        if (asked := args[0] if args else options.get(size)) is not None:
            whole_number(size, asked, 1, limits.BASIS_SIZE)
        return TRANSFORMS[name](np.asarray(x, float), *args, _state=_state, **options)

    return basis


# The numpy functions that a saved formula may use: none has a side effect.
NUMPY = (
    *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "square", "abs"),
    *("sin", "cos", "tan", "tanh", "arcsin", "arctan", "arcsinh", "sign", "floor", "ceil", "round"),
    *("minimum", "maximum", "where", "clip", "power", "pi", "e"),
    *("mean", "median", "std", "min", "max", "sum"),
)
FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in NUMPY if name not in ("e", "power", "min", "max")},
    **{name: TRANSFORMS[name] for name in ("center", "scale", "standardize", "I", "contr")},
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
    **{name: _bounded(name, "df") for name in ("cr", "cs", "cc")},
    **dict.fromkeys(LABEL_FUNCTIONS, _factor),
    **dict.fromkeys(("bs", "s"), plain_basis),
    "poly": _bounded("poly", "degree"),
    "relevel": _relevel,
    "c": lambda *values: list(values),
    "ifelse": np.where,
    "sd": lambda x: np.std(x, ddof=1),
    "min": lambda *values: np.min(values[0]) if len(values) == 1 else min(values),
    "max": lambda *values: np.max(values[0]) if len(values) == 1 else max(values),
    "np": np,
    "pd": pd,
    "TRUE": True,
    "FALSE": False,
}
RESERVED = (*LABEL_FUNCTIONS, "I", "bs", "s")
