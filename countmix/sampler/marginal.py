"""Slice step with the latent values integrated out.

Given the latent values the power cannot move at all, and the noise parameters move slowly when
most counts are zero. This step uses the probabilities of the counts instead. Under AR(1) it holds
each latent value's quantile within its bin given the row before, which is the same thing when rho
is 0. Coefficients and effects follow along directions found in warm-up, so that the fitted counts
barely change. The same step also moves slow combinations of the coefficients themselves.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from countmix.native.algebra import add_scaled, copy, dot, multiply_symmetric
from countmix.native.compiler import inlined, kernel
from countmix.native.normal import bin_mass, bin_quantile, bin_share, log_bin_mass
from countmix.native.random import Stream
from countmix.native.slicing import Slicer, log_prior, slice_step
from countmix.native.sparse import multiply
from countmix.rounding import narrow_sd
from countmix.sampler.coefficients import Cells, System
from countmix.sampler.latent import components, log_components
from countmix.sampler.noise import WEIGHT, Noise, Rows, Tables, bin_around, refresh, standardised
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
    trial: np.ndarray  # The linear predictor; under AR(1) also latent values and quantiles.
    tuning: Slicer


def prepare(rows: Rows, free: np.ndarray, dual: np.ndarray, directions: np.ndarray, tuning: Slicer) -> Move:
    """Room for a move."""
    size, length = len(directions), len(rows.latent)
    return Move(
        free, np.ascontiguousarray(dual), np.ascontiguousarray(directions),
        np.zeros((size, length)), np.zeros(size), np.zeros((size, size)), np.zeros(size),
        np.zeros(size), np.zeros(size), np.zeros((3, length)), tuning,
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


@inlined
def row_mass(rows: Rows, tables: Tables, i: int, centre: float, weight: float, sharp: float) -> tuple:
    """The probability of row i's count, as a factor times the exponential of a second number."""
    low, high, width = bin_around(rows, tables, i, centre, tables.kinds[rows.kind[i], 2] * sharp)
    if weight == 0.0:
        mass = bin_mass(low, high, width)
        return (mass, 0.0) if mass > 0.0 else (1.0, log_bin_mass(low, high, width))
    narrow, wide = components(low, high, width, weight)
    if wide > 0.0 and (narrow > 0.0 or min(abs(low), abs(high)) > 9.0):
        return narrow + wide, 0.0
    narrow, wide = log_components(low, high, width, weight)
    return 1.0 + math.exp(-abs(narrow - wide)), max(narrow, wide)


@kernel
def _independent(rows: Rows, noise: Noise, trial: np.ndarray) -> float:
    weight, total, product = noise.value[WEIGHT], 0.0, 1.0
    sharp = 1.0 / narrow_sd(weight)
    for i in range(len(rows.latent)):
        factor, exponent = row_mass(rows, noise.tables, i, trial[0, i], weight, sharp)
        total, product = total + exponent, product * factor
        if product < 1e-200:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@inlined
def _innovation_bin(rows: Rows, tables: Tables, i: int, centre: float, before: float) -> tuple:
    """Row i's bin on the scale of its innovation, and the mean of its standardised residual."""
    sharp, mean = tables.links[rows.lag[i], 2], tables.links[rows.lag[i], 0] * before
    low, high, width = bin_around(rows, tables, i, centre, tables.kinds[rows.kind[i], 2] * sharp)
    return low - mean * sharp, high - mean * sharp, width, mean


@kernel
def _serial(rows: Rows, noise: Noise, trial: np.ndarray) -> float:
    tables, total, product, before = noise.tables, 0.0, 1.0, 0.0
    for i in range(len(rows.latent)):
        low, high, width, mean = _innovation_bin(rows, tables, i, trial[0, i], before)
        mass = bin_mass(low, high, width)
        product *= mass if mass > 0.0 else 1.0
        if not mass > 0.0 or product < 1e-200:
            total += math.log(product) + (0.0 if mass > 0.0 else log_bin_mass(low, high, width))
            product = 1.0
        before = mean + bin_quantile(low, high, width, trial[2, i]) / tables.links[rows.lag[i], 2]
        trial[1, i] = trial[0, i] + before / tables.kinds[rows.kind[i], 2]
    return total + math.log(product)


@kernel
def _target(x: np.ndarray, given: tuple) -> float:
    likelihood, move, rows, noise, walls, step = given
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
    copy(move.trial[0], rows.fitted)
    for c in range(len(x)):
        total += move.change[c] * (move.slope[c] - 0.5 * dot(move.curvature[c], move.change, 0, len(x)))
        add_scaled(move.trial[0], move.change[c], move.rows[c], 0, len(rows.fitted))
    return total + likelihood(rows, noise, move.trial)


@inlined
def _draw(
    rng: Stream, likelihood: Callable, move: Move, rows: Rows, noise: Noise, system: System, walls: Walls
) -> None:
    given = (likelihood, move, rows, noise, walls, system.work[0])
    slice_step(rng, move.tuning, _target, given, move.point, _target(move.point, given))
    add_scaled(system.value, 1.0, system.work[0], 0, len(system.value))
    copy(rows.fitted, move.trial[0])


@kernel
def draw_independent(rng: Stream, move: Move, rows: Rows, noise: Noise, system: System, walls: Walls) -> None:
    """For independent noise. The latent values must be drawn before any step reads them."""
    _draw(rng, _independent, move, rows, noise, system, walls)


@kernel
def draw_serial(rng: Stream, move: Move, rows: Rows, noise: Noise, system: System, walls: Walls) -> None:
    """For AR(1) noise."""
    tables, before = noise.tables, 0.0
    for i in range(len(rows.latent)):
        low, high, width, mean = _innovation_bin(rows, tables, i, rows.fitted[i], before)
        before = standardised(rows, tables, i)
        move.trial[2, i] = bin_share(low, high, width, (before - mean) * tables.links[rows.lag[i], 2])
    _draw(rng, _serial, move, rows, noise, system, walls)
    copy(rows.latent, move.trial[1])
