"""The hyperparameters h of a penalised block, with its coefficients integrated out.

Let b be the block's coefficients together with the fixed effects, if those are few. Under the
Gaussian likelihood (G, r) of `coefficients.system`, b has the precision `L L' = G + P(h)` and lies
`inv(L') w(h)` short of its mean, where `w(h) = inv(L) (r + P m - P beta)` at the starting beta.
All matrices and vectors are cut to b's entries; the rest of beta is held. Integrating b out gives

    log p(h | rest) = log p(h) + log det P(h) / 2 - beta'P(h) beta / 2 - log det L + w'w / 2.

A slice step moves h, and b follows by `d = inv(L') (w(h) - w(h_start))`. That keeps its whitened
distance from its mean, which is standard normal whatever h is, so this is the collapsed update.
Unlike a fresh draw of b, it stays valid under constraints, which cut the target to the h whose d
they allow. A monotone spline's order cuts the joint prior of h and b, so h gains no normaliser.

`tempering` multiplies G and r. It is 1 here; `latent.nugget` uses it to move the residual sd too.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.design.arrays import Block
from countmix.native.jit.calls import Handle, invoke
from countmix.native.jit.compiler import kernel, unsigned
from countmix.native.numerics.algebra import (
    Envelope,
    add_scaled,
    cholesky,
    copy,
    dot,
    envelope,
    fill,
    multiply_symmetric,
    solve_lower,
    solve_upper,
)
from countmix.native.numerics.densities import log_prior
from countmix.native.numerics.random import Stream
from countmix.native.numerics.slicing import Slicer, slice_step, slicer
from countmix.sampler.coefficients.constraints import Constraints, allows, use_room
from countmix.sampler.coefficients.system import System, move, multiply_prior

_MOST_FIXED_ALONG = 40
# A log sd stays within this of its typical value. Any lower, and rounding in the penalty would swamp
# the likelihood, so that a wrong state could be accepted and never left.
_DEEPEST = 13.0


class BlockPrecision(NamedTuple):
    """The prior precision of one copy of a block, which its kind's kernel builds."""

    hyper: np.ndarray  # The h to build it for.
    matrix: np.ndarray
    half_log_determinant: np.ndarray  # One number, up to a constant.


class Smooth(NamedTuple):
    """One penalised block."""

    value: np.ndarray  # h: the logs of its sd, and of any other hyperparameters.
    densities: np.ndarray  # Their priors.
    least: np.ndarray  # Their lower bounds.
    start: int  # Its first column.
    copies: int  # One for each level of `by`; they share h.
    precision: BlockPrecision
    build: Handle  # Fills in `precision` for its `hyper`.
    columns: np.ndarray  # Where b is in beta.
    root: Envelope  # L.
    whitened: np.ndarray  # w at the h that was last evaluated.
    whitened_start: np.ndarray
    change: np.ndarray  # d, among all coefficients, at the h that was last evaluated.
    product: np.ndarray  # A matrix times beta or d.
    tuning: Slicer


def start_smooth(
    block: Block,
    precision: BlockPrecision,
    build: Handle,
    at: int,
    fixed: int,
    system: System,
    rng: np.random.Generator,
) -> Smooth:
    """Dispersed hyperparameters for the block whose columns begin at `at`; a monotone one slopes."""
    size = len(system.value)
    end = at + block.size * block.copies
    along = fixed if fixed <= _MOST_FIXED_ALONG else 0
    columns = np.r_[at:end, size - along : size]
    ramp = np.linspace(-0.1, 0.1, block.size) * math.exp(block.typical[0]) * block.order
    system.value[at:end] = np.tile(ramp, block.copies)
    return Smooth(
        value=block.typical + rng.uniform(-0.5, 0.5, len(block.typical)),
        densities=np.array(block.densities),
        least=np.where(
            np.arange(len(block.typical)) < block.sds, block.typical - _DEEPEST, -np.inf
        ),
        start=at,
        copies=block.copies,
        precision=precision,
        build=build,
        columns=columns,
        root=envelope(columns >= system.root.first[columns, None]),
        whitened=np.zeros(len(columns)),
        whitened_start=np.zeros(len(columns)),
        change=np.zeros(size),
        product=np.zeros(size),
        tuning=slicer(np.full(len(block.typical), 0.4)),
    )


