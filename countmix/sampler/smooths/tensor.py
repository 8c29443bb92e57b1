"""The prior of a tensor-product P-spline's coefficients, with an sd for each axis.

One basis diagonalises all the penalties, so with r[j, i] for the i-th eigenvalue of the j-th,

    log det P(h) = constant + sum_i log sum_j r[j, i] exp(-2 h[j]).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.design.arrays import TensorBlock
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import add_scaled, copy, fill
from countmix.sampler.smooths.smoothness import BlockPrecision


class Tensor(NamedTuple):
    """The precision is `base + sum_j penalties[j] / sd[j]^2`."""

    base: np.ndarray
    penalties: np.ndarray
    roughness: np.ndarray  # r.
    eigenvalues: np.ndarray  # The inner sums above, at the h that was last built.


def prepare(block: TensorBlock) -> Tensor:
    """The block as its kernel reads it."""
    return Tensor(
        base=np.ascontiguousarray(block.base),
        penalties=np.ascontiguousarray(block.penalties),
        roughness=np.ascontiguousarray(block.roughness),
        eigenvalues=np.zeros(block.rank),
    )


@kernel
def build(tensor: Tensor, precision: BlockPrecision) -> None:
    """The hyperparameters are the logs of the sds."""
    eigenvalues = tensor.eigenvalues
    copy(precision.matrix, tensor.base)
    fill(eigenvalues, 0.0)
    for axis in range(len(precision.hyper)):
        smoothing = math.exp(-2.0 * precision.hyper[axis])
        for i in range(len(precision.matrix)):
            add_scaled(precision.matrix[i], smoothing, tensor.penalties[axis, i], 0, i + 1)
        add_scaled(eigenvalues, smoothing, tensor.roughness[axis], 0, len(eigenvalues))
    log_determinant = 0.0
    for i in range(len(eigenvalues)):
        log_determinant += math.log(eigenvalues[i])
    precision.half_log_determinant[0] = 0.5 * log_determinant
