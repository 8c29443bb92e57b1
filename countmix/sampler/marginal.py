"""Slice step with the latent values integrated out.

Given the latent values the power cannot move at all, and the noise parameters move slowly when
most counts are zero. This step uses the probabilities of the counts instead. Coefficients and effects
follow along directions found in warm-up, so that the fitted counts barely change. The same step
also moves slow combinations of the coefficients themselves.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from countmix.native.algebra import add_scaled, copy, dot, multiply_symmetric
from countmix.native.compiler import inlined, kernel
from countmix.native.random import Stream
from countmix.native.slicing import Slicer, log_prior, slice_step
from countmix.native.sparse import multiply
from countmix.sampler import likelihood
from countmix.sampler.coefficients import Cells, System
from countmix.sampler.noise import Noise, Rows, refresh
from countmix.sampler.walls import Walls, allows


class Move(NamedTuple):
    """Its coordinates are the noise parameters at `free`, then `dual` times the coefficients."""

    free: np.ndarray
    dual: np.ndarray
    coefficients: np.ndarray  # For each coordinate, the direction of the coefficients.
    rows: np.ndarray  # And that of the linear predictor.
    slope: np.ndarray  # The Gaussian priors' log density along the move.
    curvature: np.ndarray
    origin: np.ndarray
    point: np.ndarray
    change: np.ndarray
    trial: likelihood.Trial
    tuning: Slicer


def prepare(rows: Rows, free: np.ndarray, dual: np.ndarray, directions: np.ndarray, tuning: Slicer) -> Move:
    """Room for a move."""
    size, length = len(directions), len(rows.latent)
    return Move(
        free, np.ascontiguousarray(dual), np.ascontiguousarray(directions),
        np.zeros((size, length)), np.zeros(size), np.zeros((size, size)), np.zeros(size),
        np.zeros(size), np.zeros(size), likelihood.prepare(rows), tuning,
    )  # fmt: skip


@kernel
def aim(move: Move, noise: Noise, cells: Cells, system: System) -> None:
    """Start the move from the current state. Each factor then adds its own part."""
    size, pull, by_cell = len(system.value), system.work[0], cells.sums[0]
    for c in range(len(move.point)):
        direction, beyond = move.coefficients[c], c - len(move.free)
        at = noise.value[move.free[c]] if beyond < 0 else dot(move.dual[beyond], system.value, 0, size)
        move.origin[c] = move.point[c] = at
        multiply(cells.matrix, direction, by_cell)
        for i in range(len(cells.of_row)):
            move.rows[c, i] = by_cell[cells.of_row[i]]
        multiply_symmetric(system.prior, system.factor.first, direction, pull)
        move.slope[c] = dot(direction, system.prior_pull, 0, size) - dot(pull, system.value, 0, size)
        for other in range(len(move.point)):
            move.curvature[c, other] = dot(pull, move.coefficients[other], 0, size)


@kernel
def _target(x: np.ndarray, given: tuple) -> float:
    log_likelihood, move, rows, noise, walls, step = given
    total = 0.0
    for c in range(len(move.free)):
        total += log_prior(noise.densities, move.free[c], x[c])
        noise.value[move.free[c]] = x[c]
    for c in range(len(x)):
        move.change[c] = x[c] - move.origin[c]
    for k in range(len(step)):
        step[k] = 0.0
        for c in range(len(x)):
            step[k] += move.change[c] * move.coefficients[c, k]
    if not (total > -math.inf and allows(walls, step)):
        return -math.inf
    refresh(noise)
    copy(move.trial.fitted, rows.fitted)
    for c in range(len(x)):
        total += move.change[c] * (move.slope[c] - 0.5 * dot(move.curvature[c], move.change, 0, len(x)))
        add_scaled(move.trial.fitted, move.change[c], move.rows[c], 0, len(rows.fitted))
    return total + log_likelihood(rows, noise, move.trial)


@inlined
def _draw(
    rng: Stream, log_likelihood: Callable, move: Move, rows: Rows, noise: Noise, system: System, walls: Walls
) -> None:
    given = (log_likelihood, move, rows, noise, walls, system.work[0])
    slice_step(rng, move.tuning, _target, given, move.point, _target(move.point, given))
    add_scaled(system.value, 1.0, system.work[0], 0, len(system.value))
    copy(rows.fitted, move.trial.fitted)


@kernel
def draw_independent(rng: Stream, move: Move, rows: Rows, noise: Noise, system: System, walls: Walls) -> None:
    """For independent noise. The latent values must be drawn before any step reads them."""
    _draw(rng, likelihood.independent, move, rows, noise, system, walls)


@kernel
def draw_serial(rng: Stream, move: Move, rows: Rows, noise: Noise, system: System, walls: Walls) -> None:
    """For AR(1) noise."""
    likelihood.hold_quantiles(rows, noise, move.trial)
    _draw(rng, likelihood.serial, move, rows, noise, system, walls)
    likelihood.adopt_residuals(rows, noise, move.trial)
