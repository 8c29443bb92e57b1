"""Hermite interpolation in a cell of a grid, with coordinates u and v that run from 0 to 1.

A cell is 16 coefficients; that of `u^i v^j` is at `4 j + i`.
"""

from __future__ import annotations

import numpy as np

from countmix.native.jit.compiler import inlined

# The first columns of a grid's nodes. Derivatives are per step of the grid.
VALUE, BY_U, BY_V, BY_UV = range(4)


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
def _cubic_slope(c: tuple, x: float) -> float:
    return c[1] + x * (2.0 * c[2] + 3.0 * x * c[3])


@inlined
def _part(cell: np.ndarray, power_of_v: int) -> tuple:
    """The cubic in u that multiplies this power of v."""
    start = 4 * power_of_v
    return cell[start], cell[start + 1], cell[start + 2], cell[start + 3]


@inlined
def interpolate(cell: np.ndarray, u: float, v: float) -> tuple[float, float, float]:
    """The value and its derivatives in u and v. The compiler drops those that are not used."""
    a, b, c, d = _part(cell, 0), _part(cell, 1), _part(cell, 2), _part(cell, 3)
    in_v = _cubic(a, u), _cubic(b, u), _cubic(c, u), _cubic(d, u)
    slopes = _cubic_slope(a, u), _cubic_slope(b, u), _cubic_slope(c, u), _cubic_slope(d, u)
    return _cubic(in_v, v), _cubic(slopes, v), _cubic_slope(in_v, v)
