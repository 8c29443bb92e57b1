"""Interweaving for nested factors (Yu and Meng, 2011).

Each inner level's total effect is held, so the rows do not move, and the outer factor is updated
as though those totals were its data, and the inner spread their noise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.design.arrays import Grouping
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import copy, copy_scaled
from countmix.native.numerics.random import Stream
from countmix.native.numerics.slicing import Slicer, slice_step, slicer
from countmix.sampler.random.evidence import Evidence, clear, evidence
from countmix.sampler.random.levels import Levels
from countmix.sampler.random.scales import Scales, log_evidence, rescale
from countmix.sampler.random.state import Effects, Likelihood


class Nesting(NamedTuple):
    """Each inner level's outer level, and the outer columns in terms of the inner ones."""

    parent: np.ndarray
    mapping: np.ndarray
    white: np.ndarray  # The mapping and one deviation, whitened by the inner spread.
    unscaled: Evidence
    sums: np.ndarray  # Of the whitened totals: their number and their squares.
    before: np.ndarray  # Both factors' scales.
    point: np.ndarray
    tuning: Slicer


def prepare(outer: Grouping, inner: Grouping) -> Nesting | None:
    """The nesting, if the inner factor's deviations can stand in for the outer effects."""
    parent = np.zeros(inner.levels, np.uint32)
    parent[inner.level] = outer.level
    if inner.distribution == "dp" or np.any(parent[inner.level] != outer.level):
        return None
    mapping = np.linalg.lstsq(inner.values, outer.values, rcond=None)[0]
    if np.abs(inner.values @ mapping - outer.values).max() > 1e-9:
        return None
    white = np.zeros((len(mapping), mapping.shape[1] + 1))
    unscaled, sums = (
        evidence(outer.levels, mapping.shape[1]),
        np.array([inner.levels * len(mapping), 0.0]),
    )
    room = np.zeros((2, (max(mapping.shape) + 2) ** 2)), np.zeros(1), slicer(np.ones(1))
    return Nesting(parent, np.ascontiguousarray(mapping), white, unscaled, sums, *room)


@kernel
def gather_totals(nesting: Nesting, inner: Effects, outer: Effects, data: Likelihood) -> None:
    """The likelihood of the outer effects, from the inner deviations."""
    white, size = nesting.white, len(data.s.dims)
    clear(nesting.unscaled)
    nesting.sums[1] = 0.0
    for j in range(len(nesting.parent)):
        parent = nesting.parent[j]
        for a in range(len(white)):
            white[a, size] = inner.value[j, a] - inner.atom[inner.label[j], a]
            for b in range(size):
                white[a, b] = nesting.mapping[a, b]
                white[a, size] += nesting.mapping[a, b] * outer.value[parent, b]
            for b in range(size + 1):
                for k in range(a):
                    white[a, b] -= inner.spread[a, k] * white[k, b]
                white[a, b] /= inner.spread[a, a]
            nesting.sums[1] += white[a, size] ** 2
            for b in range(size):
                nesting.unscaled.linear[parent, b] += white[a, b] * white[a, size]
                for c in range(size):
                    nesting.unscaled.precision[parent, b, c] += white[a, b] * white[a, c]


@kernel
def _target(x: np.ndarray, given: tuple) -> float:
    """x is the change in the log of the outer sd over the inner one; their variances keep their sum."""
    nesting, inner, inner_scales, outer, scales, data, share = given
    change = -0.5 * math.log(1.0 - share + share * math.exp(2.0 * x[0]))
    total = rescale(inner_scales, inner, nesting.before[0], len(inner.spread), change)
    total += rescale(
        scales, outer, nesting.before[1], len(scales.value) - len(scales.pairs), change + x[0]
    )
    weight = math.exp(-2.0 * change)
    copy_scaled(data.level.precision, weight, nesting.unscaled.precision)
    copy_scaled(data.level.linear, weight, nesting.unscaled.linear)
    total -= nesting.sums[0] * change + 0.5 * weight * nesting.sums[1]
    return total + log_evidence(outer, data, data.level)


@kernel
def trade_variance(
    rng: Stream,
    nesting: Nesting,
    inner: Effects,
    inner_scales: Scales,
    outer: Effects,
    scales: Scales,
    data: Likelihood,
) -> None:
    """Move variance between the factors, with the outer effects integrated out. Draw those next."""
    variance, x = outer.spread[0, 0] ** 2 + outer.base[0, 0] ** 2, nesting.point
    given = (
        nesting,
        inner,
        inner_scales,
        outer,
        scales,
        data,
        variance / (variance + inner.spread[0, 0] ** 2),
    )
    copy(nesting.before[0], inner_scales.value)
    copy(nesting.before[1], scales.value)
    x[0] = 0.0
    slice_step(rng, nesting.tuning, _target, given, x, _target(x, given))


@kernel
def restore_totals(
    nesting: Nesting, inner: Effects, inner_levels: Levels, outer: Effects, outer_levels: Levels
) -> None:
    """Take the change in the outer effects out of the inner ones."""
    for j in range(len(nesting.parent)):
        parent = nesting.parent[j]
        for b in range(nesting.mapping.shape[1]):
            change = outer.value[parent, b] - outer_levels.in_rows[parent, b]
            for a in range(len(nesting.mapping)):
                inner.value[j, a] -= nesting.mapping[a, b] * change
    copy(inner_levels.in_rows, inner.value)
    copy(outer_levels.in_rows, outer.value)
