"""What the names in a formula's code stand for, and what that code learned at the fit."""

from __future__ import annotations

import ast
import builtins
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from types import FunctionType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from countmix.design.data.value_labels import AS_NUMBERS, is_labelled_number, word_labels
from countmix.design.evaluation import safety
from countmix.design.evaluation.functions import FALLBACKS, FUNCTIONS, LABELLING, LEGACY, RESERVED
from countmix.design.evaluation.interpreter import Interpreter, Memory
from countmix.design.evaluation.values import unlabelled
from countmix.errors import FormulaError, few, suggestion
from countmix.formula.expression import Expression, dotted_name
from countmix.formula.parse import SPECIAL

if TYPE_CHECKING:
    from countmix.design.evaluation.rows import Frame

_LIBRARIES = ("patsy", "formulaic", "sklearn", "scipy", "numpy", "pandas")


def _is_users_function(value: Any) -> bool:
    return (
        isinstance(value, FunctionType)
        and str(value.__module__).partition(".")[0] not in _LIBRARIES
    )


def _labelled_operand(operands: Iterable[pd.Series]) -> str:
    """A likely cause of an error in code, if there is one."""
    for values in filter(is_labelled_number, operands):
        if words := word_labels(values):
            return f". {values.name} holds numbers beside the labels {few(words)}. {AS_NUMBERS}."
    return ""


@dataclass
class _Bound:
    """An expression's names, resolved. Keys are the nodes that spell them."""

    tree: ast.expr
    columns: dict[ast.AST, str] = field(default_factory=dict)
    objects: dict[ast.AST, Any] = field(default_factory=dict)
    labelled: set[str] = field(default_factory=set)
    memory: Memory = field(default_factory=Memory)
    has_run: bool = False


