"""The kernels of the rounded family under the log link, in the notation of `rounding.location`.

Each finds every row's u and v, has `locate` find its offset q, and works on from there in short
loops that use SIMD. A count's bin of noise runs from `edge(y) - q` to `edge(y + 1) - q`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.families.evaluation import Inputs, LogProbabilities, NoiseBins
from countmix.native.jit.calls import Call, Handle, invoke
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.elementary import exp, log
from countmix.native.numerics.normal import log_bin_mass
from countmix.native.numerics.tails import density_at, tail_above
from countmix.rounding.location.shape import Shape, clipped, set_shape, transformed
from countmix.rounding.location.table import Locations, blank_locations, locate
from countmix.rounding.mixtures import wide_weight

# Wilder values of u and v are treated as these, so that nothing overflows.
_LEAST_U, _MOST_U = -500.0, 300.0
_LEAST_V, _MOST_V = -30.0, 20.0
_SURELY_ZERO = -25.0  # Below this u, a zero's log probability is taken as -mu.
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


class Rows(NamedTuple):
    """Scratch by row, and the call that fills `located`."""

    located: Locations
    locate: Handle
    mean: np.ndarray  # mu
    log_anchor: np.ndarray  # log A
    log_centred: np.ndarray  # log(mu + 0.5) - log r0, which g multiplies.


class Edge(NamedTuple):
    """One edge of each row's bin, under one component of the noise."""

    distance: np.ndarray  # In sds from the mean, with the bin mirrored to the right of it.
    density: np.ndarray
    tail: np.ndarray


class Bins(NamedTuple):
    """Scratch for the counts' bins of noise."""

    log_counts: np.ndarray  # By distinct count: log y, or 0 for a zero.
    log_steps: np.ndarray  # log(y + 1) - log(y)
    steps: np.ndarray  # The Box-Cox transform of that; 0 for a zero, and infinite at the cap.
    low: np.ndarray  # By row, from here on.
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
    near: Edge
    far: Edge


def blank_rows(rows: int, wide_ratio: float | None) -> Rows:
    """For mixed noise with this ratio of sds, or else for normal noise."""
    located = blank_locations(rows, wide_ratio)
    return Rows(located, Call(locate, located).handle, *np.zeros((3, rows)))


def blank_bins(inputs: Inputs) -> Bins:
    """For the counts of these inputs."""
    positive = np.maximum(inputs.counts, 1.0)
    by_count = np.log(positive), np.log1p(1 / positive), np.zeros(len(positive))
    rows = len(inputs.log_mean)
    edges = [Edge(*np.zeros((3, rows))) for _ in range(2)]
    return Bins._make([*by_count, *np.zeros((10, rows)), *edges])


@kernel
def _place_rows(
    rows: Rows, log_mean: np.ndarray, log_spread: np.ndarray, exponent: float, log_reference: float
) -> None:
    """Find u and v, for the current shape and this g."""
    located = rows.located
    power = located.shape.power[0]
    for row in range(len(log_mean)):
        u = clipped(log_mean[row], _LEAST_U, _MOST_U)
        located.log_mean[row] = u
        rows.mean[row] = exp(u)
    for row in range(len(log_mean)):
        log_anchor = log(rows.mean[row] + 1.0)
        log_centred = log(rows.mean[row] + 0.5) - log_reference
        v = log_spread[row] + exponent * log_centred + power * (log_reference - log_anchor)
        rows.log_anchor[row] = log_anchor
        rows.log_centred[row] = log_centred
        located.log_spread[row] = clipped(v, _LEAST_V, _MOST_V)


@inlined
def _read_inputs(constants: Constants, inputs: Inputs, rows: Rows) -> None:
    values = inputs.shape
    power = values[constants.power_at] if constants.power_at else constants.power
    weight = wide_weight(values[constants.weight_at]) if constants.weight_at else 0.0
    shift = values[constants.shift_at] if constants.shift_at else 0.0
    set_shape(rows.located.shape, power, weight, shift)
    rows.located.with_slopes[0] = inputs.with_slopes[0]
    _place_rows(rows, inputs.log_mean, inputs.log_spread, values[0], constants.log_reference)


