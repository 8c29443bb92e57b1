"""The offset q of many rows at once, from a bicubic table over (u, v) that is filled on demand.

Each cell checks itself: the solver also gives second derivatives at the corners, which the cubic was
not fitted to. Rows in a cell that fails, or outside the table, are solved one by one. That happens
mostly where the count's sd is below about 0.6, and its mean ripples in q.

Tables are kept for the last two shapes, since a sampler goes back to one when it rejects the other.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined, kernel, unsigned
from countmix.native.numerics.bicubic import (
    BY_U,
    BY_UV,
    BY_V,
    VALUE,
    Places,
    blank_places,
    fit_cell,
    hermite,
    interpolate,
    interpolate_with_slopes,
)
from countmix.native.numerics.elementary import nearest_integer
from countmix.native.numerics.quick import exp, exp_below_zero
from countmix.rounding.location import lanes as at
from countmix.rounding.location.lanes import LANES, blank_lanes, width_for
from countmix.rounding.location.shape import NARROW, WIDE, Shape, blank_shape
from countmix.rounding.location.solver import solve

_U_STEP = 1 / 4
_V_STEP = 1 / 6
_U_LEAST = -26.0
_V_LEAST = -14.0
# From this u on, q changes so slowly that steps are twice as long. That u has a node for each step.
_WIDE_FROM = 2.0
_FIRST_WIDE = round((_WIDE_FROM - _U_LEAST) / _U_STEP) + 1
_U_NODES = 170
_V_NODES = 106
# A cell has the index of its lowest corner. The last node starts no cell, and stands for "outside".
_NODES = _U_NODES * _V_NODES
_OUTSIDE = _NODES - 1
_CORNERS = (0, 1, _U_NODES, _U_NODES + 1)

_TOLERANCE = 3e-5  # For a cell's estimate of its own error in log E[y].
_LEAST_SENSITIVITY = 0.03  # So that q itself is accurate too, where the mean hardly depends on it.
_ALIASED_FROM = 0.75  # From this u on, a cell is too wide for its corners to reveal a ripple.
_LARGEST_RIPPLE = 1e-3

_BY_UU, _BY_VV, _SENSITIVITY = range(4, 7)  # A node's columns, after those that `fit_cell` reads.
_POWER, _WEIGHT, _WIDE_MEAN = range(3)  # The columns that tell one shape from another.


class Table(NamedTuple):
    """Two banks of nodes and cells, each for one shape. The second's indices follow the first's."""

    shapes: np.ndarray  # By (bank, column).
    versions: np.ndarray  # By bank; raised when it is given to another shape.
    bank: np.ndarray  # One integer: the bank used last.
    nodes: np.ndarray  # By (node, column).
    cells: np.ndarray  # By (cell, coefficient). The first is NaN if the cell failed.
    node_versions: np.ndarray  # An entry is valid if it has its bank's version.
    cell_versions: np.ndarray
    new_nodes: np.ndarray  # Scratch lists.
    new_cells: np.ndarray
    sorted_nodes: np.ndarray
    places: np.ndarray  # Scratch for sorting, by column of the grid.


class Locations(NamedTuple):
    """The arguments and results of `locate`, by row, and its scratch."""

    shape: Shape
    log_mean: np.ndarray  # u
    log_spread: np.ndarray  # v
    with_slopes: np.ndarray  # One integer: if 0, `by_u` and `by_v` may be left as they were.
    offset: np.ndarray  # q
    by_u: np.ndarray
    by_v: np.ndarray
    places: Places
    unsolved: np.ndarray  # A list of rows.
    table: Table
    lanes: np.ndarray


def blank_locations(rows: int, wide_ratio: float | None) -> Locations:
    """For mixed noise with this ratio of sds, or else for normal noise."""
    table = Table(
        shapes=np.full((2, 3), np.nan),
        versions=np.zeros(2, np.int64),
        bank=np.zeros(1, np.int64),
        nodes=np.empty((2 * _NODES, 7)),
        cells=np.empty((2 * _NODES, 16)),
        node_versions=np.zeros(2 * _NODES, np.int64),
        cell_versions=np.zeros(2 * _NODES, np.int64),
        new_nodes=np.empty(_NODES, np.uint32),
        new_cells=np.empty(_NODES, np.uint32),
        sorted_nodes=np.empty(_NODES, np.uint32),
        places=np.empty(_U_NODES + 1, np.int64),
    )
    return Locations(
        shape=blank_shape(wide_ratio),
        log_mean=np.zeros(rows),
        log_spread=np.zeros(rows),
        with_slopes=np.zeros(1, np.int64),
        offset=np.zeros(rows),
        by_u=np.zeros(rows),
        by_v=np.zeros(rows),
        places=blank_places(rows, _U_STEP, _V_STEP),
        unsolved=np.zeros(rows, np.uint32),
        table=table,
        lanes=blank_lanes(),
    )


@inlined
def _holds(table: Table, bank: int, shape: Shape) -> bool:
    return (
        (table.shapes[bank, _POWER] == shape.power[0])
        & (table.shapes[bank, _WEIGHT] == shape.weight[WIDE])
        & (table.shapes[bank, _WIDE_MEAN] == shape.mean[WIDE] - shape.mean[NARROW])
    )


@inlined
def _choose_bank(table: Table, shape: Shape) -> int:
    """The bank that holds this shape, or else the one used less recently, emptied."""
    bank = table.bank[0]
    if not _holds(table, bank, shape):
        bank = 1 - bank
        if not _holds(table, bank, shape):
            table.shapes[bank, _POWER] = shape.power[0]
            table.shapes[bank, _WEIGHT] = shape.weight[WIDE]
            table.shapes[bank, _WIDE_MEAN] = shape.mean[WIDE] - shape.mean[NARROW]
            table.versions[bank] += 1
    table.bank[0] = bank
    return bank


@inlined
def _is_wide(log_mean: float) -> bool:
    """Judged in steps, so that rounding cannot put a row between the two nodes at `_WIDE_FROM`."""
    return (log_mean - _U_LEAST) * (1.0 / _U_STEP) >= _FIRST_WIDE - 1


@inlined
def _find_cells(rows: Locations, first: int) -> None:
    for row in range(len(rows.places.cell)):
        u = (rows.log_mean[row] - _U_LEAST) * (1.0 / _U_STEP)
        u = _FIRST_WIDE + 0.5 * (u - (_FIRST_WIDE - 1)) if _is_wide(rows.log_mean[row]) else u
        v = (rows.log_spread[row] - _V_LEAST) * (1.0 / _V_STEP)
        inside = (u >= 0.0) & (u < _U_NODES - 1) & (v >= 0.0) & (v < _V_NODES - 1)
        cell = np.floor(v) * _U_NODES + np.floor(u) if inside else float(_OUTSIDE)
        rows.places.cell[row] = first + nearest_integer(cell)
        rows.places.u[row] = u - np.floor(u)
        rows.places.v[row] = v - np.floor(v)


@inlined
def _coordinates(node: int) -> tuple[float, float, float]:
    """u, v and the step in u."""
    v_index, u_index = divmod(np.int64(node) % _NODES, _U_NODES)
    v = _V_LEAST + _V_STEP * v_index
    if u_index < _FIRST_WIDE:
        return _U_LEAST + _U_STEP * u_index, v, _U_STEP
    return _WIDE_FROM + 2 * _U_STEP * (u_index - _FIRST_WIDE), v, 2 * _U_STEP


@inlined
def _may_ripple(u: float, v: float, shape: Shape) -> bool:
    """Whether the slope of E[y] ripples in q, at a cell's lowest corner, too much to tabulate."""
    if u < _ALIASED_FROM or u + v > 3.0:
        return False
    mean = exp(u)
    spread = exp(v)
    power = shape.power[0]
    ripple = 0.0
    for k in range(shape.components):
        sd = (mean + 0.5) * spread * shape.sd[k]
        if power > 1.0:  # The sd then shrinks as the count grows.
            reached = max(shape.mean[k] + shape.sd[k], 0.0)
            sd *= (1.0 + power * spread * reached) ** (1.0 / power - 1.0)
        ripple += shape.weight[k] * exp_below_zero(-2.0 * (math.pi * sd) ** 2)
    return ripple * mean > _LARGEST_RIPPLE


