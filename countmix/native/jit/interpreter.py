"""Kernels as plain Python, for debugging under `NUMBA_DISABLE_JIT=1`.

Compiled arithmetic never raises: `log(0)` is minus infinity, `1 / 0.0` is infinity, and 64-bit
integers wrap around. numpy's scalars behave in the same way. So a kernel keeps its own code and line
numbers, while its constants, its arguments and the results of `math` become numpy scalars.

An index out of bounds does raise here, as does dividing one plain `int` by another that is zero.
"""

from __future__ import annotations

import builtins
import math
from collections.abc import Callable
from functools import update_wrapper
from numbers import Integral, Real
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np
from numba.core import config
from scipy import special

INTERPRETED = bool(config.DISABLE_JIT)


def _without_exceptions(name: str) -> Any:
    """A member of `math`, with the infinity or NaN that C returns where Python would raise."""
    member = getattr(math, name)
    if not callable(member):
        return _constant(member)
    twins = {"lgamma": special.gammaln, "gamma": special.gamma}

    def function(*arguments: Any) -> Any:
        try:
            return _constant(member(*arguments))
        except (ValueError, OverflowError):
            return (twins.get(name) or getattr(np, name))(*arguments)

    return function


def _constant(value: Any) -> Any:
    if type(value) is float:
        return np.float64(value)
    if type(value) is tuple:
        return tuple(map(_constant, value))
    if isinstance(value, CodeType):
        return value.replace(co_consts=_constant(value.co_consts))
    return value


def _integer(value: Any) -> np.int64:
    return np.asarray(value).astype(np.int64)[()]  # type: ignore[return-value]


_MATH = SimpleNamespace(**{name: _without_exceptions(name) for name in dir(math) if name[0] != "_"})
_BUILTINS = vars(builtins) | {"float": np.float64, "int": _integer}


class _Globals(dict):
    """A module's names as a kernel sees them. Those defined after it are found when used."""

    def __init__(self, module: dict[str, Any]) -> None:
        self.module = module
        for name in module:  # The debugger's prompt sees only names that are stored.
            self[name] = self.__missing__(name)
        self["__builtins__"] = _BUILTINS

    def __missing__(self, name: str) -> Any:
        value = self.module[name]
        return _MATH if value is math else _constant(value)


def interpreted(function: Any) -> Callable:
    """A copy of a function that computes as its compiled form would."""
    code = _constant(function.__code__)
    names = _Globals(function.__globals__)
    copy = FunctionType(code, names, argdefs=function.__defaults__, closure=function.__closure__)
    return update_wrapper(copy, function)


class _Widening(np.ndarray):
    """Narrow integers are read as 64-bit ones, as they are in compiled arithmetic."""

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        return item if isinstance(item, np.ndarray) else np.int64(item)


def as_compiled(value: Any) -> Any:
    """An argument as compiled code would see it. Arrays still share their memory."""
    if isinstance(value, tuple):
        members = map(as_compiled, value)
        return value._make(members) if hasattr(value, "_make") else tuple(members)
    if isinstance(value, np.ndarray):
        is_narrow = value.dtype.kind in "iu" and value.itemsize < 8
        return value.view(_Widening) if is_narrow else value
    if isinstance(value, Integral | np.bool_):
        return np.int64(int(value))
    return np.float64(float(value)) if isinstance(value, Real) else value
