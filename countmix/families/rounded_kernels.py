"""The kernels of the rounded family under the log link, in the notation of `rounding.location`.

Each finds every row's u and v, has `locate` find its offset q, and works on from there in short
loops that use SIMD; a processor overlaps more rounds of a short loop than of a long one. Rows go through
in tiles, which stay in the cache. A count's bin of noise runs from `edge(y) - q` to `edge(y + 1) - q`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.families.evaluation import Inputs, LogProbabilities, NoiseBins, Slopes
from countmix.families.rounded_rows import Rows, place_rows
from countmix.native.jit.calls import invoke
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.jit.packs import PACK
from countmix.native.numerics.algebra import copy, fill
from countmix.native.numerics.normal import log_bin_mass
from countmix.native.numerics.quick import exp, exp_and_expm1, log
from countmix.native.numerics.tails import fill_densities_and_tails
from countmix.rounding.location.shape import Shape, clipped, set_shape, transformed
from countmix.rounding.mixtures import wide_weight

_SURELY_ZERO = -25.0  # Below this u, a zero's log probability is taken as -mu.
_LARGEST_TILE = 1024
_ENDLESS = 1e100  # Stands for an infinite edge, where infinity times zero would be NaN.
_NARROW = 1e-6  # A bin narrower than this many sds is measured by its density.
_LEAST_MASS = 1e-280  # A smaller probability is measured on the log scale.


class Constants(NamedTuple):
    """What a model fixes. `Inputs.shape` is g, and then whichever of the rest are sampled."""

    log_reference: float  # log r0
    upper: float
    power: float
    power_at: int  # The place in `Inputs.shape`, or 0 if it is not sampled.
    weight_at: int
    shift_at: int


class Bins(NamedTuple):
    """Scratch for the counts' bins of noise."""

    log_counts: np.ndarray  # By distinct count: log y, or 0 for a zero.
    log_steps: np.ndarray  # log(y + 1) - log(y)
    steps: np.ndarray  # The Box-Cox transform of that; 0 for a zero, and infinite at the cap.
    log_mean: np.ndarray  # By row of the tile, from here on.
    log_spread: np.ndarray
    low: np.ndarray
    high: np.ndarray
    width: np.ndarray
    unit: np.ndarray  # exp(-v)
    # An edge z moves at `drift + stretch * z`. In `log_spread` the stretch is -1.
    mean_drift: np.ndarray
    mean_stretch: np.ndarray
    spread_drift: np.ndarray
    mass: np.ndarray  # The bin's probability.
    by_drift: np.ndarray  # Its derivatives.
    by_stretch: np.ndarray
    # Under one component of the noise, with the bin mirrored to the right of its mean:
    near: np.ndarray  # Its edges, in sds from that mean.
    far: np.ndarray
    near_density: np.ndarray
    far_density: np.ndarray
    near_tail: np.ndarray
    far_tail: np.ndarray


def tile_for(rows: int) -> int:
    """The rows in each of a few equal tiles: a whole number of SIMD vectors."""
    tiles = max(math.ceil(rows / _LARGEST_TILE), 1)
    return max(math.ceil(rows / tiles / PACK), 1) * PACK


def blank_bins(inputs: Inputs) -> Bins:
    """For the counts of these inputs."""
    positive = np.maximum(inputs.counts, 1.0)
    by_count = np.log(positive), np.log1p(1 / positive), np.zeros(len(positive))
    return Bins._make([*by_count, *np.zeros((18, tile_for(len(inputs.log_mean))))])


@inlined
def _read_shape(constants: Constants, inputs: Inputs, rows: Rows, bins: Bins) -> None:
    values = inputs.shape
    power = values[constants.power_at] if constants.power_at else constants.power
    weight = wide_weight(values[constants.weight_at]) if constants.weight_at else 0.0
    shift = values[constants.shift_at] if constants.shift_at else 0.0
    set_shape(rows.located.shape, power, weight, shift)
    rows.located.with_slopes[0] = inputs.with_slopes[0]
    power = rows.located.shape.power[0]
    for k in range(len(inputs.counts)):
        step = transformed(bins.log_steps[k], power)
        step = step if inputs.counts[k] < constants.upper else math.inf
        bins.steps[k] = step if inputs.counts[k] > 0.0 else 0.0


@inlined
def _read_tile(inputs: Inputs, start: int, bins: Bins) -> int:
    """Returns its number of real rows. A short tile is padded with copies of its last row."""
    size = min(len(bins.low), len(inputs.log_mean) - start)
    copy(bins.log_mean, inputs.log_mean[start : start + size])
    copy(bins.log_spread, inputs.log_spread[start : start + size])
    count_of_row = inputs.count_of_row[start:]
    for row in range(size):  # The only loop that looks counts up, as that is not SIMD.
        bins.low[row] = bins.log_counts[count_of_row[row]]
        bins.width[row] = bins.steps[count_of_row[row]]
    for row in range(size, len(bins.low)):
        bins.log_mean[row] = bins.log_mean[size - 1]
        bins.log_spread[row] = bins.log_spread[size - 1]
        bins.low[row] = bins.low[size - 1]
        bins.width[row] = bins.width[size - 1]
    return size


