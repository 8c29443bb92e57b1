"""`zero_inflation=` and `hurdle=`: a logit model for the chance of an extra zero, or of any zero."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from countmix.design.evaluation.rows import Frame
from countmix.design.terms.aliases import estimable
from countmix.design.terms.fixed import Fixed
from countmix.design.terms.random import RandomEffects, group_name
from countmix.errors import DataError, FormulaError
from countmix.formula.algebra import variables
from countmix.formula.parse import parse
from countmix.formula.syntax import read_formula
from countmix.formula.terms import Formula, term_name
from countmix.priors import Normal

# The default priors, in logits.
_INTERCEPT_SD = 2.5
_SLOPE_SD = 2.0  # For one sd of a number.
_LEVEL_SD = 3.0
EFFECT_SCALE = 1.5


def _beyond_a_zero_part(formula: Formula) -> list[str]:
    """Names for the smooths, and for the bars that are more than an intercept."""
    smooths = [smooth.label for smooth in formula.smooths]
    bars = [bar for bar in formula.bars if bar.terms != ((),) or bar.curves]
    return [*smooths, *(f"the random slopes or curves of {group_name(bar)}" for bar in bars)]


def _plain_text(formula: Formula) -> str:
    """The fixed effects and the random intercepts, as a formula."""
    fixed = [term_name(term) for term in formula.fixed if term]
    intercepts = [f"(1|{group_name(bar)})" for bar in formula.bars if () in bar.terms]
    parts = [*fixed, *intercepts] if () in formula.fixed else ["0", *fixed, *intercepts]
    return f"~ {' + '.join(parts) or '1'}"


def _with_dot(option: str, text: str, right: str, count: Formula) -> Formula:
    """As in glmmTMB, a `.` is the count part's terms without its offsets."""
    if beyond := _beyond_a_zero_part(count):
        raise FormulaError(
            f"In {option}={text!r} the '.' stands for the count part's terms, but a zero part "
            f"cannot take {', '.join(beyond)}. Write its terms out: the others are "
            f"{_plain_text(count)!r}. For a curve, add ns(x, 3)."
        )
    start = "" if () in count.fixed else "0 + "
    formula = parse(f"zero ~ {start}{right}", inherited=[term for term in count.fixed if term])
    if formula.removed:
        raise FormulaError(
            f"{option}={text!r} takes away {formula.removed[0].name}, which is not among the count "
            "part's terms."
        )
    formula.bars = list(dict.fromkeys([*count.bars, *formula.bars]))
    formula.remarks.append(f"{option}={text!r} is fitted as {_plain_text(formula)}.")
    return formula


def parse_zero_part(option: str, text: str, count: Formula) -> Formula:
    """Its terms, beside those of the `count` part. The formula's response means nothing."""
    usage = f"{option} takes named fixed effects and (1|g), as in '~ x + (1|site)', not {text!r}."
    left, right = read_formula(text)
    if left is not None:
        raise FormulaError(usage)
    terms = text.strip().removeprefix("~")
    has_dot = "." in variables(right)
    formula = _with_dot(option, text, terms, count) if has_dot else parse(f"zero ~ {terms}")
    if _beyond_a_zero_part(formula) or formula.offsets or formula.serial:
        raise FormulaError(f"{usage} For a curve, use ns(x, 3); for exposure, log(t).")
    if not formula.fixed:
        raise FormulaError(
            f"{option}={text!r} has no fixed effects. Write '~ 1' for a constant chance, or leave "
            f"{option} out for no zero part."
        )
    return formula


@dataclass(frozen=True)
class ZeroRows:
    """Rows as the zero part codes them."""

    matrix: sparse.csr_array
    levels: list[np.ndarray]  # Negative for a level that the fit did not see.

    def take(self, part: Any) -> ZeroRows:
        """Some of them."""
        return ZeroRows(self.matrix[part], [levels[part] for levels in self.levels])


class ZeroTerms:
    """The zero part's terms, whose coefficients and effects are named `zero(...)`."""

    def __init__(self, formula: Formula, is_hurdle: bool, counts: np.ndarray, rows: Frame) -> None:
        self.is_hurdle = is_hurdle
        self._check_counts(counts, rows.notes)
        self.fixed = Fixed(formula.fixed, [], None, rows)
        self.fixed.names = [f"zero({name})" for name in self.fixed.names]
        if not self.fixed.names:
            raise DataError("The zero part's fixed effects are zero in every row.")
        bars = {frozenset(group_name(bar).split(":")): bar for bar in formula.bars}
        self.random = [RandomEffects([bar], "normal", rows) for bar in bars.values()]
        for term in self.random:
            term.names = ["zero(Intercept)"]
            if len(term.groups) == rows.observations:
                raise DataError(
                    f"(1|{term.name}) in the zero part has a level for every row, and one row "
                    "cannot show how a chance varies. Remove it."
                )
        self.sd_names = [f"sd(zero(Intercept)|{term.name})" for term in self.random]

    def _check_counts(self, counts: np.ndarray, notes: list[str]) -> None:
        if self.is_hurdle and counts.all():
            raise DataError(
                "hurdle= needs some zeros, and there are none. If zeros could not have been "
                "recorded, use lower=1."
            )
        if self.is_hurdle and counts.max() <= 1:
            raise DataError(
                "hurdle= needs some counts above 1: with only zeros and ones, its count part has "
                "nothing to fit."
            )
        if counts.all():
            notes.append(
                "No count is zero, so zero_inflation= has nothing to explain; how far below zero "
                "its logit lies is set by the prior."
            )

    def default_priors(self) -> dict[str, Any]:
        """By name, in the data's units."""
        linear = self.fixed.linear
        priors: dict[str, Any] = {}
        for j, name in enumerate(self.fixed.names):
            width = _SLOPE_SD if linear.is_numeric(linear.kept[j]) else _LEVEL_SD
            if j == self.fixed.intercept:
                width = _INTERCEPT_SD
            priors[name] = Normal(0, width * self.fixed.transform[j, j])
        for term in self.random:
            priors |= term.default_priors(EFFECT_SCALE)
        return priors

    def honour(self, stated: Collection[str]) -> list[str]:
        """Put the priors of these names on the printed coefficients. Returns notes."""
        return self.fixed.honour(stated)

    def code(self, rows: Frame, groups: Frame | None) -> ZeroRows:
        """Without `groups`, every row has new levels."""
        all_new = -1 - np.arange(len(rows))
        levels = [all_new if groups is None else term.levels(groups) for term in self.random]
        return ZeroRows(self.fixed.linear.matrix(rows), levels)

    def estimable(self, rows: Frame) -> np.ndarray:
        """Which rows need no coefficient that the fit's rows leave undetermined."""
        linear = self.fixed.linear
        found = ~linear.in_empty_cell(rows)
        if self.fixed.aliases:
            found &= estimable(self.fixed.aliases, linear.all_columns(rows))
        return found
