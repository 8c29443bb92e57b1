"""Gibbs step: the coefficients that are constant within a nested factor's levels.

With either factor's effects held, such a coefficient moves by only part of its posterior sd. Here
both factors' deviations make up for its change d, so no row moves and the counts play no part.

The factors are random intercepts, whose deviations e[j] and v[k] have the sds s and o. Outer level k
has n[k] inner levels. Their rows of those columns have the mean c[k], and differ from it by x[j]. With

    f[k] = n[k] / (s^2 + n[k] o^2),

the move takes `o^2 f[k] c[k]'d` from v[k], and the rest of `(c[k] + x[j])'d` from e[j]. It is a
translation, along which the priors of beta and the deviations give `d ~ N(inv(G) r, inv(G))`, where

    G = P + sum of x[j] x[j]' / s^2 + sum of f[k] c[k] c[k]',
    r = P (m - beta) + sum of x[j] e[j] / s^2 + sum of f[k] c[k] (v[k] + the mean of its e).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.design.arrays import Arrays, Grouping
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import (
    Envelope,
    add_scaled,
    cholesky,
    copy,
    copy_scaled,
    dot,
    envelope,
    solve_lower,
    solve_upper,
)
from countmix.native.numerics.random import Stream, normal
from countmix.sampler.coefficients.system import System, multiply_prior
from countmix.sampler.random.nested import Part

_MOST_COLUMNS = 40  # The cost for each outer level grows with their square.


class LevelColumns(NamedTuple):
    """Those columns, and the step's scratch."""

    places: np.ndarray  # In beta, rising.
    parent: np.ndarray  # Each inner level's outer level.
    members: np.ndarray  # n.
    means: np.ndarray  # c.
    offsets: np.ndarray  # x.
    scatter: np.ndarray  # The sum of x x'.
    root: Envelope  # G, and then its factor.
    change: np.ndarray  # r, and then d.
    pull: np.ndarray  # P beta, for all of beta.
    by_outer: np.ndarray


def find_level_columns(
    arrays: Arrays, outer: Grouping, inner: Grouping, parent: np.ndarray
) -> LevelColumns | None:
    """Among the fixed effects; None if the step does not suit these factors."""
    if any(own.values.shape[1] > 1 or np.any(own.values != 1) for own in (outer, inner)):
        return None
    size = arrays.cells.shape[1]
    first_fixed = size - len(arrays.fixed_mean)
    fixed = arrays.cells[:, first_fixed:]
    cell_of_level = np.zeros(inner.levels, int)
    cell_of_level[inner.level] = arrays.cell
    _, varying = (fixed[arrays.cell] - fixed[cell_of_level[inner.level]]).nonzero()
    constant = np.setdiff1d(np.arange(fixed.shape[1]), varying)
    if not 0 < len(constant) <= _MOST_COLUMNS:
        return None
    by_level = fixed[:, constant][cell_of_level].toarray(order="C")
    members = np.bincount(parent, minlength=outer.levels).astype(float)
    means = np.zeros((outer.levels, len(constant)))
    np.add.at(means, parent, by_level / members[parent, None])
    offsets = by_level - means[parent]
    return LevelColumns(
        places=first_fixed + constant,
        parent=parent,
        members=members,
        means=means,
        offsets=offsets,
        scatter=offsets.T @ offsets,
        root=envelope(np.ones((len(constant), len(constant)), bool)),
        change=np.zeros(len(constant)),
        pull=np.zeros(size),
        by_outer=np.zeros(outer.levels),
    )


@inlined
def _deviation(factor: Part, level: int) -> float:
    effects = factor.effects
    return effects.value[level, 0] - effects.atom[effects.label[level], 0]


@inlined
def _precision_of_mean(step: LevelColumns, inner: Part, outer: Part, k: int) -> float:
    """f[k]."""
    within, between = inner.effects.spread[0, 0] ** 2, outer.effects.spread[0, 0] ** 2
    return step.members[k] / (within + step.members[k] * between)


@inlined
def _assemble(step: LevelColumns, inner: Part, outer: Part, system: System) -> None:
    """G and r."""
    gram, score, mean_total = step.root.values, step.change, step.by_outer
    within = 1.0 / inner.effects.spread[0, 0] ** 2
    copy_scaled(gram, within, step.scatter)
    multiply_prior(system, system.value, step.pull)
    for a in range(len(score)):
        place = step.places[a]
        score[a] = system.prior_linear[place] - step.pull[place]
        for b in range(a + 1):
            gram[a, b] += system.prior_precision[place, step.places[b]]
    for k in range(len(mean_total)):
        mean_total[k] = _deviation(outer, k)
    for j in range(len(step.parent)):
        deviation = _deviation(inner, j)
        mean_total[step.parent[j]] += deviation / step.members[step.parent[j]]
        add_scaled(score, within * deviation, step.offsets[j], 0, len(score))
    for k in range(len(mean_total)):
        precision = _precision_of_mean(step, inner, outer, k)
        for a in range(len(score)):
            weighted = precision * step.means[k, a]
            score[a] += weighted * mean_total[k]
            add_scaled(gram[a], weighted, step.means[k], 0, a + 1)


@inlined
def _move(step: LevelColumns, inner: Part, outer: Part, system: System) -> None:
    change, rest = step.change, step.by_outer
    for a in range(len(change)):
        system.value[step.places[a]] += change[a]
    for k in range(len(rest)):
        whole = dot(step.means[k], change, 0, len(change))
        share = outer.effects.spread[0, 0] ** 2 * _precision_of_mean(step, inner, outer, k)
        outer.effects.value[k, 0] -= share * whole
        rest[k] = whole - share * whole
    for j in range(len(step.parent)):
        own = dot(step.offsets[j], change, 0, len(change))
        inner.effects.value[j, 0] -= rest[step.parent[j]] + own
    copy(inner.levels.in_rows, inner.effects.value)
    copy(outer.levels.in_rows, outer.effects.value)


@kernel
def draw_level_coefficients(
    rng: Stream, step: LevelColumns, inner: Part, outer: Part, system: System
) -> None:
    """The step. It leaves only the factors' evidence stale."""
    _assemble(step, inner, outer, system)
    if math.isnan(cholesky(step.root)):  # G does not depend on what moves, so skipping is valid.
        return
    solve_lower(step.root, step.change)
    for a in range(len(step.change)):
        step.change[a] += normal(rng)
    solve_upper(step.root, step.change)
    _move(step, inner, outer, system)
