"""A factor's effects and atoms, and the Gibbs steps that draw them.

    u[j] = atom[label[j]] + deviation,     deviation ~ N(0, S S'),     atom ~ N(0, B B').

"normal" has one atom and B = 0; "dp" has S = 0; "dp_mixture" has both.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.design.arrays import Grouping
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.random import Stream, choice, normal
from countmix.sampler.random.evidence import (
    Conditional,
    Evidence,
    blank_conditional,
    clear,
    condition,
    draw_deviation,
    explained,
    no_evidence,
    pool,
)


class Effects(NamedTuple):
    """Clusters live in a fixed number of slots; a slot of size 0 is free."""

    dims: tuple  # As in `Conditional`.
    value: np.ndarray  # u, by level.
    label: np.ndarray  # Each level's slot.
    size: np.ndarray  # How many levels each slot holds.
    atom: np.ndarray
    weight: np.ndarray  # Each slot's probability for a new level.
    spread: np.ndarray  # S, lower triangular.
    base: np.ndarray  # B, lower triangular.
    alpha: float  # The Dirichlet process's concentration.


class FactorEvidence(NamedTuple):
    """What the data says of a factor, as more and more is integrated out."""

    conditional: Conditional
    effects: Evidence  # Of each level's effect.
    members: Evidence  # Of each level's atom, without the level's deviation.
    atoms: Evidence  # Of each atom: the product of its members'.


def slots_for(grouping: Grouping) -> int:
    """Enough slots that the prior leaves the last one almost no weight."""
    if grouping.distribution == "normal":
        return 1
    alpha = grouping.alpha
    slots = alpha * (math.log1p(grouping.levels / alpha) + 10) + 10
    return math.ceil(slots * (2 if grouping.distribution == "dp" else 1))


def start_effects(grouping: Grouping, slots: int) -> Effects:
    """Zero effects, in one cluster."""
    size = grouping.values.shape[1]
    label = np.zeros(grouping.levels, np.uint32)
    return Effects(
        dims=(0,) * size,
        value=np.zeros((grouping.levels, size)),
        label=label,
        size=np.bincount(label, minlength=slots),
        atom=np.zeros((slots, size)),
        weight=np.eye(1, slots)[0],
        spread=np.zeros((size, size)),
        base=np.zeros((size, size)),
        alpha=float(grouping.alpha),
    )


def partition(effects: Effects, clusters: int, discrete: bool) -> None:
    """Cut the levels into clusters of equal size, by their first effect."""
    levels = len(effects.label)
    ranked = np.argsort(effects.value[:, 0])
    effects.label[ranked] = np.arange(levels) * min(clusters, levels) // levels
    effects.size[:] = np.bincount(effects.label, minlength=len(effects.size))
    effects.weight[:] = effects.size / levels
    np.add.at(effects.atom, effects.label, effects.value / effects.size[effects.label, None])
    if discrete:
        effects.value[:] = effects.atom[effects.label]


def no_factor_evidence(effects: Effects) -> FactorEvidence:
    """No information on anything."""
    levels, size = effects.value.shape
    slots = len(effects.size)
    return FactorEvidence(
        conditional=blank_conditional(size),
        effects=no_evidence(levels, size),
        members=no_evidence(levels, size),
        atoms=no_evidence(slots, size),
    )


@inlined
def has_spread(effects: Effects) -> bool:
    """Whether levels deviate from their atoms."""
    return effects.spread[0, 0] > 0.0


@inlined
def has_atoms(effects: Effects) -> bool:
    """Whether the atoms are sampled, and not held at zero."""
    return effects.base[0, 0] > 0.0


@inlined
def relabel(effects: Effects, j: int, k: int) -> None:
    """Put level j in cluster k."""
    effects.size[effects.label[j]] -= 1
    effects.size[k] += 1
    effects.label[j] = k


@kernel
def draw_fresh(rng: Stream, effects: Effects, out: np.ndarray) -> int:
    """Draw a new level: its label is returned, and `atom + S e` is written to `out`."""
    size = len(effects.dims)
    k = choice(rng, effects.weight, len(effects.weight))
    for a in range(size - 1, -1, -1):
        white = normal(rng)
        out[a] = effects.atom[k, a]
        for b in range(a, size):
            out[b] += effects.spread[b, a] * white
    return k


@kernel
def integrate_atoms(effects: Effects, evidence: FactorEvidence) -> float:
    """The log evidence of `evidence.atoms`. Most slots are free, and those add nothing."""
    total = 0.0
    product = 1.0  # Of `1 / det M`, to spare a logarithm for each.
    for k in range(len(effects.size)):
        if effects.size[k] > 0:
            product *= condition(evidence.conditional, evidence.atoms, k, effects.base)
            total += explained(evidence.conditional)
        if product < 1e-100:
            total += math.log(product)
            product = 1.0
    return total + math.log(product)


@kernel
def solve_atoms(
    rng: Stream, effects: Effects, evidence: FactorEvidence, noise: float, out: np.ndarray
) -> None:
    """Each atom from `N(0, B B')` times its members' likelihood; with `noise` 0, its mean."""
    pool(effects.dims, evidence.members, effects.label, evidence.atoms)
    for k in range(len(out)):
        condition(evidence.conditional, evidence.atoms, k, effects.base)
        draw_deviation(rng, evidence.conditional, noise, out, k)


