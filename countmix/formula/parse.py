"""Sorting a formula's terms into fixed effects, smooths, random effects, offsets and AR(1)."""

from __future__ import annotations

import ast
from collections.abc import Sequence

from countmix.errors import FormulaError
from countmix.formula import engine
from countmix.formula.expression import Expression
from countmix.formula.terms import Formula, Serial, SmoothTerm, Term, term_name

_SPLINE = ("df", "degree", "knots", "by", "penalty", "cyclic", "monotone")
_PLAIN = ("include_intercept", "lower_bound", "upper_bound")
_KEYWORDS = {
    "bs": _SPLINE + _PLAIN,
    "s": ("k", *_SPLINE),
    "gp": ("kernel", "by", "k", "isotropic", "trend"),
}
SPECIAL = ("offset", "ar1", *_KEYWORDS)


def _is_plain_basis(factor: Expression) -> bool:
    if factor.function not in ("bs", "s"):
        return False
    penalty = factor.arguments(_KEYWORDS[factor.function])[1].get("penalty")
    return penalty is not None and penalty.code == "None"


def _special(term: Term) -> list[Expression]:
    return [f for f in term if f.function in SPECIAL and not _is_plain_basis(f)]


def as_labels(factor: Expression) -> Expression:
    """`C(g)` for `g`."""
    inner = factor.unlabelled()
    return Expression(f"C({inner.name})", f"C({inner.code})")


def _smooth(call: Expression, term: Term) -> SmoothTerm:
    function = str(call.function)
    axes, options = call.arguments(_KEYWORDS[function])
    if function != "gp":
        if len(axes) == 2 and isinstance(axes[1].tree, ast.Constant):
            options.setdefault("df", axes.pop())
        if len(axes) > 1:
            raise FormulaError(
                f"{call.name}: a spline takes one predictor. For a surface use gp(x, y)."
            )
        if "k" in options and "df" in options:
            raise FormulaError(f"{call.name}: k and df are the same setting; give one.")
        options = {"df" if word == "k" else word: value for word, value in options.items()}
        for word in set(options) & set(_PLAIN):
            raise FormulaError(f"{call.name}: {word} applies only with penalty=None.")
    if not axes:
        raise FormulaError(f"{call.name} needs a predictor, as in {function}(x).")
    by = (options.pop("by").unlabelled(),) if "by" in options else ()
    return SmoothTerm(function, tuple(axes), by, tuple(f for f in term if f != call), options)


def _split_plain_by(term: Term) -> list[Term]:
    """A plain basis with `by=g` is `C(g) + C(g):basis`."""
    for factor in filter(_is_plain_basis, term):
        if by := factor.arguments(_KEYWORDS[str(factor.function)])[1].get("by"):
            call = ast.parse(factor.code, mode="eval").body
            call.keywords = [word for word in call.keywords if word.arg != "by"]  # type: ignore[attr-defined]
            others = tuple(f for f in term if f != factor)
            return [(*others, as_labels(by)), (*others, Expression.of(call), as_labels(by))]
    return [term]


def _serial(call: Expression) -> Serial:
    usage = f"Cannot read {call.name}. Write ar1(time|subject), or ar1(time) for a single series."
    inside = call.name.partition("(")[2].rpartition(")")[0]
    if len(call.arguments(())[0]) != 1:
        raise FormulaError(usage)
    _, terms, bars = engine.read(f"({inside})", ())
    times = [term for term in (bars[0].terms if bars else terms) if term]
    if len(times) != 1 or len(times[0]) != 1 or (bars and any(terms)):
        raise FormulaError(usage)
    return Serial(times[0][0].unlabelled(), max((bar.group for bar in bars), key=len, default=()))


def _refuse_special(terms: Sequence[Term], where: str) -> None:
    for term in terms:
        for call in _special(term):
            hint = " Add penalty=None for a plain basis." if call.function in ("bs", "s") else ""
            raise FormulaError(f"{call.name} cannot be used {where}.{hint}")


def parse(text: str, columns: Sequence[str] = ()) -> Formula:
    """Read a model's formula. `columns` is what a `.` stands for."""
    response, terms, bars = engine.read(text, columns)
    if not response or len(response) != 1 or len(response[0]) != 1:
        raise FormulaError(f"The formula needs one response left of a ~, as in 'y ~ x': {text!r}.")
    _refuse_special(response, "as the response")
    formula = Formula(response[0][0], bars=list(dict.fromkeys(bars)))
    for bar in bars:
        _refuse_special([*bar.terms, bar.group], "inside a random-effect term")
    for term in terms:
        special = _special(term)
        if not special:
            formula.fixed += _split_plain_by(term)
        elif len(special) == 1 and special[0].function in _KEYWORDS:
            formula.smooths.append(_smooth(special[0], term))
        elif len(term) > 1:
            hint = "For a surface use gp(x, y)." if len(special) > 1 else "Add it on its own."
            raise FormulaError(f"{special[0].name} cannot be part of {term_name(term)}. {hint}")
        elif term[0].function == "offset":
            arguments = term[0].arguments(())[0]
            if len(arguments) != 1:
                raise FormulaError("offset() takes one argument, as in offset(log(days)).")
            formula.offsets += arguments
        elif formula.serial:
            raise FormulaError("A formula can have only one ar1() term.")
        else:
            formula.serial = _serial(term[0])
    return formula


def parse_dispersion(text: str) -> list[Term]:
    """Read the formula for the log of the residual sd."""
    response, terms, bars = engine.read(text, ())
    if response is not None or bars:
        raise FormulaError(f"dispersion takes fixed effects only, such as '~ arm', not {text!r}.")
    _refuse_special(terms, "in dispersion")
    return [(), *(part for term in terms if term for part in _split_plain_by(term))]
