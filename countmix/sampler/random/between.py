"""Slice step: a between-level coefficient, with the labels integrated out.

Under a discrete Dirichlet process the labels pin such a coefficient: it cannot move unless many
levels change cluster at once. Here they do. Levels in very light atoms keep their labels, which
spares summing over those atoms.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from countmix.design.arrays import Arrays, Grouping
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import dot, multiply_symmetric
from countmix.native.numerics.random import Stream, choice, uniform
from countmix.native.numerics.slicing import Slicer, slice_step, slicer
from countmix.sampler.coefficients.system import System, membership, move
from countmix.sampler.random.evidence import log_likelihood
from countmix.sampler.random.labels import relabel
from countmix.sampler.random.state import Effects, Likelihood

_LIGHT = 2e-3


class Between(NamedTuple):
    """Directions of the coefficients that move all rows of a level alike."""

    direction: np.ndarray
    shift: np.ndarray  # Of each level's intercept, for each direction.
    odds: np.ndarray
    point: np.ndarray
    tuning: Slicer


def prepare(arrays: Arrays, grouping: Grouping, slots: int) -> Between | None:
    """One direction for each fixed column that is constant within levels, if there are any."""
    if np.any(grouping.values[:, 0] != 1):
        return None
    rows = membership(grouping.level, grouping.levels).T
    average = sparse.diags_array(1 / rows.sum(axis=1)) @ rows
    size, fixed = arrays.cells.shape[1], len(arrays.fixed_mean)
    columns = arrays.cells[:, size - fixed :][arrays.cell]
    means, squares = (average @ columns).toarray(), (average @ columns.power(2)).toarray()
    found = np.flatnonzero(np.all(np.abs(squares - means**2) < 1e-12, 0) & (means.std(0) > 1e-6))
    if not len(found):
        return None
    step = arrays.scale / np.sqrt(grouping.levels) / means.std(0)[found, None]
    direction = np.eye(size)[size - fixed + found] * step
    shift = np.ascontiguousarray(means.T[found] * step)
    return Between(direction, shift, np.zeros(slots), np.zeros(1), slicer(np.ones(1)))


@inlined
def _shift_level(data: Likelihood, j: int, by: float) -> float:
    """Re-centre level j's likelihood after its rows rise by `by`; return the constant."""
    units = data.smoothed
    constant = by * (units.linear[j, 0] - 0.5 * by * units.precision[j, 0, 0])
    for a in range(len(data.s.dims)):
        units.linear[j, a] -= by * units.precision[j, a, 0]
    return constant


@kernel
def _label_odds(effects: Effects, data: Likelihood, j: int, odds: np.ndarray) -> float:
    """Write the odds of the labels open to level j, and return the log of their sum."""
    own, best, total = effects.label[j], -math.inf, 0.0
    for k in range(len(odds)):
        odds[k] = -math.inf
        if k == own or min(effects.weight[k], effects.weight[own]) > _LIGHT:
            odds[k] = log_likelihood(data.s, data.smoothed, j, effects.atom, k)
            best = max(best, odds[k])
    for k in range(len(odds)):
        odds[k] = effects.weight[k] * math.exp(odds[k] - best) if odds[k] > best - 40.0 else 0.0
        total += odds[k]
    return best + math.log(total)


@kernel
def _target(x: np.ndarray, given: tuple) -> float:
    effects, data, shift, odds, slope, curvature = given
    total = x[0] * (slope - 0.5 * curvature * x[0])
    for j in range(len(shift)):
        total += _shift_level(data, j, x[0] * shift[j]) + _label_odds(effects, data, j, odds)
        _shift_level(data, j, -x[0] * shift[j])
    return total


@kernel
def draw_between(
    rng: Stream, step: Between, effects: Effects, data: Likelihood, system: System
) -> None:
    """Move along one direction, chosen at random, and draw the labels anew."""
    chosen = int(uniform(rng) * len(step.shift))
    direction, shift, x = step.direction[chosen], step.shift[chosen], step.point
    pull, size = system.work[0], len(direction)
    multiply_symmetric(system.prior, system.factor.first, direction, pull)
    slope = dot(direction, system.prior_pull, 0, size) - dot(pull, system.value, 0, size)
    given = (effects, data, shift, step.odds, slope, dot(pull, direction, 0, size))
    x[0] = 0.0
    slice_step(rng, step.tuning, _target, given, x, _target(x, given))
    for k in range(size):
        pull[k] = x[0] * direction[k]
    move(system, pull)
    for j in range(len(shift)):
        _shift_level(data, j, x[0] * shift[j])
        for a in range(len(data.s.dims)):
            data.level.linear[j, a] -= x[0] * shift[j] * data.level.precision[j, a, 0]
        _label_odds(effects, data, j, step.odds)
        relabel(effects, j, choice(rng, step.odds, len(step.odds)))