@inlined
def _list_new(rows: Locations, version: int) -> tuple[int, int]:
    """List the cells that the rows need and the table lacks, and their nodes. Returns how many."""
    table = rows.table
    cells = 0
    nodes = 0
    for cell in rows.places.cell:
        if table.cell_versions[cell] == version:
            continue
        table.cell_versions[cell] = version
        u, v, _ = _coordinates(cell)
        if cell % _NODES == _OUTSIDE or _may_ripple(u, v, rows.shape):
            table.cells[cell, 0] = math.nan
            continue
        table.new_cells[cells] = cell
        cells += 1
        for corner in _CORNERS:
            if table.node_versions[cell + corner] != version:
                table.node_versions[cell + corner] = version
                table.new_nodes[nodes] = cell + corner
                nodes += 1
    return cells, nodes


@inlined
def _sort_nodes(table: Table, count: int) -> None:
    """A counting sort by u. Lanes wait for the longest rule, and neighbours' rules are alike."""
    places = table.places
    for column in range(len(places)):
        places[column] = 0
    for k in range(count):
        places[table.new_nodes[k] % _U_NODES + 1] += 1
    for column in range(_U_NODES):
        places[column + 1] += places[column]
    for k in range(count):
        column = table.new_nodes[k] % _U_NODES
        table.sorted_nodes[places[column]] = table.new_nodes[k]
        places[column] += 1


