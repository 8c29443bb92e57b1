"""A factor's effects: `effect = atom of the level's cluster + normal deviation`.

"normal" has one atom, fixed at zero; "dp" has no deviations; "dp_mixture" has both.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.design.arrays import Grouping
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.random import Stream, choice, normal
from countmix.sampler.random.evidence import (
    Evidence,
    Scratch,
    clear,
    condition,
    draw_deviation,
    evidence,
    pool,
    scratch,
)


class Effects(NamedTuple):
    """Clusters live in a fixed number of slots; a slot of size 0 is free."""

    value: np.ndarray
    label: np.ndarray
    size: np.ndarray
    atom: np.ndarray
    weight: np.ndarray
    spread: np.ndarray  # The lower Cholesky factor of the deviations' covariance.
    base: np.ndarray  # That of the atoms' covariance.
    alpha: float


class Likelihood(NamedTuple):
    """What the data says of each level's effect, of each level's atom, and of each atom."""

    s: Scratch
    level: Evidence
    smoothed: Evidence
    cluster: Evidence
    spare: Evidence


def slots_for(grouping: Grouping) -> int:
    """Enough slots that the prior leaves the last one almost no weight."""
    if grouping.distribution == "normal":
        return 1
    alpha = grouping.alpha
    slots = alpha * (math.log1p(grouping.levels / alpha) + 10) + 10
    return math.ceil(slots * (2 if grouping.distribution == "dp" else 1))


def start(grouping: Grouping, slots: int) -> Effects:
    """Zero effects, in one cluster."""
    size = grouping.values.shape[1]
    label = np.zeros(grouping.levels, np.uint32)
    return Effects(
        np.zeros((grouping.levels, size)),
        label,
        np.bincount(label, minlength=slots),
        np.zeros((slots, size)),
        np.eye(1, slots)[0],
        np.zeros((size, size)),
        np.zeros((size, size)),
        float(grouping.alpha),
    )


def partition(effects: Effects, clusters: int, discrete: bool) -> None:
    """Cut the levels into clusters of equal size, by their first effect."""
    levels = len(effects.label)
    effects.label[np.argsort(effects.value[:, 0])] = (
        np.arange(levels) * min(clusters, levels) // levels
    )
    effects.size[:] = np.bincount(effects.label, minlength=len(effects.size))
    effects.weight[:] = effects.size / levels
    np.add.at(effects.atom, effects.label, effects.value / effects.size[effects.label, None])
    if discrete:
        effects.value[:] = effects.atom[effects.label]


def likelihood(effects: Effects) -> Likelihood:
    """Room for the likelihood."""
    (levels, size), slots = effects.value.shape, len(effects.size)
    return Likelihood(scratch(size), *(evidence(n, size) for n in (levels, levels, slots, slots)))


@kernel
def draw_fresh(rng: Stream, effects: Effects, s: Scratch) -> int:
    """A new level's label, with its effect left in `s.white`."""
    k = choice(rng, effects.weight, len(effects.weight))
    for a in range(len(s.dims) - 1, -1, -1):
        white, s.white[a] = normal(rng), effects.atom[k, a]
        for b in range(a, len(s.dims)):
            s.white[b] += effects.spread[b, a] * white
    return k


@kernel
def solve_atoms(
    rng: Stream, effects: Effects, data: Likelihood, noise: float, out: np.ndarray
) -> None:
    """Draw every atom with the deviations integrated out; a free slot's comes from the prior."""
    pool(data.s, data.smoothed, effects.label, data.cluster)
    for k in range(len(out)):
        condition(data.s, data.cluster, k, effects.base)
        draw_deviation(rng, data.s, noise, out, k)


@kernel
def solve_levels(
    rng: Stream, effects: Effects, data: Likelihood, noise: float, atom: np.ndarray, out: np.ndarray
) -> None:
    """Draw every level's effect, given its atom."""
    s, size = data.s, len(data.s.dims)
    for j in range(len(out)):
        k = effects.label[j]
        condition(s, data.level, j, effects.spread)
        for a in range(size):
            for b in range(size):
                for c in range(size):
                    s.white[a] -= s.gain[a, b] * data.level.precision[j, b, c] * atom[k, c]
        draw_deviation(rng, s, noise, out, j)
        for a in range(size):
            out[j, a] += atom[k, a]


@kernel
def observe_effects(effects: Effects, data: Likelihood) -> None:
    """Let the next `draw_atoms` condition on the effects themselves."""
    size, inverse, units = len(data.s.dims), data.s.matrix, data.smoothed
    for a in range(size):
        for b in range(size):
            inverse[a, b] = a == b
            for k in range(a):
                inverse[a, b] -= effects.spread[a, k] * inverse[k, b]
            inverse[a, b] /= effects.spread[a, a]
    clear(units)
    for j in range(len(effects.label)):
        for a in range(size):
            for b in range(size):
                for k in range(size):
                    units.precision[j, a, b] += inverse[k, a] * inverse[k, b]
                units.linear[j, a] += units.precision[j, a, b] * effects.value[j, b]


@kernel
def draw_atoms(rng: Stream, effects: Effects, data: Likelihood) -> None:
    """Gibbs step: the atoms."""
    solve_atoms(rng, effects, data, 1.0, effects.atom)


@kernel
def draw_effects(rng: Stream, effects: Effects, data: Likelihood) -> None:
    """Gibbs step: the levels' effects."""
    solve_levels(rng, effects, data, 1.0, effects.atom, effects.value)
