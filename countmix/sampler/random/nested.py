"""Interweaving for nested factors (Yu and Meng, 2011).

An outer level's effect acts on its inner levels as `H u_outer`, where `Z_outer = Z_inner H`. The
inner labels and atoms are held, and so is each inner level's total,
`t[j] = deviation[j] + H u_outer`. So no row moves, and the counts play no part. Then

    t[j] ~ N(H u_outer, S S'),     with the inner factor's S,

is the likelihood of the outer effects, and the outer factor takes its usual Gibbs steps on that.
Before them, a slice step trades variance between the factors, with the outer effects and atoms
integrated out. Take each factor's first effect, and let q be the outer total variance's share of
its sum with the inner deviation's variance. A step of x adds

    change = -log(1 - q + q exp(2 x)) / 2

to every log sd of the inner S, and `change + x` to every log sd of the outer factor. That keeps the
sum and adds x to the log of the ratio of the two sds, so in log sds the Jacobian is one. The target
is the prior of both factors' scales, times the density of the totals.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.design.arrays import Grouping
from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import copy, copy_scaled
from countmix.native.numerics.random import Stream
from countmix.native.numerics.slicing import Slicer, slice_step, slicer
from countmix.sampler.random.effects import Effects, FactorEvidence
from countmix.sampler.random.evidence import Evidence, clear, no_evidence, whiten
from countmix.sampler.random.factor import Factor
from countmix.sampler.random.levels import Levels
from countmix.sampler.random.scales import (
    Scales,
    log_evidence,
    log_sd_count,
    shift_log_sds,
    total_sd_count,
)
from countmix.sampler.run.step import Step


class Nesting(NamedTuple):
    """How two factors nest, and the likelihood of the totals at the S that the step starts from."""

    parent: np.ndarray  # Each inner level's outer level.
    mapping: np.ndarray  # H: inner effects by outer effects.
    white_mapping: np.ndarray  # The transpose of inv(S) H.
    white_total: np.ndarray  # inv(S) t[j], for one level.
    squares: np.ndarray  # Their sum of squares over all levels; one number.
    at_start: Evidence  # Of the outer effects.
    inner_before: np.ndarray  # Both factors' scales at the start.
    outer_before: np.ndarray
    point: np.ndarray  # x.
    tuning: Slicer  # Never retuned: x restarts at 0, so only steps along a line are valid.


class Part(NamedTuple):
    """One of the two factors."""

    effects: Effects
    scales: Scales
    levels: Levels


def find_nesting(outer: Grouping, inner: Grouping) -> Nesting | None:
    """The nesting, if the inner factor's deviations can stand in for the outer effects."""
    parent = np.zeros(inner.levels, np.uint32)
    parent[inner.level] = outer.level
    if inner.distribution == "dp" or np.any(parent[inner.level] != outer.level):
        return None
    mapping = np.linalg.lstsq(inner.values, outer.values, rcond=None)[0]
    if np.abs(inner.values @ mapping - outer.values).max() > 1e-9:
        return None
    most_scales = (max(mapping.shape) + 2) ** 2
    return Nesting(
        parent=parent,
        mapping=np.ascontiguousarray(mapping),
        white_mapping=np.zeros(mapping.T.shape),
        white_total=np.zeros(len(mapping)),
        squares=np.zeros(1),
        at_start=no_evidence(outer.levels, mapping.shape[1]),
        inner_before=np.zeros(most_scales),
        outer_before=np.zeros(most_scales),
        point=np.zeros(1),
        tuning=slicer(np.ones(1)),
    )


