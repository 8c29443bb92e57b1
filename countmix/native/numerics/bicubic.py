"""Hermite interpolation in a cell of a grid, with coordinates u and v that run from 0 to 1.

A cell is 16 coefficients; that of `u^i v^j` is at `4 j + i`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined
from countmix.native.jit.vectors import four_cubics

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
def _cubic(c: tuple, x: float) -> float:
    return c[0] + x * (c[1] + x * (c[2] + x * c[3]))


@inlined
def _cubic_and_slope(c: tuple, x: float) -> tuple[float, float]:
    upper = c[2] + x * c[3]
    middle = c[1] + x * upper
    return c[0] + x * middle, middle + x * (upper + x * c[3])


@inlined
def interpolate(cells: np.ndarray, places: Places, value: np.ndarray) -> None:
    """At as many places as there are values."""
    for k in range(len(value)):
        in_u, _ = four_cubics(cells[places.cell[k]], places.v[k])
        value[k] = _cubic(in_u, places.u[k])


@inlined
def interpolate_with_slopes(
    cells: np.ndarray, places: Places, value: np.ndarray, by_u: np.ndarray, by_v: np.ndarray
) -> None:
    """Also the derivatives, per unit of the quantities that the grid spans."""
    for k in range(len(value)):
        in_u, slope_in_u = four_cubics(cells[places.cell[k]], places.v[k])
        u = places.u[k]
        value[k], along_u = _cubic_and_slope(in_u, u)
        by_u[k] = along_u * places.steps_in_u
        by_v[k] = _cubic(slope_in_u, u) * places.steps_in_v
