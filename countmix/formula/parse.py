"""Sorting a formula's terms into fixed effects, smooths, random effects, offsets and AR(1).

With `legacy`, text means what it did in 0.2.0: see `formula.legacy`.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise

from countmix.errors import FormulaError
from countmix.formula import dialects, orders
from countmix.formula import legacy as released
from countmix.formula.algebra import Expander, as_factor, bar_sides, variables
from countmix.formula.expression import Expression
from countmix.formula.syntax import is_parenthesised, read_formula, text_of
from countmix.formula.terms import Bar, Formula, Serial, SmoothTerm, Term, term_name

_SPLINE = ("df", "degree", "knots", "by", "penalty", "cyclic", "monotone")
_PLAIN = ("include_intercept", "lower_bound", "upper_bound")
_TENSOR = ("k", "cyclic", "penalty")
_MOST_MARGINS = 3
_KEYWORDS = {
    "bs": _SPLINE + _PLAIN,
    "s": ("k", "bs", "m", *_SPLINE),
    "te": ("k", "bs", "m", *_SPLINE),
    "ti": ("k", "bs", "m", *_SPLINE),
    "gp": ("kernel", "by", "k", "isotropic", "trend"),
}
SPECIAL = ("offset", "ar1", *_KEYWORDS)


@contextmanager
def _shallow(text: str) -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise FormulaError(f"{text[:60]}... is nested too deeply.") from None


def _is_plain_basis(factor: Expression) -> bool:
    if factor.function not in ("bs", "s"):
        return False
    options = factor.arguments(_KEYWORDS[factor.function])[1]
    is_plain = "penalty" in options and options["penalty"].name == "None"
    if is_plain and "bs" in options:
        raise FormulaError(f"{factor.name}: bs= cannot be combined with penalty=None.")
    return is_plain


def _special(term: Term) -> list[Expression]:
    return [f for f in term if f.function in SPECIAL and not _is_plain_basis(f)]


def as_labels(factor: Expression) -> Expression:
    """`C(g)` for `g`."""
    return factor.unlabelled().inside("C")


def _by_factors(by: Expression) -> Term:
    """The `a` and `b` of `by=a:b` or `by=interaction(a, b)`."""
    match by.tree:
        case ast.Slice(lower=ast.expr() as left, upper=ast.expr() as right):
            return _by_factors(Expression.of(left)) + _by_factors(Expression.of(right))
        case ast.Call(func=ast.Name(id="interaction"), args=[_, _, *_] as parts, keywords=[]):
            return tuple(factor for part in parts for factor in _by_factors(Expression.of(part)))
    return (by,)


def _refuse_two_sizes(call: Expression) -> None:
    positional, options = call.arguments(_KEYWORDS[str(call.function)])
    sizes = [f"{word}={options[word].name}" for word in ("df", "k") if word in options]
    sizes += [size.name for size in positional[1:2] if isinstance(size.tree, ast.Constant)]
    if len(sizes) > 1:
        raise FormulaError(f"{call.name}: {' and '.join(sizes)} both set df, the size; give one.")


def _curve(call: Expression, smooth: SmoothTerm) -> SmoothTerm:
    """`bs(x)`, `s(x)`, or a tensor product of one margin."""
    if len(smooth.axes) > 1:
        raise FormulaError(
            f"{call.name}: a spline takes one predictor. For a surface use te(x, y) or gp(x, y)."
        )
    options = {"df" if word == "k" else word: value for word, value in smooth.options.items()}
    for word in set(options) & set(_PLAIN):
        raise FormulaError(f"{call.name}: {word} applies only with penalty=None.")
    return replace(smooth, options=options)


def _surface(call: Expression, smooth: SmoothTerm) -> SmoothTerm:
    """`te(x, z)`, `ti(x, z)`, or mgcv's `s(x, z)`, whose k counts all the basis functions."""
    if len(smooth.axes) > _MOST_MARGINS:
        raise FormulaError(
            f"{call.name}: a tensor product takes at most {_MOST_MARGINS} predictors. For more, "
            "use gp()."
        )
    if len(set(smooth.axes)) < len(smooth.axes):
        raise FormulaError(f"{call.name} has the same predictor twice.")
    for word in smooth.options:
        if word not in _TENSOR:
            instead = "k= sets the size." if word in ("df", "knots") else "bs(x) has it."
            raise FormulaError(f"{call.name}: a surface does not take {word}=; {instead}")
    if smooth.function != "s":
        return smooth
    options = {"total_size" if word == "k" else word: own for word, own in smooth.options.items()}
    names = ", ".join(axis.name for axis in smooth.axes)
    remark = f"{call.name} is fitted as te({names}), which has a smoothness for each axis."
    return replace(smooth, function="te", options=options, remarks=(remark,))


