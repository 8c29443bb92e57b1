"""How a factor's effects and atoms follow a path; `loglink.path` defines d, t and U.

Under the surrogate, the mean of the eliminated factor is linear in beta. With V the covariance of a
level's effect given its atom, and V[k] that of atom k without its members' deviations,

    atom[k] moves by  -V[k] F[k] d,      u[j] moves by  (I - V A) (its atom's move) - V F[j] d,

in the terms of `random.levels`. Every factor's effects also move by `U't`. The gradient runs the
same linear map backwards.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import add_scaled, copy, dot, fill
from countmix.sampler.random.effects import Effects, FactorEvidence, has_atoms, has_spread
from countmix.sampler.random.evidence import Conditional, condition, whiten
from countmix.sampler.random.levels import Cross, Levels


class Follower(NamedTuple):
    """One factor on one path. Its effects at the start are `levels.in_rows`."""

    effects: Effects
    levels: Levels
    cross: Cross
    is_eliminated: int
    by_parameter: np.ndarray  # U: by entry of t, and then by level and effect in one axis.
    level_covariance: np.ndarray  # V.
    level_carry: np.ndarray  # I - V A.
    atom_covariance: np.ndarray  # V[k].
    atom_origin: np.ndarray
    atom_work: np.ndarray  # The atoms' move, or on the way back their gradient.
    level_work: np.ndarray  # The same for the effects, in one axis.
    vector: np.ndarray  # Of one level or atom.


def prepare_follower(
    effects: Effects, levels: Levels, cross: Cross, is_eliminated: bool, by_parameter: np.ndarray
) -> Follower:
    """Before it is aimed."""
    count, size = effects.value.shape
    return Follower(
        effects=effects,
        levels=levels,
        cross=cross,
        is_eliminated=is_eliminated,
        by_parameter=by_parameter,
        level_covariance=np.zeros((count, size, size)),
        level_carry=np.zeros((count, size, size)),
        atom_covariance=np.zeros((len(effects.atom), size, size)),
        atom_origin=np.zeros_like(effects.atom),
        atom_work=np.zeros_like(effects.atom),
        level_work=np.zeros(count * size),
        vector=np.zeros(size),
    )


@inlined
def _write_covariance(conditional: Conditional, out: np.ndarray, j: int) -> None:
    size = len(conditional.dims)
    for a in range(size):
        for b in range(size):
            total = 0.0
            for k in range(size):
                total += conditional.gain[k, a] * conditional.gain[k, b]
            out[j, a, b] = total


@kernel
def aim(follower: Follower, evidence: FactorEvidence) -> None:
    """Start from the current state. The eliminated factor's `evidence` must be up to date."""
    effects, conditional = follower.effects, evidence.conditional
    size = len(effects.dims)
    copy(follower.atom_origin, effects.atom)
    if not follower.is_eliminated:
        return
    for j in range(len(effects.label)):
        condition(conditional, evidence.effects, j, effects.spread)
        _write_covariance(conditional, follower.level_covariance, j)
        for a in range(size):
            for b in range(size):
                total = 1.0 if a == b else 0.0
                for k in range(size):
                    total -= (
                        follower.level_covariance[j, a, k] * evidence.effects.precision[j, k, b]
                    )
                follower.level_carry[j, a, b] = total
    for k in range(len(effects.size) if has_atoms(effects) else 0):
        if effects.size[k] > 0:
            condition(conditional, evidence.atoms, k, effects.base)
            _write_covariance(conditional, follower.atom_covariance, k)


@inlined
def _follow_coefficients(follower: Follower, change: np.ndarray) -> None:
    effects, cross = follower.effects, follower.cross
    size = len(effects.dims)
    for k in range(len(effects.size) if has_atoms(effects) else 0):
        for b in range(size if effects.size[k] > 0 else 0):
            pull = dot(cross.atom[k, b], change, 0, len(change))
            for a in range(size):
                follower.atom_work[k, a] -= follower.atom_covariance[k, a, b] * pull
    for j in range(len(effects.label)):
        for b in range(size):
            pull = 0.0
            for entry in range(cross.pattern.start[j], cross.pattern.start[j + 1]):
                pull += cross.level[b, entry] * change[cross.pattern.column[entry]]
            carried = follower.atom_work[effects.label[j], b]
            for a in range(size):
                own = follower.level_carry[j, a, b] * carried
                follower.level_work[j * size + a] += own - follower.level_covariance[j, a, b] * pull


@inlined
def _log_prior(effects: Effects, vector: np.ndarray) -> float:
    """Of the deviations and the occupied atoms, given the scales."""
    size = len(effects.dims)
    squares = 0.0
    for j in range(len(effects.label) if has_spread(effects) else 0):
        for a in range(size):
            vector[a] = effects.value[j, a] - effects.atom[effects.label[j], a]
        squares += whiten(effects.dims, effects.spread, vector)
    for k in range(len(effects.size) if has_atoms(effects) else 0):
        if effects.size[k] > 0:
            for a in range(size):
                vector[a] = effects.atom[k, a]
            squares += whiten(effects.dims, effects.base, vector)
    return -0.5 * squares


