"""A factor's distribution given its effects, in which the counts play no part.

With `Q = inv(S S')` for J levels, and the atoms integrated out,

    log p(u | labels, scales) = -J log det S - sum of u[j]'Q u[j] / 2 + log evidence of the atoms,

where atom k has the likelihood `(size[k] Q, Q sum of its members' u)`. A slice step draws the
scales from that and their prior. The steps of `random.split_merge` and `random.labels` follow, with
each effect as the data on its atom.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import fill
from countmix.native.numerics.random import Stream
from countmix.native.numerics.slicing import slice_step
from countmix.sampler.random.effects import (
    Effects,
    FactorEvidence,
    has_atoms,
    integrate_atoms,
    invert_spread,
    observe_effects,
)
from countmix.sampler.random.factor import Factor
from countmix.sampler.random.scales import Scales, set_roots
from countmix.sampler.run.schedule import at_rate
from countmix.sampler.run.step import Step

_SPLIT_RATE = 0.5


class Centred(NamedTuple):
    """A factor, with its effects' sufficient statistics."""

    effects: Effects
    evidence: FactorEvidence
    scales: Scales
    sums: np.ndarray  # Of u, by slot.
    products: np.ndarray  # Of u u', over all levels.
    inverse: np.ndarray  # inv(S).


@kernel
def _target(x: np.ndarray, step: Centred) -> float:
    effects, atoms = step.effects, step.evidence.atoms
    size = len(effects.dims)
    total = set_roots(x, step.scales, effects)
    if not total > -math.inf:
        return -math.inf
    invert_spread(effects, step.inverse)
    fill(atoms.linear, 0.0)
    for a in range(size):
        total -= len(effects.label) * math.log(effects.spread[a, a])
        for b in range(size):
            precision = 0.0
            for c in range(size):
                precision += step.inverse[c, a] * step.inverse[c, b]
            total -= 0.5 * precision * step.products[a, b]
            for k in range(len(effects.size)):
                atoms.precision[k, a, b] = effects.size[k] * precision
                atoms.linear[k, a] += precision * step.sums[k, b]
    if has_atoms(effects):
        total += integrate_atoms(effects, step.evidence)
    return total


@kernel
def draw_centred_scales(rng: Stream, step: Centred) -> None:
    """The slice step. The atoms are stale after it."""
    effects, scales = step.effects, step.scales
    fill(step.sums, 0.0)
    fill(step.products, 0.0)
    for j in range(len(effects.label)):
        for a in range(len(effects.dims)):
            step.sums[effects.label[j], a] += effects.value[j, a]
            for b in range(len(effects.dims)):
                step.products[a, b] += effects.value[j, a] * effects.value[j, b]
    slice_step(rng, scales.tuning, _target, step, scales.value, _target(scales.value, step))


class DrawGivenEffects(Step):
    """Target: `p(scales, labels, atoms, sticks | effects)`, for a factor with deviations.

    It leaves nothing stale. Its slice sampler is the one that `DrawWhitenedScales` tunes.
    """

    def __init__(self, rng: Stream, factor: Factor) -> None:
        self.rng = rng
        self.factor = factor
        self.turns = 1  # Of the clusters.

    def calls(self) -> list[Call]:
        factor, effects = self.factor, self.factor.effects
        size = len(effects.dims)
        step = Centred(
            effects=effects,
            evidence=factor.evidence,
            scales=factor.scales,
            sums=np.zeros_like(effects.atom),
            products=np.zeros((size, size)),
            inverse=np.zeros((size, size)),
        )
        scales = Call(draw_centred_scales, self.rng, step)
        if not factor.clustered:
            return [scales]
        observe = Call(observe_effects, effects, factor.evidence, step.inverse)
        split, *rest = factor.cluster_calls(self.rng)
        splits = at_rate([split], _SPLIT_RATE if self.turns == 1 else 1)
        return [scales, observe, *splits, *rest] * self.turns
