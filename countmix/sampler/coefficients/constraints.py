"""Linear constraints on the coefficients: monotone splines in order, and held rows in their bins."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from countmix.design.arrays import Arrays
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.sparse import Sparse, compress, row_times
from countmix.sampler.coefficients.system import System


class Constraints(NamedTuple):
    """A change d in beta is allowed if `-down <= C d <= up`."""

    matrix: Sparse  # C.
    down: np.ndarray
    up: np.ndarray
    ordered: int  # The first this many rows of C are differences that must stay positive.


def order_matrix(arrays: Arrays) -> sparse.csr_array:
    """The differences of coefficients that monotone splines keep positive."""
    parts = []
    for block in arrays.blocks:
        differences = block.order * np.diff(np.eye(block.size), axis=0)
        parts += [sparse.csr_array(differences if block.order else differences[:0])] * block.copies
    parts.append(sparse.csr_array((0, len(arrays.fixed_mean))))
    return sparse.csr_array(sparse.block_diag(parts))


def constraints_of(order: sparse.csr_array, more: sparse.csr_array | None = None) -> Constraints:
    """The order constraints and, after them, more rows; all without bounds so far."""
    matrix = order if more is None else sparse.vstack([order, more])
    return Constraints(
        matrix=compress(matrix),
        down=np.full(matrix.shape[0], np.inf),
        up=np.full(matrix.shape[0], np.inf),
        ordered=order.shape[0],
    )


@kernel
def measure_order(system: System, constraints: Constraints) -> None:
    """Find how far each ordered difference can fall from the current beta."""
    for k in range(constraints.ordered):
        constraints.down[k] = max(row_times(constraints.matrix, k, system.value), 0.0)


@kernel
def allows(constraints: Constraints, change: np.ndarray) -> bool:
    """Whether a change stays inside."""
    for k in range(len(constraints.up)):
        if (
            not -constraints.down[k]
            <= row_times(constraints.matrix, k, change)
            <= constraints.up[k]
        ):
            return False
    return True


@kernel
def use_room(constraints: Constraints, change: np.ndarray) -> None:
    """Measure the bounds from the new beta, after a change was made."""
    for k in range(len(constraints.up)):
        shift = row_times(constraints.matrix, k, change)
        constraints.down[k] += shift
        constraints.up[k] -= shift
