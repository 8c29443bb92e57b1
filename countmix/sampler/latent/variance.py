"""Gibbs step: the residual sd and rho, given the latent values."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import fill
from countmix.native.numerics.random import Stream
from countmix.native.numerics.slicing import Slicer, log_prior, slice_step, slicer
from countmix.sampler.latent.noise import (
    RHO,
    Noise,
    Rows,
    log_narrow_sd,
    log_prior_rescaled,
    refresh_links,
    rescale,
    standardised,
)


class Variance(NamedTuple):
    """Sums of standardised residuals at each lag: rows, squares, products, squares before."""

    sums: np.ndarray
    point: np.ndarray
    tuning: Slicer


def prepare(rows: Rows, noise: Noise) -> Variance:
    """Room for the step."""
    size = 1 + int(noise.densities[RHO, 1] > 0)
    sums = np.zeros((len(noise.lags), 4))
    sums[:, 0] = np.bincount(rows.lag[:-1], minlength=len(sums))
    return Variance(sums, np.zeros(size), slicer(np.full(size, 2 / math.sqrt(len(rows.latent)))))


@kernel
def _target(x: np.ndarray, given: tuple[Noise, np.ndarray]) -> float:
    noise, sums = given
    total = log_prior_rescaled(noise, x[0])
    if len(x) > 1:
        total += log_prior(noise.densities, RHO, x[1])
        if total == -math.inf:
            return total
        refresh_links(noise, x[1])
    change = log_narrow_sd(noise) - x[0]
    growth = math.exp(2.0 * change)
    for k in range(len(sums)):
        c, precision = noise.tables.links[k, 0], noise.tables.links[k, 1]
        squares = sums[k, 1] - 2.0 * c * sums[k, 2] + c * c * sums[k, 3]
        total += sums[k, 0] * (change + 0.5 * math.log(precision))
        total -= 0.5 * precision * growth * squares
    return total


@kernel
def draw_variance(rng: Stream, rows: Rows, noise: Noise, step: Variance) -> None:
    """One pass over the rows, and then a slice step on their sums."""
    sums, x = step.sums, step.point
    for k in range(len(sums)):
        fill(sums[k, 1:], 0.0)
    before = squares = products = earlier = 0.0
    for i in range(len(rows.latent)):
        now, lag = standardised(rows, noise.tables, i), rows.lag[i]
        squares, products, earlier = (
            squares + now * now,
            products + now * before,
            earlier + before * before,
        )
        before = now
        if rows.lag[i + 1] != lag or i + 1 == len(rows.latent):  # Sums in memory would be slower.
            sums[lag, 1] += squares
            sums[lag, 2] += products
            sums[lag, 3] += earlier
            squares = products = earlier = 0.0
    x[-1] = noise.value[RHO]
    x[0] = log_narrow_sd(noise)
    slice_step(rng, step.tuning, _target, (noise, sums), x, _target(x, (noise, sums)))
    if len(x) > 1:
        noise.value[RHO] = x[1]
    rescale(noise, x[0])
