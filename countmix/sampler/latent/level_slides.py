"""Sliding for levels whose rows say little, such as subjects with only zeros.

The level's residuals are held, so its latent values move with its effect, and the target is the
prior cut to where they all stay in their bins.
"""

from __future__ import annotations

import math

import numpy as np

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.normal import bin_quantile
from countmix.native.numerics.random import Stream, uniform
from countmix.sampler.latent.noise import Noise, Rows, bin_around
from countmix.sampler.random.evidence import Scratch
from countmix.sampler.random.labels import relabel
from countmix.sampler.random.levels import Levels
from countmix.sampler.random.state import Effects, draw_fresh


@inlined
def _rise(levels: Levels, s: Scratch, i: int) -> float:
    total = 0.0
    for a in range(len(s.dims)):
        total += levels.values[i, a] * s.white[a]
    return total


@kernel
def _room(rows: Rows, noise: Noise, levels: Levels, s: Scratch, j: int) -> tuple[float, float]:
    """The multiples of the direction `s.white` by which level j can move."""
    least, most = -math.inf, math.inf
    for place in range(levels.start[j], levels.start[j + 1]):
        i = levels.rows[place]
        rise = _rise(levels, s, i)
        if rise != 0.0:
            low, high, _ = bin_around(rows, noise.tables, i, rows.latent[i], 1.0 / rise)
            least, most = max(least, min(low, high)), min(most, max(low, high))
    return min(least, 0.0), max(most, 0.0)


@inlined
def _slide(rows: Rows, levels: Levels, effects: Effects, s: Scratch, j: int, by: float) -> None:
    for place in range(levels.start[j], levels.start[j + 1]):
        i = levels.rows[place]
        rows.latent[i] += by * _rise(levels, s, i)
        rows.fitted[i] += by * _rise(levels, s, i)
    for a in range(len(s.dims)):
        effects.value[j, a] += by * s.white[a]
        levels.in_rows[j, a] = effects.value[j, a]


@kernel
def slide_levels(
    rng: Stream,
    rows: Rows,
    noise: Noise,
    levels: Levels,
    effects: Effects,
    s: Scratch,
    silent: np.ndarray,
) -> None:
    """Propose an effect from the whole distribution; then slide along each axis of the spread."""
    size, spread, deviation = len(s.dims), effects.spread, s.gain[0]
    for j in silent:
        k = draw_fresh(rng, effects, s)
        for a in range(size):
            s.white[a] -= effects.value[j, a]
        if _room(rows, noise, levels, s, j)[1] > 1.0:
            _slide(rows, levels, effects, s, j, 1.0)
            relabel(effects, j, k)
            continue
        for a in range(size if spread[0, 0] > 0.0 else 0):
            now = effects.value[j, a] - effects.atom[effects.label[j], a]
            for b in range(a):
                now -= spread[a, b] * deviation[b]
            now /= spread[a, a]
            for b in range(size):
                s.white[b] = spread[b, a]
            least, most = _room(rows, noise, levels, s, j)
            deviation[a] = bin_quantile(now + least, now + most, most - least, uniform(rng))
            _slide(rows, levels, effects, s, j, deviation[a] - now)
