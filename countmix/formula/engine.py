"""Every use of formulaic: its parser with lme4's bars added, its transforms, and its coding."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import ASTNode, Factor, Operator, Token
from formulaic.parser.types import Term as EngineTerm
from formulaic.transforms import TRANSFORMS, stateful_transform
from formulaic.utils.stateful_transforms import stateful_eval
from scipy import sparse

from countmix import limits
from countmix.errors import FormulaError
from countmix.formula.expression import Expression, check_brackets, without_r_names
from countmix.formula.terms import Bar, Term

__all__ = ["TRANSFORMS", "stateful_transform"]

_BARS = ("|", "||")


def _misplaced_bar(*_: Any) -> None:
    raise FormulaError(
        "A random-effect term such as (1|g) can only be added to the formula, not nested, "
        "multiplied or subtracted. For a random slope write (x|g)."
    )


class _Resolver(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        def bracketed(context: list) -> bool:
            if "(" not in context:
                raise FormulaError("A | needs parentheses around its term, as in y ~ x + (1|g).")
            return True

        options: dict[str, Any] = {"to_terms": _misplaced_bar, "accepts_context": bracketed}
        bars = [Operator(bar, arity=2, precedence=-50, **options) for bar in _BARS]
        return [operator for operator in super().operators if operator.symbol != "|"] + bars


def _symbol(node: Any) -> str | None:
    return node.operator.symbol if isinstance(node, ASTNode) else None


def _summands(node: Any) -> Iterator[tuple[bool, Any]]:
    """The parts of a sum from left to right, each with whether it is added."""
    waiting = [(True, node)]
    while waiting:
        added, node = waiting.pop()
        if _symbol(node) in ("+", "-"):
            *left, right = node.args
            waiting += [(added == (_symbol(node) == "+"), right), *((added, part) for part in left)]
        else:
            yield added, node


def _most_terms(node: Any, columns: int) -> float:
    """A bound on the work of expanding a node, found without expanding it."""
    if isinstance(node, Token):
        return 1
    if _symbol(node) in ("+", "-"):
        return sum(_most_terms(part, columns) for _, part in _summands(node))
    sizes = [_most_terms(part, columns) for part in node.args] or [columns]
    if _symbol(node) in ("**", "^"):
        power = getattr(node.args[1], "token", "")
        if not (power.isascii() and power.isdigit() and 0 < int(power[:9]) <= 20):
            raise FormulaError(
                "A formula's ^ takes a whole number up to 20; for a power use I(x^2)."
            )
        size = sizes[0] ** int(power)
    else:
        size = np.prod(sizes, dtype=float) + (sum(sizes) if _symbol(node) != ":" else 0)
    if size > 50 * limits.TERMS:
        raise FormulaError(f"The formula expands to more than {limits.TERMS:,} terms.")
    return size


def _expression(factor: Factor) -> Expression:
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return Expression.column(factor.expr)
    return Expression.python(factor.expr)


def _expand(node: Any, columns: Sequence[str]) -> list[Term]:
    _most_terms(node, len(columns))
    context = {"__formulaic_variables_available__": columns, "__formulaic_variables_used_lhs__": []}
    expanded = node.to_terms(context=context)
    return [
        tuple(
            _expression(f)
            for f in term.factors
            if f.expr != "1" or f.eval_method is Factor.EvalMethod.LOOKUP
        )
        for term in expanded
    ]


def _side(
    node: Any, columns: Sequence[str], intercept: bool = True
) -> tuple[list[Term], list[Bar]]:
    terms: dict[frozenset, Term] = {frozenset(): ()} if intercept else {}
    bars: list[Bar] = []
    for added, part in _summands(node):
        if _symbol(part) in _BARS:
            left, inner = _side(part.args[0], columns)
            groups, more = _side(part.args[1], columns, intercept=False)
            if inner or more or not added:
                _misplaced_bar()
            if not left or not groups or () in groups:
                raise FormulaError("A bar needs effects on its left and a factor on its right.")
            bars += [Bar(tuple(left), group, _symbol(part) == "|") for group in groups]
            continue
        for term in _expand(part, columns):
            if added:
                terms.setdefault(frozenset(term), term)
            else:
                terms.pop(frozenset(term), None)
        if len(terms) > limits.TERMS:
            raise FormulaError(f"The formula expands to more than {limits.TERMS:,} terms.")
    return sorted(terms.values(), key=len), bars


def read(text: str, columns: Sequence[str]) -> tuple[list[Term] | None, list[Term], list[Bar]]:
    """The terms left of the `~` if there are any, those right of it, and the bars."""
    if not isinstance(text, str):
        raise TypeError(
            f"A formula must be text, such as 'y ~ x + (1|g)', not {type(text).__name__}."
        )
    if len(text) > limits.FORMULA_LENGTH:
        raise FormulaError(f"A formula may have at most {limits.FORMULA_LENGTH:,} characters.")
    check_brackets(text)
    parser = DefaultFormulaParser(operator_resolver=_Resolver(), include_intercept=False)
    try:
        tree: Any = parser.get_ast(without_r_names(text))
        if tree is None:
            raise FormulaError("The formula is empty.")
        *left, right = tree.args if _symbol(tree) == "~" else [tree]
        response, bars = _side(left[0], columns, intercept=False) if left else (None, [])
        if bars:
            _misplaced_bar()
        taken = {factor.name for term in response or [] for factor in term}
        return response, *_side(right, [name for name in columns if name not in taken])
    except FormulaError:
        raise
    except Exception as error:  # formulaic lets errors of many kinds through.
        reason = (
            str(error).splitlines()[0]
            if isinstance(error, FormulaicError | SyntaxError)
            else "its syntax is not valid."
        )
        raise FormulaError(f"Cannot read the formula {text[:200]!r}: {reason}") from error


def evaluate(tree: ast.expr, names: Mapping[str, Any], state: dict) -> Any:
    """Run code. Transforms such as `scale` keep what they learn in `state`, and reuse it."""
    value = stateful_eval(ast.unparse(tree), dict(names), None, state, None)
    columns = getattr(getattr(value, "__formulaic_metadata__", None), "column_names", None)
    value = getattr(value, "__wrapped__", value)
    return pd.DataFrame(value, columns=columns) if columns and np.ndim(value) == 2 else value


def code(
    terms: Sequence[Term], values: Mapping[str, Any], rows: int
) -> tuple[sparse.csc_array, list[str], list[int]]:
    """The columns of terms, their names, and the term of each.

    `values` holds each factor as numbers, a dict of numbers, or a pair (categorical, contrasts).
    """
    context = {
        name: TRANSFORMS["C"](pd.Series(value[0]), value[1], levels=list(value[0].categories))
        if isinstance(value, tuple)
        else value
        for name, value in values.items()
    }
    one = [Factor("1", eval_method="literal")]
    listed = [
        EngineTerm([Factor(f.name, eval_method="lookup") for f in term] or one) for term in terms
    ]
    frame = pd.DataFrame(index=range(rows))
    formula = SimpleFormula(listed, _ordering="none")
    matrix = formula.get_model_matrix(frame, context=context, output="sparse", na_action="ignore")
    parts = [part.columns for part in matrix.model_spec.structure]
    owner = [k for k, part in enumerate(parts) for _ in part]
    columns = sparse.csc_array(matrix.__wrapped__ if owner else (rows, 0), dtype=float)
    return columns, [name for part in parts for name in part], owner
