"""Slice step with the latent values integrated out.

Given the latent values the power cannot move at all, and the noise parameters move slowly when
most counts are zero. This step uses the probabilities of the counts instead. Everything else
follows, so that the fitted counts barely change: coefficients and effects shift along directions
found in warm-up, and then they and their prior sds all grow by one factor. The same step also
moves slow combinations of the coefficients themselves.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import add_scaled, copy, dot, fill, multiply_symmetric
from countmix.native.numerics.random import Stream
from countmix.native.numerics.slicing import Slicer, log_prior, slice_step
from countmix.native.numerics.sparse import multiply
from countmix.sampler.coefficients.system import Cells, System
from countmix.sampler.coefficients.truncated_hmc import Walls, allows
from countmix.sampler.latent import likelihood
from countmix.sampler.latent.noise import Noise, Rows, refresh


class Path(NamedTuple):
    """The coordinates are the noise parameters at `free`, then `dual` times the coefficients."""

    free: np.ndarray
    dual: np.ndarray
    directions: np.ndarray  # Of the coefficients, for each coordinate, at `anchor`.
    growth: np.ndarray  # The log of the common factor, for a unit of each coordinate.
    anchor: np.ndarray


class Move(NamedTuple):
    """Room to travel a path from the current state."""

    path: Path
    cells: np.ndarray  # The directions of the linear predictor, by cell and by row.
    rows: np.ndarray
    slope: np.ndarray  # The log density, along the directions, of the priors whose sds grow.
    curvature: np.ndarray
    log_sds: np.ndarray  # Those sds, and their own priors.
    densities: np.ndarray
    origin: np.ndarray
    point: np.ndarray
    change: np.ndarray
    log_factor: np.ndarray  # The growth since the anchor, and then that of this move.
    trial: likelihood.Trial
    tuning: Slicer


def prepare(
    path: Path, cells: np.ndarray, rows: Rows, densities: np.ndarray, tuning: Slicer
) -> Move:
    """`cells` is the directions times the distinct design rows."""
    size = len(path.directions)
    return Move(
        Path(*map(np.ascontiguousarray, path)),
        np.ascontiguousarray(cells),
        np.zeros((size, len(rows.latent))),
        np.zeros(size),
        np.zeros((size, size)),
        np.zeros(len(densities)),
        densities,
        np.zeros(size),
        np.zeros(size),
        np.zeros(size),
        np.zeros(2),
        likelihood.prepare(rows),
        tuning,
    )


@kernel
def aim(move: Move, rows: Rows, noise: Noise, cells: Cells, system: System) -> None:
    """Start the move from the current state. Each smooth and factor then adds its own part."""
    path, size, pull, firm = move.path, len(system.value), system.work[0], system.work[1]
    move.log_factor[0] = 0.0
    for c in range(len(move.point)):
        beyond = c - len(path.free)
        at = (
            noise.value[path.free[c]]
            if beyond < 0
            else dot(path.dual[beyond], system.value, 0, size)
        )
        move.origin[c] = move.point[c] = at
        move.log_factor[0] += path.growth[c] * (at - path.anchor[c])
    grown = math.exp(move.log_factor[0])
    # The predictor is rebuilt, or its rounding errors would compound with every growth.
    multiply(cells.matrix, system.value, cells.sums[0])
    for i in range(len(rows.fitted)):
        rows.fitted[i] = cells.sums[0, cells.of_row[i]]
    for c in range(len(move.point)):
        by_row, by_cell = move.rows[c], move.cells[c]
        for i in range(len(by_row)):
            by_row[i] = grown * by_cell[cells.of_row[i]]
        multiply_symmetric(system.prior, system.factor.first, path.directions[c], pull)
        multiply_symmetric(system.firm, system.factor.first, path.directions[c], firm)
        add_scaled(pull, -1.0, firm, 0, size)
        move.slope[c] = -grown * dot(pull, system.value, 0, size)
        for other in range(len(move.point)):
            move.curvature[c, other] = grown * grown * dot(pull, path.directions[other], 0, size)


@kernel
def _log_priors(move: Move, system: System, walls: Walls) -> float:
    """With the Jacobian. Leaves the coefficients at the move's `change` in `system.work[1]`."""
    size, coordinates, growth = len(system.value), len(move.change), move.log_factor[1]
    step, value, pull = system.work[0], system.work[1], system.work[2]
    total, factor = system.firm_rank * growth, math.exp(growth)
    fill(value, 0.0)
    add_scaled(value, factor, system.value, 0, size)
    for c in range(coordinates):
        add_scaled(
            value,
            factor * math.exp(move.log_factor[0]) * move.change[c],
            move.path.directions[c],
            0,
            size,
        )
        total += move.change[c] * (
            move.slope[c] - 0.5 * dot(move.curvature[c], move.change, 0, coordinates)
        )
    for k in range(len(move.log_sds)):
        total += log_prior(move.densities, k, move.log_sds[k] + growth)
    multiply_symmetric(system.firm, system.factor.first, value, pull)
    for k in range(size):
        step[k] = value[k] - system.value[k]
        total += value[k] * (system.prior_pull[k] - 0.5 * pull[k])
    return total if allows(walls, step) else -math.inf


@kernel
def _target(x: np.ndarray, given: tuple) -> float:
    log_likelihood, move, rows, noise, system, walls = given
    total, fitted = 0.0, move.trial.fitted
    for c in range(len(move.path.free)):
        total += log_prior(noise.densities, move.path.free[c], x[c])
        noise.value[move.path.free[c]] = x[c]
    move.log_factor[1] = 0.0
    for c in range(len(x)):
        move.change[c] = x[c] - move.origin[c]
        move.log_factor[1] += move.path.growth[c] * move.change[c]
    total += _log_priors(move, system, walls)
    if not total > -math.inf:
        return -math.inf
    refresh(noise)
    factor = math.exp(move.log_factor[1])
    for i in range(len(fitted)):
        fitted[i] = factor * rows.fitted[i]
    for c in range(len(x)):
        add_scaled(fitted, factor * move.change[c], move.rows[c], 0, len(fitted))
    return total + log_likelihood(rows, noise, move.trial)


@inlined
def _draw(
    rng: Stream,
    log_likelihood: Callable,
    move: Move,
    rows: Rows,
    noise: Noise,
    system: System,
    walls: Walls,
) -> None:
    given = (log_likelihood, move, rows, noise, system, walls)
    slice_step(rng, move.tuning, _target, given, move.point, _target(move.point, given))
    copy(system.value, system.work[1])
    copy(rows.fitted, move.trial.fitted)


@kernel
def draw_independent(
    rng: Stream, move: Move, rows: Rows, noise: Noise, system: System, walls: Walls
) -> None:
    """For independent noise. The latent values must be drawn before any step reads them."""
    _draw(rng, likelihood.independent, move, rows, noise, system, walls)


@kernel
def draw_serial(
    rng: Stream, move: Move, rows: Rows, noise: Noise, system: System, walls: Walls
) -> None:
    """For AR(1) noise."""
    likelihood.hold_quantiles(rows, noise, move.trial)
    _draw(rng, likelihood.serial, move, rows, noise, system, walls)
    likelihood.adopt_residuals(rows, noise, move.trial)
