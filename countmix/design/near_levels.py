"""New groups that are probably fitted ones, whose labels were read or typed in another way."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from countmix.design.data import table
from countmix.design.data.labels import loose
from countmix.design.evaluation.rows import Frame
from countmix.errors import few
from countmix.formula.expression import Expression


def _distinct(data: pd.DataFrame) -> list[tuple]:
    try:
        data = data.drop_duplicates()
    except TypeError:  # Code may make its labels from a column of lists.
        return []
    return list(zip(*(values.tolist() for _, values in data.items()), strict=True))


def near_level_notes(
    factors: Sequence[Expression], levels: np.ndarray, rows: Frame, fitted: Frame
) -> list[str]:
    """`levels` are those of `rows`, negative if new. The factors' own columns are compared."""
    names = fitted.namespace.columns(factors)
    is_new = levels < 0
    has_text = any(table.is_labels(own.data[name]) for own in (rows, fitted) for name in names)
    if not (has_text and is_new.any()):
        return []
    known = {tuple(map(loose, labels)): labels for labels in _distinct(fitted.data[names])}
    pairs = [
        (labels, known[key])
        for labels in _distinct(rows.data.loc[is_new, names])
        if (key := tuple(map(loose, labels))) in known
    ]
    if not pairs:
        return []
    new, old = zip(*((a[0], b[0]) if len(names) == 1 else (a, b) for a, b in pairs), strict=True)
    return [
        f"{':'.join(names)} {few(new)} differs from a fitted level only by type, letter case, "
        f"spaces or leading zeros, and is treated as new. The fit has {few(old)}."
    ]
