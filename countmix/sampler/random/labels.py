"""Gibbs steps: each level's cluster, and then the sticks of the Dirichlet process."""

from __future__ import annotations

import math

import numpy as np

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.random import Stream, choice, gamma, normal
from countmix.sampler.random.evidence import condition, draw_deviation, explained, log_likelihood
from countmix.sampler.random.state import Effects, Likelihood


@inlined
def relabel(effects: Effects, j: int, k: int) -> None:
    """Put level j in cluster k."""
    effects.size[effects.label[j]] -= 1
    effects.size[k] += 1
    effects.label[j] = k


@kernel
def draw_labels(rng: Stream, effects: Effects, data: Likelihood, odds: np.ndarray) -> None:
    """Algorithm 2 of Neal (2000), with the sticks and the deviations integrated out."""
    s, size, slots = data.s, effects.size, len(effects.size)
    used = slots
    for j in range(len(effects.label)):
        size[effects.label[j]] -= 1
        while used > 0 and size[used - 1] == 0:
            used -= 1
        shrinkage = condition(s, data.smoothed, j, effects.base)
        free = used
        best = alone = explained(s)
        for k in range(used - 1, -1, -1):
            odds[k] = log_likelihood(s, data.smoothed, j, effects.atom, k)
            if size[k] == 0:
                free = k
            else:
                best = max(best, odds[k])
        for k in range(used):
            odds[k] = size[k] * math.exp(odds[k] - best) if size[k] > 0 else 0.0
        if free < slots:
            odds[free] = effects.alpha * shrinkage * math.exp(alone - best)
        k = choice(rng, odds, max(used, min(free + 1, slots)))
        if size[k] == 0:
            draw_deviation(rng, s, 1.0, effects.atom, k)
        size[k] += 1
        effects.label[j] = k
        used = max(used, k + 1)


@kernel
def draw_sticks(rng: Stream, effects: Effects, tail: np.ndarray) -> None:
    """Weights for the clusters, and stick-breaking over the free slots for the rest.

    The last free slot takes all that remains. `tail` reports it, or 1 if no slot is free.
    """
    weight, size, rest = effects.weight, len(effects.base), gamma(rng, effects.alpha)
    total, last, tail[0] = rest, -1, 1.0
    for k in range(len(weight)):
        if effects.size[k] > 0:
            weight[k] = gamma(rng, float(effects.size[k]))
            total += weight[k]
            continue
        broken = gamma(rng, 1.0)
        weight[k] = rest * broken / (broken + gamma(rng, effects.alpha))
        rest, last = rest - weight[k], k
        for a in range(size - 1, -1, -1):
            white, effects.atom[k, a] = normal(rng), 0.0
            for b in range(a, size):
                effects.atom[k, b] += effects.base[b, a] * white
    if last >= 0:
        weight[last] += rest
        tail[0] = weight[last] / total
    else:
        total -= rest
    for k in range(len(weight)):
        weight[k] /= total
