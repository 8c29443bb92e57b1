"""Integrating one factor's effects and atoms out of the coefficients' likelihood."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from countmix.design.arrays import Arrays, Grouping
from countmix.native.jit.compiler import inlined, kernel, unsigned
from countmix.native.numerics.algebra import copy, fill
from countmix.native.numerics.sparse import Sparse, add_row, compress
from countmix.sampler.coefficients.row_likelihood import Weights
from countmix.sampler.coefficients.system import Cells, System, membership
from countmix.sampler.latent.noise import Rows
from countmix.sampler.random.evidence import Scratch, clear, condition, pool, remainder
from countmix.sampler.random.state import Effects, Likelihood


class Levels(NamedTuple):
    """Where a factor's levels are among the rows."""

    of_row: np.ndarray
    values: np.ndarray
    rows: np.ndarray  # Row numbers, level by level.
    start: np.ndarray
    in_rows: np.ndarray  # The effects that the linear predictor holds now.


class Cross(NamedTuple):
    """X'WZ for each level, on the columns that the level's rows touch, and for each atom."""

    pattern: Sparse
    level: np.ndarray
    atom: np.ndarray
    dense: np.ndarray
    white: np.ndarray
    columns: np.ndarray


def index_levels(grouping: Grouping) -> Levels:
    """Sort the rows by level."""
    start = np.append(0, np.bincount(grouping.level, minlength=grouping.levels).cumsum())
    rows = np.argsort(grouping.level, kind="stable")
    return Levels(
        grouping.level.astype(np.uint32),
        np.ascontiguousarray(grouping.values),
        rows.astype(np.uint32),
        start.astype(np.uint32),
        np.zeros((grouping.levels, grouping.values.shape[1])),
    )


def prepare_cross(arrays: Arrays, grouping: Grouping, slots: int) -> Cross:
    """Find the columns of each level."""
    cells_of = membership(grouping.level, grouping.levels).T @ membership(
        arrays.cell, arrays.cells.shape[0]
    )
    marks = arrays.cells.copy()
    marks.data[:] = 1.0
    pattern = compress(sparse.csr_array(cells_of) @ marks)
    size, columns = grouping.values.shape[1], arrays.cells.shape[1]
    return Cross(
        pattern._replace(value=np.zeros(0)),
        np.zeros((size, len(pattern.column))),
        np.zeros((slots, size, columns)),
        np.zeros((size, columns)),
        np.zeros((size, columns)),
        np.zeros(columns, np.uint32),
    )


@kernel
def gather(weights: Weights, cells: Cells, levels: Levels, cross: Cross, data: Likelihood) -> None:
    """Each level's likelihood at its current effect. No link may join two levels."""
    size, last, values = len(data.s.dims), len(levels.rows) - 1, levels.values
    clear(data.level)
    for j in range(len(levels.in_rows)):
        for place in range(levels.start[j], levels.start[j + 1]):
            i = levels.rows[place]
            back, ahead = unsigned(max(np.int64(i) - 1, 0)), unsigned(min(np.int64(i) + 1, last))
            for a in range(size):
                weighted = weights.diagonal[i] * values[i, a] + weights.link[i] * values[back, a]
                weighted += weights.link[i + np.uint32(1)] * values[ahead, a]
                add_row(cross.dense[a], weighted, cells.matrix, cells.of_row[i])
                data.level.linear[j, a] += weights.gradient[i] * values[i, a]
                for b in range(size):
                    data.level.precision[j, a, b] += weighted * values[i, b]
        for a in range(size):
            for k in range(cross.pattern.start[j], cross.pattern.start[j + 1]):
                cross.level[a, k] = cross.dense[a, cross.pattern.column[k]]
                cross.dense[a, cross.pattern.column[k]] = 0.0


@inlined
def _take_out(s: Scratch, cross: Cross, columns: np.ndarray, system: System) -> None:
    """Subtract one unit's Schur complement; `cross.white` holds its gain times X'WZ."""
    for a in range(len(s.dims)):
        white = cross.white[a]
        for k in range(len(columns)):
            line = system.gram[columns[k]]
            system.score[columns[k]] -= white[k] * s.white[a]
            for other in range(unsigned(k + 1)):
                line[columns[other]] -= white[k] * white[other]


@kernel
def eliminate(
    levels: Levels, cross: Cross, effects: Effects, data: Likelihood, system: System
) -> None:
    """Integrate out the deviations level by level, and then the atoms."""
    s, size = data.s, len(data.s.dims)
    fill(cross.atom, 0.0)
    for j in range(len(effects.label)):
        begin = cross.pattern.start[j]
        columns, label = cross.pattern.column[begin : cross.pattern.start[j + 1]], effects.label[j]
        for a in range(size):  # From here on the likelihood is of the effect, not of its change.
            for b in range(size):
                data.level.linear[j, a] += data.level.precision[j, a, b] * levels.in_rows[j, b]
        condition(s, data.level, j, effects.spread)
        remainder(s, data.level, j, data.smoothed)
        for k in range(unsigned(len(columns))):
            for a in range(size):
                system.score[columns[k]] += cross.level[a, begin + k] * levels.in_rows[j, a]
                total = 0.0
                for b in range(size):
                    total += s.gain[a, b] * cross.level[b, begin + k]
                cross.white[a, k] = total
            for a in range(size):
                total = cross.level[a, begin + k]
                for b in range(size):
                    total -= s.matrix[b, a] * cross.white[b, k]
                cross.atom[label, a, columns[k]] += total
        _take_out(s, cross, columns, system)
    if len(effects.size) == 1:
        return
    pool(s, data.smoothed, effects.label, data.cluster)
    for label in range(len(effects.size)):
        if effects.size[label] > 0:
            condition(s, data.cluster, label, effects.base)
            for column in range(len(cross.columns)):
                cross.columns[column] = column
                for a in range(size):
                    total = 0.0
                    for b in range(size):
                        total += s.gain[a, b] * cross.atom[label, b, column]
                    cross.white[a, column] = total
            _take_out(s, cross, cross.columns, system)


@kernel
def follow_coefficients(cross: Cross, data: Likelihood, system: System) -> None:
    """Bring the levels' likelihood up to date with the coefficients just drawn."""
    for j in range(len(data.level.linear)):
        for a in range(len(data.s.dims)):
            total = 0.0
            for k in range(cross.pattern.start[j], cross.pattern.start[j + 1]):
                total += cross.level[a, k] * system.moved[cross.pattern.column[k]]
            data.level.linear[j, a] -= total


@kernel
def update_rows(rows: Rows, levels: Levels, effects: Effects, s: Scratch) -> None:
    """Pass the change in the effects on to the linear predictor."""
    for i in range(len(rows.fitted)):
        j = levels.of_row[i]
        for a in range(len(s.dims)):
            rows.fitted[i] += levels.values[i, a] * (effects.value[j, a] - levels.in_rows[j, a])
    copy(levels.in_rows, effects.value)
