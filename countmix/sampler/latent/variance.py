"""The residual sd and rho, given the latent values and their mixture components.

Let e be the deviations, standardised by the current sd, and k the current narrow sd over the trial
one. With c the correlation at a row's lag,

    log p(sd, rho | z) = log prior + sum over rows of
        log k - log(1 - c^2) / 2 - k^2 (e[i] - c e[i - 1])^2 / (2 (1 - c^2)).

That needs only four sums for each distinct lag. Under skewed noise the components' means are held,
so the shift changes with the sd: see `noise.log_prior_rescaled`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import fill
from countmix.native.numerics.densities import log_prior
from countmix.native.numerics.random import Stream
from countmix.native.numerics.slicing import Slicer, retune, slice_step, slicer
from countmix.sampler.lags import refresh_lags
from countmix.sampler.latent.noise import (
    Noise,
    Rows,
    log_narrow_sd,
    log_prior_rescaled,
    rescale,
    standardised,
)
from countmix.sampler.latent.state import LatentState
from countmix.sampler.run.step import Step

_LOG_NARROW_SD, _RHO = 0, 1  # The entries of the point; without AR(1) it has only the first.


class LagSums(NamedTuple):
    """Sums over the rows at each distinct lag."""

    squares: np.ndarray  # Of e[i].
    products: np.ndarray  # Of e[i] and e[i - 1].
    squares_before: np.ndarray  # Of e[i - 1].


@kernel
def _sum_by_lag(rows: Rows, noise: Noise, sums: LagSums) -> None:
    fill(sums.squares, 0.0)
    fill(sums.products, 0.0)
    fill(sums.squares_before, 0.0)
    before = squares = products = squares_before = 0.0
    for i in range(len(rows.latent)):
        now = standardised(rows, noise, i)
        squares += now * now
        products += now * before
        squares_before += before * before
        before = now
        lag = rows.lag[i]
        if rows.lag[i + 1] != lag or i + 1 == len(rows.latent):  # Sums in memory would be slower.
            sums.squares[lag] += squares
            sums.products[lag] += products
            sums.squares_before[lag] += squares_before
            squares = products = squares_before = 0.0


@kernel
def _target(point: np.ndarray, given: tuple[Noise, LagSums]) -> float:
    noise, sums = given
    total = log_prior_rescaled(noise, point[_LOG_NARROW_SD])
    if len(point) > _RHO:
        total += log_prior(noise.densities, noise.at.rho, point[_RHO])
        if total == -math.inf:
            return total
        refresh_lags(noise.lags, point[_RHO])
    log_k = log_narrow_sd(noise) - point[_LOG_NARROW_SD]
    k_squared = math.exp(2.0 * log_k)
    for lag in range(len(noise.lags.rows)):
        c = noise.lags.correlation[lag]
        precision = noise.lags.precision[lag]
        innovations = (
            sums.squares[lag] - 2.0 * c * sums.products[lag] + c * c * sums.squares_before[lag]
        )
        total += noise.lags.rows[lag] * (log_k + 0.5 * math.log(precision))
        total -= 0.5 * precision * k_squared * innovations
    return total


@kernel
def draw_variance(
    rng: Stream, rows: Rows, noise: Noise, sums: LagSums, point: np.ndarray, tuning: Slicer
) -> None:
    """One pass over the rows, and then a slice step on their sums."""
    _sum_by_lag(rows, noise, sums)
    point[_LOG_NARROW_SD] = log_narrow_sd(noise)
    if len(point) > _RHO:
        point[_RHO] = noise.value[noise.at.rho]
    slice_step(rng, tuning, _target, (noise, sums), point, _target(point, (noise, sums)))
    if len(point) > _RHO:
        noise.value[noise.at.rho] = point[_RHO]
    rescale(noise, point[_LOG_NARROW_SD])


class DrawVariance(Step):
    """Target: `p(sd, rho | z, components, eta)`, as above. It leaves nothing stale."""

    def __init__(self, state: LatentState) -> None:
        self.state = state
        lags = len(state.noise.lags.steps)
        self.sums = LagSums(
            squares=np.zeros(lags),
            products=np.zeros(lags),
            squares_before=np.zeros(lags),
        )
        self.point = np.zeros(2 if state.serial else 1)
        self.tuning = slicer(np.full(len(self.point), 2 / math.sqrt(len(state.rows.latent))))

    def calls(self) -> list[Call]:
        state = self.state
        own = (self.sums, self.point, self.tuning)
        return [Call(draw_variance, state.rng, state.rows, state.noise, *own)]

    def retune(self) -> None:
        retune(self.tuning)
