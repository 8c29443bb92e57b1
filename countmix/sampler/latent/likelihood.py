"""The log likelihood of the counts at a trial predictor, with the latent values integrated out.

Under AR(1) there is no closed form. Each latent value's quantile within its bin, given the row
before, is then held instead (the GHK construction), which is the same thing when rho is 0.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined, kernel, unsigned
from countmix.native.numerics.batch import CENTRE, MASS, POINT, SIZE, log_mass, measure, place, put
from countmix.native.numerics.normal import bin_share
from countmix.sampler.latent.noise import Noise, Rows, Tables, bin_around, shape, standardised
from countmix.sampler.latent.values import WIDE_MASS, log_components, measure_components


class Trial(NamedTuple):
    """The predictor to evaluate, and what AR(1) needs."""

    fitted: np.ndarray
    residual: np.ndarray  # Standardised, and one place on: entry i is for the row before i.
    share: np.ndarray  # In the order of the waves.
    order: np.ndarray
    waves: np.ndarray  # Where each batch starts in `order`. Its rows are in different series.


def prepare(rows: Rows) -> Trial:
    """Walk a batch of series side by side, as each row must wait for the one before it."""
    size, starts = len(rows.latent), rows.lag[:-1] == 0
    if starts.all():
        return Trial(np.zeros(size), np.zeros(0), np.zeros(0), *np.zeros((2, 0), np.uint32))
    series = np.cumsum(starts) - 1
    wave = series // SIZE * size + np.arange(size) - np.flatnonzero(starts)[series]
    order = np.argsort(wave, kind="stable")
    waves = np.append(np.unique(wave[order], return_index=True)[1], size)
    return Trial(
        np.zeros(size),
        np.zeros(size + 1),
        np.zeros(size),
        order.astype(np.uint32),
        waves.astype(np.uint32),
    )


@kernel
def measure_noise(bins: np.ndarray, size: int, mixture: tuple) -> None:
    """As `batch.measure`, under a `noise.shape`."""
    weight = mixture[0]
    if weight == 0.0:
        measure(bins, size, 0.0, 1.0)
        return
    measure_components(bins, size, mixture)
    for k in range(size):
        narrow, wide = bins[MASS + k], bins[WIDE_MASS + k]
        bins[MASS + k] = narrow + weight * (wide - narrow) if min(narrow, wide) > 0.0 else 0.0


@kernel
def log_noise_mass(bins: np.ndarray, k: int, mixture: tuple) -> float:
    """The log mass of one bin under a `noise.shape`, at any distance."""
    if mixture[0] == 0.0:
        return log_mass(bins, k, 0.0, 1.0)
    narrow, wide = log_components(bins, k, mixture)
    return max(narrow, wide) + math.log1p(math.exp(-abs(narrow - wide)))


@kernel
def _log_total(bins: np.ndarray, size: int, mixture: tuple) -> float:
    measure_noise(bins, size, mixture)
    total, product = 0.0, 1.0
    for k in range(size):
        if bins[MASS + k] > 0.0:
            product *= bins[MASS + k]
        else:
            total += log_noise_mass(bins, k, mixture)
        if product < 1e-200:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@kernel
def independent(rows: Rows, noise: Noise, trial: Trial) -> float:
    """For independent noise, normal or mixed."""
    mixture, total = shape(noise), 0.0
    for start in range(0, len(rows.latent), SIZE):
        size = min(SIZE, len(rows.latent) - start)
        for k in range(size):
            i = unsigned(start + k)
            scale = noise.tables.kinds[rows.kind[i], 2]
            put(noise.bins, k, bin_around(rows, noise.tables, i, trial.fitted[i], scale))
        total += _log_total(noise.bins, size, mixture)
    return total


@inlined
def _innovation_bin(rows: Rows, tables: Tables, i: int, centre: float, mean: float) -> tuple:
    """Row i's bin on the scale of its innovation, given the mean of its standardised residual."""
    sharp = tables.links[rows.lag[i], 2]
    low, high, width = bin_around(rows, tables, i, centre, tables.kinds[rows.kind[i], 2] * sharp)
    return low - mean * sharp, high - mean * sharp, width


@kernel
def hold_quantiles(rows: Rows, noise: Noise, trial: Trial) -> None:
    """Find where each latent value now lies in its bin."""
    tables = noise.tables
    for at in range(len(trial.order)):
        i = trial.order[at]
        before = standardised(rows, tables, unsigned(max(i - 1, 0)))
        mean, sharp = tables.links[rows.lag[i], 0] * before, tables.links[rows.lag[i], 2]
        low, high, width = _innovation_bin(rows, tables, i, rows.fitted[i], mean)
        trial.share[at] = bin_share(
            low, high, width, (standardised(rows, tables, i) - mean) * sharp
        )


@kernel
def serial(rows: Rows, noise: Noise, trial: Trial) -> float:
    """For AR(1) noise, after `hold_quantiles`. Leaves the residuals that those imply."""
    bins, links, total = noise.bins, noise.tables.links, 0.0
    for wave in range(len(trial.waves) - 1):
        start = int(trial.waves[wave])
        size = int(trial.waves[wave + 1]) - start
        for k in range(size):
            i = trial.order[start + k]
            mean = links[rows.lag[i], 0] * trial.residual[i]
            put(bins, k, _innovation_bin(rows, noise.tables, i, trial.fitted[i], mean))
            bins[CENTRE + k], bins[POINT + k] = mean, trial.share[start + k]
        total += _log_total(bins, size, shape(noise))
        place(bins, size)
        for k in range(size):
            i = trial.order[start + k]
            value = bins[CENTRE + k] + bins[POINT + k] / links[rows.lag[i], 2]
            trial.residual[i + np.uint32(1)] = value if abs(value) < math.inf else 0.0
    return total


@kernel
def adopt_residuals(rows: Rows, noise: Noise, trial: Trial) -> None:
    """Set the latent values to those of the last call of `serial`."""
    for i in range(len(rows.latent)):
        rows.latent[i] = (
            rows.fitted[i] + trial.residual[i + 1] / noise.tables.kinds[rows.kind[i], 2]
        )