@inlined
def _find_bins(constants: Constants, inputs: Inputs, rows: Rows, bins: Bins) -> None:
    """After `locate`."""
    located = rows.located
    power = located.shape.power[0]
    for k in range(len(inputs.counts)):
        step = transformed(bins.log_steps[k], power)
        step = step if inputs.counts[k] < constants.upper else math.inf
        bins.steps[k] = step if inputs.counts[k] > 0.0 else 0.0
    for row in range(len(bins.low)):  # The only loop that looks counts up, as that is not SIMD.
        bins.low[row] = bins.log_counts[inputs.count_of_row[row]]
        bins.width[row] = bins.steps[inputs.count_of_row[row]]
    for row in range(len(bins.low)):
        log_ratio = bins.low[row] - rows.log_anchor[row]
        step = bins.width[row]
        unit = exp(-located.log_spread[row])
        edge = transformed(log_ratio, power) * unit - located.offset[row]
        width = exp(power * log_ratio) * unit * step
        width = width if (step > 0.0) & (width < _ENDLESS) else _ENDLESS
        bins.low[row] = edge if step > 0.0 else -_ENDLESS
        bins.high[row] = edge + width if step > 0.0 else edge
        bins.width[row] = width
        bins.unit[row] = unit


@inlined
def _find_motions(inputs: Inputs, rows: Rows, bins: Bins) -> None:
    """After `_find_bins`: how the edges move."""
    located = rows.located
    power = located.shape.power[0]
    exponent = inputs.shape[0]
    for row in range(len(bins.low)):
        bins.spread_drift[row] = -located.offset[row] - located.by_v[row]
        inputs.mean_column[row] = rows.log_centred[row]
    for row in range(len(bins.low)):
        mean = rows.mean[row]
        anchor_slope = mean / (mean + 1.0)
        log_sd_slope = exponent * mean / (mean + 0.5)
        at_fixed_v = anchor_slope * (bins.unit[row] + power * located.offset[row])
        through_v = (log_sd_slope - power * anchor_slope) * bins.spread_drift[row]
        bins.mean_drift[row] = through_v - at_fixed_v - located.by_u[row]
        bins.mean_stretch[row] = -log_sd_slope


@kernel
def _measure(edge: Edge) -> None:
    for row in range(len(edge.distance)):
        edge.density[row] = density_at(edge.distance[row])
    for row in range(len(edge.distance)):
        edge.tail[row] = tail_above(edge.distance[row], edge.density[row])


@inlined
def _add_component(bins: Bins, mean: float, sd: float, weight: float, first: bool) -> None:
    """Add a normal's share to each bin's mass and its derivatives. The first starts them afresh."""
    precision = 1.0 / sd
    near = bins.near
    far = bins.far
    for row in range(len(bins.low)):
        low = (bins.low[row] - mean) * precision
        high = (bins.high[row] - mean) * precision
        near.distance[row] = max(low, -high)
        far.distance[row] = max(high, -low)
    _measure(near)
    _measure(far)
    for row in range(len(bins.low)):
        width = bins.width[row] * precision
        x = near.distance[row]
        mass = near.tail[row] - far.tail[row]
        by_shift = far.density[row] - near.density[row]
        by_stretch = far.distance[row] * far.density[row] - x * near.density[row]
        if width < _NARROW:
            mass = 0.5 * width * (near.density[row] + far.density[row])
            by_shift = -x * mass
            by_stretch = (1.0 - x * x) * mass
        mirrored = bins.low[row] + bins.high[row] < 2.0 * mean
        by_drift = precision * (-by_shift if mirrored else by_shift)
        by_stretch += mean * by_drift
        bins.mass[row] = weight * mass + (0.0 if first else bins.mass[row])
        bins.by_drift[row] = weight * by_drift + (0.0 if first else bins.by_drift[row])
        bins.by_stretch[row] = weight * by_stretch + (0.0 if first else bins.by_stretch[row])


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


