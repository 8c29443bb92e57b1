"""Slice step: a between-level coefficient, with the labels integrated out.

Under a discrete Dirichlet process the labels pin such a coefficient: it cannot move unless many
levels change cluster at once. Here they do. Moving beta by `x direction` raises all rows of level j
by `x shift[j]`, so with f[j] that level's likelihood of its effect,

    p(x | atoms, weights) = p(beta + x direction)  product over j of
                            sum over k of  weight[k] f[j](atom[k] + x shift[j]).

The labels are then drawn from the terms of that sum. Levels in very light atoms keep their labels,
and no other may enter those atoms, which spares summing over them. The effects are left stale.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from countmix.design.arrays import Arrays, Grouping
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import copy_scaled, dot
from countmix.native.numerics.random import Stream, choice, uniform
from countmix.native.numerics.slicing import Slicer, slice_step, slicer
from countmix.sampler.coefficients.cells import membership
from countmix.sampler.coefficients.system import System, move, multiply_prior
from countmix.sampler.random.effects import Effects, FactorEvidence, relabel
from countmix.sampler.random.evidence import Evidence, log_likelihood

_LIGHT = 2e-3


class Between(NamedTuple):
    """Directions of the coefficients that move all rows of a level alike."""

    direction: np.ndarray
    shift: np.ndarray  # Of each level's intercept, for each direction.
    odds: np.ndarray  # Of one level's labels.
    pull: np.ndarray  # P times the chosen direction.
    change: np.ndarray  # In beta.
    point: np.ndarray  # x.
    tuning: Slicer


def prepare_between(arrays: Arrays, grouping: Grouping, slots: int) -> Between | None:
    """One direction for each fixed column that is constant within levels, if there are any."""
    if np.any(grouping.values[:, 0] != 1):
        return None
    rows = membership(grouping.level, grouping.levels).T
    average = sparse.diags_array(1 / rows.sum(axis=1)) @ rows
    size = arrays.cells.shape[1]
    first_fixed = size - len(arrays.fixed_mean)
    columns = arrays.cells[:, first_fixed:][arrays.cell]
    means = (average @ columns).toarray()
    variances = (average @ columns.power(2)).toarray() - means**2
    found = np.flatnonzero(np.all(np.abs(variances) < 1e-12, 0) & (means.std(0) > 1e-6))
    if not len(found):
        return None
    step = arrays.scale / np.sqrt(grouping.levels) / means.std(0)[found, None]
    return Between(
        direction=np.eye(size)[first_fixed + found] * step,
        shift=np.ascontiguousarray(means.T[found] * step),
        odds=np.zeros(slots),
        pull=np.zeros(size),
        change=np.zeros(size),
        point=np.zeros(1),
        tuning=slicer(np.ones(1)),
    )


@inlined
def _raise_level(dims: tuple, units: Evidence, j: int, by: float) -> float:
    """Re-centre level j's likelihood after its intercept's rows rise; return the log constant."""
    constant = by * (units.linear[j, 0] - 0.5 * by * units.precision[j, 0, 0])
    for a in range(len(dims)):
        units.linear[j, a] -= by * units.precision[j, a, 0]
    return constant


@kernel
def _label_odds(effects: Effects, members: Evidence, j: int, odds: np.ndarray) -> float:
    """Write the odds of the labels open to level j, and return the log of their sum."""
    own = effects.label[j]
    best = -math.inf
    for k in range(len(odds)):
        odds[k] = -math.inf
        if k == own or min(effects.weight[k], effects.weight[own]) > _LIGHT:
            odds[k] = log_likelihood(effects.dims, members, j, effects.atom, k)
            best = max(best, odds[k])
    total = 0.0
    for k in range(len(odds)):
        odds[k] = effects.weight[k] * math.exp(odds[k] - best) if odds[k] > best - 40.0 else 0.0
        total += odds[k]
    return best + math.log(total)


@kernel
def _target(point: np.ndarray, given: tuple) -> float:
    effects, members, shift, odds, slope, curvature = given
    x = point[0]
    total = x * (slope - 0.5 * curvature * x)
    for j in range(len(shift)):
        constant = _raise_level(effects.dims, members, j, x * shift[j])
        total += constant + _label_odds(effects, members, j, odds)
        _raise_level(effects.dims, members, j, -x * shift[j])
    return total


@kernel
def draw_between(
    rng: Stream, step: Between, effects: Effects, evidence: FactorEvidence, system: System
) -> None:
    """Move along one direction, chosen at random, and draw the labels anew."""
    chosen = int(uniform(rng) * len(step.shift))
    direction, shift = step.direction[chosen], step.shift[chosen]
    size = len(direction)
    multiply_prior(system, direction, step.pull)
    slope = dot(direction, system.prior_linear, 0, size) - dot(step.pull, system.value, 0, size)
    curvature = dot(step.pull, direction, 0, size)
    given = (effects, evidence.members, shift, step.odds, slope, curvature)
    step.point[0] = 0.0
    slice_step(rng, step.tuning, _target, given, step.point, _target(step.point, given))
    x = step.point[0]
    copy_scaled(step.change, x, direction)
    move(system, step.change)
    for j in range(len(shift)):
        _raise_level(effects.dims, evidence.members, j, x * shift[j])
        _raise_level(effects.dims, evidence.effects, j, x * shift[j])
        _label_odds(effects, evidence.members, j, step.odds)
        relabel(effects, j, choice(rng, step.odds, len(step.odds)))
