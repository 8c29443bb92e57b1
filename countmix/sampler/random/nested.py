"""Interweaving for nested factors (Yu and Meng, 2011).

Each inner level's total effect is held, so the rows do not move, and the outer factor is updated
as though those totals were its data.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countmix.design.arrays import Grouping
from countmix.native.algebra import copy
from countmix.native.compiler import kernel
from countmix.sampler.random.evidence import clear
from countmix.sampler.random.levels import Levels
from countmix.sampler.random.state import Effects, Likelihood


class Nesting(NamedTuple):
    """Each inner level's outer level, and the outer columns in terms of the inner ones."""

    parent: np.ndarray
    mapping: np.ndarray
    white: np.ndarray  # The mapping and one deviation, whitened by the inner spread.


def prepare(outer: Grouping, inner: Grouping) -> Nesting | None:
    """The nesting, if the inner factor's deviations can stand in for the outer effects."""
    parent = np.zeros(inner.levels, np.uint32)
    parent[inner.level] = outer.level
    if inner.distribution == "dp" or np.any(parent[inner.level] != outer.level):
        return None
    mapping = np.linalg.lstsq(inner.values, outer.values, rcond=None)[0]
    if np.abs(inner.values @ mapping - outer.values).max() > 1e-9:
        return None
    white = np.zeros((len(mapping), mapping.shape[1] + 1))
    return Nesting(parent, np.ascontiguousarray(mapping), white)


@kernel
def gather_totals(nesting: Nesting, inner: Effects, outer: Effects, data: Likelihood) -> None:
    """The likelihood of the outer effects, from the inner deviations."""
    white, size = nesting.white, len(data.s.dims)
    clear(data.level)
    for j in range(len(nesting.parent)):
        parent = nesting.parent[j]
        for a in range(len(white)):
            white[a, size] = inner.value[j, a] - inner.atom[inner.label[j], a]
            for b in range(size):
                white[a, b] = nesting.mapping[a, b]
                white[a, size] += nesting.mapping[a, b] * outer.value[parent, b]
            for b in range(size + 1):
                for k in range(a):
                    white[a, b] -= inner.spread[a, k] * white[k, b]
                white[a, b] /= inner.spread[a, a]
            for b in range(size):
                data.level.linear[parent, b] += white[a, b] * white[a, size]
                for c in range(size):
                    data.level.precision[parent, b, c] += white[a, b] * white[a, c]


@kernel
def restore_totals(
    nesting: Nesting, inner: Effects, inner_levels: Levels, outer: Effects, outer_levels: Levels
) -> None:
    """Take the change in the outer effects out of the inner ones."""
    for j in range(len(nesting.parent)):
        parent = nesting.parent[j]
        for b in range(nesting.mapping.shape[1]):
            change = outer.value[parent, b] - outer_levels.in_rows[parent, b]
            for a in range(len(nesting.mapping)):
                inner.value[j, a] -= nesting.mapping[a, b] * change
    copy(inner_levels.in_rows, inner.value)
    copy(outer_levels.in_rows, outer.value)
