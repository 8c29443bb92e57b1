"""The marginal move's map, its Jacobian and its target.

Given the latent values the power cannot move at all, and the noise parameters move slowly when most
counts are zero. This move uses the probabilities of the counts instead (`latent.likelihood`), and
the rest of the state follows, so that the fitted counts barely change.

Its coordinates x are some noise parameters, or else a few slow combinations of beta. Let phi hold
beta and all effects and atoms, and sigma the sampled sds of the smooths and factors. Warm-up gives
directions D, growth rates gamma and an anchor, and with them `k(x) = exp(gamma'(x - anchor))`.
A step of d from x, with `f = exp(gamma'd)`, maps

    phi   ->  f (phi + k(x) D d),          sigma  ->  f sigma.

This keeps `phi / k(x) - D x` and `sigma / k(x)`, so it is a line in x alone in those coordinates.
Where x is `dual beta`, that needs `gamma = 0` and `dual D = I`, which warm-up arranges. Labels,
cluster weights, correlations and length scales are held. A factor's sigma is its total sd, so S and
B grow together.

The Jacobian is f for each free entry of phi (beta, deviations, and the atoms of all slots), and one
for log sigma. A prior whose sd grows has mean zero; it loses f for each dimension that it covers,
and its quadratic form does not see f at all. The ranks of P0 and `P - P0` add up to the length of
beta, so what remains is f for each dimension of P0. With p(log sigma) a density in log sigma, the
target is

    log p(noise parameters) + sum of log p(log sigma + log f) + rank(P0) log f
    + slope'd - d'curvature d / 2            (the priors whose sds grow, along k(x) D)
    + beta'P m - beta'P0 beta / 2            (at the new beta)
    + log p(y | eta, noise parameters),

cut to where monotone splines stay in order. Under AR(1) the last line is the likelihood given each
latent value's quantile in its bin, which is held. With V the part of `k(x) D` for beta, `aim` sets

    slope = -V'(P - P0) beta,          curvature = V'(P - P0) V,

which covers the smooths. `marginal.followers` adds each factor's part to these and to D.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import add_scaled, copy, copy_scaled, dot, multiply_symmetric
from countmix.native.numerics.densities import log_prior
from countmix.native.numerics.random import Stream
from countmix.native.numerics.slicing import Slicer, slice_step
from countmix.native.numerics.sparse import multiply
from countmix.sampler.coefficients.cells import Cells
from countmix.sampler.coefficients.constraints import Constraints, allows
from countmix.sampler.coefficients.system import System, multiply_prior
from countmix.sampler.latent import likelihood
from countmix.sampler.latent.noise import Noise, Rows, refresh


class Path(NamedTuple):
    """x is the noise parameters at the positions `free`, or else `dual` times beta."""

    free: np.ndarray
    dual: np.ndarray
    directions: np.ndarray  # The part of D for beta, by coordinate.
    growth: np.ndarray  # gamma.
    anchor: np.ndarray


class Move(NamedTuple):
    """The path from the current state, and the point on it that was last evaluated."""

    path: Path
    by_cell: np.ndarray  # X D, by coordinate and cell (a distinct row of X).
    by_row: np.ndarray  # The whole direction of eta, with k(x), by coordinate and row.
    slope: np.ndarray
    curvature: np.ndarray
    log_sds: np.ndarray  # log sigma.
    densities: np.ndarray  # Their priors.
    origin: np.ndarray  # x at the start.
    log_k: np.ndarray  # log k(origin); one number.
    point: np.ndarray  # The x that the slice step moves.
    change: np.ndarray  # d.
    log_f: np.ndarray  # One number.
    coefficients: np.ndarray  # The new beta.
    difference: np.ndarray  # That, less the current one.
    product: np.ndarray  # P or P0 times a vector.
    trial: likelihood.Trial
    tuning: Slicer


def prepare_move(
    path: Path, by_cell: np.ndarray, rows: Rows, densities: np.ndarray, tuning: Slicer
) -> Move:
    """Allocate a move. `densities` has a row for each entry of sigma: smooths, then factors."""
    size, columns = path.directions.shape
    return Move(
        path=Path(*map(np.ascontiguousarray, path)),
        by_cell=np.ascontiguousarray(by_cell),
        by_row=np.zeros((size, len(rows.latent))),
        slope=np.zeros(size),
        curvature=np.zeros((size, size)),
        log_sds=np.zeros(len(densities)),
        densities=densities,
        origin=np.zeros(size),
        log_k=np.zeros(1),
        point=np.zeros(size),
        change=np.zeros(size),
        log_f=np.zeros(1),
        coefficients=np.zeros(columns),
        difference=np.zeros(columns),
        product=np.zeros(columns),
        trial=likelihood.prepare_trial(rows),
        tuning=tuning,
    )


@inlined
def _locate(move: Move, noise: Noise, system: System) -> None:
    path = move.path
    move.log_k[0] = 0.0
    for c in range(len(move.point)):
        if c < len(path.free):
            move.origin[c] = noise.value[path.free[c]]
        else:
            move.origin[c] = dot(path.dual[c - len(path.free)], system.value, 0, len(system.value))
        move.point[c] = move.origin[c]
        move.log_k[0] += path.growth[c] * (move.origin[c] - path.anchor[c])


@kernel
def aim(move: Move, rows: Rows, noise: Noise, cells: Cells, system: System) -> None:
    """Start from the current state, with beta's part of the directions, slope and curvature.

    The predictor is rebuilt, or its rounding errors would compound with every growth. It holds
    only `X beta` after this, and each factor then adds its effects again.
    """
    directions = move.path.directions
    size = len(system.value)
    _locate(move, noise, system)
    k = math.exp(move.log_k[0])
    multiply(cells.matrix, system.value, cells.change)
    for i in range(len(rows.fitted)):
        rows.fitted[i] = cells.change[cells.of_row[i]]
    growing, constant = move.product, move.difference  # (P - P0) and P0, times a direction.
    for c in range(len(move.point)):
        by_row, by_cell = move.by_row[c], move.by_cell[c]
        for i in range(len(by_row)):
            by_row[i] = k * by_cell[cells.of_row[i]]
        multiply_prior(system, directions[c], growing)
        multiply_symmetric(system.constant_precision, system.root.first, directions[c], constant)
        add_scaled(growing, -1.0, constant, 0, size)
        move.slope[c] = -k * dot(growing, system.value, 0, size)
        for other in range(len(move.point)):
            move.curvature[c, other] = k * k * dot(growing, directions[other], 0, size)


@kernel
def _log_priors(move: Move, system: System, constraints: Constraints) -> float:
    """All of the target but the noise's prior and the likelihood. Sets `move.coefficients`."""
    size = len(system.value)
    coordinates = len(move.change)
    log_f = move.log_f[0]
    f, k = math.exp(log_f), math.exp(move.log_k[0])
    beta = move.coefficients
    total = system.constant_rank * log_f
    copy_scaled(beta, f, system.value)
    for c in range(coordinates):
        add_scaled(beta, f * k * move.change[c], move.path.directions[c], 0, size)
        bend = dot(move.curvature[c], move.change, 0, coordinates)
        total += move.change[c] * (move.slope[c] - 0.5 * bend)
    for sd in range(len(move.log_sds)):
        total += log_prior(move.densities, sd, move.log_sds[sd] + log_f)
    multiply_symmetric(system.constant_precision, system.root.first, beta, move.product)
    for j in range(size):
        move.difference[j] = beta[j] - system.value[j]
        total += beta[j] * (system.prior_linear[j] - 0.5 * move.product[j])
    return total if allows(constraints, move.difference) else -math.inf


