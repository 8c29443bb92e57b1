"""Bicubics for the log probabilities of the first few counts, over the log mean u and log spread v.

Each count has a layer of nodes, which a general kernel evaluates with their slopes. A cell is kept
if the nodes around it show that it is accurate; otherwise it gives NaN.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.families.evaluation import Inputs, LogProbabilities
from countmix.native.jit.calls import Handle, invoke
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.jit.packs import where
from countmix.native.numerics.bicubic import BY_U, BY_UV, BY_V, VALUE, fit_cell
from countmix.native.numerics.elementary import nearest_integer

STEP = 0.125  # Along both axes.
FEWEST_NODES = 3  # On an axis, for its error to show.
_TOLERANCE = 3e-5  # In u; see `_check_node`.
_IS_SMOOTH = 4  # A node's column, after those that `fit_cell` reads.
_TWIST_WEIGHT = 0.02  # About the most that a corner's cross derivative moves a bicubic.


class Batch(NamedTuple):
    """The general kernel, bound to a few rows."""

    inputs: Inputs
    out: LogProbabilities
    evaluate: Handle


class Box(NamedTuple):
    """Where the nodes are, in steps."""

    left: int
    bottom: int
    width: int  # In nodes.
    height: int
    layers: int


class Grid(NamedTuple):
    """Nodes run along u, then v, then the counts. A cell has the index of its lowest corner."""

    nodes: np.ndarray  # By (node, column).
    cells: np.ndarray  # By (cell, coefficient). The last one is always NaN.
    box: np.ndarray  # The box and the shape parameters that it holds.
    shape: np.ndarray


def blank_grid(nodes: int, shapes: int) -> Grid:
    """With room for this many nodes."""
    return Grid(
        nodes=np.zeros((nodes, 5)),
        cells=np.full((nodes + 1, 16), np.nan),
        box=np.zeros(len(Box._fields), np.int64),
        shape=np.full(shapes, np.nan),
    )


@inlined
def place(grid: Grid, box: Box, log_mean: float, log_spread: float) -> tuple[int, float, float]:
    """A row's cell in the first layer, or the last cell if it is outside; and its u and v within that."""
    u = log_mean / STEP - box.left
    v = log_spread / STEP - box.bottom
    inside = (u >= 0.0) & (u < box.width - 1.0) & (v >= 0.0) & (v < box.height - 1.0)
    cell = where(inside, np.floor(v) * box.width + np.floor(u), len(grid.nodes))
    return nearest_integer(cell), u - np.floor(u), v - np.floor(v)


@inlined
def in_layer(grid: Grid, box: Box, count: int, cell: int) -> np.uint32:
    """That cell for the count with this index, or the last cell if the count has no layer."""
    outside = np.uint32(len(grid.nodes))
    raised = np.uint32(cell + count * np.uint32(box.width * box.height))
    return min(raised, outside) if count < np.uint32(box.layers) else outside


@inlined
def _evaluate_nodes(nodes: np.ndarray, box: Box, batch: Batch) -> None:
    size = box.layers * box.height * box.width
    inputs, out = batch.inputs, batch.out
    inputs.with_slopes[0] = 1
    for start in range(0, size, len(out.value)):
        for k in range(len(out.value)):
            line, u = divmod(min(start + k, size - 1), box.width)
            inputs.count_of_row[k], v = divmod(line, box.height)
            inputs.log_mean[k] = (box.left + u) * STEP
            inputs.log_spread[k] = (box.bottom + v) * STEP
        invoke(batch.evaluate)
        for k in range(min(len(out.value), size - start)):
            nodes[start + k, VALUE] = out.value[k]
            nodes[start + k, BY_U] = out.slopes.mean[k] * STEP
            nodes[start + k, BY_V] = out.slopes.spread[k] * STEP


@inlined
def _along_axis(
    nodes: np.ndarray, node: int, stride: int, side: int, slope: int, across: int
) -> tuple[float, float]:
    """A node's cross derivative and a cubic's error near it, from three nodes on one axis.

    `side` is -1 at the axis' start, 1 at its end and 0 between. The error midway in a cell is 1/64 of
    the change in the cubic coefficient from one cell to the next.
    """
    middle = nodes[node - side * stride]
    before = nodes[node - (side + 1) * stride]
    after = nodes[node - (side - 1) * stride]
    twist = 0.5 * (after[across] - before[across])
    twist += side * (after[across] - 2.0 * middle[across] + before[across])
    bend = after[VALUE] - 2.0 * middle[VALUE] + before[VALUE]
    return twist, abs(after[slope] - before[slope] - 2.0 * bend) / 64.0


@inlined
def _check_node(nodes: np.ndarray, node: int, box: Box, u: int, v: int) -> None:
    """Set its cross derivative, and whether the error nearby is less than a tiny change in u makes.

    The slope vanishes at a count's most likely mean, so the value, up to 1, is added to it.
    """
    u_side = int(u == box.width - 1) - int(u == 0)
    v_side = int(v == box.height - 1) - int(v == 0)
    u_twist, u_error = _along_axis(nodes, node, 1, u_side, BY_U, BY_V)
    v_twist, v_error = _along_axis(nodes, node, box.width, v_side, BY_V, BY_U)
    error = u_error + v_error + _TWIST_WEIGHT * abs(u_twist - v_twist)
    scale = abs(nodes[node, BY_U]) / STEP + min(abs(nodes[node, VALUE]), 1.0)
    nodes[node, BY_UV] = 0.5 * (u_twist + v_twist)
    nodes[node, _IS_SMOOTH] = error < _TOLERANCE * scale


@inlined
def _holds(grid: Grid, box: Box, shape: np.ndarray) -> bool:
    """Whether the grid was built for these, as it then is noted to be."""
    same = True
    for k in range(len(grid.box)):
        same &= grid.box[k] == box[k]
        grid.box[k] = box[k]
    for k in range(len(shape)):
        same &= grid.shape[k] == shape[k]
        grid.shape[k] = shape[k]
    return same


@kernel
def build(grid: Grid, box: Box, batch: Batch) -> None:
    """Fill the cells of the box, for the batch's shape parameters."""
    if _holds(grid, box, batch.inputs.shape):
        return
    nodes = grid.nodes
    _evaluate_nodes(nodes, box, batch)
    for line in range(box.layers * box.height):
        for u in range(box.width):
            _check_node(nodes, line * box.width + u, box, u, line % box.height)
    for line in range(box.layers * box.height):
        is_top = line % box.height == box.height - 1
        for low in range(line * box.width, 0 if is_top else (line + 1) * box.width - 1):
            high = low + box.width
            fit_cell(grid.cells[low], nodes, low, high)
            smooth = nodes[low, _IS_SMOOTH] * nodes[low + 1, _IS_SMOOTH]
            if not smooth * nodes[high, _IS_SMOOTH] * nodes[high + 1, _IS_SMOOTH]:
                grid.cells[low, 0] = math.nan
