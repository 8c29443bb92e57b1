"""The prior of a Gaussian process's values at its nodes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.design.arrays import ProcessBlock
from countmix.design.terms.smooths.kernels import NUGGET, correlation, farthest
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import Envelope, cholesky, envelope, invert
from countmix.sampler.smooths.smoothness import BlockPrecision


class Process(NamedTuple):
    """The covariance is `sd^2 R`. The inverse of R is kept until a length scale changes."""

    nodes: np.ndarray
    kernel: int
    inverse: Envelope
    rates: np.ndarray  # One over each axis's length scale, as `inverse` has them.
    half_log_determinant: np.ndarray  # Of R; one number.


def prepare(block: ProcessBlock) -> Process:
    """The block as its kernel reads it."""
    return Process(
        nodes=np.ascontiguousarray(block.nodes),
        kernel=block.kernel,
        inverse=envelope(np.ones((block.size, block.size), bool)),
        rates=np.zeros(block.nodes.shape[1]),
        half_log_determinant=np.zeros(1),
    )


@kernel
def _invert_correlations(process: Process) -> None:
    nodes = process.nodes
    values = process.inverse.values
    for i in range(len(nodes)):
        for j in range(i):
            squared = 0.0
            for axis in range(nodes.shape[1]):
                squared += ((nodes[i, axis] - nodes[j, axis]) * process.rates[axis]) ** 2
            values[i, j] = correlation(min(squared, farthest(process.kernel)), process.kernel)
        values[i, i] = 1.0 + NUGGET
    process.half_log_determinant[0] = cholesky(process.inverse)
    invert(process.inverse)


@kernel
def build(process: Process, precision: BlockPrecision) -> None:
    """The hyperparameters are the logs of the sd, and of one length scale or one for each axis."""
    h, out = precision.hyper, precision.matrix
    log_sd = h[0]
    stale = False
    for axis in range(len(process.rates)):
        rate = math.exp(-h[min(axis + 1, len(h) - 1)])
        stale = stale or rate != process.rates[axis]
        process.rates[axis] = rate
    if stale:
        _invert_correlations(process)
    inverse_variance = math.exp(-2.0 * log_sd)
    for i in range(len(out)):
        for j in range(i + 1):
            out[i, j] = inverse_variance * process.inverse.values[i, j]
    precision.half_log_determinant[0] = -process.half_log_determinant[0] - len(out) * log_sd
