"""How smooths and factors follow a marginal move; `marginal.path` defines the symbols.

A smooth's coefficients are part of beta, so only its sd is left to follow.

For a factor, warm-up estimates each level's information A, and the change p in the linear term of
its likelihood for a unit of each coordinate. The direction of the effects and atoms is then their
posterior mean under the likelihood `(A / k^2, p / k)`, given the current labels and scales. As the
scales grow with k, that mean is k times a direction D which the move leaves unchanged. So the path
is the same from every point on it, which is all that validity asks of A and p.

Take a deviation or an atom v, with the prior `N(0, R R')`, where R is S or B. Let v[c] be its part
of `k D` for coordinate c. Its new log prior is `-|inv(R) (v + sum of d[c] v[c])|^2 / 2`, which adds

    slope[c] -= (inv(R) v[c])'(inv(R) v),      curvature[c, d] += (inv(R) v[c])'(inv(R) v[d]).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import copy, copy_scaled, fill
from countmix.native.numerics.random import Stream
from countmix.sampler.coefficients.system import System
from countmix.sampler.latent.marginal.path import Move
from countmix.sampler.random.effects import (
    Effects,
    FactorEvidence,
    has_atoms,
    has_spread,
    solve_atoms,
    solve_levels,
)
from countmix.sampler.random.evidence import integrate_out, whiten
from countmix.sampler.random.levels import Levels
from countmix.sampler.random.scales import Scales, log_sd_count
from countmix.sampler.smooths.smoothness import Smooth, install


class Follower(NamedTuple):
    """One factor's part in one move."""

    information: np.ndarray  # A, by level.
    pull: np.ndarray  # p, by coordinate and level.
    atom: np.ndarray  # k D for the atoms, by coordinate and slot.
    level: np.ndarray  # k D for the whole effects (atom plus deviation), by coordinate and level.
    white_directions: np.ndarray  # inv(R) v[c], for one level or atom.
    white_value: np.ndarray  # inv(R) v.


def prepare_follower(effects: Effects, information: np.ndarray, pull: np.ndarray) -> Follower:
    """Allocate a follower; `aim_factor` finds its directions before each move."""
    coordinates, size = len(pull), len(effects.dims)
    return Follower(
        information=np.ascontiguousarray(information),
        pull=np.ascontiguousarray(pull),
        atom=np.zeros((coordinates, *effects.atom.shape)),
        level=np.zeros(pull.shape),
        white_directions=np.zeros((coordinates, size)),
        white_value=np.zeros(size),
    )


@kernel
def aim_smooth(smooth: Smooth, log_sds: np.ndarray, at: int, sds: int) -> None:
    """Enter the block's sds in sigma."""
    for k in range(sds):
        log_sds[at + k] = smooth.value[k]


@kernel
def follow_smooth(smooth: Smooth, system: System, log_f: np.ndarray, sds: int) -> None:
    """Multiply the sds by f, and so the part of the precision beyond P0 by `1 / f^2`."""
    for k in range(sds):
        smooth.value[k] += log_f[0]
    shrink = math.exp(-2.0 * log_f[0])
    precision = smooth.precision.matrix
    for i in range(len(precision)):
        for j in range(i + 1):
            constant = system.constant_precision[smooth.start + i, smooth.start + j]
            precision[i, j] = constant + shrink * (precision[i, j] - constant)
    install(smooth, system)


@inlined
def _add_prior(dims: tuple, move: Move, root: np.ndarray, follower: Follower) -> None:
    directions, value = follower.white_directions, follower.white_value
    whiten(dims, root, value)
    for c in range(len(move.slope)):
        whiten(dims, root, directions[c])
    for a in range(len(dims)):
        for c in range(len(move.slope)):
            move.slope[c] -= directions[c, a] * value[a]
            for other in range(len(move.slope)):
                move.curvature[c, other] += directions[c, a] * directions[other, a]


@inlined
def _add_priors(follower: Follower, effects: Effects, move: Move) -> None:
    dims = effects.dims
    for j in range(len(effects.label) if has_spread(effects) else 0):
        k = effects.label[j]
        for a in range(len(dims)):
            follower.white_value[a] = effects.value[j, a] - effects.atom[k, a]
            for c in range(len(move.slope)):
                follower.white_directions[c, a] = follower.level[c, j, a] - follower.atom[c, k, a]
        _add_prior(dims, move, effects.spread, follower)
    for k in range(len(effects.atom) if has_atoms(effects) else 0):
        for a in range(len(dims)):
            follower.white_value[a] = effects.atom[k, a]
            for c in range(len(move.slope)):
                follower.white_directions[c, a] = follower.atom[c, k, a]
        _add_prior(dims, move, effects.base, follower)


@kernel
def aim_factor(
    rng: Stream,
    follower: Follower,
    levels: Levels,
    effects: Effects,
    evidence: FactorEvidence,
    scales: Scales,
    move: Move,
    at: int,
) -> None:
    """Find the directions, and add them to the move. The total sds enter sigma from `at`.

    It overwrites `evidence`, and `levels.update_rows` must follow to put the effects back in eta.
    The solvers are given a noise of 0, so they return means and nothing here depends on `rng`.
    """
    size = len(effects.dims)
    for a in range(size):
        variance = 0.0
        for b in range(a + 1):
            variance += effects.spread[a, b] ** 2 + effects.base[a, b] ** 2
        move.log_sds[at + scales.sd_of_effect[a]] = 0.5 * math.log(variance)
    fill(levels.in_rows, 0.0)  # `path.aim` has taken the effects out of the predictor.
    inverse_k = math.exp(-move.log_k[0])
    copy_scaled(evidence.effects.precision, inverse_k * inverse_k, follower.information)
    for c in range(len(move.slope)):
        copy_scaled(evidence.effects.linear, inverse_k, follower.pull[c])
        integrate_out(evidence.conditional, evidence.effects, effects.spread, evidence.members)
        solve_atoms(rng, effects, evidence, 0.0, follower.atom[c])
        solve_levels(rng, effects, evidence, 0.0, follower.atom[c], follower.level[c])
        by_row, by_level = move.by_row[c], follower.level[c]
        for i in range(len(by_row)):
            for a in range(size):
                by_row[i] += levels.values[i, a] * by_level[levels.of_row[i], a]
    _add_priors(follower, effects, move)


@kernel
def follow_factor(
    follower: Follower, levels: Levels, effects: Effects, scales: Scales, move: Move
) -> None:
    """Apply the map to the effects, atoms and sds. The move has done so for the predictor."""
    for c in range(len(move.change)):
        for a in range(len(effects.dims)):
            for j in range(len(effects.value)):
                effects.value[j, a] += move.change[c] * follower.level[c, j, a]
            for k in range(len(effects.atom)):
                effects.atom[k, a] += move.change[c] * follower.atom[c, k, a]
    f = math.exp(move.log_f[0])
    for values in (effects.value, effects.atom, effects.spread, effects.base):
        copy_scaled(values, f, values)
    for k in range(log_sd_count(scales)):
        scales.value[k] += move.log_f[0]
    copy(levels.in_rows, effects.value)
