"""Where the table's nodes and cells lie in (u, v). Nodes run along u, and then v.

A cell has the index of its lowest corner. Each block of two by two cells has that of its lowest cell.
"""

from __future__ import annotations

import numpy as np

from countmix.native.jit.compiler import inlined, signed
from countmix.native.numerics.bicubic import Places
from countmix.native.numerics.elementary import nearest_integer

U_STEP = 1 / 4
V_STEP = 1 / 6
_U_LEAST = -26.0
_V_LEAST = -14.0
# From this u on, q changes so slowly that steps are twice as long. That u has a node for each step.
_WIDE_FROM = 2.0
_FIRST_WIDE = round((_WIDE_FROM - _U_LEAST) / U_STEP) + 1
U_NODES = 170
_V_NODES = 107
NODES = U_NODES * _V_NODES
OUTSIDE = NODES - 1  # The last node starts no cell.
CORNERS = (0, 1, U_NODES, U_NODES + 1)  # From the lowest. A block's are twice as far.


@inlined
def is_wide(log_mean: float) -> bool:
    """Judged in steps, so that rounding cannot put a row between the two nodes at `_WIDE_FROM`."""
    return (log_mean - _U_LEAST) * (1.0 / U_STEP) >= _FIRST_WIDE - 1


@inlined
def find_cells(log_mean: np.ndarray, log_spread: np.ndarray, first: int, out: Places) -> None:
    """In a grid whose indices start at `first`."""
    for row in range(len(out.cell)):
        u = (log_mean[row] - _U_LEAST) * (1.0 / U_STEP)
        u = _FIRST_WIDE + 0.5 * (u - (_FIRST_WIDE - 1)) if is_wide(log_mean[row]) else u
        v = (log_spread[row] - _V_LEAST) * (1.0 / V_STEP)
        inside = (u >= 0.0) & (u < U_NODES - 1) & (v >= 0.0) & (v < _V_NODES - 1)
        cell = np.floor(v) * U_NODES + np.floor(u) if inside else float(OUTSIDE)
        out.cell[row] = first + nearest_integer(cell)
        out.u[row] = u - np.floor(u)
        out.v[row] = v - np.floor(v)


@inlined
def _indices(node: int) -> tuple[int, int]:
    """Along u and v. Unsigned division is quicker."""
    line = np.uint32(node) // np.uint32(U_NODES)
    return signed(node) - signed(line) * U_NODES, signed(line % np.uint32(_V_NODES))


@inlined
def coordinates(node: int) -> tuple[float, float, float]:
    """u, v and the step in u."""
    u_index, v_index = _indices(node)
    v = _V_LEAST + V_STEP * v_index
    if u_index < _FIRST_WIDE:
        return _U_LEAST + U_STEP * u_index, v, U_STEP
    return _WIDE_FROM + 2 * U_STEP * (u_index - _FIRST_WIDE), v, 2 * U_STEP


@inlined
def block_of(cell: int) -> tuple[int, int]:
    """The block, and the cell's place in it, in the order of `CORNERS`."""
    u_index, v_index = _indices(cell)
    right = (u_index if u_index < _FIRST_WIDE else u_index - _FIRST_WIDE) & 1
    upper = v_index & 1
    return signed(cell) - right - upper * U_NODES, right + 2 * upper