@inlined
def _find_bins(rows: Rows, bins: Bins) -> None:
    """After `locate`. Until now `low` and `width` have held the counts' logs and steps."""
    located = rows.located
    power = located.shape.power[0]
    for row in range(len(bins.low)):
        bins.unit[row] = exp(-located.log_spread[row])
    for row in range(len(bins.low)):
        step, unit = bins.width[row], bins.unit[row]
        grown, growth = exp_and_expm1(power * (bins.low[row] - rows.log_anchor[row]))
        edge = growth * (1.0 / power) * unit - located.offset[row]
        width = grown * unit * step
        width = width if (step > 0.0) & (width < _ENDLESS) else _ENDLESS
        bins.low[row] = edge if step > 0.0 else -_ENDLESS
        bins.high[row] = edge + width if step > 0.0 else edge
        bins.width[row] = width


@inlined
def _find_motions(inputs: Inputs, start: int, rows: Rows, bins: Bins) -> None:
    """After `_find_bins`: how the edges move."""
    located = rows.located
    power = located.shape.power[0]
    exponent = inputs.shape[0]
    copy(inputs.mean_column[start:], rows.log_centred[: len(inputs.log_mean) - start])
    for row in range(len(bins.low)):
        bins.spread_drift[row] = -located.offset[row] - located.by_v[row]
    for row in range(len(bins.low)):
        mean = rows.mean[row]
        anchor_slope = mean / (mean + 1.0)
        log_sd_slope = exponent * mean / (mean + 0.5)
        at_fixed_v = anchor_slope * (bins.unit[row] + power * located.offset[row])
        through_v = (log_sd_slope - power * anchor_slope) * bins.spread_drift[row]
        bins.mean_drift[row] = through_v - at_fixed_v - located.by_u[row]
        bins.mean_stretch[row] = -log_sd_slope


@inlined
def _add_mass(bins: Bins, mean: float, precision: float, weight: float) -> None:
    """Add a normal's share to each bin's mass."""
    for row in range(len(bins.low)):
        low = (bins.low[row] - mean) * precision
        high = (bins.high[row] - mean) * precision
        bins.near[row] = max(low, -high)
        bins.far[row] = max(high, -low)
    fill_densities_and_tails(bins.near, bins.near_density, bins.near_tail)
    fill_densities_and_tails(bins.far, bins.far_density, bins.far_tail)
    for row in range(len(bins.low)):
        width = bins.width[row] * precision
        by_density = 0.5 * width * (bins.near_density[row] + bins.far_density[row])
        by_tails = bins.near_tail[row] - bins.far_tail[row]
        bins.mass[row] += weight * (by_density if width < _NARROW else by_tails)


@inlined
def _add_derivatives(bins: Bins, mean: float, precision: float, weight: float) -> None:
    """After `_add_mass` for the same normal."""
    for row in range(len(bins.low)):
        near, far = bins.near[row], bins.far[row]
        width = bins.width[row] * precision
        by_shift = bins.far_density[row] - bins.near_density[row]
        by_stretch = far * bins.far_density[row] - near * bins.near_density[row]
        if width < _NARROW:
            mass = width * bins.near_density[row]
            by_shift = -near * mass
            by_stretch = (1.0 - near * near) * mass
        mirrored = bins.low[row] + bins.high[row] < 2.0 * mean
        by_drift = precision * (-by_shift if mirrored else by_shift)
        bins.by_drift[row] += weight * by_drift
        bins.by_stretch[row] += weight * (by_stretch + mean * by_drift)


@kernel
def _far_bin(bins: Bins, row: int, shape: Shape) -> float:
    """The log probability of a bin in a far tail. Sets its derivatives as if its mass were 1."""
    total = -math.inf
    bins.mass[row] = 1.0
    bins.by_drift[row] = 0.0
    bins.by_stretch[row] = 0.0
    for component in range(shape.components):
        sd = shape.sd[component]
        low = (bins.low[row] - shape.mean[component]) / sd
        high = (bins.high[row] - shape.mean[component]) / sd
        part = math.log(shape.weight[component]) + log_bin_mass(low, high, bins.width[row] / sd)
        if part > total:
            nearest = clipped(0.0, low, high)
            bins.by_drift[row] = -nearest / sd
            bins.by_stretch[row] = -nearest * (nearest + shape.mean[component] / sd)
        if part > -math.inf:
            total = max(total, part) + math.log1p(math.exp(-abs(total - part)))
    return total


