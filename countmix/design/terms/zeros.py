"""Levels and cells that have a coefficient of their own, but only zero counts."""

from __future__ import annotations

import numpy as np
import pandas as pd

from countmix.design.data.labels import Groups
from countmix.design.evaluation.rows import Frame
from countmix.design.terms.linear import Linear
from countmix.errors import few
from countmix.formula.expression import Expression


def _labels(linear: Linear, rows: Frame) -> dict[Expression, pd.Series]:
    """Of the factors, and of flags, which split the rows in the same way."""
    found = {}
    for factor in linear.factors:
        value = rows.namespace.evaluate(factor, rows)
        if factor in linear.levels or (np.ndim(value) == 1 and pd.Series(value).isin([0, 1]).all()):
            found[factor] = rows.labels(factor, value)
    return found


def zero_cells(linear: Linear, counts: np.ndarray, rows: Frame) -> list[str]:
    """Notes that name them. A cell within a level that is already named is left out."""
    if counts.all():
        return []
    labels = _labels(linear, rows)
    crossed = [tuple(factor for factor in term if factor in labels) for term in linear.terms]
    splits = dict.fromkeys([*((factor,) for factor in labels), *filter(None, crossed)])
    notes = []
    named: dict[frozenset, np.ndarray] = {}
    for factors in sorted(splits, key=len):
        names = [factor.unlabelled().name for factor in factors]
        columns = [labels[factor] for factor in factors]
        cells = Groups(names, columns, [])
        cell = cells.find(columns)
        silent = np.bincount(cell, counts)[cell] == 0
        for margin, covered in named.items():
            if margin <= set(factors):
                silent &= ~covered
        if silent.any():
            named[frozenset(factors)] = silent
            notes.append(
                f"Every count is zero where {':'.join(names)} is "
                f"{few(cells.labels[np.unique(cell[silent])])}. Expected counts there are near "
                "zero; how far below zero the latent mean lies is set by the prior."
            )
    return notes
