"""mgcv's `m=`, as the `degree` and `penalty` of a P-spline.

Its meaning there depends on the basis. Under "tp" it is the order of the penalised derivative.
Under "ps" and "cp" it is the degree less one and then the order of the differences, and one number
sets both. "cr" and "cc" ignore it, and always penalise the second derivative.
"""

from __future__ import annotations

import ast
from collections.abc import Sequence

from countmix.errors import FormulaError
from countmix.formula.expression import Expression

_CUBIC = 3
_USUAL_ORDER = 2
_PENALTIES = range(1, 4)
_DEGREES = range(1, 6)


def _refusal(call: Expression, problem: str) -> FormulaError:
    return FormulaError(f"{call.name}: {problem}. penalty= sets the order of the differences.")


def _items(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.Call(ast.Name(id="c" | "list"), parts, []) | ast.List(parts) | ast.Tuple(parts):
            return parts
    return [node]


def _numbers(call: Expression, node: ast.expr) -> list[int]:
    values = [item.value if isinstance(item, ast.Constant) else None for item in _items(node)]
    whole = [int(value) for value in values if isinstance(value, int | float) and value % 1 == 0]
    if len(whole) != len(values) or len(whole) not in (1, 2):
        raise _refusal(call, "m= takes one or two whole numbers, written out, as in m=2")
    return whole


def _degree_and_penalty(call: Expression, node: ast.expr, basis: str) -> tuple[int, int]:
    numbers = _numbers(call, node)
    first, last = numbers[0], numbers[-1]
    if basis in ("cr", "cc") and (first, last) != (_USUAL_ORDER, _USUAL_ORDER):
        raise _refusal(call, f'mgcv ignores m= under the basis "{basis}", so only m=2 is read')
    if basis == "tp" and first != last:
        raise _refusal(call, 'two different numbers in m= are read only under bs="ps" or "cp"')
    degree = first + 1 if basis in ("ps", "cp") else _CUBIC
    if degree not in _DEGREES or last not in _PENALTIES:
        raise _refusal(call, "m= must give a degree from 1 to 5 and a penalty of order 1 to 3")
    return degree, last


def curve_settings(call: Expression, m: ast.expr, basis: str) -> dict[str, Expression]:
    """For a spline in one predictor."""
    degree, penalty = _degree_and_penalty(call, m, basis)
    settings = {"penalty": penalty} if degree == _CUBIC else {"degree": degree, "penalty": penalty}
    return {word: Expression.of(ast.Constant(value)) for word, value in settings.items()}


def tensor_settings(call: Expression, m: ast.expr, bases: Sequence[str]) -> dict[str, Expression]:
    """For `te()` and `ti()`, where m has one entry for all margins, or one for each."""
    entries = _items(m)
    if len(entries) not in (1, len(bases)):
        raise _refusal(call, "m= needs one entry, or one for each predictor")
    entries = entries * (len(bases) // len(entries))
    if len(bases) == 1:
        return curve_settings(call, entries[0], bases[0])
    margins = [_degree_and_penalty(call, *pair) for pair in zip(entries, bases, strict=True)]
    if any(degree != _CUBIC for degree, _ in margins):
        raise _refusal(call, "this m= asks for margins that are not cubic, which a surface lacks")
    penalties = ast.List([ast.Constant(penalty) for _, penalty in margins], ast.Load())
    return {"penalty": Expression.of(penalties)}


def thin_plate_settings(call: Expression, m: ast.expr) -> dict[str, Expression]:
    """For `s(x, z)`, whose other orders have no counterpart in a tensor product."""
    if set(_numbers(call, m)) != {_USUAL_ORDER}:
        raise _refusal(call, "with several predictors s() reads only m=2")
    return {"penalty": Expression.of(ast.Constant(_USUAL_ORDER))}


def refuse_two_orders(call: ast.expr) -> None:
    """`m=` beside an argument of ours that it stands for."""
    assert isinstance(call, ast.Call)
    words = {word.arg for word in call.keywords}
    for ours in ("penalty", "degree"):
        if {"m", ours} <= words:
            raise FormulaError(
                f"{ast.unparse(call)}: m= stands for degree= and penalty=; give m= or {ours}=."
            )
