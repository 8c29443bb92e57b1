"""Hermite interpolation in a cell of a grid, with coordinates u and v that run from 0 to 1.

A cell is 16 coefficients; that of `u^i v^j` is at `4 j + i`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined
from countmix.native.jit.vectors import WIDTH, bicubics

# The first columns of a grid's nodes. Derivatives are per step of the grid.
VALUE, BY_U, BY_V, BY_UV = range(4)


class Places(NamedTuple):
    """Points in a grid."""

    cell: np.ndarray
    u: np.ndarray  # Within the cell.
    v: np.ndarray
    steps_in_u: float  # The grid's steps in one unit of what it spans.
    steps_in_v: float


def blank_places(size: int, u_step: float, v_step: float) -> Places:
    """For a grid with these steps."""
    return Places(np.zeros(size, np.uint32), np.zeros(size), np.zeros(size), 1 / u_step, 1 / v_step)


@inlined
def hermite(start: float, start_slope: float, end: float, end_slope: float) -> tuple:
    """The coefficients of the cubic with these values and slopes at 0 and 1."""
    cubic = start_slope + end_slope - 2.0 * (end - start)
    return start, start_slope, end - start - start_slope - cubic, cubic


@inlined
def _along_u(nodes: np.ndarray, left: int, value: int, slope: int) -> tuple:
    right = left + 1
    return hermite(nodes[left, value], nodes[left, slope], nodes[right, value], nodes[right, slope])


@inlined
def fit_cell(cell: np.ndarray, nodes: np.ndarray, low: int, high: int) -> None:
    """`low` and `high` are the nodes at u = 0, for v = 0 and 1. Those at u = 1 follow them."""
    start = _along_u(nodes, low, VALUE, BY_U)
    start_slope = _along_u(nodes, low, BY_V, BY_UV)
    end = _along_u(nodes, high, VALUE, BY_U)
    end_slope = _along_u(nodes, high, BY_V, BY_UV)
    for i in range(4):
        along_v = hermite(start[i], start_slope[i], end[i], end_slope[i])
        for j in range(4):
            cell[4 * j + i] = along_v[j]


@inlined
def _at_one(cell: np.ndarray, u: float, v: float) -> tuple[float, float, float]:
    """The value, and the slopes in u and v."""
    value = by_u = by_v = 0.0
    for j in range(12, -1, -4):
        upper = cell[j + 2] + u * cell[j + 3]
        middle = cell[j + 1] + u * upper
        by_v = by_v * v + value
        by_u = by_u * v + middle + u * (upper + u * cell[j + 3])
        value = value * v + cell[j] + u * middle
    return value, by_u, by_v


@inlined
def interpolate(cells: np.ndarray, places: Places, value: np.ndarray) -> None:
    """At as many places as there are values."""
    whole = len(value) // WIDTH * WIDTH
    for start in range(0, whole, WIDTH):
        bicubics(cells, places.cell, places.u, places.v, start, (value,))
    for k in range(whole, len(value)):
        value[k], _, _ = _at_one(cells[places.cell[k]], places.u[k], places.v[k])


@inlined
def interpolate_with_slopes(
    cells: np.ndarray, places: Places, value: np.ndarray, by_u: np.ndarray, by_v: np.ndarray
) -> None:
    """Also the derivatives, per unit of the quantities that the grid spans."""
    whole = len(value) // WIDTH * WIDTH
    for start in range(0, whole, WIDTH):
        bicubics(cells, places.cell, places.u, places.v, start, (value, by_u, by_v))
    for k in range(whole, len(value)):
        value[k], by_u[k], by_v[k] = _at_one(cells[places.cell[k]], places.u[k], places.v[k])
    for k in range(len(value)):
        by_u[k] *= places.steps_in_u
        by_v[k] *= places.steps_in_v
