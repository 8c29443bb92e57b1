"""What the formula of a saved fit may do: operations with no side effect and a bounded cost.

Each check is made on the very objects that are about to be used. A function is allowed because it
is one of those listed here, and a method because its owner has exactly one of the listed types.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from countmix import limits
from countmix.design.evaluation.functions import FALLBACKS, FUNCTIONS, LEGACY
from countmix.design.evaluation.values import Labelled, is_single
from countmix.errors import FormulaError
from countmix.formula.engine import Contrasts

SYNTAX = (
    *(ast.Constant, ast.Name, ast.Attribute, ast.Call, ast.Subscript, ast.Slice),
    *(ast.List, ast.Tuple, ast.Dict, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare),
)
REFUSED_OPERATORS = (ast.MatMult, ast.LShift, ast.RShift)
_LEAST_CELLS = 200_000  # The bound on a value, however few the rows are.
_LETTERS_PER_CELL = 8


class _Rule(NamedTuple):
    """For a library's function. Later arguments, such as `dtype` and `out`, are not offered."""

    positional: int
    keywords: tuple[str, ...] = ()
    largest_setting: float = math.inf  # Its time grows with the value of its second argument.
    takes_text: bool = False


_REDUCES = ("axis", "ddof", "skipna", "keepdims")
_UFUNCS = (
    *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "square", "abs"),
    *("sin", "cos", "tan", "tanh", "arcsin", "arctan", "arcsinh", "sign", "floor", "ceil"),
    *("minimum", "maximum", "power", "arctan2"),
)
_LIBRARY: dict[Callable, _Rule] = {
    **{getattr(np, name): _Rule(getattr(np, name).nargs) for name in _UFUNCS},
    **{getattr(math, name): _Rule(2) for name in _UFUNCS if hasattr(math, name)},
    **dict.fromkeys((np.mean, np.median, np.std, np.min, np.max, np.sum), _Rule(2, _REDUCES)),
    np.round: _Rule(2, ("decimals",), largest_setting=300),
    np.diff: _Rule(2, ("n", "prepend", "append"), largest_setting=20),
    np.where: _Rule(3, takes_text=True),
    np.isin: _Rule(2, ("invert",), takes_text=True),
    np.clip: _Rule(3, ("a_min", "a_max", "min", "max")),
}
# A method's owner counts as its first argument.
_METHODS = {
    **dict.fromkeys(("mean", "median", "std", "sum"), _Rule(2, _REDUCES)),
    **dict.fromkeys(("min", "max"), _Rule(2, _REDUCES, takes_text=True)),
    "abs": _Rule(1),
    "round": _Rule(2, ("decimals",), largest_setting=300),
    "diff": _Rule(2, ("periods",)),
    "clip": _Rule(3, ("lower", "upper", "min", "max"), takes_text=True),
    "where": _Rule(3, ("cond", "other"), takes_text=True),
    "isin": _Rule(2, ("values",), takes_text=True),
    "between": _Rule(4, ("left", "right", "inclusive"), takes_text=True),
}
_HAVE_METHODS = (pd.Series, pd.DataFrame, np.ndarray, np.float64, np.int64)
_TIME_PARTS = ("year", "month", "day", "hour", "dayofweek", "dayofyear", "days")
_HAVE_TIME_PARTS = (
    *(pd.Timestamp, pd.Timedelta, pd.Period),
    *(type(pd.Series([], dtype=kind).dt) for kind in ("M8[s]", "m8[s]", "period[D]")),
)
_REGISTRY = FUNCTIONS["contr"]
_CONTRASTS = [
    getattr(_REGISTRY, name) for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")
]
_OURS = [
    value
    for value in (*FUNCTIONS.values(), *FALLBACKS.values(), *LEGACY.values(), *_CONTRASTS)
    if callable(value) and value not in _LIBRARY and value is not _REGISTRY
]


def refuse(what: str) -> NoReturn:
    """Stop a formula that a file may not hold."""
    raise FormulaError(
        f"A saved fit's formula may use only known transforms, and not {what[:100]}. "
        "Put that code in a function of your own, or its result in a column."
    )


def _among(value: Any, allowed: Collection) -> bool:
    return any(value is other for other in allowed)


@dataclass(frozen=True)
class _Method:
    owner: Any
    name: str

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return getattr(self.owner, self.name)(*arguments, **keywords)


def attribute(owner: Any, name: str) -> Any:
    """`owner.name`, for the few owners and names that are known."""
    if _among(owner, (np, math, _REGISTRY)):
        value = vars(owner).get(name)
        if type(value) is float or _among(value, [*_LIBRARY, *_CONTRASTS]):
            return value
    elif type(owner) in _HAVE_METHODS and name in _METHODS:
        return _Method(owner, name)
    elif type(owner) is pd.Series and name == "dt":
        return owner.dt
    elif type(owner) in _HAVE_TIME_PARTS and name in _TIME_PARTS:
        return getattr(owner, name)
    refuse(f".{name}")