@kernel
def place(
    follower: Follower,
    coefficient_change: np.ndarray,
    parameter_change: np.ndarray,
    log_prior: np.ndarray,
) -> None:
    """Set the effects and atoms for (d, t), and add to the log prior."""
    effects, levels = follower.effects, follower.levels
    size = len(effects.dims)
    change = follower.level_work
    fill(follower.atom_work, 0.0)
    fill(change, 0.0)
    for c in range(len(parameter_change)):
        if parameter_change[c] != 0.0:
            add_scaled(change, parameter_change[c], follower.by_parameter[c], 0, len(change))
    if follower.is_eliminated:
        _follow_coefficients(follower, coefficient_change)
    for a in range(size):
        for k in range(len(effects.atom)):
            effects.atom[k, a] = follower.atom_origin[k, a] + follower.atom_work[k, a]
        for j in range(len(effects.label)):
            effects.value[j, a] = levels.in_rows[j, a] + change[j * size + a]
    log_prior[0] += _log_prior(effects, follower.vector)


@kernel
def shift_rows(follower: Follower, log_mean: np.ndarray) -> None:
    """After `place`: add the effects' move to the trial predictor."""
    levels, change = follower.levels, follower.level_work
    size = np.uint32(len(follower.effects.dims))
    for i in range(len(log_mean)):
        for a in range(size):
            log_mean[i] += levels.values[i, a] * change[levels.of_row[i] * size + np.uint32(a)]


@inlined
def _times_precision(dims: tuple, root: np.ndarray, vector: np.ndarray) -> None:
    """Overwrite a vector with `inv(root root')` times it."""
    whiten(dims, root, vector)
    for a in range(len(dims) - 1, -1, -1):
        for b in range(a + 1, len(dims)):
            vector[a] -= root[b, a] * vector[b]
        vector[a] /= root[a, a]


@inlined
def _own_gradient(follower: Follower, slope: np.ndarray) -> None:
    """Of the log likelihood and log prior, in each effect and atom."""
    effects, levels, vector = follower.effects, follower.levels, follower.vector
    size = len(effects.dims)
    fill(follower.atom_work, 0.0)
    fill(vector, 0.0)
    for j in range(len(effects.label)):
        k = effects.label[j]
        if has_spread(effects):
            for a in range(size):
                vector[a] = effects.value[j, a] - effects.atom[k, a]
            _times_precision(effects.dims, effects.spread, vector)
        for a in range(size):
            total = -vector[a]
            for at in range(levels.start[j], levels.start[j + 1]):
                i = levels.rows[at]
                total += slope[i] * levels.values[i, a]
            follower.level_work[j * size + a] = total
            follower.atom_work[k, a] += vector[a]
    for k in range(len(effects.size) if has_atoms(effects) else 0):
        if effects.size[k] > 0:
            for a in range(size):
                vector[a] = effects.atom[k, a]
            _times_precision(effects.dims, effects.base, vector)
            for a in range(size):
                follower.atom_work[k, a] -= vector[a]


@kernel
def pull_back(
    follower: Follower,
    slope: np.ndarray,
    coefficient_gradient: np.ndarray,
    parameter_gradient: np.ndarray,
) -> None:
    """Add the factor's part of the gradient in d and in t. `slope` is that of l in eta."""
    effects, cross, gradient = follower.effects, follower.cross, follower.level_work
    size = len(effects.dims)
    _own_gradient(follower, slope)
    for c in range(len(parameter_gradient)):
        parameter_gradient[c] += dot(follower.by_parameter[c], gradient, 0, len(gradient))
    if not follower.is_eliminated:
        return
    for j in range(len(effects.label)):
        for b in range(size):
            pull = carried = 0.0
            for a in range(size):
                pull += follower.level_covariance[j, a, b] * gradient[j * size + a]
                carried += follower.level_carry[j, a, b] * gradient[j * size + a]
            follower.atom_work[effects.label[j], b] += carried
            for entry in range(cross.pattern.start[j], cross.pattern.start[j + 1]):
                coefficient_gradient[cross.pattern.column[entry]] -= cross.level[b, entry] * pull
    columns = len(coefficient_gradient)
    for k in range(len(effects.size) if has_atoms(effects) else 0):
        for b in range(size if effects.size[k] > 0 else 0):
            pull = 0.0
            for a in range(size):
                pull += follower.atom_covariance[k, a, b] * follower.atom_work[k, a]
            add_scaled(coefficient_gradient, -pull, cross.atom[k, b], 0, columns)