@kernel
def gather_totals(nesting: Nesting, inner: Effects, outer: Effects) -> None:
    """Sum `A = H'inv(S S') H` and `b = H'inv(S S') t[j]` over each outer level's inner levels."""
    white_mapping, total = nesting.white_mapping, nesting.white_total
    inner_size, outer_size = len(inner.dims), len(outer.dims)
    for b in range(outer_size):
        for a in range(inner_size):
            white_mapping[b, a] = nesting.mapping[a, b]
        whiten(inner.dims, inner.spread, white_mapping[b])
    clear(nesting.at_start)
    nesting.squares[0] = 0.0
    for j in range(len(nesting.parent)):
        parent = nesting.parent[j]
        for a in range(inner_size):
            total[a] = inner.value[j, a] - inner.atom[inner.label[j], a]
            for b in range(outer_size):
                total[a] += nesting.mapping[a, b] * outer.value[parent, b]
        nesting.squares[0] += whiten(inner.dims, inner.spread, total)
        for a in range(inner_size):
            for b in range(outer_size):
                nesting.at_start.linear[parent, b] += white_mapping[b, a] * total[a]
                for c in range(outer_size):
                    product = white_mapping[b, a] * white_mapping[c, a]
                    nesting.at_start.precision[parent, b, c] += product


@kernel
def _target(point: np.ndarray, given: tuple) -> float:
    """Sets both factors' scales, and the outer effects' evidence, for this x."""
    nesting, inner, outer, evidence, outer_share = given
    x = point[0]
    change = -0.5 * math.log(1.0 - outer_share + outer_share * math.exp(2.0 * x))  # In log S.
    inner_sds = total_sd_count(inner.scales)
    total = shift_log_sds(inner.scales, inner.effects, nesting.inner_before, inner_sds, change)
    total += shift_log_sds(
        outer.scales, outer.effects, nesting.outer_before, log_sd_count(outer.scales), change + x
    )
    sharpening = math.exp(-2.0 * change)
    copy_scaled(evidence.effects.precision, sharpening, nesting.at_start.precision)
    copy_scaled(evidence.effects.linear, sharpening, nesting.at_start.linear)
    total -= inner.effects.value.size * change + 0.5 * sharpening * nesting.squares[0]
    return total + log_evidence(outer.effects, evidence)


@kernel
def trade_variance(
    rng: Stream, nesting: Nesting, inner: Part, outer: Part, evidence: FactorEvidence
) -> None:
    """The slice step. The outer effects and atoms are stale; `evidence` is ready to draw them."""
    outer_variance = outer.effects.spread[0, 0] ** 2 + outer.effects.base[0, 0] ** 2
    outer_share = outer_variance / (outer_variance + inner.effects.spread[0, 0] ** 2)
    given = (nesting, inner, outer, evidence, outer_share)
    copy(nesting.inner_before, inner.scales.value)
    copy(nesting.outer_before, outer.scales.value)
    nesting.point[0] = 0.0
    slice_step(rng, nesting.tuning, _target, given, nesting.point, _target(nesting.point, given))


@kernel
def restore_totals(nesting: Nesting, inner: Part, outer: Part) -> None:
    """Take the change in the outer effects out of the inner ones."""
    for j in range(len(nesting.parent)):
        parent = nesting.parent[j]
        for b in range(nesting.mapping.shape[1]):
            change = outer.effects.value[parent, b] - outer.levels.in_rows[parent, b]
            for a in range(len(nesting.mapping)):
                inner.effects.value[j, a] -= nesting.mapping[a, b] * change
    copy(inner.levels.in_rows, inner.effects.value)
    copy(outer.levels.in_rows, outer.effects.value)


class Interweave(Step):
    """The outer factor given the inner totals, as above. It leaves nothing stale."""

    def __init__(self, rng: Stream, nesting: Nesting, inner: Factor, outer: Factor) -> None:
        self.rng = rng
        self.nesting = nesting
        self.inner = inner
        self.outer = outer
        self.with_clusters = True  # Whether the outer labels and weights are drawn too.

    @property
    def parts(self) -> list[Part]:
        """The inner factor and the outer, as they are now."""
        return [Part(own.effects, own.scales, own.levels) for own in (self.inner, self.outer)]

    def calls(self) -> list[Call]:
        inner, outer = self.parts
        return [
            Call(gather_totals, self.nesting, inner.effects, outer.effects),
            Call(trade_variance, self.rng, self.nesting, inner, outer, self.outer.evidence),
            *(self.outer.gibbs_calls if self.with_clusters else self.outer.labelled_calls)(
                self.rng
            ),
            Call(restore_totals, self.nesting, inner, outer),
        ]
