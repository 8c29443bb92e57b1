"""The sampler's kernels: each row's log probability or bin of noise, with slopes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.families.evaluation import Inputs, LogProbabilities, NoiseBins
from countmix.families.gamma_poisson.bins import edge_slopes, hazard, noise_bin
from countmix.families.gamma_poisson.mass import (
    exp_above_tangent,
    half_deviance,
    mean_and_size,
    usable_log_mean,
    usable_log_size,
    widening,
)
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.elementary import exp
from countmix.native.numerics.normal import log_cdf

_STEP = 1e-4  # In log size, where the edges have no derivative in closed form.


class SizeRule(NamedTuple):
    """`log size = constant + per_mean * log mean + per_spread * log spread`."""

    constant: float = 0.0
    per_mean: float = 0.0
    per_spread: float = 0.0


class Scratch(NamedTuple):
    """Tables are spread over the rows first, since a loop that looks things up cannot use SIMD."""

    log_counts: np.ndarray  # By distinct count; zero for a count of zero.
    wider: np.ndarray  # By distinct count: `widening`, if all rows have one size.
    wider_slope: np.ndarray
    row_count: np.ndarray  # This and the rest are by row.
    log_count: np.ndarray
    size: np.ndarray
    size_slope: np.ndarray


def scratch_for(inputs: Inputs) -> Scratch:
    """For one call."""
    distinct = len(inputs.counts)
    rows = len(inputs.log_mean)
    return Scratch(
        log_counts=np.log(np.where(inputs.counts > 0, inputs.counts, 1.0)),
        wider=np.zeros(distinct),
        wider_slope=np.zeros(distinct),
        row_count=np.zeros(rows),
        log_count=np.zeros(rows),
        size=np.zeros(rows),
        size_slope=np.zeros(rows),
    )


@inlined
def _log_size(rule: SizeRule, log_mean: float, log_spread: float) -> float:
    return rule.constant + rule.per_mean * usable_log_mean(log_mean) + rule.per_spread * log_spread


@kernel
def _look_up(table: np.ndarray, index: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = table[index[i]]


@kernel
def poisson_rows(inputs: Inputs, scratch: Scratch, out: LogProbabilities) -> None:
    """Minus half the deviance."""
    count, log_count, log_mean = scratch.row_count, scratch.log_count, inputs.log_mean
    value, slope = out.value, out.slopes.mean
    _look_up(inputs.counts, inputs.count_of_row, count)
    _look_up(scratch.log_counts, inputs.count_of_row, log_count)
    for i in range(len(value)):
        y = count[i]
        log_excess = usable_log_mean(log_mean[i]) - log_count[i]
        excess = exp(log_excess)
        value[i] = -y * exp_above_tangent(log_excess, excess) if y > 0.0 else -excess
        slope[i] = y - y * excess if y > 0.0 else -excess


@kernel
def _widen(count: np.ndarray, size: np.ndarray, value: np.ndarray, slope: np.ndarray) -> None:
    for i in range(len(value)):
        value[i], slope[i] = widening(count[i], size[i])


@kernel
def _set_sizes(rule: SizeRule, inputs: Inputs, size: np.ndarray) -> bool:
    """Returns whether they are all the same."""
    log_mean, log_spread = inputs.log_mean, inputs.log_spread
    changes = 0
    for i in range(len(size)):
        changes += log_spread[i] != log_spread[0]
    if changes == 0 and rule.per_mean == 0.0:
        shared = exp(usable_log_size(_log_size(rule, 0.0, log_spread[0])))
        for i in range(len(size)):
            size[i] = shared
        return True
    for i in range(len(size)):
        size[i] = exp(usable_log_size(_log_size(rule, log_mean[i], log_spread[i])))
    return False


@kernel
def negative_binomial_rows(
    rule: SizeRule, inputs: Inputs, scratch: Scratch, out: LogProbabilities
) -> None:
    """The widening, which is by distinct count if the rows share a size, less half the deviance."""
    count, log_count, size = scratch.row_count, scratch.log_count, scratch.size
    value, size_slope = out.value, scratch.size_slope
    index = inputs.count_of_row
    _look_up(inputs.counts, index, count)
    _look_up(scratch.log_counts, index, log_count)
    if _set_sizes(rule, inputs, size) and len(inputs.counts) <= len(size):
        _widen(inputs.counts, size, scratch.wider, scratch.wider_slope)
        _look_up(scratch.wider, index, value)
        _look_up(scratch.wider_slope, index, size_slope)
    else:
        _widen(count, size, value, size_slope)

    log_means, mean_slope, spread_slope = inputs.log_mean, out.slopes.mean, out.slopes.spread
    for i in range(len(value)):
        log_mean = usable_log_mean(log_means[i])
        deviance, score, of_size = half_deviance(
            count[i], log_mean - log_count[i], exp(log_mean), size[i]
        )
        value[i] -= deviance
        size_slope[i] += of_size
        mean_slope[i] = score
    per_mean, per_spread = rule.per_mean, rule.per_spread
    for i in range(len(value)):
        mean_slope[i] += per_mean * size_slope[i]
        spread_slope[i] = per_spread * size_slope[i]


@kernel
def _fill_bin(rule: SizeRule, upper: float, inputs: Inputs, out: NoiseBins, i: int) -> None:
    count = inputs.counts[inputs.count_of_row[i]]
    log_size = _log_size(rule, inputs.log_mean[i], inputs.log_spread[i])
    mean, size = mean_and_size(inputs.log_mean[i], log_size)
    low, high, width = noise_bin(count, mean, size)
    capped = count >= upper
    out.low[i] = low
    out.high[i] = math.inf if capped else high
    out.width[i] = math.inf if capped else width
    if not inputs.with_slopes[0]:
        return

    low_by_mean, high_by_mean = edge_slopes(count, mean, size, low, high)
    low_by_size = high_by_size = 0.0
    if rule.per_spread != 0.0:
        moved_low, moved_high, _ = noise_bin(count, mean, size * math.exp(_STEP))
        low_by_size = (moved_low - low) / _STEP if count > 0.0 else 0.0
        high_by_size = (moved_high - high) / _STEP
    out.low_slopes.mean[i] = low_by_mean + rule.per_mean * low_by_size
    out.low_slopes.spread[i] = rule.per_spread * low_by_size
    out.high_slopes.mean[i] = 0.0 if capped else high_by_mean + rule.per_mean * high_by_size
    out.high_slopes.spread[i] = 0.0 if capped else rule.per_spread * high_by_size


@kernel
def bin_rows(rule: SizeRule, upper: float, inputs: Inputs, out: NoiseBins) -> None:
    """Every row's bin."""
    for i in range(len(out.low)):
        _fill_bin(rule, upper, inputs, out, i)


@kernel
def capped_rows(
    rule: SizeRule, upper: float, inputs: Inputs, bins: NoiseBins, out: LogProbabilities
) -> None:
    """Replace the values of counts at `upper` by those of that many or more. `bins` is scratch."""
    for i in range(len(out.value)):
        if inputs.counts[inputs.count_of_row[i]] >= upper:
            _fill_bin(rule, upper, inputs, bins, i)
            out.value[i] = log_cdf(-bins.low[i])
            fall = hazard(-bins.low[i])
            out.slopes.mean[i] = -fall * bins.low_slopes.mean[i]
            out.slopes.spread[i] = -fall * bins.low_slopes.spread[i]
