"""Sparse matrices in the form that kernels read."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from countmix.native.jit.compiler import inlined, kernel


class Sparse(NamedTuple):
    """Compressed rows with sorted columns. Unsigned indices spare numba a test for wrap-around."""

    start: np.ndarray  # Row i's entries are those from start[i] up to start[i + 1].
    column: np.ndarray
    value: np.ndarray


def compress(matrix: sparse.sparray) -> Sparse:
    """Convert a scipy matrix."""
    rows = sparse.csr_array(matrix)
    rows.sort_indices()
    values = np.ascontiguousarray(rows.data, float)
    return Sparse(
        start=rows.indptr.astype(np.uint32), column=rows.indices.astype(np.uint32), value=values
    )


@inlined
def row_times(matrix: Sparse, row: int, x: np.ndarray) -> float:
    """One row of the matrix times a vector."""
    total = 0.0
    for k in range(matrix.start[row], matrix.start[row + 1]):
        total += matrix.value[k] * x[matrix.column[k]]
    return total


@inlined
def add_row(to: np.ndarray, scale: float, matrix: Sparse, row: int) -> None:
    """Add a multiple of one row to a dense vector."""
    for k in range(matrix.start[row], matrix.start[row + 1]):
        to[matrix.column[k]] += scale * matrix.value[k]


@inlined
def add_outer(lower: np.ndarray, scale: float, matrix: Sparse, row: int) -> None:
    """Add a multiple of a row's outer product with itself to a lower triangle."""
    begin = matrix.start[row]
    for k in range(begin, matrix.start[row + 1]):
        line = lower[matrix.column[k]]
        factor = scale * matrix.value[k]
        for other in range(begin, np.uint32(k + np.uint32(1))):
            line[matrix.column[other]] += factor * matrix.value[other]


@kernel
def multiply(matrix: Sparse, x: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to the matrix times a vector."""
    for row in range(len(matrix.start) - 1):
        out[row] = row_times(matrix, row, x)
