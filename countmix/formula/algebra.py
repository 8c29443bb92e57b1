"""Expanding one side of a formula into terms and bars (Wilkinson and Rogers, 1973), as R does."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NoReturn

from countmix import limits
from countmix.errors import FormulaError
from countmix.formula.expression import Expression, dotted_name
from countmix.formula.syntax import is_parenthesised, text_of
from countmix.formula.terms import Bar, Term, term_name

_INTERCEPT: Term = ()
_MOST_POWER = 20


def as_factor(node: ast.expr) -> Expression:
    """A column, or code."""
    text = text_of(node)
    if isinstance(node, ast.Set) and len(node.elts) == 1:  # formulaic's {code}.
        return Expression.typed(node.elts[0])
    if re.fullmatch(r"`[^`]*`", text):
        return Expression.column(text[1:-1])
    if re.fullmatch(r"[\w.]+", text) and _number(node) is None:
        return Expression.column(text)
    return Expression.typed(node)


def variables(node: ast.AST) -> set[str]:
    """Every name in a tree, functions' too."""
    return {name for part in ast.walk(node) if (name := dotted_name(part))}


def bar_sides(node: ast.expr) -> tuple[ast.expr, ast.expr] | None:
    """The two sides of `a | b` or `a || b`."""
    match node:
        case ast.BinOp(left, ast.BitOr(), right) | ast.BoolOp(ast.Or(), [left, right]):
            return left, right
    return None


def _wraps_bar(node: ast.expr) -> bool:
    """glmmTMB's `us(x|g)` or `diag(x|g)`."""
    match node:
        case ast.Call(func=ast.Name(id="us" | "diag"), args=[inner]):
            return bool(bar_sides(inner))
    return False


def _number(node: ast.expr) -> float | None:
    """A plain number. `1e3` and `5L` can be columns' names."""
    if isinstance(node, ast.Constant) and re.fullmatch(r"[0-9.]+", text_of(node)):
        return float(text_of(node))
    return None


def _misplaced_bar() -> NoReturn:
    raise FormulaError(
        "A random-effect term such as (1|g) can only be added to the formula, not nested, "
        "multiplied or subtracted. For a random slope write (x|g)."
    )


def _bare_bar(node: ast.expr) -> NoReturn:
    parentheses = "A random effect needs parentheses around its term, as in y ~ x + (1|g)."
    if not isinstance(node, ast.BinOp):
        raise FormulaError(parentheses)
    zero = f"~ {text_of(node.right)[:100]}"
    raise FormulaError(
        f"A | outside parentheses cannot be read. If it starts a zero part, as in pscl, end the "
        f"formula before it and pass zero_inflation={zero!r} or hurdle={zero!r}. {parentheses}"
    )


