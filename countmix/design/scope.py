"""Evaluating a formula's expressions on data, with what they learned at the fit frozen."""

from __future__ import annotations

import ast
import builtins
import copy
import warnings
from collections.abc import Iterable, Mapping
from types import FunctionType
from typing import TYPE_CHECKING, Any

import numpy as np

from countmix.design.functions import FUNCTIONS, RESERVED, power
from countmix.design.safety import GUARDED, refuse_unknown
from countmix.errors import FormulaError, suggestion
from countmix.formula import engine
from countmix.formula.expression import LABEL_FUNCTIONS, Expression, dotted_name
from countmix.formula.parse import SPECIAL

if TYPE_CHECKING:
    from countmix.design.rows import Frame

_LIBRARIES = ("patsy", "formulaic", "sklearn", "scipy", "numpy", "pandas")
_OTHER_SYNTAX = (
    ast.Lambda,
    ast.NamedExpr,
    ast.comprehension,
    ast.Yield,
    ast.YieldFrom,
    ast.Await,
    ast.Starred,
    ast.JoinedStr,
)


def _is_users_function(value: Any) -> bool:
    return (
        isinstance(value, FunctionType)
        and str(value.__module__).partition(".")[0] not in _LIBRARIES
    )


def _call(helper: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(helper, ast.Load()), list(arguments), [])


class _Summaries(dict):
    """Keeps the first value of each call that gives a single number, such as `x.mean()`."""

    def __call__(self, key: str, value: Any) -> Any:
        return self.setdefault(key, value) if isinstance(value, int | float | np.number) else value


class _Rewriter(ast.NodeTransformer):
    """Gives every name an alias, so that a column called `C` cannot hide the function."""

    def __init__(self, scope: Scope, columns: Iterable[str], caller: Mapping[str, Any]) -> None:
        self.scope, self.columns, self.caller = scope, list(columns), caller
        self.used: dict[str, str] = {}
        self.labelled: set[str] = set()
        self.objects: dict[str, Any] = {"_power": power, "_frozen": _Summaries(), **GUARDED}

    def _object(self, name: str, called: bool) -> ast.expr:
        own = self.caller.get(name)
        shadows = name not in RESERVED and (
            _is_users_function(own) or (not called and np.isscalar(own))
        )
        if name in self.caller and (shadows or name not in FUNCTIONS):
            value = self.scope.context[name] = own
        elif name in FUNCTIONS:
            value = FUNCTIONS[name]
        elif (
            hasattr(builtins, name)
            and (called or name in ("int", "float", "str"))
            and not self.scope.restricted
        ):
            value = getattr(builtins, name)
        elif called and name in SPECIAL:
            raise FormulaError(f"{name}() must be a term of its own, not inside another function.")
        elif called:
            raise FormulaError(
                f"There is no function {name!r}. {suggestion(name, [*FUNCTIONS, *SPECIAL])}"
            )
        else:
            raise FormulaError(
                f"There is no column {name!r} in the data. {suggestion(name, self.columns)}"
            )
        self.objects[alias := f"_object{len(self.objects)}"] = value
        return ast.Name(alias, ast.Load())

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, _OTHER_SYNTAX):
            raise FormulaError(
                "Put code this involved in a function, and call that in the formula."
            )
        name = dotted_name(node)
        if name in self.columns:
            return ast.Name(self.used.setdefault(name, f"_column{len(self.used)}"), ast.Load())
        if name is not None and not isinstance(node, ast.Attribute):
            return self._object(name, called=False)
        if isinstance(node, ast.BinOp):
            helper = "_power" if isinstance(node.op, ast.Pow) else f"_{type(node.op).__name__}"
            if helper in self.objects:
                return _call(helper, self.visit(node.left), self.visit(node.right))
        if self.scope.restricted:
            refuse_unknown(node)
        return self._visit_call(node) if isinstance(node, ast.Call) else self.generic_visit(node)

    def _visit_call(self, node: ast.Call) -> ast.expr:
        name = getattr(node.func, "id", None)
        if name in (*LABEL_FUNCTIONS, "relevel") and node.args:
            self.labelled |= {str(dotted_name(part)) for part in ast.walk(node.args[0])}
        function = self._object(name, called=True) if name else self.visit(node.func)
        call = ast.Call(function, [*map(self.visit, node.args)], [*map(self.visit, node.keywords)])
        return _call("_frozen", ast.Constant(ast.unparse(call)), call)


class Scope:
    """What each name in a formula stands for, and the state of its transforms."""

    def __init__(
        self,
        columns: Iterable[str],
        caller: Mapping[str, Any],
        restricted: bool = False,
        legacy: bool = False,
    ) -> None:
        self.legacy = legacy
        self.available, self._caller, self.restricted = list(columns), caller, restricted
        self.context: dict[str, Any] = {}  # The caller's objects that the formula uses.
        self._code: dict[Expression, tuple[ast.expr, _Rewriter, dict]] = {}

    def _resolve(self, expression: Expression) -> tuple[ast.expr, _Rewriter, dict]:
        if expression not in self._code:
            rewriter = _Rewriter(self, self.available, self._caller)
            try:
                tree = rewriter.visit(copy.deepcopy(expression.tree))
            except RecursionError:
                raise FormulaError(f"{expression.name[:60]}... is nested too deeply.") from None
            self._code[expression] = (tree, rewriter, {})
        return self._code[expression]

    def forget_caller(self) -> None:
        """Keep only the objects that are in use."""
        self._caller = self.context
        for _, rewriter, _ in self._code.values():
            rewriter.caller = self.context

    def columns(self, expressions: Iterable[Expression]) -> list[str]:
        """The columns that expressions read."""
        return list(dict.fromkeys(name for e in expressions for name in self._resolve(e)[1].used))

    def labelled(self, expressions: Iterable[Expression]) -> set[str]:
        """The columns that expressions turn into factors."""
        return {name for e in expressions for name in self._resolve(e)[1].labelled}

    def setting(self, expression: Expression) -> Any:
        """The value of an argument such as `df=`, where a name means the caller's variable."""
        tree = (rewriter := _Rewriter(self, (), self._caller)).visit(copy.deepcopy(expression.tree))
        return _run(expression, tree, rewriter.objects, {})

    def evaluate(self, expression: Expression, rows: Frame) -> Any:
        """The raw result of an expression."""
        tree, rewriter, state = self._resolve(expression)
        if isinstance(tree, ast.Name) and rewriter.used:
            return rows.data[next(iter(rewriter.used))]
        names = dict(rewriter.objects)
        for name, alias in rewriter.used.items():
            values = rows.data[name]
            large = (
                values.dtype.kind == "i"
                and name not in rewriter.labelled
                and values.abs().max() > 2**15
            )
            names[alias] = values.astype(float) if large else values.copy()
        result = _run(expression, tree, names, state)
        for part in state.values():
            rows.notes += [f"{expression.name}: {note}" for note in part.pop("notes", [])]
        return result


def _run(expression: Expression, tree: ast.expr, names: dict[str, Any], state: dict) -> Any:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", SyntaxWarning)
            return engine.evaluate(tree, names, state)
    except Exception as error:
        raise FormulaError(f"Cannot evaluate {expression.name}: {error}") from error
