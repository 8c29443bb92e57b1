"""The offset q of many rows at once, from a bicubic table over (u, v) that is filled on demand.

A cell comes from the corners of its block where q is very smooth, and otherwise from its own; `cells`
checks both. Rows in a cell that fails, or outside the table, are solved one by one. That happens
mostly where the count's sd is below about 0.6, and its mean ripples in q.

Tables are kept for the last two shapes, since a sampler goes back to one when it rejects the other.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined, kernel, signed, unsigned
from countmix.native.numerics.bicubic import (
    BY_U,
    BY_UV,
    BY_V,
    VALUE,
    Places,
    blank_places,
    fit_cell,
    interpolate,
    interpolate_with_slopes,
)
from countmix.native.numerics.quick import exp, exp_below_zero
from countmix.rounding.location import lanes as at
from countmix.rounding.location.cells import (
    BLOCK_WEIGHTS,
    BY_UU,
    BY_VV,
    SENSITIVITY,
    block_error,
    cell_error,
    fit_from_block,
)
from countmix.rounding.location.grid import (
    CORNERS,
    NODES,
    OUTSIDE,
    U_NODES,
    U_STEP,
    V_STEP,
    block_of,
    coordinates,
    find_cells,
    is_wide,
)
from countmix.rounding.location.lanes import LANES, blank_lanes, width_for
from countmix.rounding.location.shape import NARROW, WIDE, Shape, blank_shape
from countmix.rounding.location.solver import solve

_TOLERANCE = 3e-5  # For a cell's estimate of its own error in log E[y].
_BLOCK_TOLERANCE = 6e-5  # A block's estimate is more cautious.
# From these u on, a cell or a block is too wide for its corners to reveal a ripple.
_ALIASED_FROM, _BLOCK_ALIASED_FROM = 0.75, -1.0
_LARGEST_RIPPLE = 1e-3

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
    block_versions: np.ndarray
    block_weights: np.ndarray
    block_errors: np.ndarray  # NaN until it is measured, and infinite if it may ripple.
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
        nodes=np.empty((2 * NODES, 7)),
        cells=np.empty((2 * NODES, 16)),
        node_versions=np.zeros(2 * NODES, np.int64),
        cell_versions=np.zeros(2 * NODES, np.int64),
        block_versions=np.zeros(2 * NODES, np.int64),
        block_weights=BLOCK_WEIGHTS,
        block_errors=np.empty(2 * NODES),
        new_nodes=np.empty(NODES, np.uint32),
        new_cells=np.empty(NODES, np.uint32),
        sorted_nodes=np.empty(NODES, np.uint32),
        places=np.empty(U_NODES + 1, np.int64),
    )
    table.cells[OUTSIDE::NODES] = np.nan
    return Locations(
        shape=blank_shape(wide_ratio),
        log_mean=np.zeros(rows),
        log_spread=np.zeros(rows),
        with_slopes=np.zeros(1, np.int64),
        offset=np.zeros(rows),
        by_u=np.zeros(rows),
        by_v=np.zeros(rows),
        places=blank_places(rows, U_STEP, V_STEP),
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


@kernel
def _ripple(u: float, v: float, shape: Shape) -> float:
    """About how much the slope of E[y] ripples in q."""
    if u + v > 3.0:
        return 0.0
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
    return ripple * mean


@inlined
def _cell_may_ripple(cell: int, shape: Shape) -> bool:
    u, v, _ = coordinates(cell)
    return u >= _ALIASED_FROM and _ripple(u, v, shape) > _LARGEST_RIPPLE


@inlined
def _block_may_ripple(block: int, shape: Shape) -> bool:
    """Its cells rest on second derivatives, which magnify a ripple by the squared mean."""
    u, v, _ = coordinates(block)
    return u >= _BLOCK_ALIASED_FROM and _ripple(u, v, shape) * exp(2.0 * u) > _LARGEST_RIPPLE


@inlined
def _list_new_cells(rows: Locations, version: int) -> int:
    """Those that the rows need and the table lacks. Returns their number."""
    table = rows.table
    count = 0
    for cell in rows.places.cell:
        if table.cell_versions[cell] != version:
            table.cell_versions[cell] = version
            table.new_cells[count] = cell
            count += 1
    return count


@inlined
def _list_corners(table: Table, lowest: int, steps: int, version: int, count: int) -> int:
    """Add those that the table lacks to this many new nodes. Returns their number now."""
    for corner in CORNERS:
        node = lowest + steps * corner
        if table.node_versions[node] != version:
            table.node_versions[node] = version
            table.new_nodes[count] = node
            count += 1
    return count


@inlined
def _sort_nodes(table: Table, count: int) -> None:
    """A counting sort by u. Lanes wait for the longest rule, and neighbours' rules are alike."""
    places = table.places
    for column in range(len(places)):
        places[column] = 0
    for k in range(count):
        places[table.new_nodes[k] % U_NODES + 1] += 1
    for column in range(U_NODES):
        places[column + 1] += places[column]
    for k in range(count):
        column = table.new_nodes[k] % U_NODES
        table.sorted_nodes[places[column]] = table.new_nodes[k]
        places[column] += 1


