"""The prior of a P-spline's coefficients (Lang and Brezger, 2004)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.design.arrays import SplineBlock
from countmix.native.jit.compiler import kernel
from countmix.sampler.smooths.smoothness import BlockPrecision


class Spline(NamedTuple):
    """The precision is `base + penalty / sd^2`, where `base` covers what the penalty leaves free."""

    base: np.ndarray
    penalty: np.ndarray
    rank: int  # Of the penalty.


def prepare(block: SplineBlock) -> Spline:
    """The block as its kernel reads it."""
    return Spline(
        base=np.ascontiguousarray(block.base),
        penalty=np.ascontiguousarray(block.penalty),
        rank=block.rank,
    )


@kernel
def build(spline: Spline, precision: BlockPrecision) -> None:
    """The only hyperparameter is the log sd."""
    log_sd = precision.hyper[0]
    smoothing = math.exp(-2.0 * log_sd)
    for i in range(len(precision.matrix)):
        for j in range(i + 1):
            precision.matrix[i, j] = spline.base[i, j] + smoothing * spline.penalty[i, j]
    precision.half_log_determinant[0] = -spline.rank * log_sd
