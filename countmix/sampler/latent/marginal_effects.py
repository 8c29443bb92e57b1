"""How a factor's effects and atoms follow a marginal move (see `sampler.latent.marginal`)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import copy, copy_scaled, fill
from countmix.native.numerics.random import Stream
from countmix.sampler.latent.marginal import Move
from countmix.sampler.random.evidence import Scratch, absorb
from countmix.sampler.random.levels import Levels
from countmix.sampler.random.scales import Scales
from countmix.sampler.random.state import Effects, Likelihood, solve_atoms, solve_levels


class Follower(NamedTuple):
    """Warm-up's estimate of how each level's likelihood shifts with each coordinate of the move."""

    information: np.ndarray
    pull: np.ndarray
    atom: np.ndarray  # The directions that result, given the current labels and scales.
    level: np.ndarray
    white: np.ndarray


def prepare(effects: Effects, information: np.ndarray, pull: np.ndarray) -> Follower:
    """Room for the directions."""
    size = len(pull)
    atom, white = np.zeros((size, *effects.atom.shape)), np.zeros((size + 1, len(effects.base)))
    return Follower(
        np.ascontiguousarray(information),
        np.ascontiguousarray(pull),
        atom,
        np.zeros(pull.shape),
        white,
    )


@inlined
def _add_prior(s: Scratch, move: Move, root: np.ndarray, white: np.ndarray) -> None:
    """Add a normal prior's quadratic; `white` holds each direction, then the current value."""
    size = len(move.slope)
    for a in range(len(s.dims)):
        for c in range(size + 1):
            for b in range(a):
                white[c, a] -= root[a, b] * white[c, b]
            white[c, a] /= root[a, a]
        for c in range(size):
            move.slope[c] -= white[c, a] * white[size, a]
            for other in range(size):
                move.curvature[c, other] += white[c, a] * white[other, a]


@kernel
def aim(
    rng: Stream,
    follower: Follower,
    levels: Levels,
    effects: Effects,
    data: Likelihood,
    move: Move,
    at: int,
) -> None:
    """Find the directions, and add them to the move's rows and its prior. The sds go in from `at`."""
    s, size, white, shrink = data.s, len(move.slope), follower.white, math.exp(-move.log_factor[0])
    for a in range(len(s.dims)):
        variance = 0.0
        for b in range(a + 1):
            variance += effects.spread[a, b] ** 2 + effects.base[a, b] ** 2
        move.log_sds[at + a] = 0.5 * math.log(variance)
    fill(levels.in_rows, 0.0)  # `marginal.aim` has taken them out.
    copy_scaled(data.level.precision, shrink * shrink, follower.information)
    for c in range(size):
        copy_scaled(data.level.linear, shrink, follower.pull[c])
        absorb(s, data.level, effects.spread, data.smoothed)
        solve_atoms(rng, effects, data, 0.0, follower.atom[c])
        solve_levels(rng, effects, data, 0.0, follower.atom[c], follower.level[c])
        by_row, by_level = move.rows[c], follower.level[c]
        for i in range(len(by_row)):
            for a in range(len(s.dims)):
                by_row[i] += levels.values[i, a] * by_level[levels.of_row[i], a]
    for j in range(len(effects.label) if effects.spread[0, 0] > 0.0 else 0):
        k = effects.label[j]
        for a in range(len(s.dims)):
            white[size, a] = effects.value[j, a] - effects.atom[k, a]
            for c in range(size):
                white[c, a] = follower.level[c, j, a] - follower.atom[c, k, a]
        _add_prior(s, move, effects.spread, white)
    for k in range(len(effects.atom) if effects.base[0, 0] > 0.0 else 0):
        for a in range(len(s.dims)):
            white[size, a] = effects.atom[k, a]
            for c in range(size):
                white[c, a] = follower.atom[c, k, a]
        _add_prior(s, move, effects.base, white)


@kernel
def follow(
    follower: Follower, levels: Levels, effects: Effects, scales: Scales, move: Move
) -> None:
    """Move the effects, atoms and sds by as much as the move went."""
    for c in range(len(move.change)):
        for a in range(len(effects.base)):
            for j in range(len(effects.value)):
                effects.value[j, a] += move.change[c] * follower.level[c, j, a]
            for k in range(len(effects.atom)):
                effects.atom[k, a] += move.change[c] * follower.atom[c, k, a]
    factor = math.exp(move.log_factor[1])
    for values in (effects.value, effects.atom, effects.spread, effects.base):
        copy_scaled(values, factor, values)
    for k in range(len(scales.value) - len(scales.pairs)):
        scales.value[k] += move.log_factor[1]
    copy(levels.in_rows, effects.value)