def _with_bases(call: Expression, smooth: SmoothTerm, option: Expression) -> SmoothTerm:
    """Every basis of mgcv's becomes a P-spline."""
    bases = dialects.margin_bases(call, option, len(smooth.axes))
    wrapped = tuple(
        axis
        for axis, basis in zip(smooth.axes, bases, strict=True)
        if basis in dialects.CYCLIC_BASES
    )
    kinds = [
        f"a {'cyclic ' if axis in wrapped else ''}P-spline in {axis.name}" for axis in smooth.axes
    ]
    remark = f"{call.name} is fitted with {' and '.join(kinds)}."
    return replace(smooth, wrapped=wrapped, remarks=(*smooth.remarks, remark))


def _with_orders(
    call: Expression, smooth: SmoothTerm, m: Expression, option: Expression | None
) -> SmoothTerm:
    """mgcv's `m=`, whose meaning depends on its `bs=`, which is `option`."""
    axes = len(smooth.axes)
    default = "tp" if call.function == "s" else "cr"
    bases = dialects.margin_bases(call, option, axes) if option else [default] * axes
    if call.function != "s":
        settings = orders.tensor_settings(call, m.tree, bases)
    elif axes == 1:
        settings = orders.curve_settings(call, m.tree, bases[0])
    else:
        settings = orders.thin_plate_settings(call, m.tree)
    ours = ", ".join(f"{word}={value.name}" for word, value in settings.items())
    remark = f"In {call.name}, m={m.name} is read as {ours}."
    return replace(smooth, options=smooth.options | settings, remarks=(*smooth.remarks, remark))


def _smooth(call: Expression, term: Term) -> SmoothTerm:
    function = str(call.function)
    axes, options = call.arguments(_KEYWORDS[function])
    if function in ("bs", "s") and len(axes) == 2 and isinstance(axes[1].tree, ast.Constant):
        options.setdefault("df", axes.pop())
    if not axes:
        raise FormulaError(f"{call.name} needs a predictor, as in {function}(x).")
    typed_by = _by_factors(options.pop("by")) if "by" in options else ()
    by = tuple(factor.unlabelled() for factor in typed_by)
    bases = options.pop("bs", None)
    m = options.pop("m", None)
    smooth = SmoothTerm(function, tuple(axes), by, tuple(f for f in term if f != call), options)
    smooth = replace(smooth, bare_by=tuple(factor for factor in typed_by if factor in by))
    if function == "gp":
        return smooth
    smooth = _curve(call, smooth) if function == "bs" or len(axes) == 1 else _surface(call, smooth)
    smooth = _with_bases(call, smooth, bases) if bases else smooth
    return _with_orders(call, smooth, m, bases) if m else smooth


