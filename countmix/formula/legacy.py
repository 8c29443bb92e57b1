"""How releases up to 0.2.0 read a formula: by formulaic's parser, with Python's precedence.

Only the fits that they saved are read this way. Its misreadings are what those fits mean, so
nothing here may be mended.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import ASTNode, Factor, Operator, Token

from countmix import limits
from countmix.errors import FormulaError
from countmix.formula.expression import Expression
from countmix.formula.terms import Bar, Term

_BARS = ("|", "||")


def _outside_quotes(text: str) -> Iterator[tuple[str, str]]:
    """Split code into (quote, piece) pairs, where unquoted pieces have an empty quote."""
    quote, piece, escaped = "", "", False
    for letter in text:
        if quote and letter == quote and not escaped:
            yield quote, piece
            quote, piece = "", ""
        elif not quote and letter in "'\"`":
            yield "", piece
            quote, piece = letter, ""
        else:
            piece += letter
        escaped = letter == "\\" and not escaped and quote != "`"
    if quote:
        raise FormulaError(f"The quote {quote} is never closed in {text!r}.")
    yield "", piece


def _check_brackets(text: str) -> None:
    """Refuse brackets that do not match or nest too deeply."""
    waiting: list[str] = []
    for letter in "".join(piece for quote, piece in _outside_quotes(text) if not quote):
        if letter in "([{":
            waiting.append(")]}"["([{".index(letter)])
        elif letter in ")]}" and (not waiting or waiting.pop() != letter):
            raise FormulaError(f"Unbalanced brackets: the {letter!r} in {text!r} closes nothing.")
        if len(waiting) > limits.FORMULA_NESTING:
            raise FormulaError(f"Brackets may nest at most {limits.FORMULA_NESTING} deep.")
    if waiting:
        raise FormulaError(f"Unbalanced brackets: {text!r} lacks a closing {waiting[-1]!r}.")


def _without_r_names(text: str) -> str:
    """Respell the one common R function whose name Python cannot parse."""
    return "".join(
        f"{quote}{piece}{quote}" if quote else piece.replace("as.factor(", "factor(")
        for quote, piece in _outside_quotes(text)
    )


def _as_python(text: str) -> str:
    return "".join(
        f"Q({piece!r})"
        if quote == "`"
        else f"{quote}{piece}{quote}"
        if quote
        else piece.replace("^", "**")
        for quote, piece in _outside_quotes(text)
    )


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
    return Expression(factor.expr, ast.parse(_as_python(factor.expr).strip(), mode="eval").body)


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
    if len(text) > limits.FORMULA_LENGTH:
        raise FormulaError(f"A formula may have at most {limits.FORMULA_LENGTH:,} characters.")
    _check_brackets(text)
    parser = DefaultFormulaParser(operator_resolver=_Resolver(), include_intercept=False)
    try:
        tree: Any = parser.get_ast(_without_r_names(text))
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
