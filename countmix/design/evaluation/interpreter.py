"""Running the tree of an expression, node by node. No text is ever evaluated."""

from __future__ import annotations

import ast
import datetime
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from countmix.design.evaluation import operators, safety
from countmix.design.evaluation.functions import FALLBACKS
from countmix.formula import engine

_SUMMARIES = (int, float, np.number, datetime.date, datetime.timedelta)
_R_KEYWORDS = {"from": "start", "to": "stop"}


class Memory:
    """What an expression learned at the fit, for each of its calls."""

    def __init__(self) -> None:
        self.states: dict[ast.AST, dict] = defaultdict(dict)  # Of transforms such as `scale`.
        self.summaries: dict[ast.AST, Any] = {}  # Single values, such as that of `x.mean()`.

    def take_notes(self) -> list[str]:
        """The warnings that transforms have left."""
        return [note for state in list(self.states.values()) for note in state.pop("notes", [])]


class Interpreter:
    """One run. `leaves` holds the value of each node that is a name; `guard` restricts the run."""

    def __init__(
        self,
        leaves: Mapping[ast.AST, Any],
        memory: Memory,
        legacy: bool,
        guard: safety.Guard | None,
    ) -> None:
        self.leaves = leaves
        self.memory = memory
        self.operators = operators.PYTHON if legacy else operators.R
        self.guard = guard

    def value(self, node: ast.AST) -> Any:
        """The value of a node."""
        if node in self.leaves:
            return self.leaves[node]
        match node:
            case ast.Constant(value):
                return value
            case ast.List(items) | ast.Set(items):
                return [self.value(item) for item in items]
            case ast.Tuple(items):
                return tuple(self.value(item) for item in items)
            case ast.Dict(keys, values):
                return {
                    self.value(k): self.value(v) for k, v in zip(keys, values, strict=True) if k
                }
            case ast.UnaryOp(operator, operand):
                return self._operate(operator, self.value(operand))
            case ast.BinOp(left, operator, right) | ast.BoolOp(operator, [left, right]):
                return self._operate(operator, self.value(left), self.value(right))
            case ast.Slice(ast.expr() as left, ast.expr() as right):
                return self._operate(node, self.value(left), self.value(right))
            case ast.Compare():
                return self._compare(node)
            case ast.IfExp(test, chosen, other):
                return self.value(chosen if self.value(test) else other)
            case ast.Attribute(owner, name):
                return (safety.attribute if self.guard else getattr)(self.value(owner), name)
            case ast.Subscript(owner, index):
                value = self.value(owner)
                index = self._index(index)
                return self.guard.subscript(value, index) if self.guard else value[index]
            case ast.Call():
                return self._call(node)
        raise TypeError("put code this involved in a function, and call that in the formula")

    def _operate(self, operator: ast.AST, *values: Any) -> Any:
        if self.guard:
            self.guard.operands(*values)
        return self.operators[type(operator)](*values)

    def _compare(self, node: ast.Compare) -> Any:
        """`a < b < c` is `a < b` and `b < c`."""
        left = self.value(node.left)
        truth = None
        for operator, operand in zip(node.ops, node.comparators, strict=True):
            right = self.value(operand)
            holds = self._operate(operator, left, right)
            truth = holds if truth is None else self._operate(ast.And(), truth, holds)
            left = right
        return truth

    def _index(self, node: ast.AST | None) -> Any:
        match node:
            case None:
                return None
            case ast.Slice(start, stop, step):
                return slice(self._index(start), self._index(stop), self._index(step))
            case ast.Tuple(items):
                return tuple(self._index(item) for item in items)
        return self.value(node)

    def _call(self, node: ast.Call) -> Any:
        if node in self.memory.summaries:
            return self.memory.summaries[node]
        function = self.value(node.func)
        arguments = [self.value(argument) for argument in node.args]
        keywords = {
            _keyword(function, str(word.arg)): self.value(word.value) for word in node.keywords
        }
        if self.guard:
            self.guard.call(function, arguments, keywords)
        if engine.is_stateful(function):
            keywords["_state"] = self.memory.states[node]
        result = engine.unwrapped(function(*arguments, **keywords))
        if isinstance(function, np.ufunc) and getattr(result, "dtype", None) == np.float16:
            result = function(*(1.0 * argument for argument in arguments))  # From conditions.
        if isinstance(result, _SUMMARIES):
            self.memory.summaries[node] = result
        return result


def _keyword(function: Callable, word: str) -> str:
    """Our functions take R's argument names, some of which Python cannot spell."""
    if function is FALLBACKS["seq"]:
        word = _R_KEYWORDS.get(word, word)
    return word.replace(".", "_")