@kernel
def _target(x: np.ndarray, given: tuple) -> float:
    """Sets the noise parameters, and the move's d, f, beta and trial predictor, for this x."""
    log_likelihood, move, rows, noise, system, constraints = given
    total = 0.0
    for c in range(len(move.path.free)):
        total += log_prior(noise.densities, move.path.free[c], x[c])
        noise.value[move.path.free[c]] = x[c]
    move.log_f[0] = 0.0
    for c in range(len(x)):
        move.change[c] = x[c] - move.origin[c]
        move.log_f[0] += move.path.growth[c] * move.change[c]
    total += _log_priors(move, system, constraints)
    if not total > -math.inf:
        return -math.inf
    refresh(noise)
    f = math.exp(move.log_f[0])
    fitted = move.trial.fitted
    copy_scaled(fitted, f, rows.fitted)
    for c in range(len(x)):
        add_scaled(fitted, f * move.change[c], move.by_row[c], 0, len(fitted))
    return total + log_likelihood(rows, noise, move.trial)


@inlined
def _draw(
    rng: Stream,
    log_likelihood: Callable,
    move: Move,
    rows: Rows,
    noise: Noise,
    system: System,
    constraints: Constraints,
) -> None:
    given = (log_likelihood, move, rows, noise, system, constraints)
    slice_step(rng, move.tuning, _target, given, move.point, _target(move.point, given))
    # A slice step's last evaluation is at the new x, so the noise, d and f belong to it too.
    copy(system.value, move.coefficients)
    copy(rows.fitted, move.trial.fitted)


@kernel
def draw_independent(
    rng: Stream, move: Move, rows: Rows, noise: Noise, system: System, constraints: Constraints
) -> None:
    """For independent noise. It leaves the latent values and their mixture components stale.

    Like `draw_serial` it moves the noise, beta and eta; `marginal.followers` must move the rest.
    """
    _draw(rng, likelihood.independent, move, rows, noise, system, constraints)


@kernel
def draw_serial(
    rng: Stream, move: Move, rows: Rows, noise: Noise, system: System, constraints: Constraints
) -> None:
    """For AR(1) noise, where the latent values keep their quantiles."""
    likelihood.hold_quantiles(rows, noise, move.trial)
    _draw(rng, likelihood.serial, move, rows, noise, system, constraints)
    likelihood.adopt_residuals(rows, noise, move.trial)
