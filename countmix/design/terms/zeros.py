"""Levels and cells that have a coefficient of their own, but no count above the least possible.

The likelihood has no maximum there, so only the prior bounds the coefficient.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from countmix.design.data.labels import Groups
from countmix.design.evaluation.rows import Frame
from countmix.design.terms.linear import Linear
from countmix.errors import few
from countmix.formula.expression import Expression
from countmix.formula.terms import Term

_ALL_ZERO = (
    "Every count is zero where {cells}. Expected counts there are near zero; how far below zero "
    "the latent mean lies is set by the prior."
)
_ALL_LEAST = (
    "Every count is {least}, the least possible, where {cells}. Expected counts there are near "
    "{least}; how low the mean before truncation lies is set by the prior."
)
_NO_POSITIVE_COUNT = (
    "Every count is zero where {cells}, so the hurdle's count part has no data there. Its "
    "coefficients for those rows, and the size of a non-zero count, are set by the prior."
)
_ONLY_ONES = (
    "Every non-zero count is 1 where {cells}, the least that the hurdle's count part can give. "
    "How low that part's mean lies there is set by the prior."
)
_CERTAIN_ZERO = (
    "Every count is zero where {cells}. The hurdle's chance of a zero there is near 1; how high "
    "its logit lies is set by the prior."
)


def _labels(linear: Linear, rows: Frame) -> dict[Expression, pd.Series]:
    """Of the factors, and of flags, which split the rows in the same way."""
    found = {}
    for factor in linear.factors:
        value = rows.namespace.evaluate(factor, rows)
        if factor in linear.levels or (np.ndim(value) == 1 and pd.Series(value).isin([0, 1]).all()):
            found[factor] = rows.labels(factor, value)
    return found


def _cells(factors: Term, labels: Mapping[Expression, pd.Series]) -> tuple[pd.Index, np.ndarray]:
    """The names of the cells, and each row's cell."""
    columns = [labels[factor] for factor in factors]
    cells = Groups([factor.unlabelled().name for factor in factors], columns, [])
    return cells.labels, cells.find(columns)


def rows_at_floor(
    linear: Linear, counts: np.ndarray, rows: Frame, least: int = 0
) -> dict[Term, np.ndarray]:
    """Masks of the rows whose level or cell has no count above `least`, where there are any.

    A key is one factor or flag, or those that a term crosses; shorter keys come first. For a
    count part, `least` is `options.count_part_lower`.
    """
    is_above = counts > least
    if is_above.all():
        return {}
    labels = _labels(linear, rows)
    crossed = [tuple(factor for factor in term if factor in labels) for term in linear.terms]
    splits = dict.fromkeys([*((factor,) for factor in labels), *filter(None, crossed)])
    masks = {}
    for factors in sorted(splits, key=len):
        cell = _cells(factors, labels)[1]
        masks[factors] = np.bincount(cell, is_above)[cell] == 0
    return {factors: mask for factors, mask in masks.items() if mask.any()}


def _named_cells(
    linear: Linear, counts: np.ndarray, rows: Frame, least: int
) -> Iterator[tuple[str, bool]]:
    """Words for such cells, and whether they hold only zeros. Those in a named level are left out."""
    earlier: dict[frozenset, np.ndarray] = {}
    for factors, mask in rows_at_floor(linear, counts, rows, least).items():
        unnamed = mask.copy()
        for margin, covered in earlier.items():
            if margin <= set(factors):
                unnamed &= ~covered
        earlier[frozenset(factors)] = mask
        names, cell = _cells(factors, {factor: rows.labels(factor) for factor in factors})
        is_empty = np.bincount(cell, counts)[cell] == 0
        for only_zeros in (True, False):
            if len(found := np.unique(cell[unnamed & (is_empty == only_zeros)])):
                yield f"{names.name} is {few(names[found])}", only_zeros


def count_part_notes(
    linear: Linear, counts: np.ndarray, rows: Frame, least: int, is_hurdle: bool
) -> list[str]:
    """Notes that name such cells among the count part's terms."""
    of_zeros, of_least = (_NO_POSITIVE_COUNT, _ONLY_ONES) if is_hurdle else (_ALL_ZERO, _ALL_LEAST)
    return [
        (of_zeros if only_zeros else of_least).format(cells=cells, least=least)
        for cells, only_zeros in _named_cells(linear, counts, rows, least)
    ]


def zero_part_notes(linear: Linear, counts: np.ndarray, rows: Frame, is_hurdle: bool) -> list[str]:
    """Notes that name the cells of only zeros among a zero part's terms."""
    words = _CERTAIN_ZERO if is_hurdle else _ALL_ZERO
    return [words.format(cells=cells) for cells, _ in _named_cells(linear, counts, rows, 0)]