@kernel
def install(smooth: Smooth, system: System) -> None:
    """Write the block's precision into P, once for each copy."""
    size = len(smooth.precision.matrix)
    for k in range(smooth.copies):
        at = smooth.start + k * size
        for i in range(size):
            for j in range(i + 1):
                system.prior_precision[at + i, at + j] = smooth.precision.matrix[i, j]


@kernel
def _log_evidence(smooth: Smooth, system: System, tempering: float) -> float:
    """`-beta'P beta / 2 - log det L + w'w / 2`, with G and r times `tempering`. Sets P, L and w."""
    root = smooth.root
    columns = smooth.columns
    install(smooth, system)
    multiply_prior(system, system.value, smooth.product)
    total = 0.0
    for a in range(len(columns)):
        i = columns[a]
        total -= 0.5 * smooth.product[i] * system.value[i]
        smooth.whitened[a] = (
            tempering * system.score[i] + system.prior_linear[i] - smooth.product[i]
        )
        for b in range(0 if root.dense else root.first[a], a + 1):
            j = unsigned(columns[b])
            root.values[a, b] = tempering * system.gram[i, j] + system.prior_precision[i, j]
    total -= cholesky(root)
    solve_lower(root, smooth.whitened)
    return total + 0.5 * dot(smooth.whitened, smooth.whitened, 0, len(columns))


@kernel
def log_prior_of_hyper(h: np.ndarray, smooth: Smooth) -> float:
    """`log p(h)`."""
    total = 0.0
    for k in range(len(h)):
        total += log_prior(smooth.densities, k, h[k]) if h[k] > smooth.least[k] else -math.inf
    return total


@kernel
def _log_density(h: np.ndarray, smooth: Smooth, system: System, tempering: float) -> float:
    total = log_prior_of_hyper(h, smooth)
    if not total > -1e100:
        return -math.inf
    copy(smooth.precision.hyper, h)
    invoke(smooth.build)
    total += smooth.copies * smooth.precision.half_log_determinant[0]
    return total + _log_evidence(smooth, system, tempering)


@kernel
def begin(smooth: Smooth, system: System) -> float:
    """Hold w, and return the log density at the current h: NaN, and counted, if L does not exist."""
    current = _log_density(smooth.value, smooth, system, 1.0)
    copy(smooth.whitened_start, smooth.whitened)
    if math.isnan(current):
        system.failures[0] += 1
    return current


@kernel
def log_density_following(
    h: np.ndarray,
    smooth: Smooth,
    system: System,
    constraints: Constraints,
    tempering: float,
) -> float:
    """After `begin`: the log density at h, which sets `smooth.change` to d and P to P(h)."""
    total = _log_density(h, smooth, system, tempering)
    if not total > -math.inf:
        return -math.inf
    local = smooth.whitened
    add_scaled(local, -1.0, smooth.whitened_start, 0, len(local))
    solve_upper(smooth.root, local)
    fill(smooth.change, 0.0)
    for a in range(len(local)):
        smooth.change[smooth.columns[a]] = local[a]
    return total if allows(constraints, smooth.change) else -math.inf


@kernel
def adopt_change(smooth: Smooth, system: System, constraints: Constraints) -> None:
    """Add d to beta, and measure r and the constraints from there. Leaves the rows stale."""
    move(system, smooth.change)
    use_room(constraints, smooth.change)
    multiply_symmetric(system.gram, system.root.first, smooth.change, smooth.product)
    add_scaled(system.score, -1.0, smooth.product, 0, len(smooth.product))


@kernel
def _target(h: np.ndarray, given: tuple) -> float:
    smooth, system, constraints = given
    return log_density_following(h, smooth, system, constraints, 1.0)


@kernel
def draw_hyperparameters(
    rng: Stream,
    smooth: Smooth,
    system: System,
    constraints: Constraints,
) -> None:
    """One slice step. Its last evaluation is at the new h, so d and P belong to that."""
    current = begin(smooth, system)
    if not math.isnan(current):
        given = (smooth, system, constraints)
        slice_step(rng, smooth.tuning, _target, given, smooth.value, current)
        adopt_change(smooth, system, constraints)
