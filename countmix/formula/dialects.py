"""mgcv's and glmmTMB's spellings, as the nearest terms of ours.

Those that are random effects are rewritten as bars in the formula's text, before it is expanded.
"""

from __future__ import annotations

import ast
from collections.abc import Callable

from countmix.errors import FormulaError, few
from countmix.formula import orders
from countmix.formula.algebra import bar_sides, summands
from countmix.formula.expression import LABEL_FUNCTIONS, Expression, dotted_name
from countmix.formula.syntax import read_formula, span_of, text_of

IsLabels = Callable[[str], bool]  # Whether the column of this name holds labels.

NO_BINOMIAL = (
    "countmix does not fit binomial models, of successes among a known number of trials; use "
    "statsmodels, lme4 or glmmTMB. Only if successes are rare can they be counts, with the trials "
    "as exposure=, which gives rate ratios and not odds ratios."
)
CYCLIC_BASES = ("cc", "cp")
_OPEN_BASES = ("tp", "cr", "ps")
_GROUP_BASES = ("re", "fs")
_INSTEAD_OF_BASIS = {
    "gp": "For a Gaussian process write gp(x).",
    "mrf": "For an independent effect in each area write (1|area), or gp(east, north) for a map.",
    "sos": "Write te(longitude, latitude, cyclic=[360, None]).",
    "sz": "Write bs(x, by=f).",
    **dict.fromkeys(("ts", "cs"), "No basis shrinks its trend; a prior for trend(...) can."),
    **dict.fromkeys(("mpi", "mpd"), "Write bs(x, monotone='increasing') or 'decreasing'."),
}
_INSTEAD_OF_ARGUMENT = {
    "fx": "bs(x, df=5, penalty=None) is an unpenalised spline.",
    "sp": "The smoothness is sampled; set the prior of the term's sd in priors=.",
    "id": "The levels of by= always share their smoothness, so leave it out.",
    "d": "Each axis has its own margin, so leave it out.",
    **dict.fromkeys(("xt", "pc", "np", "mc"), "Leave it out."),
}
_INSTEAD_OF_STRUCTURE = {
    **dict.fromkeys(("cs", "homcs"), "For equal correlations write (1|g) + (1|g:f)."),
    **dict.fromkeys(("toep", "homtoep", "hetar1", "ou"), "For a series write ar1(time|g)."),
    **dict.fromkeys(("exp", "gau", "mat"), "For a spatial field write gp(east, north)."),
    "homdiag": "For one variance over a factor's levels write (1|g:f).",
    **dict.fromkeys(("rr", "propto", "equalto"), "Write (x|g), or (x||g) for no correlations."),
}


def refuse_mgcv_arguments(call: ast.expr) -> None:
    """Those that have no counterpart of the same name."""
    assert isinstance(call, ast.Call)
    orders.refuse_two_orders(call)
    for word in call.keywords:
        if word.arg == "m" and dotted_name(call.func) == "bs":
            raise FormulaError("bs() does not take mgcv's m=. Write s(), or give penalty=.")
        if word.arg in _INSTEAD_OF_ARGUMENT:
            raise FormulaError(
                f"{dotted_name(call.func)}() does not take mgcv's {word.arg}=. "
                f"{_INSTEAD_OF_ARGUMENT[word.arg]}"
            )


def refuse_trials(response: ast.expr) -> None:
    """R's `cbind(successes, failures)`, and brms' `successes | trials(n)`."""
    match response:
        case ast.Call(func=ast.Name(id="cbind"), args=[_, _, *_]):
            several = " For several responses use fit_many."
        case ast.BinOp(op=ast.BitOr(), right=ast.Call(func=ast.Name(id="trials"))):
            several = ""
        case _:
            return
    raise FormulaError(
        f"The response {text_of(response)} is not one column of counts. {NO_BINOMIAL}{several}"
    )


def _basis_names(node: ast.expr) -> list[str]:
    match node:
        case ast.Constant(value=str(name)):
            return [name]
        case ast.Call(func=ast.Name(id="c"), args=parts) | ast.List(parts) | ast.Tuple(parts):
            return [name for part in parts for name in _basis_names(part)]
    raise FormulaError('bs= takes names in quotes, as in bs="cc" or bs=c("cc", "tp").')


