"""Gibbs steps: each level's cluster, and then the sticks of the Dirichlet process."""

from __future__ import annotations

import math

import numpy as np

from countmix.native.jit.compiler import kernel
from countmix.native.numerics.quick import exp_below_zero
from countmix.native.numerics.random import Stream, choice, gamma, normal, uniform
from countmix.sampler.random.effects import Effects, FactorEvidence
from countmix.sampler.random.evidence import condition, draw_deviation, explained, log_likelihood


@kernel
def draw_labels(rng: Stream, effects: Effects, evidence: FactorEvidence, odds: np.ndarray) -> None:
    """Algorithm 2 of Neal (2000), with the sticks integrated out. The weights are stale after it.

    Let f be level j's likelihood of its atom, from `evidence.members`. The level joins cluster k
    with odds `(others in k) f(atom[k])`, or a new one with odds `alpha E f(atom)` under the atoms'
    prior. A new cluster takes the first free slot, and draws its atom given this level.
    """
    conditional = evidence.conditional
    size = effects.size
    slots = len(size)
    used = slots  # Every slot from this one on is free.
    for j in range(len(effects.label)):
        size[effects.label[j]] -= 1
        while used > 0 and size[used - 1] == 0:
            used -= 1
        shrinkage = condition(conditional, evidence.members, j, effects.base)
        alone = explained(conditional)
        best = alone
        free = used
        for k in range(used - 1, -1, -1):
            odds[k] = log_likelihood(effects.dims, evidence.members, j, effects.atom, k)
            if size[k] == 0:
                free = k
            else:
                best = max(best, odds[k])
        for k in range(used):
            odds[k] = size[k] * exp_below_zero(odds[k] - best)
        if free < slots:
            odds[free] = effects.alpha * shrinkage * exp_below_zero(alone - best)
        k = choice(rng, odds, max(used, min(free + 1, slots)))
        if size[k] == 0:
            draw_deviation(rng, conditional, 1.0, effects.atom, k)
        size[k] += 1
        effects.label[j] = k
        used = max(used, k + 1)


@kernel
def draw_sticks(rng: Stream, effects: Effects, tail: np.ndarray) -> None:
    """The whole distribution given the labels (Pitman, 1996).

    The occupied clusters and the rest have `Dirichlet(sizes, alpha)` weights. The rest is broken
    over the free slots in `Beta(1, alpha)` shares, and their atoms come from the prior. The last
    free slot takes all that remains: `tail` reports it, or 1 if no slot is free.
    """
    weight = effects.weight
    size = len(effects.dims)
    rest = gamma(rng, effects.alpha)
    total = rest
    last_free = -1
    for k in range(len(weight)):
        if effects.size[k] > 0:
            weight[k] = gamma(rng, float(effects.size[k]))
            total += weight[k]
            continue
        weight[k] = -rest * math.expm1(math.log(uniform(rng)) / effects.alpha)
        rest -= weight[k]
        last_free = k
        for a in range(size - 1, -1, -1):
            white = normal(rng)
            effects.atom[k, a] = 0.0
            for b in range(a, size):
                effects.atom[k, b] += effects.base[b, a] * white
    if last_free >= 0:
        weight[last_free] += rest
        tail[0] = weight[last_free] / total
    else:
        total -= rest
        tail[0] = 1.0
    for k in range(len(weight)):
        weight[k] /= total