def _beside_curves(smooth: SmoothTerm, smooths: Sequence[SmoothTerm]) -> SmoothTerm:
    """In `bs(x) + te(x, z)` the surface leaves x's main effect to the curve, as in mgcv."""
    if not smooth.is_tensor:
        return smooth
    multipliers = {*smooth.by, *smooth.times}
    curves = [
        other.axes[0]
        for other in smooths
        if len(other.axes) == 1 and {*other.by, *other.times} == multipliers
    ]
    return replace(smooth, curves_elsewhere=tuple(axis for axis in smooth.axes if axis in curves))


def _split_plain_by(term: Term) -> list[Term]:
    """A plain basis with `by=g` is `C(g) + C(g):basis`."""
    for factor in filter(_is_plain_basis, term):
        if by := factor.arguments(_KEYWORDS[str(factor.function)])[1].get("by"):
            assert isinstance(factor.tree, ast.Call)
            keywords = [word for word in factor.tree.keywords if word.arg != "by"]
            basis = Expression.of(ast.Call(factor.tree.func, factor.tree.args, keywords))
            others = tuple(f for f in term if f != factor)
            labels = tuple(map(as_labels, _by_factors(by)))
            return [(*others, *labels), (*others, basis, *labels)]
    return [term]


def _serial(call: Expression, legacy: bool) -> Serial:
    usage = f"Cannot read {call.name}. Write ar1(time|subject), or ar1(time) for a single series."
    arguments = call.arguments(())[0]
    if len(arguments) != 1:
        raise FormulaError(usage)
    terms: list[Term] = []
    bars: list[Bar] = []
    if legacy:
        _, terms, bars = released.read(call.name.removeprefix("ar1"), ())
    elif bar_sides(arguments[0].tree):
        bars = Expander().bars(arguments[0].tree)
    else:
        terms, bars = Expander().side(arguments[0].tree)
    times = [term for term in (bars[0].terms if bars else terms) if term]
    if len(times) != 1 or len(times[0]) != 1 or (bars and any(terms)):
        raise FormulaError(usage)
    groups = [bar.group for bar in bars]
    if not legacy and not all(set(outer) < set(inner) for outer, inner in pairwise(groups)):
        raise FormulaError(
            f"{call.name}: a row belongs to one series. For a series in each combination of "
            "factors, write ar1(time|a:b)."
        )
    return Serial(times[0][0].unlabelled(), max(groups, key=len, default=()))


def _refuse_special(terms: Sequence[Term], where: str) -> None:
    for term in terms:
        for call in _special(term):
            hint = " Add penalty=None for a plain basis." if call.function in ("bs", "s") else ""
            raise FormulaError(f"{call.name} cannot be used {where}.{hint}")


def _with_curves(bar: Bar) -> Bar:
    """The bar with its P-splines set apart from its plain terms."""
    plain, curves = [], []
    for term in bar.terms:
        splines = [call for call in _special(term) if call.function in ("bs", "s")]
        if not splines:
            plain.append(term)
            continue
        curve = _smooth(splines[0], term)
        if curve.is_tensor:
            raise FormulaError(f"{term_name(term)}: a surface cannot be a random effect.")
        if curve.by or curve.times or "monotone" in curve.options:
            raise FormulaError(
                f"{term_name(term)}: a P-spline inside a random-effect term takes no by=, "
                "monotone= or interaction. For a curve in each combination, write (bs(x)|a:b)."
            )
        curves.append(curve)
    return replace(bar, terms=tuple(plain), curves=tuple(curves))


def _response(node: ast.expr) -> Expression:
    """As in R, the left side is code. To patsy `a + b` is two responses, so that is refused."""
    dialects.refuse_trials(node)
    is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)
    if bar_sides(node) or isinstance(node, ast.Slice) or (is_sum and not is_parenthesised(node)):
        raise FormulaError(
            f"The formula needs one response left of the ~, not {text_of(node)}. For a sum write "
            "I(a + b), and for several responses use fit_many."
        )
    return as_factor(node)


