"""Rows that repeat one another, as one row with a frequency. The posterior is the same."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from countmix.design.arrays import Arrays, Residual

_MOST_KEPT = 0.8  # Of the rows. With fewer repeats, the frequencies cost more than they save.


def _by_row(arrays: Arrays) -> list[np.ndarray]:
    parts = [arrays.cell]
    for grouping in arrays.groupings:
        parts += [grouping.level, grouping.values]
    return parts


def _some_rows(arrays: Arrays, kept: np.ndarray, residual: Residual) -> Arrays:
    groupings = [replace(g, level=g.level[kept], values=g.values[kept]) for g in arrays.groupings]
    zero = arrays.zero and replace(
        arrays.zero, arrays=_some_rows(arrays.zero.arrays, kept, residual)
    )
    return replace(
        arrays, cell=arrays.cell[kept], groupings=groupings, residual=residual, zero=zero
    )


def merge_repeats(arrays: Arrays) -> Arrays:
    """For independent counts under the log link. `assemble` puts repeated rows side by side."""
    residual = arrays.residual
    if residual.family is None or residual.lags is not None:
        return arrays
    rows = len(residual.counts)
    parts = [residual.counts, residual.exposure, residual.dispersion, *_by_row(arrays)]
    parts += _by_row(arrays.zero.arrays) if arrays.zero else []
    differs = np.zeros(rows - 1, bool)
    for part in parts:
        changes = part[1:] != part[:-1]
        differs |= changes if part.ndim == 1 else changes.any(axis=1)
    kept = np.flatnonzero(np.append(True, differs))
    if len(kept) > _MOST_KEPT * rows:
        return arrays
    frequency = np.ones(rows) if residual.frequency is None else residual.frequency
    merged = replace(
        residual,
        counts=residual.counts[kept],
        exposure=residual.exposure[kept],
        dispersion=residual.dispersion[kept],
        frequency=np.add.reduceat(frequency, kept),
    )
    return _some_rows(arrays, kept, merged)