@kernel
def _solve_nodes(rows: Locations, count: int) -> None:
    table = rows.table
    lanes = rows.lanes
    if count:
        _sort_nodes(table, count)
    for start in range(0, count, LANES):
        width = width_for(count - start)
        for k in range(width):
            u, v, _ = coordinates(table.sorted_nodes[min(start + k, count - 1)])
            lanes[at.LOG_MEAN + k] = u
            lanes[at.LOG_SPREAD + k] = v
        solve(lanes, width, rows.shape, True)
        for k in range(min(LANES, count - start)):
            node = table.nodes[table.sorted_nodes[start + k]]
            _, _, u_step = coordinates(table.sorted_nodes[start + k])
            node[VALUE] = lanes[at.OFFSET + k]
            node[BY_U] = lanes[at.BY_U + k] * u_step
            node[BY_V] = lanes[at.BY_V + k] * V_STEP
            node[BY_UV] = lanes[at.BY_UV + k] * (u_step * V_STEP)
            node[BY_UU] = lanes[at.BY_UU + k] * u_step**2
            node[BY_VV] = lanes[at.BY_VV + k] * V_STEP**2
            node[SENSITIVITY] = lanes[at.SENSITIVITY + k]


@inlined
def _solve_blocks(rows: Locations, version: int, count: int) -> None:
    """Those of this many new cells, which fail for now. Cells in rippling blocks join the batch."""
    table = rows.table
    nodes = 0
    for cell in table.new_cells[:count]:
        table.cells[cell, 0] = math.nan
        block, _ = block_of(cell)
        if table.block_versions[block] != version:
            table.block_versions[block] = version
            table.block_errors[block] = math.inf
            if not _block_may_ripple(block, rows.shape):
                table.block_errors[block] = math.nan
                nodes = _list_corners(table, block, 2, version, nodes)
        if table.block_errors[block] == math.inf and not _cell_may_ripple(cell, rows.shape):
            nodes = _list_corners(table, signed(cell), 1, version, nodes)
    _solve_nodes(rows, nodes)


@inlined
def _fill_from_blocks(rows: Locations, count: int) -> int:
    """Of this many new cells, those that need their own corners stay listed. Returns their number."""
    table = rows.table
    left = 0
    for cell in table.new_cells[:count]:
        block, place = block_of(cell)
        if math.isnan(table.block_errors[block]):
            table.block_errors[block] = block_error(table.nodes, block)
        if table.block_errors[block] < _BLOCK_TOLERANCE:
            fit_from_block(table.cells[cell], table.nodes, block, table.block_weights[place])
        elif not _cell_may_ripple(cell, rows.shape):
            table.new_cells[left] = cell
            left += 1
    return left


@inlined
def _fill_from_own_corners(rows: Locations, version: int, count: int) -> None:
    table = rows.table
    nodes = 0
    for cell in table.new_cells[:count]:
        nodes = _list_corners(table, signed(cell), 1, version, nodes)
    _solve_nodes(rows, nodes)
    for cell in table.new_cells[:count]:
        if cell_error(table.nodes, signed(cell)) < _TOLERANCE:
            fit_cell(table.cells[cell], table.nodes, cell, cell + U_NODES)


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
    version = table.versions[bank]
    table.cell_versions[bank * NODES + OUTSIDE] = version
    find_cells(rows.log_mean, rows.log_spread, bank * NODES, rows.places)
    new_cells = _list_new_cells(rows, version)
    _solve_blocks(rows, version, new_cells)
    _fill_from_own_corners(rows, version, _fill_from_blocks(rows, new_cells))
    if rows.with_slopes[0]:
        interpolate_with_slopes(table.cells, rows.places, rows.offset, rows.by_u, rows.by_v)
        for row in range(len(rows.by_u)):
            rows.by_u[row] *= 0.5 if is_wide(rows.log_mean[row]) else 1.0
    else:
        interpolate(table.cells, rows.places, rows.offset)
    _solve_rows(rows, _list_unsolved(rows))
