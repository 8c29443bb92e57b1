"""Gibbs step: the hyperparameters of a penalised block, with its coefficients integrated out.

The block's coefficients and the fixed effects keep their whitened distance from their conditional
mean, so they move along. Without walls that is the collapsed update; with walls it stays valid.
Each kind of block supplies a kernel that writes its prior precision.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from countmix.design.arrays import Block
from countmix.native.jit.compiler import kernel, unsigned
from countmix.native.numerics.algebra import (
    Envelope,
    add_scaled,
    cholesky,
    dot,
    envelope,
    fill,
    multiply_symmetric,
    solve_lower,
    solve_upper,
)
from countmix.native.numerics.random import Stream
from countmix.native.numerics.slicing import Slicer, log_prior, slice_step, slicer
from countmix.sampler.coefficients.system import System, move
from countmix.sampler.coefficients.truncated_hmc import Walls, allows, use_room

_MOST_FIXED_ALONG = 40


class Smooth(NamedTuple):
    """One penalised block."""

    value: np.ndarray  # The logs of its hyperparameters.
    densities: np.ndarray
    start: int
    copies: int
    precision: np.ndarray  # Of one copy.
    columns: np.ndarray  # The coefficients that move along.
    factor: Envelope
    work: np.ndarray
    tuning: Slicer


def start(block: Block, at: int, fixed: int, system: System, rng: np.random.Generator) -> Smooth:
    """Dispersed hyperparameters for the block whose columns begin at `at`."""
    size, end = len(system.value), at + block.size * block.copies
    columns = np.r_[at:end, size - fixed * (fixed <= _MOST_FIXED_ALONG) : size]
    ramp = np.linspace(-0.1, 0.1, block.size) * math.exp(block.typical[0]) * block.order
    system.value[at:end] = np.tile(ramp, block.copies)
    return Smooth(
        block.typical + rng.uniform(-0.5, 0.5, len(block.typical)),
        np.array(block.densities),
        at,
        block.copies,
        np.zeros((block.size, block.size)),
        columns,
        envelope(columns >= system.factor.first[columns, None]),
        np.zeros((2, len(columns))),
        slicer(np.full(len(block.typical), 0.4)),
    )


@kernel
def install(smooth: Smooth, system: System) -> None:
    """Write the block's precision into the prior of all coefficients."""
    size = len(smooth.precision)
    for k in range(smooth.copies):
        at = smooth.start + k * size
        for i in range(size):
            for j in range(i + 1):
                system.prior[at + i, at + j] = smooth.precision[i, j]


@kernel
def lend_sd(smooth: Smooth, log_sds: np.ndarray, at: int) -> None:
    """Enter the sd among those that grow with a marginal move."""
    log_sds[at] = smooth.value[0]


@kernel
def grow_sd(smooth: Smooth, system: System, log_factor: np.ndarray) -> None:
    """Follow a marginal move."""
    smooth.value[0] += log_factor[1]
    size, shrink = len(smooth.precision), math.exp(-2.0 * log_factor[1])
    for i in range(size):
        for j in range(i + 1):
            firm = system.firm[smooth.start + i, smooth.start + j]
            smooth.precision[i, j] = firm + shrink * (smooth.precision[i, j] - firm)
    install(smooth, system)


@kernel
def _log_evidence(smooth: Smooth, system: System, weight: float) -> float:
    """Integrate the moving coefficients out. Leaves the whitened way to their mean in `work`."""
    factor, columns, whitened, pull = smooth.factor, smooth.columns, smooth.work[0], system.work[0]
    install(smooth, system)
    multiply_symmetric(system.prior, system.factor.first, system.value, pull)
    total = 0.0
    for a in range(len(columns)):
        i = columns[a]
        total -= 0.5 * pull[i] * system.value[i]
        whitened[a] = weight * system.score[i] + system.prior_pull[i] - pull[i]
        for b in range(0 if factor.dense else factor.first[a], a + 1):
            j = unsigned(columns[b])
            factor.values[a, b] = weight * system.gram[i, j] + system.prior[i, j]
    total -= cholesky(factor)
    solve_lower(factor, whitened)
    return total + 0.5 * dot(whitened, whitened, 0, len(columns))


@kernel
def _follow(smooth: Smooth, system: System) -> None:
    """Leave in `system.work[1]` the change in all coefficients that keeps the whitened distance."""
    local, change = smooth.work[0], system.work[1]
    add_scaled(local, -1.0, smooth.work[1], 0, len(local))
    solve_upper(smooth.factor, local)
    fill(change, 0.0)
    for a in range(len(local)):
        change[smooth.columns[a]] = local[a]


@kernel
def log_density(
    x: np.ndarray, build: Callable, kind: Any, smooth: Smooth, system: System, weight: float
) -> float:
    """Of the hyperparameters, with the likelihood's precision times `weight`."""
    total = 0.0
    for k in range(len(x)):
        total += log_prior(smooth.densities, k, x[k])
    if not total > -1e100:
        return -math.inf
    total += smooth.copies * build(x, kind, smooth.precision)
    return total + _log_evidence(smooth, system, weight)


@kernel
def log_density_within(
    x: np.ndarray,
    build: Callable,
    kind: Any,
    smooth: Smooth,
    system: System,
    walls: Walls,
    weight: float,
) -> float:
    """The same, or minus infinity if the coefficients could not follow."""
    total = log_density(x, build, kind, smooth, system, weight)
    if not total > -math.inf:
        return -math.inf
    _follow(smooth, system)
    return total if allows(walls, system.work[1]) else -math.inf


@kernel
def _target(x: np.ndarray, given: tuple) -> float:
    build, kind, smooth, system, walls = given
    return log_density_within(x, build, kind, smooth, system, walls, 1.0)


@kernel
def update(
    rng: Stream, build: Callable, kind: Any, smooth: Smooth, system: System, walls: Walls
) -> None:
    """`build(x, kind, out)` writes a precision and returns half its log determinant."""
    current = log_density(smooth.value, build, kind, smooth, system, 1.0)
    if math.isnan(current):
        return
    for a in range(len(smooth.columns)):
        smooth.work[1, a] = smooth.work[0, a]
    given = (build, kind, smooth, system, walls)
    slice_step(rng, smooth.tuning, _target, given, smooth.value, current)
    change, loss = system.work[1], system.work[0]
    move(system, change)
    use_room(walls, change)
    multiply_symmetric(system.gram, system.factor.first, change, loss)
    add_scaled(system.score, -1.0, loss, 0, len(loss))
