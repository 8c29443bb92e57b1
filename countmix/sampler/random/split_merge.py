"""Metropolis step: split a cluster or merge two, by sequential allocation (Dahl, 2003).

Target: the partition, with the sticks and atoms integrated out,

    p(partition) = product over clusters of  alpha Gamma(size) E(cluster),

where E is the evidence of the members' likelihoods under the atoms' prior. Two levels are chosen.
If they share a cluster they seed its halves, and the other members join one in random order, with
odds `size E(half with it) / E(half)`. If not, their clusters merge, and the chance of that same
allocation gives the reverse proposal. The atoms and weights are stale afterwards.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.random import Stream, uniform
from countmix.sampler.random.effects import Effects, FactorEvidence, relabel
from countmix.sampler.random.evidence import (
    Evidence,
    add_unit,
    clear,
    condition,
    explained,
    no_evidence,
)

_LEFT, _RIGHT, _BOTH = 0, 1, 2


class Proposal(NamedTuple):
    """The levels that a split or merge involves."""

    parts: Evidence  # Of the left half, the right half, and both.
    members: np.ndarray
    side: np.ndarray  # Of each member.


def prepare_proposal(effects: Effects) -> Proposal:
    """With no members yet."""
    levels, size = effects.value.shape
    return Proposal(
        parts=no_evidence(3, size),
        members=np.zeros(levels, np.int64),
        side=np.zeros(levels, np.int64),
    )


@inlined
def _log_evidence(effects: Effects, evidence: FactorEvidence, parts: Evidence, part: int) -> float:
    shrinkage = condition(evidence.conditional, parts, part, effects.base)
    return math.log(shrinkage) + explained(evidence.conditional)


@kernel
def _shuffled_members(rng: Stream, label: np.ndarray, one: int, two: int, out: np.ndarray) -> int:
    """The two levels, and then the others of their clusters in random order; returns how many."""
    out[0], out[1] = one, two
    count = 2
    for j in range(len(label)):
        if j != one and j != two and (label[j] == label[one] or label[j] == label[two]):
            place = 2 + int(uniform(rng) * (count - 1))
            out[count], out[place] = out[place], j
            count += 1
    return count


@inlined
def _free_slot_after(effects: Effects, slot: int) -> int:
    slots = len(effects.size)
    for step in range(1, slots):
        if effects.size[(slot + step) % slots] == 0:
            return (slot + step) % slots
    return -1


@kernel
def split_or_merge(
    rng: Stream, effects: Effects, evidence: FactorEvidence, proposal: Proposal
) -> None:
    """One proposal, from `evidence.members`."""
    label = effects.label
    parts = proposal.parts
    levels = len(label)
    one = int(uniform(rng) * levels)
    two = (one + 1 + int(uniform(rng) * (levels - 1))) % levels
    first = label[one] + 0  # Signed, as a slot may be -1.
    splitting = first == label[two]
    destination = _free_slot_after(effects, first) if splitting else first  # Of the right half.
    if destination < 0:
        return
    count = _shuffled_members(rng, label, one, two, proposal.members)
    clear(parts)
    log_proposal = 0.0
    left = right = 0.0  # The halves' log evidence.
    on_left = on_right = 0.0  # Their sizes.
    for place in range(count):
        j = proposal.members[place]
        for part in (_LEFT, _RIGHT, _BOTH):
            add_unit(effects.dims, parts, part, evidence.members, j, 1.0)
        with_left = _log_evidence(effects, evidence, parts, _LEFT)
        with_right = _log_evidence(effects, evidence, parts, _RIGHT)
        side = place
        if place > 1:
            odds = math.exp(min(with_right - right - with_left + left, 300.0)) * on_right / on_left
            side = int(uniform(rng) * (1.0 + odds) > 1.0 if splitting else label[j] != first)
            log_proposal += math.log((odds if side == _RIGHT else 1.0) / (1.0 + odds))
        add_unit(effects.dims, parts, 1 - side, evidence.members, j, -1.0)
        proposal.side[place] = side
        if side == _RIGHT:
            right = with_right
            on_right += 1.0
        else:
            left = with_left
            on_left += 1.0
    prior = math.log(effects.alpha) + math.lgamma(on_left) + math.lgamma(on_right)
    both = _log_evidence(effects, evidence, parts, _BOTH)
    log_split_odds = prior - math.lgamma(count) + left + right - both - log_proposal
    if math.log(uniform(rng)) < (log_split_odds if splitting else -log_split_odds):
        for place in range(count):
            if proposal.side[place] == _RIGHT:
                relabel(effects, proposal.members[place], destination)
