"""The AR(1) noise within its bins, and rho with it, while the bins stay put.

A Gibbs pass draws each e from its normal given its neighbours, truncated to its bin.

Where bins are wide, as for rare events, the noise says much more of rho than the counts do, and
pins it. So rho also takes a slice step in which each innovation's quantile within its bin is held
(the GHK construction). Those quantiles are uniform a priori, and the target is

    p(rho)  product over i of  P(e[i] in its bin | e[i - 1]).

Last, the shares v of `loglink.copula` are found from the new noise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import copy
from countmix.native.numerics.densities import log_prior
from countmix.native.numerics.normal import bin_quantile, bin_share, log_bin_mass
from countmix.native.numerics.random import Stream, uniform
from countmix.native.numerics.slicing import Slicer, retune, slice_step, slicer
from countmix.sampler.loglink.copula import Series, log_ratios, set_rho
from countmix.sampler.loglink.parameters import Parameters
from countmix.sampler.loglink.rows import Likelihood, refresh
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.run.step import Step


class Correlation(NamedTuple):
    """The state of rho's step."""

    series: Series
    parameters: Parameters
    quantile: np.ndarray  # Of each innovation.
    point: np.ndarray
    tuning: Slicer


@inlined
def _bin_around(series: Series, i: int, mean: float, scale: float) -> tuple[float, float, float]:
    bins = series.bins
    return (bins.low[i] - mean) * scale, (bins.high[i] - mean) * scale, bins.width[i] * scale


@kernel
def draw_noise(rng: Stream, series: Series) -> None:
    """The Gibbs pass, over even rows and then odd ones, so that neighbours do not wait."""
    lags, noise = series.lags, series.noise
    last = len(noise) - 1
    for first in range(2):
        for i in range(first, len(noise), 2):
            back, ahead = series.lag[i], series.lag[i + 1]
            precision = lags.precision[back] + lags.precision[ahead] - 1.0
            pull = (
                lags.pull[back] * noise[max(i - 1, 0)] + lags.pull[ahead] * noise[min(i + 1, last)]
            )
            mean, scale = pull / precision, math.sqrt(precision)
            low, high, width = _bin_around(series, i, mean, scale)
            noise[i] = mean + bin_quantile(low, high, width, uniform(rng)) / scale


@kernel
def _target(point: np.ndarray, step: Correlation) -> float:
    """Sets the lags and the noise for this rho."""
    series = step.series
    total = log_prior(step.parameters.densities, step.parameters.rho, point[0])
    if not total > -math.inf:
        return -math.inf
    set_rho(series, point[0])
    before = 0.0
    for i in range(len(series.noise)):
        mean = series.lags.correlation[series.lag[i]] * before
        scale = series.lags.inverse_sd[series.lag[i]]
        low, high, width = _bin_around(series, i, mean, scale)
        total += log_bin_mass(low, high, width)
        series.noise[i] = before = mean + bin_quantile(low, high, width, step.quantile[i]) / scale
    return total


@kernel
def draw_correlation(rng: Stream, step: Correlation) -> None:
    """The slice step."""
    series, theta = step.series, step.parameters.value
    before = 0.0
    for i in range(len(series.noise)):
        mean = series.lags.correlation[series.lag[i]] * before
        scale = series.lags.inverse_sd[series.lag[i]]
        low, high, width = _bin_around(series, i, mean, scale)
        before = series.noise[i]
        step.quantile[i] = bin_share(low, high, width, (before - mean) * scale)
    step.point[0] = theta[step.parameters.rho]
    slice_step(rng, step.tuning, _target, step, step.point, _target(step.point, step))
    theta[step.parameters.rho] = step.point[0]


@kernel
def hold_shares(series: Series, likelihood: Likelihood) -> None:
    """Set v from the noise, and bring the chain's l up to date."""
    bins, current = series.bins, likelihood.current
    total = log_ratios(series, series.noise)
    for i in range(len(series.noise)):
        series.share[i] = bin_share(bins.low[i], bins.high[i], bins.width[i], series.noise[i])
        total += current.log_probability[i]
    copy(current.noise, series.noise)
    current.total[0] = total


class DrawNoise(Step):
    """Target: `p(noise, and rho if `with_rho` | y, all else)`. It leaves nothing stale."""

    def __init__(self, state: LogLinkState) -> None:
        rows = len(state.series.noise)
        self.state = state
        self.with_rho = True
        self.correlation = Correlation(
            series=state.series,
            parameters=state.parameters,
            quantile=np.zeros(rows),
            point=np.zeros(1),
            tuning=slicer(np.array([min(0.2, 2 / math.sqrt(rows))])),
        )

    def calls(self) -> list[Call]:
        state = self.state
        rho = [Call(draw_correlation, state.rng, self.correlation)] if self.with_rho else []
        return [
            Call(refresh, state.likelihood, 0),
            Call(draw_noise, state.rng, state.series),
            *rho,
            Call(hold_shares, state.series, state.likelihood),
        ]

    def retune(self) -> None:
        retune(self.correlation.tuning)
