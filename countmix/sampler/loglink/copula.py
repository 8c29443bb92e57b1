"""AR(1) under the log link: a Gaussian copula, with each row's quantile held.

A count is the one whose bin (low, high) holds the row's noise e, and e is a standard AR(1) series.
The state holds v, the share of the bin's standard normal mass that lies below e:

    Phi(e) = (1 - v) Phi(low) + v Phi(high).

Given v, each e depends on its own row's mean alone, and smoothly. With the Jacobian of e in v,

    log p(y, v) = sum of log mass[i] + log ratio[i],
    ratio[i] = N(e[i]; c e[i - 1], 1 - c^2) / N(e[i]; 0, 1).

Every other step takes this as its likelihood; `loglink.noise` draws v anew.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.families.evaluation import (
    LogProbabilities,
    NoiseBins,
    Slopes,
    blank_noise_bins,
)
from countmix.native.jit.compiler import inlined, kernel, unsigned
from countmix.native.numerics.batch import MASS, POINT, SIZE, batch, log_mass, measure, place, put
from countmix.native.numerics.elementary import exp, log
from countmix.native.numerics.normal import LOG_ROOT_2PI
from countmix.sampler.lags import Lags, index_lags, refresh_lags
from countmix.sampler.loglink.parameters import Parameters

_FARTHEST = 1e150  # Stands for an infinite edge in arithmetic.


class Series(NamedTuple):
    """The held quantiles, and what the last evaluation made of them."""

    lags: Lags
    lag: np.ndarray  # Each row's, with one more for the end.
    rho: np.ndarray  # The one that `lags` are for.
    share: np.ndarray  # v.
    bins: NoiseBins
    noise: np.ndarray  # e.
    noise_slopes: Slopes
    mass_slope: np.ndarray  # Of log mass[i] alone, in the log mean.
    batch: np.ndarray


def start_series(lags: np.ndarray | None, rows: int) -> Series:
    """With each e in the middle of its bin. Without lags, it has no rows."""
    size = 0 if lags is None else rows
    table, lag = index_lags(lags, size)
    return Series(
        lags=table,
        lag=lag,
        rho=np.zeros(1),
        share=np.full(size, 0.5),
        bins=blank_noise_bins(size),
        noise=np.zeros(size),
        noise_slopes=Slopes(mean=np.zeros(size), spread=np.zeros(size)),
        mass_slope=np.zeros(size),
        batch=batch(),
    )


@kernel
def set_rho(series: Series, rho: float) -> None:
    """Bring the lags up to date."""
    if rho != series.rho[0]:
        series.rho[0] = rho
        refresh_lags(series.lags, rho)


@inlined
def log_ratio(series: Series, noise: np.ndarray, i: int) -> float:
    """`log ratio[i]`, apart from its determinant, which depends on rho alone."""
    lag = series.lag[i]
    innovation = noise[i] - series.lags.correlation[lag] * noise[unsigned(max(i - 1, 0))]
    return 0.5 * (noise[i] * noise[i] - series.lags.precision[lag] * innovation * innovation)


@kernel
def log_ratios(series: Series, noise: np.ndarray) -> float:
    """The sum of `log ratio[i]` over all rows."""
    total = 0.0
    for i in range(len(noise)):
        total += log_ratio(series, noise, i)
    for lag in range(1, len(series.lags.steps)):
        total += series.lags.rows[lag] * math.log(series.lags.inverse_sd[lag])
    return total


@kernel
def _place_noise(series: Series, out: LogProbabilities) -> None:
    bins, room = series.bins, series.batch
    for start in range(0, len(series.share), SIZE):
        size = min(SIZE, len(series.share) - start)
        for k in range(size):
            i = unsigned(start + k)
            put(room, k, (bins.low[i], bins.high[i], bins.width[i]))
            room[POINT + k] = series.share[i]
        measure(room, size, 0.0, 1.0)
        for k in range(size):
            out.value[unsigned(start + k)] = log(room[MASS + k])
        for k in range(size):
            if not room[MASS + k] > 0.0:
                rare = log_mass(room, k, 0.0, 1.0)
                out.value[start + k] = rare if rare < math.inf else -math.inf
        place(room, size)
        for k in range(size):
            point = room[POINT + k]
            series.noise[unsigned(start + k)] = point if abs(point) < _FARTHEST else 0.0


@kernel
def _add_slopes(series: Series, out: LogProbabilities) -> None:
    """`d mass = phi(high) d high - phi(low) d low`, and `phi(e) d e` is their mean under v."""
    bins, noise, lags = series.bins, series.noise, series.lags
    of_noise = series.noise_slopes
    for i in range(len(noise)):
        low, high = max(bins.low[i], -_FARTHEST), min(bins.high[i], _FARTHEST)
        low_hazard = exp(-0.5 * low * low - LOG_ROOT_2PI - out.value[i])
        high_hazard = exp(-0.5 * high * high - LOG_ROOT_2PI - out.value[i])
        spacing = exp(0.5 * noise[i] * noise[i] + LOG_ROOT_2PI + out.value[i])  # mass / phi(e).
        from_low = (1.0 - series.share[i]) * low_hazard * spacing
        from_high = series.share[i] * high_hazard * spacing
        low_mean, high_mean = bins.low_slopes.mean[i], bins.high_slopes.mean[i]
        low_spread, high_spread = bins.low_slopes.spread[i], bins.high_slopes.spread[i]
        series.mass_slope[i] = high_hazard * high_mean - low_hazard * low_mean
        out.slopes.spread[i] = high_hazard * high_spread - low_hazard * low_spread
        of_noise.mean[i] = from_low * low_mean + from_high * high_mean
        of_noise.spread[i] = from_low * low_spread + from_high * high_spread
    last = len(noise) - 1
    for i in range(len(noise)):
        back, ahead = series.lag[i], series.lag[i + 1]
        pull = (2.0 - lags.precision[back] - lags.precision[ahead]) * noise[
            i
        ]  # d log ratios / d e.
        pull += lags.pull[back] * noise[unsigned(max(i - 1, 0))]
        pull += lags.pull[ahead] * noise[unsigned(min(i + 1, last))]
        out.slopes.mean[i] = series.mass_slope[i] + pull * of_noise.mean[i]
        out.slopes.spread[i] += pull * of_noise.spread[i]


@kernel
def join_series(
    series: Series,
    parameters: Parameters,
    with_slopes: np.ndarray,
    out: LogProbabilities,
    total: np.ndarray,
) -> None:
    """From the family's bins: `out.value` is log mass, and `total` gains the log ratios."""
    set_rho(series, parameters.value[parameters.rho])
    _place_noise(series, out)
    total[0] += log_ratios(series, series.noise)
    if with_slopes[0]:
        _add_slopes(series, out)