def margin_bases(call: Expression, option: Expression, axes: int) -> list[str]:
    """The basis that `bs=` names for each axis of a spline."""
    names = _basis_names(option.tree)
    for name in names:
        if name in _GROUP_BASES:
            raise FormulaError(
                f'{call.name}: bs="{name}" can only be added on its own, as in s(g, bs="re") or '
                's(x, g, bs="fs"). For a surface at each level of a factor, use by=.'
            )
        if name not in _OPEN_BASES + CYCLIC_BASES:
            known = few(_OPEN_BASES + CYCLIC_BASES + _GROUP_BASES, 10)
            instead = _INSTEAD_OF_BASIS.get(name, f"Those that can be read are {known}.")
            raise FormulaError(f'{call.name}: the basis bs="{name}" is not supported. {instead}')
    if len(names) not in (1, axes):
        raise FormulaError(f"{call.name}: bs= needs one name, or one for each predictor.")
    return names * (axes // len(names))


def _holds_labels(node: ast.expr, is_labels: IsLabels) -> bool:
    if name := dotted_name(node):
        return is_labels(name)
    labellers = (*LABEL_FUNCTIONS, "as.factor", "interaction")
    return isinstance(node, ast.Call) and dotted_name(node.func) in labellers


def _as_factor_text(node: ast.expr) -> str:
    """Inside `s()` an operator is arithmetic."""
    is_plain = isinstance(node, ast.Name | ast.Attribute | ast.Call)
    return text_of(node) if is_plain else f"I({text_of(node)})"


def _random_effect(call: ast.Call, is_labels: IsLabels) -> str:
    """`bs="re"`. As in mgcv, the labels form the group in any order; failing those, the last does."""
    groups = [node for node in call.args if _holds_labels(node, is_labels)] or call.args[-1:]
    slope = ":".join(_as_factor_text(node) for node in call.args if node not in groups)
    group = ":".join(map(_as_factor_text, groups))
    return f"(0 + {slope}|{group})" if slope else f"(1|{group})"


def _factor_smooth(call: ast.Call, is_labels: IsLabels) -> str:
    """`bs="fs"`."""
    if len(call.args) != 2:
        raise FormulaError(
            f'{text_of(call)}: write one predictor and one factor, s(x, g, bs="fs").'
        )
    axis, group = sorted(call.args, key=lambda node: _holds_labels(node, is_labels))
    settings = [
        f"{'df' if word.arg == 'k' else word.arg}={text_of(word.value)}"
        for word in call.keywords
        if word.arg not in ("bs", "m")
    ]
    for m in (word.value for word in call.keywords if word.arg == "m"):
        ours = orders.curve_settings(Expression.of(call), m, "tp")
        settings += [f"{word}={value.name}" for word, value in ours.items()]
    return f"(bs({', '.join([text_of(axis), *settings])})|{_as_factor_text(group)})"


def _smooth_as_bar(call: ast.Call, is_labels: IsLabels) -> str | None:
    options = {word.arg: word.value for word in call.keywords}
    basis = _basis_names(options.pop("bs")) if "bs" in options else []
    if basis not in (["re"], ["fs"]) or not call.args:
        return None
    refuse_mgcv_arguments(call)
    if basis == ["fs"]:
        return _factor_smooth(call, is_labels)
    if options:
        raise FormulaError(
            f'{text_of(call)}: bs="re" takes no {next(iter(options))}=. Write the random effect '
            "as a bar, such as (1|g) or (0 + w|g)."
        )
    return _random_effect(call, is_labels)


def _as_bar(call: ast.Call, is_labels: IsLabels) -> str | None:
    """The bar that a call stands for, if it does."""
    function = dotted_name(call.func)
    if function == "s":
        return _smooth_as_bar(call, is_labels)
    if function == "t2" and len(call.args) > 1:
        raise FormulaError(f"{text_of(call)}: mgcv's t2() is not supported. Write te().")
    sides = bar_sides(call.args[0]) if call.args else None
    if not sides or all(isinstance(side, ast.Compare) for side in sides):
        return None
    if function in _INSTEAD_OF_STRUCTURE:
        raise FormulaError(
            f"{text_of(call)}: glmmTMB's covariance structure {function}() is not supported. "
            f"{_INSTEAD_OF_STRUCTURE[function]}"
        )
    if function not in ("us", "diag"):
        return None
    if len(call.args) > 1 or call.keywords:
        raise FormulaError(f"{function}() takes one bar, as in {function}(x|g).")
    if function == "us":
        return f"({text_of(call.args[0])})"
    return f"({text_of(sides[0])}||{text_of(sides[1])})"


def with_our_bars(text: str, is_labels: IsLabels) -> tuple[str, list[str]]:
    """A formula with those terms rewritten, and a sentence about each."""
    calls = [node for _, node in summands(read_formula(text)[1]) if isinstance(node, ast.Call)]
    remarks: list[str] = []
    for call in reversed(calls):
        if bar := _as_bar(call, is_labels):
            start, stop = span_of(call)
            text = text[:start] + bar + text[stop:]
            remarks.insert(0, f"{text_of(call)} is fitted as {bar}.")
    return text, remarks