@inlined
def centre_on_atom(evidence: FactorEvidence, j: int, atom: np.ndarray, k: int) -> None:
    """After `condition`: take level j's deviation from row k of `atom`, with the term `b - A atom`."""
    conditional = evidence.conditional
    size = len(conditional.dims)
    for b in range(size):
        pull = 0.0
        for c in range(size):
            pull += evidence.effects.precision[j, b, c] * atom[k, c]
        for a in range(size):
            conditional.white[a] -= conditional.gain[a, b] * pull


@inlined
def condition_on_atom(
    effects: Effects, evidence: FactorEvidence, j: int, atom: np.ndarray, k: int
) -> None:
    """`condition` level j's deviation from row k of `atom`."""
    condition(evidence.conditional, evidence.effects, j, effects.spread)
    centre_on_atom(evidence, j, atom, k)


@kernel
def solve_levels(
    rng: Stream,
    effects: Effects,
    evidence: FactorEvidence,
    noise: float,
    atom: np.ndarray,
    out: np.ndarray,
) -> None:
    """Each effect from `N(its atom, S S')` times its likelihood; with `noise` 0, its mean."""
    for j in range(len(out)):
        k = effects.label[j]
        condition_on_atom(effects, evidence, j, atom, k)
        draw_deviation(rng, evidence.conditional, noise, out, j)
        for a in range(len(effects.dims)):
            out[j, a] += atom[k, a]


@kernel
def invert_spread(effects: Effects, inverse: np.ndarray) -> None:
    """Write `inv(S)`."""
    size = len(effects.dims)
    for a in range(size):
        for b in range(size):
            inverse[a, b] = 1.0 if a == b else 0.0
            for k in range(a):
                inverse[a, b] -= effects.spread[a, k] * inverse[k, b]
            inverse[a, b] /= effects.spread[a, a]


@kernel
def observe_effects(effects: Effects, evidence: FactorEvidence, inverse: np.ndarray) -> None:
    """Take the effects themselves as the data on the atoms: `A = inv(S S')` and `b = A u[j]`."""
    size = len(effects.dims)
    members = evidence.members
    invert_spread(effects, inverse)
    clear(members)
    for a in range(size):
        for b in range(size):
            for k in range(size):
                members.precision[0, a, b] += inverse[k, a] * inverse[k, b]
    for j in range(len(effects.label)):
        for a in range(size):
            for b in range(size):
                members.precision[j, a, b] = members.precision[0, a, b]
                members.linear[j, a] += members.precision[j, a, b] * effects.value[j, b]


@kernel
def draw_atoms(rng: Stream, effects: Effects, evidence: FactorEvidence) -> None:
    """Gibbs step: the atoms given `evidence.members`. A free slot's comes from the prior."""
    solve_atoms(rng, effects, evidence, 1.0, effects.atom)


@kernel
def draw_effects(rng: Stream, effects: Effects, evidence: FactorEvidence) -> None:
    """Gibbs step: the effects given their atoms and `evidence.effects`. Leaves the rows stale."""
    solve_levels(rng, effects, evidence, 1.0, effects.atom, effects.value)
