"""The clusters of a discrete Dirichlet process, whose atoms are the effects themselves.

First a split or merge and fresh atoms are proposed under the surrogate q. That kernel is reversible
for the posterior under q, so `exp(change in l - q)` accepts it. Then the whitened atoms v of
`loglink.whitened`, whose density is `N(v; 0, I) exp(l - q)`, take an elliptical slice step (Murray,
Adams and MacKay, 2010), which moves them however poor q is. The sticks are drawn last.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import copy
from countmix.native.numerics.random import Stream, normal, uniform
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.loglink.whitened import (
    Whitened,
    colour,
    find_white,
    keep_effects,
    prepare_whitened,
    remainder,
    surrogate_of_effects,
)
from countmix.sampler.random.effects import draw_atoms, draw_effects
from countmix.sampler.random.factor import Factor
from countmix.sampler.random.labels import draw_sticks
from countmix.sampler.random.scales import log_evidence
from countmix.sampler.random.split_merge import Proposal, prepare_proposal, split_or_merge
from countmix.sampler.run.step import Step

_MOST_SHRINKS = 60


class Saved(NamedTuple):
    """What a refusal restores, and the two axes of the ellipse."""

    label: np.ndarray
    size: np.ndarray
    atom: np.ndarray
    start: np.ndarray
    other: np.ndarray


@inlined
def _slice_level(rng: Stream, step: Whitened) -> float:
    return step.likelihood.current.total[0] - surrogate_of_effects(step) + math.log(uniform(rng))


@kernel
def propose_partition(rng: Stream, step: Whitened, proposal: Proposal, saved: Saved) -> None:
    """The Metropolis step. The sticks are stale after it."""
    effects, evidence = step.effects, step.evidence
    level = _slice_level(rng, step)
    copy(saved.label, effects.label)
    copy(saved.size, effects.size)
    copy(saved.atom, effects.atom)
    log_evidence(effects, evidence)
    split_or_merge(rng, effects, evidence, proposal)
    draw_atoms(rng, effects, evidence)
    draw_effects(rng, effects, evidence)
    if remainder(step) > level:
        keep_effects(step)
        return
    copy(effects.label, saved.label)
    copy(effects.size, saved.size)
    copy(effects.atom, saved.atom)
    copy(effects.value, step.levels.in_rows)


@kernel
def turn_atoms(rng: Stream, step: Whitened, saved: Saved) -> None:
    """The elliptical slice step."""
    slots, size = step.atom.shape
    log_evidence(step.effects, step.evidence)
    find_white(step)
    level = _slice_level(rng, step)
    copy(saved.start, step.atom)
    for k in range(slots):
        for a in range(size):
            saved.other[k, a] = normal(rng)
    angle = 2.0 * math.pi * uniform(rng)
    left, right = angle - 2.0 * math.pi, angle
    for shrinks in range(_MOST_SHRINKS + 1):
        angle = angle if shrinks < _MOST_SHRINKS else 0.0
        for k in range(slots):
            for a in range(size):
                along = saved.start[k, a] * math.cos(angle)
                step.atom[k, a] = along + saved.other[k, a] * math.sin(angle)
        colour(step)
        if remainder(step) > level:
            break
        left, right = (angle, right) if angle < 0.0 else (left, angle)
        angle = left + (right - left) * uniform(rng)
    keep_effects(step)


class DrawDiscreteClusters(Step):
    """Target: `p(partition, atoms, sticks | scales, all else)`. It leaves nothing stale.

    The factor's `evidence.effects` must hold the surrogate.
    """

    def __init__(self, state: LogLinkState, factor: Factor) -> None:
        self.state = state
        self.factor = factor

    def calls(self) -> list[Call]:
        rng, effects = self.state.rng, self.factor.effects
        step = prepare_whitened(self.state, self.factor)
        saved = Saved(
            label=effects.label.copy(),
            size=effects.size.copy(),
            atom=effects.atom.copy(),
            start=effects.atom.copy(),
            other=effects.atom.copy(),
        )
        return [
            Call(propose_partition, rng, step, prepare_proposal(effects), saved),
            Call(turn_atoms, rng, step, saved),
            Call(draw_sticks, rng, effects, self.factor.tail),
        ]