def _read(
    text: str,
    columns: Sequence[str],
    legacy: bool,
    is_labels: dialects.IsLabels,
    inherited: Sequence[Term],
) -> tuple[Formula, list[Term]]:
    """The response and the bars, and the terms that are still to be sorted."""
    no_response = f"The formula needs one response left of a ~, as in 'y ~ x': {text!r}."
    if legacy:
        responses, terms, bars = released.read(text, columns)
        if not responses or len(responses) != 1 or len(responses[0]) != 1:
            raise FormulaError(no_response)
        return Formula(responses[0][0], bars=list(dict.fromkeys(bars))), terms
    text, remarks = dialects.with_our_bars(text, is_labels)
    left, right = read_formula(text)
    if left is None:
        raise FormulaError(no_response)
    response = _response(left)
    taken = variables(response.tree)
    expander = Expander([*(name for name in columns if name not in taken), *inherited])
    terms, bars = expander.side(right)
    _refuse_repeated_sizes([*terms, *(term for bar in bars for term in bar.terms)])
    bars = list(dict.fromkeys(bars))
    return Formula(response, bars=bars, removed=expander.removed, remarks=remarks), terms


def _refuse_repeated_sizes(terms: Sequence[Term]) -> None:
    for term in terms:
        for factor in term:
            if factor.function in ("bs", "s", "te", "ti"):
                dialects.refuse_mgcv_arguments(factor.tree)
                _refuse_two_sizes(factor)


def _add_term(formula: Formula, term: Term, legacy: bool) -> None:
    special = _special(term)
    if not special:
        formula.fixed += _split_plain_by(term)
    elif len(special) == 1 and special[0].function in _KEYWORDS:
        formula.smooths.append(_smooth(special[0], term))
    elif len(term) > 1:
        hint = (
            "For a surface use te(x, y) or gp(x, y)." if len(special) > 1 else "Add it on its own."
        )
        raise FormulaError(f"{special[0].name} cannot be part of {term_name(term)}. {hint}")
    elif term[0].function == "offset":
        arguments = term[0].arguments(())[0]
        if len(arguments) != 1:
            raise FormulaError("offset() takes one argument, as in offset(log(days)).")
        formula.offsets += arguments
    elif formula.serial:
        raise FormulaError("A formula can have only one ar1() term.")
    else:
        formula.serial = _serial(term[0], legacy)


def parse(
    text: str,
    columns: Sequence[str] = (),
    legacy: bool = False,
    is_labels: dialects.IsLabels = lambda name: False,
    inherited: Sequence[Term] = (),
) -> Formula:
    """Read a model's formula. A `.` stands for `columns`, and for any `inherited` terms.

    `is_labels` tells the group from the slope in mgcv's `s(g, x, bs="re")`.
    """
    with _shallow(text):
        formula, terms = _read(text, columns, legacy, is_labels, inherited)
        _refuse_special([(formula.response,)], "as the response")
        if not legacy:
            formula.bars = [_with_curves(bar) for bar in formula.bars]
        for bar in formula.bars:
            _refuse_special([*bar.terms, bar.group], "inside a random-effect term")
        for term in terms:
            _add_term(formula, term, legacy)
    formula.smooths = [_beside_curves(smooth, formula.smooths) for smooth in formula.smooths]
    return formula


def parse_dispersion(text: str, legacy: bool = False) -> list[Term]:
    """Read the formula for the log of the residual sd."""
    with _shallow(text):
        if legacy:
            response, terms, bars = released.read(text, ())
            fixed_only = response is None and not bars
        else:
            left, right = read_formula(dialects.with_our_bars(text, lambda name: False)[0])
            terms, bars = Expander().side(right)
            fixed_only = left is None and not bars and "." not in variables(right)
            _refuse_repeated_sizes(terms)
        if not fixed_only:
            raise FormulaError(
                f"dispersion takes named fixed effects only, such as '~ arm', not {text!r}."
            )
        _refuse_special(terms, "in dispersion")
        return [(), *(part for term in terms if term for part in _split_plain_by(term))]