def _not_arithmetic(node: ast.expr, problem: str) -> NoReturn:
    text = text_of(node)[:100]
    raise FormulaError(f"In {text}, {problem}. For arithmetic, put the code inside I().")


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """`a:b` and `b:a` are one term, under the first spelling."""
    found: dict[frozenset, Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
        if len(found) > limits.TERMS:
            raise FormulaError(f"The formula expands to more than {limits.TERMS:,} terms.")
    return list(found.values())


def _merged(terms: Iterable[Term]) -> Term:
    return tuple(dict.fromkeys(factor for term in terms for factor in term))


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    if len(left) * len(right) > 50 * limits.TERMS:
        raise FormulaError(f"The formula expands to more than {limits.TERMS:,} terms.")
    return _distinct(_merged([a, b]) for a in left for b in right)


def summands(node: ast.expr) -> Iterator[tuple[bool, ast.expr]]:
    """The parts of a sum from left to right, each with whether it is added."""
    waiting = [(True, node)]
    while waiting:
        added, node = waiting.pop()
        match node:
            case ast.BinOp(left, ast.Add(), right):
                waiting += [(added, right), (added, left)]
            case ast.BinOp(left, ast.Sub(), right) if added:
                waiting += [(False, right), (True, left)]
            case ast.UnaryOp(ast.UAdd(), operand) | ast.List([operand]):
                waiting.append((added, operand))
            case ast.UnaryOp(ast.USub(), operand):
                waiting.append((not added, operand))
            case _:
                yield added, node


class Expander:
    """`dot` is what a `.` stands for. `removed` collects the factors taken away from a `.`."""

    def __init__(self, dot: Sequence[str | Term] = ()) -> None:
        self.dot = dot  # Names of columns, or whole terms.
        self.removed: list[Expression] = []
        self._has_dot = False

    def side(self, node: ast.expr, intercept: bool = True) -> tuple[list[Term], list[Bar]]:
        """The terms in order of degree, and the bars."""
        terms = [_INTERCEPT] if intercept else []
        bars: list[Bar] = []
        for added, part in summands(node):
            if added and bar_sides(part):
                if not is_parenthesised(part):
                    _bare_bar(part)
                bars += self.bars(part)
            elif _number(part) in (0, 1):
                terms = [term for term in terms if term]
                if added == (_number(part) == 1):
                    terms.append(_INTERCEPT)
            else:
                terms = self._updated(terms, added, part)
        return sorted(terms, key=len), bars

    def bars(self, node: ast.expr) -> list[Bar]:
        """One for each grouping factor right of the `|`."""
        sides = bar_sides(node)
        assert sides
        if any(map(bar_sides, sides)):
            _misplaced_bar()
        if isinstance(sides[0], ast.Compare) and isinstance(sides[1], ast.Compare):
            _not_arithmetic(node, "the | would make a random effect")
        effects, inner = self.side(sides[0])
        groups, more = self.side(sides[1], intercept=False)
        if inner or more:
            _misplaced_bar()
        if not effects or not groups or _INTERCEPT in groups:
            raise FormulaError("A bar needs effects on its left and a factor on its right.")
        correlated = isinstance(node, ast.BinOp)
        return [Bar(tuple(effects), group, correlated) for group in groups]

    def _updated(self, terms: list[Term], added: bool, node: ast.expr) -> list[Term]:
        part = self._terms(node)
        if added:
            return _distinct([*terms, *part])
        present = set(_merged(terms))
        absent = [factor for factor in _merged(part) if factor not in present]
        if absent and not self._has_dot:
            raise FormulaError(
                f"The formula takes away {term_name(tuple(absent))}, which is not among the terms "
                "before it. For arithmetic, put the code inside I()."
            )
        self.removed += absent
        gone = set(map(frozenset, part))
        return [term for term in terms if frozenset(term) not in gone]

    def _terms(self, node: ast.expr) -> list[Term]:
        if bar_sides(node) or _wraps_bar(node):
            _misplaced_bar()
        match node:
            case ast.BinOp(op=ast.Add() | ast.Sub()) | ast.List([_]):
                return self._sum(node)
            case ast.UnaryOp(op=ast.UAdd() | ast.USub()):
                return self._sum(node)
            case ast.Slice(lower=ast.expr() as left, upper=ast.expr() as right):
                return _crossed(*self._operands(node, left, right))
            case ast.BinOp(left, ast.Mult(), right):
                first, second = self._operands(node, left, right)
                return _distinct([*first, *second, *_crossed(first, second)])
            case ast.BinOp(left, ast.Div(), right):
                outer, inner = self._operands(node, left, right)
                return _distinct([*outer, *_crossed([_merged(outer)], inner)])
            case ast.Compare(left, [ast.In()], [right]) if not self._is_list(right):
                inner, outer = self._operands(node, left, right)
                return _crossed([_merged(outer)], inner)
            case ast.BinOp(left, ast.Pow(), right):
                return self._power(node, self._terms(left), _number(right))
            case ast.Name(id="."):
                return self._dot()
        return self._leaf(node)

    @staticmethod
    def _is_list(node: ast.expr) -> bool:
        """`f %in% c("a", "b")` can only be meant as a condition."""
        is_vector = isinstance(node, ast.Call) and dotted_name(node.func) == "c"
        return is_vector or isinstance(node, ast.List)

    def _sum(self, node: ast.expr) -> list[Term]:
        terms: list[Term] = []
        for added, part in summands(node):
            if _number(part) == 0 or (_number(part) == 1 and not added):
                _not_arithmetic(node, "a 0 or - 1 must stand outside any product")
            terms = self._updated(terms, added, part)
        return terms

    def _operands(
        self, node: ast.expr, left: ast.expr, right: ast.expr
    ) -> tuple[list[Term], list[Term]]:
        def terms(side: ast.expr) -> list[Term]:
            if isinstance(node, ast.Slice) and _number(side) not in (None, 0, 1):
                return [(Expression.typed(side),)]  # formulaic's 2:x, for a multiple of x.
            return self._terms(side)

        first, second = terms(left), terms(right)
        if len(first) == 1 and first == second:
            _not_arithmetic(node, "a term crossed with itself is only that term")
        return first, second

    def _power(self, node: ast.expr, base: list[Term], power: float | None) -> list[Term]:
        if power is None or power not in range(1, _MOST_POWER + 1):
            raise FormulaError(
                f"A formula's ^ takes a whole number up to {_MOST_POWER}; for a power use I(x^2)."
            )
        if len(base) == 1 and power > 1 and not self._has_dot:
            _not_arithmetic(node, "^ crosses a term with itself, which is only that term")
        terms = base
        for _ in range(int(power) - 1):
            terms = _crossed(terms, base)
        return terms

    def _dot(self) -> list[Term]:
        self._has_dot = True
        return _distinct(
            (Expression.column(part),) if isinstance(part, str) else part for part in self.dot
        )

    @staticmethod
    def _leaf(node: ast.expr) -> list[Term]:
        if _number(node) == 1:
            return [_INTERCEPT]
        if _number(node) is not None:
            raise FormulaError(
                f"The number {text_of(node)} cannot be a term. For arithmetic, put the code "
                "inside I(), as in I(x / 10)."
            )
        loose = isinstance(node, ast.BoolOp | ast.UnaryOp | ast.IfExp | ast.Compare) or (
            isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd)
        )
        if loose and not is_parenthesised(node):
            _not_arithmetic(node, "a condition takes in all the terms beside it")
        return [(as_factor(node),)]
