"""The prior of a P-spline's coefficients (Lang and Brezger, 2004)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.design.arrays import SplineBlock
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.random import Stream
from countmix.sampler.coefficients.system import System
from countmix.sampler.coefficients.truncated_hmc import Walls
from countmix.sampler.smooths import smoothness
from countmix.sampler.smooths.smoothness import Smooth


class Spline(NamedTuple):
    """The precision is `base + penalty / sd^2`, where `base` covers what the penalty leaves free."""

    base: np.ndarray
    penalty: np.ndarray
    rank: int


def prepare(block: SplineBlock) -> Spline:
    """The block as its kernels read it."""
    return Spline(np.ascontiguousarray(block.base), np.ascontiguousarray(block.penalty), block.rank)


@kernel
def precision(x: np.ndarray, spline: Spline, out: np.ndarray) -> float:
    """Write the precision, and return half its log determinant up to a constant."""
    weight = math.exp(-2.0 * x[0])
    for i in range(len(out)):
        for j in range(i + 1):
            out[i, j] = spline.base[i, j] + weight * spline.penalty[i, j]
    return -spline.rank * x[0]


@kernel
def update(rng: Stream, spline: Spline, smooth: Smooth, system: System, walls: Walls) -> None:
    """Draw the smoothness."""
    smoothness.update(rng, precision, spline, smooth, system, walls)
