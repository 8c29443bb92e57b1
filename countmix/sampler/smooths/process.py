"""The prior of a Gaussian process's values at its nodes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.design.arrays import ProcessBlock
from countmix.design.terms.smooths.kernels import NUGGET, correlation, farthest
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import Envelope, cholesky, envelope, invert
from countmix.native.numerics.random import Stream
from countmix.sampler.coefficients.system import System
from countmix.sampler.coefficients.truncated_hmc import Walls
from countmix.sampler.latent import nugget
from countmix.sampler.smooths import smoothness
from countmix.sampler.smooths.smoothness import Smooth


class Process(NamedTuple):
    """The hyperparameters are an sd, and one length scale in all or one for each axis."""

    nodes: np.ndarray
    kernel: int
    inverse: Envelope  # Of the correlation matrix.
    built_for: np.ndarray  # One over each axis's length scale, and half the log determinant.


def prepare(block: ProcessBlock) -> Process:
    """The block as its kernels read it."""
    inverse = envelope(np.ones((block.size, block.size), bool))
    nodes = np.ascontiguousarray(block.nodes)
    return Process(nodes, block.kernel, inverse, np.zeros(nodes.shape[1] + 1))


@kernel
def precision(x: np.ndarray, process: Process, out: np.ndarray) -> float:
    """Write the precision, and return half its log determinant."""
    nodes, values, built = process.nodes, process.inverse.values, process.built_for
    stale = False
    for axis in range(nodes.shape[1]):
        rate = math.exp(-x[min(axis + 1, len(x) - 1)])
        stale, built[axis] = stale or rate != built[axis], rate
    if stale:
        for i in range(len(nodes)):
            for j in range(i):
                squared = 0.0
                for axis in range(nodes.shape[1]):
                    squared += ((nodes[i, axis] - nodes[j, axis]) * built[axis]) ** 2
                values[i, j] = correlation(min(squared, farthest(process.kernel)), process.kernel)
            values[i, i] = 1.0 + NUGGET
        built[-1] = cholesky(process.inverse)
        invert(process.inverse)
    weight = math.exp(-2.0 * x[0])
    for i in range(len(out)):
        for j in range(i + 1):
            out[i, j] = weight * values[i, j]
    return -built[-1] - len(out) * x[0]


@kernel
def update(rng: Stream, process: Process, smooth: Smooth, system: System, walls: Walls) -> None:
    """Draw the sd and the length scales."""
    smoothness.update(rng, precision, process, smooth, system, walls)


@kernel
def update_with_noise(
    rng: Stream, process: Process, smooth: Smooth, system: System, walls: Walls, given: tuple
) -> None:
    """Draw those together with the residual sd."""
    nugget.update(rng, precision, process, smooth, system, walls, given)