class _Extent(NamedTuple):
    """A value's shape, and the letters of the longest text in it."""

    shape: tuple[int, ...]
    letters: int = 0


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping):
        yield from (*value.keys(), *value.values())
    else:
        yield from value


def _letters(items: Any) -> int:
    letters = 0
    for item in items:
        if not (is_single(item) or isinstance(item, tuple)):
            refuse("a list inside a column")
        letters = max(letters, len(item) if isinstance(item, str) else 1)
    return letters


class Guard:
    """Checks each operation on `rows` rows before it is made. `own` are the user's functions."""

    def __init__(self, rows: int, own: Collection[Any]) -> None:
        self.most_cells = max(rows * (limits.BASIS_SIZE + 4), _LEAST_CELLS)
        self.own = own

    def _bound(self, shape: Sequence[int], letters: int) -> None:
        if math.prod(shape) * (1 + letters // _LETTERS_PER_CELL) > 4 * self.most_cells:
            refuse("a value this large")

    def _extent(self, value: Any) -> _Extent:
        if isinstance(value, Labelled):
            return self._extent(value.values)
        if isinstance(value, str):
            return _Extent((), len(value))
        if isinstance(value, int) and value.bit_length() > 64:
            refuse("a whole number this long")
        if is_single(value) or isinstance(value, slice | Contrasts):
            return _Extent(())
        if isinstance(value, pd.Series | pd.DataFrame | np.ndarray):
            array = np.asarray(value)
            letters = _letters(array.flat) if array.dtype.kind in "OUS" else 0
            return _Extent(array.shape, letters)
        if isinstance(value, list | tuple | Mapping):
            return self._stacked(value)
        if _among(value, [*_CONTRASTS, FUNCTIONS["Treatment"]]):
            return _Extent(())
        refuse(f"a {type(value).__name__} as a value")

    def _stacked(self, values: Any) -> _Extent:
        widest: tuple[int, ...] = ()
        letters = 0
        for part in _parts(values):
            extent = self._extent(part)
            widest = max(widest, extent.shape, key=lambda shape: (math.prod(shape), len(shape)))
            letters = max(letters, extent.letters)
            self._bound((len(values), *widest), letters)
        return _Extent((len(values), *widest), letters)

    def operands(self, *values: Any) -> None:
        """For an operation whose result has the shape that its arguments broadcast to."""
        if {pd.DataFrame, pd.Series} <= set(map(type, values)):  # Rows would align with columns.
            refuse("a basis and a column in one operation")
        extents = [self._extent(value) for value in values]
        letters = sum(extent.letters for extent in extents)
        shapes = [extent.shape for extent in extents]
        for shape in shapes:
            self._bound(shape, letters)
        axes = max(map(len, shapes), default=0)
        padded = [(1,) * (axes - len(shape)) + shape for shape in shapes]
        self._bound([max(lengths) for lengths in zip(*padded, strict=True)], letters)

    def subscript(self, value: Any, index: Any) -> Any:
        """`value[index]`."""
        extent = self._extent(value)
        indices = index if isinstance(index, tuple) else (index,)
        picked = math.prod(math.prod(self._extent(part).shape) for part in indices)
        is_ragged = isinstance(value, list | tuple | Mapping)
        slices = any(part is None or isinstance(part, slice) for part in indices)
        if not is_ragged and picked > 1:
            self._bound((picked, *extent.shape[0 if slices else 1 :]), extent.letters)
        result = value[index]
        if isinstance(result, pd.Series | pd.DataFrame) and not all(
            axis.is_unique for axis in result.axes
        ):
            refuse("a subscript that repeats rows")  # Aligning two such values multiplies them.
        return result

    def call(self, function: Any, arguments: Sequence, keywords: Mapping[str, Any]) -> None:
        """For a call that is about to be made."""
        if _among(function, self.own):
            return
        if any(word.startswith("_") for word in keywords):
            refuse("a private argument")
        if isinstance(function, _Method):
            arguments = [function.owner, *arguments]
            self._library_call(_METHODS[function.name], arguments, keywords)
        elif _among(function, _LIBRARY):
            self._library_call(_LIBRARY[function], arguments, keywords)
        elif not _among(function, _OURS):
            refuse(f"a call of a {type(function).__name__}")
        elif _among(function, (FUNCTIONS["c"], LEGACY["c"])):
            self._extent(arguments)
        self.operands(*arguments, *keywords.values())

    def _library_call(self, rule: _Rule, arguments: Sequence, keywords: Mapping[str, Any]) -> None:
        if len(arguments) > rule.positional or not set(keywords) <= set(rule.keywords):
            refuse("those arguments of a library's function")
        values = [*arguments, *keywords.values()]
        if not rule.takes_text and any(self._extent(value).letters for value in values):
            refuse("arithmetic on labels")
        settings = [
            *arguments[1:],
            *(keywords[word] for word in ("n", "decimals") if word in keywords),
        ]
        if rule.largest_setting < math.inf and any(
            np.any(np.abs(setting) > rule.largest_setting) for setting in settings
        ):
            refuse(f"a setting above {rule.largest_setting:g} there")