class Namespace:
    """A name is a column, or else the caller's object or one of `design.evaluation.functions`.

    If `restricted`, code may do only what `design.evaluation.safety` allows. If `legacy`, it has the values
    that it had in 0.2.0.
    """

    def __init__(
        self,
        columns: Iterable[str],
        caller: Mapping[str, Any],
        restricted: bool = False,
        legacy: bool = False,
    ) -> None:
        self.available = list(columns)
        self.restricted = restricted
        self.legacy = legacy
        self.context: dict[str, Any] = {}  # The caller's objects that the formula uses.
        self._caller = caller
        self._bound: dict[Expression, _Bound] = {}

    def forget_caller(self) -> None:
        """Keep only the objects that are in use."""
        self._caller = self.context

    def columns(self, expressions: Iterable[Expression]) -> list[str]:
        """The columns that expressions read."""
        names = (name for e in expressions for name in self._resolve(e).columns.values())
        return list(dict.fromkeys(names))

    def labelled(self, expressions: Iterable[Expression]) -> set[str]:
        """The columns that expressions turn into factors."""
        return {name for e in expressions for name in self._resolve(e).labelled}

    def setting(self, expression: Expression) -> Any:
        """The value of an argument such as `df=`, where a name means the caller's variable."""
        return self._run(expression, self._bind(expression, set()), {}, rows=1)

    def evaluate(self, expression: Expression, rows: Frame) -> Any:
        """The raw result of an expression."""
        bound = self._resolve(expression)
        if bound.tree in bound.columns:
            return rows.data[bound.columns[bound.tree]]
        is_first = not bound.has_run
        bound.has_run = True
        if is_first and bound.columns and rows.frequency is not None:
            untaught = Namespace(self.available, self._caller, self.restricted, self.legacy)
            rows.teach(expression, untaught)
        columns = {
            node: self._operand(rows.data[name], name in bound.labelled)
            for node, name in bound.columns.items()
        }
        result = self._run(expression, bound, columns, len(rows))
        rows.notes += [f"{expression.name}: {note}" for note in bound.memory.take_notes()]
        return result

    def _operand(self, values: pd.Series, is_labelled: bool) -> pd.Series:
        """Functions could wrap large whole numbers around, so they get floats where those are exact."""
        largest = values.abs().max() if values.dtype == np.int64 and not is_labelled else 0
        if largest > 2**15 and (self.legacy or largest <= 2**53):
            return values.astype(float)
        return values.copy(deep=True)

    def _run(self, expression: Expression, bound: _Bound, columns: dict, rows: int) -> Any:
        own = [value for value in self.context.values() if callable(value)]
        guard = safety.Guard(rows, own) if self.restricted else None
        interpreter = Interpreter(bound.objects | columns, bound.memory, self.legacy, guard)
        try:
            with np.errstate(all="ignore"):
                result = interpreter.value(bound.tree)
                if guard:
                    guard.operands(result)
                np.shape(unlabelled(result))  # Refuses a ragged list.
        except Exception as error:
            cause = _labelled_operand(columns.values())
            raise FormulaError(f"Cannot evaluate {expression.name}: {error}{cause}") from error
        return result

    def _resolve(self, expression: Expression) -> _Bound:
        if expression not in self._bound:
            self._bound[expression] = self._bind(expression, set(self.available))
        return self._bound[expression]

    def _bind(self, expression: Expression, columns: set[str]) -> _Bound:
        bound = _Bound(expression.tree)
        try:
            self._visit(bound.tree, bound, columns)
        except RecursionError:
            raise FormulaError(f"{expression.name[:60]}... is nested too deeply.") from None
        return bound

    def _visit(self, node: ast.AST, bound: _Bound, columns: set[str]) -> None:
        name = dotted_name(node)
        if name is not None and name in columns:
            bound.columns[node] = name
            return
        if name is not None and not (isinstance(node, ast.Attribute) and self._owns(name, columns)):
            bound.objects[node] = self._object(name, called=False)
            return
        if self.restricted and not _may_be_stored(node):
            safety.refuse(repr(ast.unparse(node)))
        children = [
            child.value if isinstance(child, ast.keyword) else child
            for child in ast.iter_child_nodes(node)
            if isinstance(child, ast.expr | ast.keyword)
        ]
        if isinstance(node, ast.Call) and (called := self._function_name(node.func, columns)):
            bound.objects[node.func] = self._object(called, called=True)
            children.remove(node.func)
            labels = node.args if called in ("interaction", "paste", "paste0") else node.args[:1]
            if called in LABELLING:
                bound.labelled |= {str(dotted_name(part)) for a in labels for part in ast.walk(a)}
        if isinstance(node, ast.Slice):
            bound.labelled |= {str(dotted_name(child)) for child in children}
        for child in children:
            self._visit(child, bound, columns)

    def _owns(self, dotted: str, columns: set[str]) -> bool:
        """Whether `a.b` is an attribute of something known, and not one name with a dot in it."""
        parts = dotted.split(".")
        owners = {".".join(parts[:length]) for length in range(1, len(parts))}
        return bool(owners & columns) or parts[0] in self._caller or parts[0] in FUNCTIONS

    def _function_name(self, node: ast.expr, columns: set[str]) -> str | None:
        """Unless what is called is a method or a module's function. A column cannot be called."""
        name = dotted_name(node) if isinstance(node, ast.Name | ast.Attribute) else None
        if name and isinstance(node, ast.Attribute) and self._owns(name, columns):
            return name if name in FALLBACKS else None
        return name

    def _object(self, name: str, called: bool) -> Any:
        own = self._caller.get(name)
        if name in FUNCTIONS:
            is_setting = not called and np.isscalar(own)
            uses_own = name not in RESERVED and (_is_users_function(own) or is_setting)
        else:
            uses_own = name in self._caller and (callable(own) or not called)
        if uses_own:
            self.context[name] = own
            return own
        for known in (LEGACY if self.legacy else {}, FUNCTIONS, FALLBACKS):
            if name in known and (called or known is not FALLBACKS or not callable(known[name])):
                return known[name]
        if not self.restricted and (called or name in ("int", "float", "str")):
            if hasattr(builtins, name):
                return getattr(builtins, name)
        if called and name in SPECIAL:
            raise FormulaError(f"{name}() must be a term of its own, not inside another function.")
        if called:
            hint = suggestion(name, [*FUNCTIONS, *FALLBACKS, *SPECIAL])
            raise FormulaError(f"There is no function {name!r}. {hint}")
        if name in self.available:
            raise FormulaError(
                f"A setting such as df= or knots= cannot read the column {name!r}. Compute it "
                "first, and name the variable."
            )
        raise FormulaError(
            f"There is no column {name!r} in the data. {suggestion(name, self.available)}"
        )


def _may_be_stored(node: ast.AST) -> bool:
    operator = getattr(node, "op", None)
    return isinstance(node, safety.SYNTAX) and not isinstance(operator, safety.REFUSED_OPERATORS)
