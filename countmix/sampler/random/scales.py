"""Gibbs step: a factor's sds and correlations, with its effects and atoms integrated out."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.design.arrays import Grouping
from countmix.native.jit.calls import run
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import copy, fill
from countmix.native.numerics.random import Stream, gamma, uniform
from countmix.native.numerics.slicing import Slicer, log_prior, slice_step, slicer
from countmix.sampler.random.evidence import Evidence, Scratch, absorb, pool
from countmix.sampler.random.state import Effects, Likelihood

SPREAD_SHAPE = 3.0  # Tight clusters have to be shown by the data.


class Scales(NamedTuple):
    """The log sds of the deviations, those of the atoms, and canonical partial correlations.

    The two sds of an effect share one prior: their total has the stated density, and the
    deviations' share of the total variance is `Beta(SPREAD_SHAPE, 1)`.
    """

    value: np.ndarray
    densities: np.ndarray
    spread_at: int  # Where each kind of log sd begins, or -1.
    base_at: int
    pairs: np.ndarray
    tuning: Slicer


def start(grouping: Grouping, distribution: str, sds: np.ndarray, effects: Effects) -> Scales:
    """Uncorrelated effects with these sds."""
    size, pairs = (
        grouping.values.shape[1],
        np.array(list(grouping.correlations), int).reshape(-1, 2),
    )
    places = {"normal": (0, -1), "dp": (-1, 0), "dp_mixture": (0, size)}[distribution]
    logs = np.resize(np.log(sds), max(places) + size)
    value = np.concatenate([logs, np.zeros(len(pairs))])
    densities = np.array([*grouping.sd_densities, *grouping.correlations.values()])
    scales = Scales(value, densities, *places, pairs, slicer(np.full(len(value), 0.3)))
    run(set_roots, value, scales, effects)
    return scales


@kernel
def set_roots(x: np.ndarray, scales: Scales, effects: Effects) -> float:
    """Write both Cholesky factors, and return the log prior density."""
    spread, base, size = effects.spread, effects.base, len(effects.base)
    total, pairs = 0.0, len(scales.pairs)
    fill(spread, 0.0)
    for k in range(pairs):
        partial = x[len(x) - pairs + k]
        total += log_prior(scales.densities, size + k, partial)
        spread[scales.pairs[k, 0], scales.pairs[k, 1]] = partial
    for a in range(size):
        own = math.exp(x[scales.spread_at + a]) if scales.spread_at >= 0 else 0.0
        shared = math.exp(x[scales.base_at + a]) if scales.base_at >= 0 else 0.0
        variance = own * own + shared * shared
        total += log_prior(scales.densities, a, 0.5 * math.log(variance))
        if scales.spread_at >= 0 and scales.base_at >= 0:
            total += math.log((own * own / variance) ** SPREAD_SHAPE * shared * shared / variance)
        left, spread[a, a] = 1.0, 1.0
        for b in range(a + 1):
            entry = spread[a, b] * math.sqrt(left)
            left -= entry * entry
            spread[a, b], base[a, b] = own * entry, shared * entry
    return total


@kernel
def rescale(
    scales: Scales, effects: Effects, before: np.ndarray, count: int, change: float
) -> float:
    """Add to the first `count` log sds, and return the log prior density."""
    for k in range(count):
        scales.value[k] = before[k] + change
    return set_roots(scales.value, scales, effects)


@kernel
def log_evidence(effects: Effects, data: Likelihood, level: Evidence) -> float:
    """Of the levels' likelihood, with the deviations and atoms integrated out."""
    total = absorb(data.s, level, effects.spread, data.smoothed)
    if effects.base[0, 0] > 0.0:
        pool(data.s, data.smoothed, effects.label, data.cluster)
        total += absorb(data.s, data.cluster, effects.base, data.spare)
    return total


@kernel
def _target(x: np.ndarray, given: tuple[Scales, Effects, Likelihood]) -> float:
    scales, effects, data = given
    total = set_roots(x, scales, effects)
    return total + log_evidence(effects, data, data.level) if total > -math.inf else -math.inf


@kernel
def draw_scales(rng: Stream, scales: Scales, effects: Effects, data: Likelihood) -> None:
    """Also leaves `data.smoothed` up to date for the steps that follow."""
    given = (scales, effects, data)
    slice_step(rng, scales.tuning, _target, given, scales.value, _target(scales.value, given))


@kernel
def draw_spread(
    rng: Stream, scales: Scales, effects: Effects, s: Scratch, before: np.ndarray
) -> None:
    """Metropolis step: the size of the spread given the deviations, proposed under a flat prior."""
    size, spread, squares = len(s.dims), effects.spread, 0.0
    for j in range(len(effects.label)):
        for a in range(size):
            s.white[a] = effects.value[j, a] - effects.atom[effects.label[j], a]
            for b in range(a):
                s.white[a] -= spread[a, b] * s.white[b]
            s.white[a] /= spread[a, a]
            squares += s.white[a] ** 2
    change = 0.5 * math.log(0.5 * squares / gamma(rng, 0.5 * effects.value.size))
    copy(before, scales.value)
    level = rescale(scales, effects, before, size, 0.0) + math.log(uniform(rng))
    if not rescale(scales, effects, before, size, change) > level:
        rescale(scales, effects, before, size, 0.0)
