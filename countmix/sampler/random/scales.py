"""A factor's sds and correlations.

Effect a has an sd s[a] for its deviation and b[a] for its atom, and both share the correlations.
The prior is for the total `sqrt(s^2 + b^2)`, and the deviations' share `s^2 / (s^2 + b^2)` is
`Beta(3, 1)`. With the Jacobian, the density of (log s, log b) is

    p(log total) share^3 (1 - share).

The effects of a curve share one s and one b, whose density then counts once.
Correlations are sampled as canonical partial correlations, which are free within (-1, 1).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.design.arrays import Grouping
from countmix.native.jit.calls import run
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import copy, fill
from countmix.native.numerics.densities import log_prior
from countmix.native.numerics.random import Stream, gamma, uniform
from countmix.native.numerics.slicing import Slicer, slice_step, slicer
from countmix.sampler.random.effects import Effects, FactorEvidence, has_atoms, integrate_atoms
from countmix.sampler.random.evidence import integrate_out, pool, whiten

SPREAD_SHAPE = 3.0  # Tight clusters have to be shown by the data.
_ABSENT = -1


class Scales(NamedTuple):
    """`value` holds the log sds that the distribution has, and then the partial correlations."""

    value: np.ndarray
    densities: np.ndarray  # Of each total sd, and then of each partial correlation.
    sd_of_effect: np.ndarray
    spread_at: int  # Where the deviations' log sds begin in `value`, if it has them.
    base_at: int  # Where the atoms' do.
    pairs: np.ndarray  # The row and column of each partial correlation.
    tuning: Slicer


def start_scales(
    grouping: Grouping, distribution: str, sds: np.ndarray, effects: Effects
) -> Scales:
    """Uncorrelated effects with these sds; of effects that share one, the first's is taken."""
    size = len(grouping.sd_densities)
    sds = sds[np.searchsorted(grouping.sd_of_effect, np.arange(size))]
    pairs = np.array(list(grouping.correlations), int).reshape(-1, 2)
    spread_at, base_at = {"normal": (0, _ABSENT), "dp": (_ABSENT, 0), "dp_mixture": (0, size)}[
        distribution
    ]
    log_sds = np.resize(np.log(sds), max(spread_at, base_at) + size)
    value = np.concatenate([log_sds, np.zeros(len(pairs))])
    scales = Scales(
        value=value,
        densities=np.array([*grouping.sd_densities, *grouping.correlations.values()]),
        sd_of_effect=grouping.sd_of_effect,
        spread_at=spread_at,
        base_at=base_at,
        pairs=pairs,
        tuning=slicer(np.full(len(value), 0.3)),
    )
    run(set_roots, value, scales, effects)
    return scales


@inlined
def log_sd_count(scales: Scales) -> int:
    """How many entries of `value` are log sds."""
    return len(scales.value) - len(scales.pairs)


@inlined
def total_sd_count(scales: Scales) -> int:
    """How many sds the deviations have, if any; the atoms have as many."""
    return len(scales.densities) - len(scales.pairs)


@kernel
def set_roots(x: np.ndarray, scales: Scales, effects: Effects) -> float:
    """Write S and B for the scales x, and return their log prior density."""
    spread, base = effects.spread, effects.base
    size = len(base)
    total = 0.0
    fill(spread, 0.0)
    for k in range(len(scales.pairs)):
        partial = x[log_sd_count(scales) + k]
        total += log_prior(scales.densities, total_sd_count(scales) + k, partial)
        spread[scales.pairs[k, 0], scales.pairs[k, 1]] = partial
    for a in range(size):
        sd = scales.sd_of_effect[a]
        own = math.exp(x[scales.spread_at + sd]) if scales.spread_at != _ABSENT else 0.0
        shared = math.exp(x[scales.base_at + sd]) if scales.base_at != _ABSENT else 0.0
        if a == 0 or sd != scales.sd_of_effect[a - 1]:
            variance = own * own + shared * shared
            total += log_prior(scales.densities, sd, 0.5 * math.log(variance))
            if scales.spread_at != _ABSENT and scales.base_at != _ABSENT:
                share = own * own / variance
                total += math.log(share**SPREAD_SHAPE * shared * shared / variance)
        # Row a of the correlations' root: each partial correlation takes its share of what is left.
        left = 1.0
        spread[a, a] = 1.0
        for b in range(a + 1):
            entry = spread[a, b] * math.sqrt(left)
            left -= entry * entry
            spread[a, b] = own * entry
            base[a, b] = shared * entry
    return total


@kernel
def shift_log_sds(
    scales: Scales, effects: Effects, before: np.ndarray, count: int, change: float
) -> float:
    """Set the first `count` log sds to `before + change`, and return the log prior density."""
    for k in range(count):
        scales.value[k] = before[k] + change
    return set_roots(scales.value, scales, effects)


@kernel
def log_evidence(effects: Effects, evidence: FactorEvidence) -> float:
    """Of `evidence.effects`, with deviations and atoms integrated out. Sets the other evidence."""
    total = integrate_out(evidence.conditional, evidence.effects, effects.spread, evidence.members)
    if has_atoms(effects):
        pool(effects.dims, evidence.members, effects.label, evidence.atoms)
        total += integrate_atoms(effects, evidence)
    return total


@kernel
def log_density(x: np.ndarray, given: tuple[Scales, Effects, FactorEvidence]) -> float:
    """`log p(x) + log_evidence`, which sets S, B and `evidence.members` for x."""
    scales, effects, evidence = given
    total = set_roots(x, scales, effects)
    return total + log_evidence(effects, evidence) if total > -math.inf else -math.inf


@kernel
def draw_scales(rng: Stream, scales: Scales, effects: Effects, evidence: FactorEvidence) -> None:
    """Slice step on `log_density`, given the labels. The effects and atoms are stale after it."""
    given = (scales, effects, evidence)
    current = log_density(scales.value, given)
    slice_step(rng, scales.tuning, log_density, given, scales.value, current)


@kernel
def draw_spread(
    rng: Stream, scales: Scales, effects: Effects, deviation: np.ndarray, before: np.ndarray
) -> None:
    """Metropolis step: multiply S by c, given the deviations.

    With Q the sum of the N squared whitened deviations, a flat prior on log c gives the proposal
    `Q / (2 c^2) ~ Gamma(N / 2)`. The ratio of the real priors accepts it.
    """
    size = len(effects.dims)
    squares = 0.0
    for j in range(len(effects.label)):
        for a in range(size):
            deviation[a] = effects.value[j, a] - effects.atom[effects.label[j], a]
        squares += whiten(effects.dims, effects.spread, deviation)
    change = 0.5 * math.log(0.5 * squares / gamma(rng, 0.5 * effects.value.size))
    copy(before, scales.value)
    count = total_sd_count(scales)
    level = shift_log_sds(scales, effects, before, count, 0.0) + math.log(uniform(rng))
    if not shift_log_sds(scales, effects, before, count, change) > level:
        shift_log_sds(scales, effects, before, count, 0.0)