@kernel
def fill_log_probabilities(
    constants: Constants, inputs: Inputs, rows: Rows, bins: Bins, out: LogProbabilities
) -> None:
    """Each count's log probability, and its slopes if they are wanted."""
    located = rows.located
    shape = located.shape
    size = len(out.value)
    _read_inputs(constants, inputs, rows)
    vanishing = 0
    for row in range(size):
        vanishing += located.log_mean[row] < _SURELY_ZERO
    for row in range(size if vanishing else 0):
        if inputs.counts[inputs.count_of_row[row]] == 0.0:  # Keeps it within the table.
            located.log_mean[row] = max(located.log_mean[row], _SURELY_ZERO)
    invoke(rows.locate)
    _find_bins(constants, inputs, rows, bins)
    for k in range(shape.components):
        _add_component(bins, shape.mean[k], shape.sd[k], shape.weight[k], k == 0)

    far = 0
    for row in range(size):
        out.value[row] = log(bins.mass[row])
        far += bins.mass[row] < _LEAST_MASS
    for row in range(size if far else 0):
        if bins.mass[row] < _LEAST_MASS:
            out.value[row] = _far_bin(bins, row, shape)
    if inputs.with_slopes[0]:
        _find_motions(inputs, rows, bins)
        for row in range(size):
            by_drift = bins.by_drift[row] / bins.mass[row]
            by_stretch = bins.by_stretch[row] / bins.mass[row]
            by_mean = by_drift * bins.mean_drift[row] + by_stretch * bins.mean_stretch[row]
            out.slopes.mean[row] = by_mean
            out.slopes.spread[row] = by_drift * bins.spread_drift[row] - by_stretch
    for row in range(size if vanishing else 0):
        if inputs.log_mean[row] < _SURELY_ZERO and inputs.counts[inputs.count_of_row[row]] == 0.0:
            out.value[row] = -rows.mean[row]
            out.slopes.mean[row] = -rows.mean[row]
            out.slopes.spread[row] = 0.0


@inlined
def _edge_slopes(edges: np.ndarray, bins: Bins, by_mean: np.ndarray, by_spread: np.ndarray) -> None:
    for row in range(len(edges)):
        edge = edges[row]
        finite = abs(edge) < math.inf
        mean_slope = bins.mean_drift[row] + bins.mean_stretch[row] * edge
        spread_slope = bins.spread_drift[row] - edge
        by_mean[row] = mean_slope if finite else 0.0
        by_spread[row] = spread_slope if finite else 0.0


@kernel
def fill_noise_bins(
    constants: Constants, inputs: Inputs, rows: Rows, bins: Bins, out: NoiseBins
) -> None:
    """Each count's bin of noise, and its edges' slopes if they are wanted."""
    _read_inputs(constants, inputs, rows)
    invoke(rows.locate)
    _find_bins(constants, inputs, rows, bins)
    for row in range(len(out.low)):
        low = bins.low[row]
        high = bins.high[row]
        width = bins.width[row]
        out.low[row] = low if low > -_ENDLESS else -math.inf
        out.high[row] = high if high < _ENDLESS else math.inf
        out.width[row] = width if width < _ENDLESS else math.inf
    if inputs.with_slopes[0]:
        _find_motions(inputs, rows, bins)
        _edge_slopes(out.low, bins, out.low_slopes.mean, out.low_slopes.spread)
        _edge_slopes(out.high, bins, out.high_slopes.mean, out.high_slopes.spread)


class Draws(NamedTuple):
    """The parameters on their own scales, by draw, and then the means and spreads by (draw, row)."""

    exponent: np.ndarray
    power: np.ndarray
    weight: np.ndarray
    shift: np.ndarray
    log_mean: np.ndarray
    log_spread: np.ndarray


@kernel
def fill_latent(
    log_reference: float, draws: Draws, rows: Rows, location: np.ndarray, sd: np.ndarray
) -> None:
    """The m and s of each (draw, row)."""
    located = rows.located
    for draw in range(len(draws.power)):
        set_shape(located.shape, draws.power[draw], draws.weight[draw], draws.shift[draw])
        log_mean = draws.log_mean[draw]
        _place_rows(rows, log_mean, draws.log_spread[draw], draws.exponent[draw], log_reference)
        invoke(rows.locate)
        power = located.shape.power[0]
        for row in range(len(log_mean)):
            spread = exp(located.log_spread[row] + power * rows.log_anchor[row])
            anchor = transformed(rows.log_anchor[row], power)
            sd[draw, row] = spread
            location[draw, row] = anchor + spread * located.offset[row]
