"""The posterior of an expression in the parameters."""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from countmix import limits
from countmix.errors import FormulaError, suggestion
from countmix.posterior.draws.intervals import describe

_OPERATIONS: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_COMPARISONS: dict[type, Callable] = {
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
}
_FUNCTIONS: dict[str, Callable] = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "abs": np.abs}


def _value(node: ast.expr, draws: Mapping[str, np.ndarray]) -> Any:
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return np.float64(node.value)
    if isinstance(node, ast.Name) and re.fullmatch(r"_\d+_", node.id):
        return list(draws.values())[int(node.id[1:-1])].astype(float)
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERATIONS:
        return _OPERATIONS[type(node.op)](_value(node.left, draws), _value(node.right, draws))
    if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATIONS:
        return _OPERATIONS[type(node.op)](_value(node.operand, draws))
    if (
        isinstance(node, ast.Call)
        and ast.unparse(node.func) in _FUNCTIONS
        and len(node.args) == 1
        and not node.keywords
    ):
        return _FUNCTIONS[ast.unparse(node.func)](_value(node.args[0], draws))
    shown = re.sub(r"_(\d+)_", lambda found: list(draws)[int(found[1])], ast.unparse(node))
    raise FormulaError(
        f"{shown!r} is not a parameter, a number or arithmetic. {suggestion(shown, draws)}"
    )


def hypothesis(text: str, draws: Mapping[str, np.ndarray], alpha: float) -> pd.DataFrame:
    """Left side minus right side, and the probability of an inequality."""
    # Names hold brackets, colons and bars, so they are found whole, longest first.
    names = "|".join(map(re.escape, sorted(draws, key=len, reverse=True)))
    aliases = {name: f"_{k}_" for k, name in enumerate(draws)}
    code = re.sub(
        rf"`?(?<![\w.])({names})(?![\w\[])`?",
        lambda found: aliases[found[1]],
        text[: limits.FORMULA_LENGTH + 1],
    )
    try:
        if len(text) > limits.FORMULA_LENGTH:
            raise SyntaxError("it is too long")
        tree = ast.parse(
            re.sub(r"(?<![<>=])=(?!=)", "==", code).replace("^", "**").strip(), mode="eval"
        ).body
        holds = None
        with np.errstate(all="ignore"):
            if (
                isinstance(tree, ast.Compare)
                and len(tree.ops) == 1
                and type(tree.ops[0]) in (*_COMPARISONS, ast.Eq)
            ):
                values = _value(tree.left, draws) - _value(tree.comparators[0], draws)
                holds = _COMPARISONS.get(type(tree.ops[0]))
            else:
                values = _value(tree, draws)
    except (SyntaxError, RecursionError, IndexError, OverflowError) as error:
        raise FormulaError(
            f"Cannot read the hypothesis {text[:200]!r}: {error}. {suggestion(text, draws)}"
        ) from None
    if np.ndim(values) == 0 or not np.all(np.isfinite(values)):
        raise FormulaError(
            f"The hypothesis {text!r} must involve a parameter, and be finite at every draw."
        )
    return describe({text: values}, alpha).assign(
        probability=np.mean(holds(values, 0)) if holds else np.nan
    )