@inlined
def _solve_nodes(rows: Locations, count: int) -> None:
    table = rows.table
    lanes = rows.lanes
    for start in range(0, count, LANES):
        width = width_for(count - start)
        for k in range(width):
            u, v, _ = _coordinates(table.sorted_nodes[min(start + k, count - 1)])
            lanes[at.LOG_MEAN + k] = u
            lanes[at.LOG_SPREAD + k] = v
        solve(lanes, width, rows.shape, True)
        for k in range(min(LANES, count - start)):
            node = table.nodes[table.sorted_nodes[start + k]]
            _, _, u_step = _coordinates(table.sorted_nodes[start + k])
            node[VALUE] = lanes[at.OFFSET + k]
            node[BY_U] = lanes[at.BY_U + k] * u_step
            node[BY_V] = lanes[at.BY_V + k] * _V_STEP
            node[BY_UV] = lanes[at.BY_UV + k] * (u_step * _V_STEP)
            node[_BY_UU] = lanes[at.BY_UU + k] * u_step**2
            node[_BY_VV] = lanes[at.BY_VV + k] * _V_STEP**2
            node[_SENSITIVITY] = lanes[at.SENSITIVITY + k]


@inlined
def _side_error(start: np.ndarray, end: np.ndarray, slope: int, bend: int) -> float:
    """A cubic's error midway is about 1/32 of the error of its second derivative at the ends."""
    _, _, square, cubic = hermite(start[VALUE], start[slope], end[VALUE], end[slope])
    missed = abs(2.0 * square - start[bend]) + abs(2.0 * square + 6.0 * cubic - end[bend])
    return missed / 64.0 * max(start[_SENSITIVITY], end[_SENSITIVITY], _LEAST_SENSITIVITY)


@inlined
def _fill_cell(table: Table, cell: int) -> None:
    fit_cell(table.cells[cell], table.nodes, cell, cell + _U_NODES)
    low_left = table.nodes[cell]
    low_right = table.nodes[cell + 1]
    high_left = table.nodes[cell + _U_NODES]
    high_right = table.nodes[cell + _U_NODES + 1]
    error = _side_error(low_left, low_right, BY_U, _BY_UU)
    error += _side_error(high_left, high_right, BY_U, _BY_UU)
    error += _side_error(low_left, high_left, BY_V, _BY_VV)
    error += _side_error(low_right, high_right, BY_V, _BY_VV)
    if not 0.5 * error < _TOLERANCE:
        table.cells[cell, 0] = math.nan


@inlined
def _list_unsolved(rows: Locations) -> int:
    """List the rows whose cells failed, and so gave NaN. Returns their number."""
    failed = 0
    for row in range(len(rows.offset)):
        failed += math.isnan(rows.offset[row])
    unsolved = 0
    for row in range(len(rows.offset) if failed else 0):
        rows.unsolved[unsigned(unsolved)] = row
        unsolved += math.isnan(rows.offset[row])
    return unsolved


@inlined
def _solve_rows(rows: Locations, count: int) -> None:
    lanes = rows.lanes
    for start in range(0, count, LANES):
        width = width_for(count - start)
        for k in range(width):
            row = rows.unsolved[min(start + k, count - 1)]
            lanes[at.LOG_MEAN + k] = rows.log_mean[row]
            lanes[at.LOG_SPREAD + k] = rows.log_spread[row]
        solve(lanes, width, rows.shape, False)
        for k in range(min(LANES, count - start)):
            row = rows.unsolved[start + k]
            rows.offset[row] = lanes[at.OFFSET + k]
            rows.by_u[row] = lanes[at.BY_U + k]
            rows.by_v[row] = lanes[at.BY_V + k]


@kernel
def locate(rows: Locations) -> None:
    """Find each row's offset, and its slopes if they are wanted."""
    table = rows.table
    bank = _choose_bank(table, rows.shape)
    _find_cells(rows, bank * _NODES)
    cells, nodes = _list_new(rows, table.versions[bank])
    if nodes:
        _sort_nodes(table, nodes)
        _solve_nodes(rows, nodes)
    for k in range(cells):
        _fill_cell(table, table.new_cells[k])
    if rows.with_slopes[0]:
        interpolate_with_slopes(table.cells, rows.places, rows.offset, rows.by_u, rows.by_v)
        for row in range(len(rows.by_u)):
            rows.by_u[row] *= 0.5 if _is_wide(rows.log_mean[row]) else 1.0
    else:
        interpolate(table.cells, rows.places, rows.offset)
    _solve_rows(rows, _list_unsolved(rows))
