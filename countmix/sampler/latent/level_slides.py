"""Moving a level whose rows say little, with its residuals held.

The level's latent values then move with its effect, and the target is the effect's prior, cut to
where they all stay in their bins. That prior is of its label and effect, given the cluster weights,
the atoms and S. The residuals' density does not change, so this holds under AR(1) too.

A draw from the whole prior is taken if it lies in that region. If not, the label is kept, and each
whitened axis of the deviation is drawn in turn from its truncated normal. Whether the first draw
fits does not depend on where in the region the effect is, so the choice keeps the target.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.normal import bin_quantile
from countmix.native.numerics.random import Stream, uniform
from countmix.sampler.latent.noise import Noise, Rows, bin_around
from countmix.sampler.random.effects import Effects, draw_fresh, has_spread, relabel
from countmix.sampler.random.levels import Levels


class Slides(NamedTuple):
    """The chosen levels, and two vectors for the one that is moving."""

    level: np.ndarray
    direction: np.ndarray  # Of its effect.
    white: np.ndarray  # Its deviation, whitened by S.


def prepare_slides(effects: Effects, chosen: np.ndarray) -> Slides:
    """For the levels in a list."""
    size = len(effects.dims)
    return Slides(level=chosen.astype(np.uint32), direction=np.zeros(size), white=np.zeros(size))


@inlined
def _rise(levels: Levels, effects: Effects, direction: np.ndarray, i: int) -> float:
    total = 0.0
    for a in range(len(effects.dims)):
        total += levels.values[i, a] * direction[a]
    return total


@kernel
def _room(
    rows: Rows, noise: Noise, levels: Levels, effects: Effects, direction: np.ndarray, j: int
) -> tuple[float, float]:
    """The least and the greatest multiple of a direction by which level j can move."""
    least, most = -math.inf, math.inf
    for place in range(levels.start[j], levels.start[j + 1]):
        i = levels.rows[place]
        rise = _rise(levels, effects, direction, i)
        if rise != 0.0:
            low, high, _ = bin_around(rows, noise, i, rows.latent[i], 1.0 / rise)
            least = max(least, min(low, high))
            most = min(most, max(low, high))
    return min(least, 0.0), max(most, 0.0)


@inlined
def _slide(
    rows: Rows, levels: Levels, effects: Effects, direction: np.ndarray, j: int, by: float
) -> None:
    for place in range(levels.start[j], levels.start[j + 1]):
        i = levels.rows[place]
        rise = _rise(levels, effects, direction, i)
        rows.latent[i] += by * rise
        rows.fitted[i] += by * rise
    for a in range(len(effects.dims)):
        effects.value[j, a] += by * direction[a]
        levels.in_rows[j, a] = effects.value[j, a]


@kernel
def slide_levels(
    rng: Stream, rows: Rows, noise: Noise, levels: Levels, effects: Effects, slides: Slides
) -> None:
    """Each chosen level in turn. It leaves nothing stale."""
    size = len(effects.dims)
    spread, direction = effects.spread, slides.direction
    for j in slides.level:
        k = draw_fresh(rng, effects, direction)
        for a in range(size):
            direction[a] -= effects.value[j, a]
        _, most = _room(rows, noise, levels, effects, direction, j)
        if most > 1.0:  # The region is convex, so this says that the draw lies in it.
            _slide(rows, levels, effects, direction, j, 1.0)
            relabel(effects, j, k)
            continue
        for a in range(size if has_spread(effects) else 0):
            now = effects.value[j, a] - effects.atom[effects.label[j], a]
            for b in range(a):
                now -= spread[a, b] * slides.white[b]
            now /= spread[a, a]
            for b in range(size):
                direction[b] = spread[b, a]
            least, most = _room(rows, noise, levels, effects, direction, j)
            slides.white[a] = bin_quantile(now + least, now + most, most - least, uniform(rng))
            _slide(rows, levels, effects, direction, j, slides.white[a] - now)
