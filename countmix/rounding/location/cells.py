"""A cell's bicubic, from its own corners or from those of its block, and how wrong it may be.

The solver gives second derivatives, which a bicubic is not fitted to. What it misses of them measures
its error. Over a block, that miss is also made good: each side becomes a quintic, and the two sides
that face each other share their corrections linearly. A block thus needs a quarter of the nodes.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import polynomial

from countmix.native.jit.compiler import inlined, kernel, unsigned
from countmix.native.jit.packs import PACK, load, store
from countmix.native.numerics.bicubic import BY_U, BY_V, VALUE, hermite
from countmix.rounding.location.grid import CORNERS, U_NODES

BY_UU, BY_VV, SENSITIVITY = range(4, 7)  # A node's columns, after those that `fit_cell` reads.
_ORDERS = ((0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (0, 2))  # Of each column's derivative: u, v.
_SHARE_LEFT = 0.25  # Of a plain bicubic's error over a block, at most, after the correction.
_LEAST_SENSITIVITY = 0.03  # So that q itself is accurate too, where the mean hardly depends on it.


def _derivatives(degree: int, points: tuple, orders: int) -> np.ndarray:
    """The first few of each power of x, by (point and order, power)."""
    powers = np.eye(degree + 1)
    by_order = [polynomial.polyder(powers, order) for order in range(orders)]
    return np.array([polynomial.polyval(x, series) for x in points for series in by_order])


def _halves(orders: int) -> np.ndarray:
    """Each half's cubic, for the polynomial on [0, 2] that matches this many orders at both ends.

    By (half, power, end, order).
    """
    degree = 2 * orders - 1
    whole = np.linalg.inv(_derivatives(degree, (0, 2), orders))
    to_cubic = np.linalg.inv(_derivatives(3, (0, 1), 2))
    weights = np.zeros((2, 4, 2, 3))
    for half in range(2):
        cubic = to_cubic @ _derivatives(degree, (half, half + 1), 2) @ whole
        weights[half, ..., :orders] = cubic.reshape(4, 2, orders)
    return weights


def _block_weights() -> np.ndarray:
    line, cubic, quintic = map(_halves, (1, 2, 3))
    products = [(cubic, cubic), (quintic - cubic, line), (line, quintic - cubic)]
    weights = sum(np.einsum("aiem,bjfn->bafemnji", in_u, in_v) for in_u, in_v in products)
    in_u, in_v = np.transpose(_ORDERS)
    return np.ascontiguousarray(np.reshape(weights, (4, 4, 3, 3, 16))[:, :, in_u, in_v])


BLOCK_WEIGHTS = _block_weights()  # By (cell of the block, corner, node's column, coefficient).


@inlined
def fit_from_block(cell: np.ndarray, nodes: np.ndarray, block: int, weights: np.ndarray) -> None:
    """`weights` are this cell's part of `BLOCK_WEIGHTS`."""
    for start in range(0, len(cell), PACK):
        total = 0.0
        for k in range(len(CORNERS)):
            node = nodes[unsigned(block + 2 * CORNERS[k])]
            of_corner = 0.0
            for column in range(len(_ORDERS)):
                of_corner += node[column] * load(weights[k, column], start)
            total += of_corner
        store(cell, start, total)


@inlined
def _misses(
    start: np.ndarray, end: np.ndarray, slope: int, bend: int, steps: int
) -> tuple[float, float]:
    """At each end of a side: 1/32 of what its cubic misses of the bend, which is its error midway."""
    _, _, square, cubic = hermite(
        start[VALUE], steps * start[slope], end[VALUE], steps * end[slope]
    )
    scale = max(start[SENSITIVITY], end[SENSITIVITY], _LEAST_SENSITIVITY) / 32.0
    at_start = 2.0 * square - steps * steps * start[bend]
    at_end = 2.0 * square + 6.0 * cubic - steps * steps * end[bend]
    return scale * at_start, scale * at_end


@inlined
def _facing_misses(nodes: np.ndarray, lowest: int, along_u: bool, steps: int) -> tuple:
    """Those of one side of a square, and then those of the side that faces it."""
    along, across = (steps, steps * U_NODES) if along_u else (steps * U_NODES, steps)
    slope, bend = (BY_U, BY_UU) if along_u else (BY_V, BY_VV)
    near = _misses(nodes[lowest], nodes[lowest + along], slope, bend, steps)
    far = _misses(nodes[lowest + across], nodes[lowest + across + along], slope, bend, steps)
    return near, far


@kernel
def cell_error(nodes: np.ndarray, cell: int) -> float:
    """In log E[y], of the bicubic from its own corners."""
    error = 0.0
    for along_u in (True, False):
        (first, second), (third, fourth) = _facing_misses(nodes, cell, along_u, 1)
        error += 0.25 * (abs(first) + abs(second) + abs(third) + abs(fourth))
    return error


@kernel
def block_error(nodes: np.ndarray, block: int) -> float:
    """In log E[y], of its cells. A miss that is the same at all corners is mostly made good."""
    error = 0.0
    for along_u in (True, False):
        (first, second), (third, fourth) = _facing_misses(nodes, block, along_u, 2)
        error += _SHARE_LEFT * 0.25 * (abs(first + second) + abs(third + fourth))
        error += 0.25 * (abs(first - second) + abs(third - fourth))
        error += 0.125 * abs(first + second - third - fourth)
    return error