@inlined
def _measure_bins(bins: Bins, shape: Shape, with_slopes: int) -> None:
    fill(bins.mass, 0.0)
    if with_slopes:
        fill(bins.by_drift, 0.0)
        fill(bins.by_stretch, 0.0)
    for k in range(shape.components):
        _add_mass(bins, shape.mean[k], 1.0 / shape.sd[k], shape.weight[k])
        if with_slopes:
            _add_derivatives(bins, shape.mean[k], 1.0 / shape.sd[k], shape.weight[k])


@inlined
def _write_values(bins: Bins, shape: Shape, value: np.ndarray) -> None:
    far = 0
    for row in range(len(value)):
        value[row] = log(max(bins.mass[row], _LEAST_MASS))
        far += not bins.mass[row] > _LEAST_MASS
    for row in range(len(value) if far else 0):
        if not bins.mass[row] > _LEAST_MASS:
            value[row] = _far_bin(bins, row, shape)


@inlined
def _write_slopes(bins: Bins, by_mean: np.ndarray, by_spread: np.ndarray) -> None:
    for row in range(len(by_mean)):
        inverse = 1.0 / bins.mass[row]
        by_drift = bins.by_drift[row] * inverse
        by_stretch = bins.by_stretch[row] * inverse
        by_mean[row] = by_drift * bins.mean_drift[row] + by_stretch * bins.mean_stretch[row]
        by_spread[row] = by_drift * bins.spread_drift[row] - by_stretch


@kernel
def fill_log_probabilities(
    constants: Constants, inputs: Inputs, rows: Rows, bins: Bins, out: LogProbabilities
) -> None:
    """Each count's log probability, and its slopes if they are wanted."""
    located = rows.located
    _read_shape(constants, inputs, rows, bins)
    for start in range(0, len(out.value), len(bins.low)):
        end = start + _read_tile(inputs, start, bins)
        place_rows(rows, bins.log_mean, bins.log_spread, inputs.shape[0], constants.log_reference)
        vanishing = 0
        for row in range(len(bins.low)):
            is_vanishing = (located.log_mean[row] < _SURELY_ZERO) & (bins.width[row] == 0.0)
            vanishing += is_vanishing
            located.log_mean[row] = _SURELY_ZERO if is_vanishing else located.log_mean[row]
        invoke(rows.locate)
        _find_bins(rows, bins)
        _measure_bins(bins, located.shape, inputs.with_slopes[0])
        _write_values(bins, located.shape, out.value[start:end])
        if inputs.with_slopes[0]:
            _find_motions(inputs, start, rows, bins)
            _write_slopes(bins, out.slopes.mean[start:end], out.slopes.spread[start:end])
        for row in range(start, end if vanishing else start):
            if (
                inputs.log_mean[row] < _SURELY_ZERO
                and inputs.counts[inputs.count_of_row[row]] == 0.0
            ):
                out.value[row] = out.slopes.mean[row] = -rows.mean[row - start]
                out.slopes.spread[row] = 0.0


@inlined
def _edge_slopes(edges: np.ndarray, start: int, end: int, bins: Bins, out: Slopes) -> None:
    edges, by_mean, by_spread = edges[start:end], out.mean[start:end], out.spread[start:end]
    for row in range(len(edges)):
        edge = edges[row]
        finite = abs(edge) < math.inf
        mean_slope = bins.mean_drift[row] + bins.mean_stretch[row] * edge
        spread_slope = bins.spread_drift[row] - edge
        by_mean[row] = mean_slope if finite else 0.0
        by_spread[row] = spread_slope if finite else 0.0


@inlined
def _write_edges(edges: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        out[row] = edges[row] if abs(edges[row]) < _ENDLESS else edges[row] * math.inf


@kernel
def fill_noise_bins(
    constants: Constants, inputs: Inputs, rows: Rows, bins: Bins, out: NoiseBins
) -> None:
    """Each count's bin of noise, and its edges' slopes if they are wanted."""
    _read_shape(constants, inputs, rows, bins)
    for start in range(0, len(out.low), len(bins.low)):
        end = start + _read_tile(inputs, start, bins)
        place_rows(rows, bins.log_mean, bins.log_spread, inputs.shape[0], constants.log_reference)
        invoke(rows.locate)
        _find_bins(rows, bins)
        _write_edges(bins.low, out.low[start:end])
        _write_edges(bins.high, out.high[start:end])
        _write_edges(bins.width, out.width[start:end])
        if inputs.with_slopes[0]:
            _find_motions(inputs, start, rows, bins)
            _edge_slopes(out.low, start, end, bins, out.low_slopes)
            _edge_slopes(out.high, start, end, bins, out.high_slopes)
