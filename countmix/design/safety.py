"""What the formula of a saved fit may do: arithmetic, and calls that have no side effect."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from countmix.design.functions import NUMPY
from countmix.errors import FormulaError

_ATTRIBUTES = (
    *NUMPY,
    *("isin", "between", "dt", "year", "month", "day", "hour", "dayofweek", "dayofyear", "days"),
    *("treatment", "sum", "helmert", "diff", "poly", "SAS"),
)
_SYNTAX = (
    *(ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.Call, ast.keyword, ast.Subscript, ast.Slice),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.unaryop, ast.cmpop, ast.Load),
    *(ast.Add, ast.Sub, ast.Div, ast.FloorDiv, ast.BitAnd, ast.BitOr),
)


def _numbers_only(operation: Callable) -> Callable:
    """On text and lists, `*` and `%` can ask for any amount of memory."""

    def guarded(left: Any, right: Any) -> Any:
        for value in (left, right):
            if isinstance(value, list | tuple) or np.asarray(value).dtype.kind not in "biufm":
                raise TypeError("* and % take numbers")
        return operation(left, right)

    return guarded


GUARDED = {"_Mult": _numbers_only(operator.mul), "_Mod": _numbers_only(operator.mod)}


def refuse_unknown(node: ast.AST) -> None:
    """Raise unless this one node is known to be harmless."""
    if isinstance(node, ast.Attribute):
        allowed = node.attr in _ATTRIBUTES
    elif isinstance(node, ast.keyword):
        allowed = node.arg is not None and node.arg != "dtype" and not node.arg.startswith("_")
    else:
        allowed = isinstance(node, _SYNTAX)
    if not allowed:
        shown = ast.unparse(node) or type(node).__name__
        raise FormulaError(
            f"A saved fit's formula may use only known transforms, and not {shown!r}. "
            "Put that code in a function of your own, or its result in a column."
        )
