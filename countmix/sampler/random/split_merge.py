"""Metropolis step: split a cluster or merge two, by sequential allocation (Dahl, 2003)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.random import Stream, uniform
from countmix.sampler.random.evidence import (
    Evidence,
    add_unit,
    clear,
    condition,
    evidence,
    explained,
)
from countmix.sampler.random.labels import relabel
from countmix.sampler.random.state import Effects, Likelihood


class Proposal(NamedTuple):
    """Two parts and their union; the levels involved, and the part of each."""

    parts: Evidence
    members: np.ndarray
    side: np.ndarray


def prepare(effects: Effects) -> Proposal:
    """Room for a proposal."""
    levels, size = effects.value.shape
    return Proposal(evidence(3, size), np.zeros(levels, np.int64), np.zeros(levels, np.int64))


@inlined
def _log_evidence(effects: Effects, data: Likelihood, parts: Evidence, part: int) -> float:
    return math.log(condition(data.s, parts, part, effects.base)) + explained(data.s)


@kernel
def _shuffled_members(rng: Stream, label: np.ndarray, one: int, two: int, out: np.ndarray) -> int:
    out[0], out[1], count = one, two, 2
    for j in range(len(label)):
        if j != one and j != two and (label[j] == label[one] or label[j] == label[two]):
            place = 2 + int(uniform(rng) * (count - 1))
            out[count], out[place] = out[place], j
            count += 1
    return count


@kernel
def split_or_merge(rng: Stream, effects: Effects, data: Likelihood, proposal: Proposal) -> None:
    """The atoms are integrated out, and must be drawn next."""
    s, label, parts, levels = data.s, effects.label, proposal.parts, len(effects.label)
    one = int(uniform(rng) * levels)
    two = (one + 1 + int(uniform(rng) * (levels - 1))) % levels
    first, target = label[one], label[one] + 0
    splitting = first == label[two]
    while splitting and effects.size[target % len(effects.size)] > 0:
        target += 1
        if target == first + len(effects.size):
            return
    count = _shuffled_members(rng, label, one, two, proposal.members)
    clear(parts)
    log_proposal = left = right = on_left = on_right = 0.0
    for place in range(count):
        j = proposal.members[place]
        for part in range(3):
            add_unit(s, parts, part, data.smoothed, j, 1.0)
        with_left = _log_evidence(effects, data, parts, 0)
        with_right = _log_evidence(effects, data, parts, 1)
        side = place
        if place > 1:
            odds = math.exp(min(with_right - right - with_left + left, 300.0)) * on_right / on_left
            side = int(uniform(rng) * (1.0 + odds) > 1.0 if splitting else label[j] != first)
            log_proposal += math.log((odds if side else 1.0) / (1.0 + odds))
        add_unit(s, parts, 1 - side, data.smoothed, j, -1.0)
        proposal.side[place] = side
        if side:
            right, on_right = with_right, on_right + 1.0
        else:
            left, on_left = with_left, on_left + 1.0
    prior = math.log(effects.alpha) + math.lgamma(on_left) + math.lgamma(on_right)
    gain = prior - math.lgamma(count) + left + right - _log_evidence(effects, data, parts, 2)
    if math.log(uniform(rng)) < (gain - log_proposal if splitting else log_proposal - gain):
        for place in range(count):
            if proposal.side[place]:
                relabel(effects, proposal.members[place], target % len(effects.size))
