"""The log likelihood of the counts at a trial predictor, with the latent values integrated out.

For independent noise it is the sum of the logs of the bins' probabilities. Under AR(1) there is no
closed form. Each latent value's quantile within its bin, given the row before, is then held instead
(the GHK construction). Those quantiles are uniform a priori, and given them the likelihood is

    product over i of  P(e[i] in its bin | e[i - 1]),

where each e[i] follows from its quantile and e[i - 1]. That is the same thing when rho is 0.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined, kernel, unsigned
from countmix.native.numerics.batch import CENTRE, MASS, POINT, SIZE, log_mass, measure, place, put
from countmix.native.numerics.normal import bin_share
from countmix.sampler.latent.noise import (
    Mixture,
    Noise,
    Rows,
    bin_around,
    inverse_narrow_sd,
    mixture_of,
    standardised,
)
from countmix.sampler.latent.values import WIDE_MASS, log_components, measure_components


class Trial(NamedTuple):
    """The predictor to evaluate, and what AR(1) needs."""

    fitted: np.ndarray
    before: np.ndarray  # Entry i is e[i - 1] at the predictor that was last evaluated.
    share: np.ndarray  # The held quantiles, in the order of the waves.
    order: np.ndarray
    waves: np.ndarray  # Where each batch starts in `order`. Its rows are in different series.


def prepare_trial(rows: Rows) -> Trial:
    """Walk a batch of series side by side, as each row must wait for the one before it."""
    size = len(rows.latent)
    starts = rows.lag[:-1] == 0
    order = waves = np.zeros(0, int)
    if not starts.all():
        series = np.cumsum(starts) - 1
        wave = series // SIZE * size + np.arange(size) - np.flatnonzero(starts)[series]
        order = np.argsort(wave, kind="stable")
        waves = np.append(np.unique(wave[order], return_index=True)[1], size)
    return Trial(
        fitted=np.zeros(size),
        before=np.zeros(len(order) + 1),
        share=np.zeros(len(order)),
        order=order.astype(np.uint32),
        waves=waves.astype(np.uint32),
    )


@kernel
def measure_noise(batch: np.ndarray, size: int, mixture: Mixture) -> None:
    """As `batch.measure`, under the whole mixture: a mass of 0 asks for `log_noise_mass`."""
    if mixture.weight == 0.0:
        measure(batch, size, 0.0, 1.0)
        return
    measure_components(batch, size, mixture)
    for k in range(size):
        narrow, wide = batch[MASS + k], batch[WIDE_MASS + k]
        both = narrow + mixture.weight * (wide - narrow)
        batch[MASS + k] = both if min(narrow, wide) > 0.0 else 0.0


@kernel
def log_noise_mass(batch: np.ndarray, k: int, mixture: Mixture) -> float:
    """The log mass of one bin under the whole mixture, at any distance."""
    if mixture.weight == 0.0:
        return log_mass(batch, k, 0.0, 1.0)
    narrow, wide = log_components(batch, k, mixture)
    return max(narrow, wide) + math.log1p(math.exp(-abs(narrow - wide)))


@kernel
def _log_total(batch: np.ndarray, size: int, mixture: Mixture) -> float:
    measure_noise(batch, size, mixture)
    total = 0.0
    product = 1.0  # Of masses, to spare a logarithm for each.
    for k in range(size):
        if batch[MASS + k] > 0.0:
            product *= batch[MASS + k]
        else:
            total += log_noise_mass(batch, k, mixture)
        if product < 1e-200:
            total += math.log(product)
            product = 1.0
    return total + math.log(product)


@kernel
def independent(rows: Rows, noise: Noise, trial: Trial) -> float:
    """For independent noise, normal or mixed."""
    mixture = mixture_of(noise)
    total = 0.0
    for start in range(0, len(rows.latent), SIZE):
        size = min(SIZE, len(rows.latent) - start)
        for k in range(size):
            i = unsigned(start + k)
            scale = inverse_narrow_sd(rows, noise, i)
            put(noise.batch, k, bin_around(rows, noise, i, trial.fitted[i], scale))
        total += _log_total(noise.batch, size, mixture)
    return total


@inlined
def _innovation_bin(rows: Rows, noise: Noise, i: int, fitted: float, mean: float) -> tuple:
    """Row i's bin on the scale of its innovation, given the mean `c e[i - 1]` of its noise."""
    sharp = noise.lags.inverse_sd[rows.lag[i]]
    low, high, width = bin_around(rows, noise, i, fitted, inverse_narrow_sd(rows, noise, i) * sharp)
    return low - mean * sharp, high - mean * sharp, width


@kernel
def hold_quantiles(rows: Rows, noise: Noise, trial: Trial) -> None:
    """Find where each latent value now lies in its bin."""
    for at in range(len(trial.order)):
        i = trial.order[at]
        before = standardised(rows, noise, unsigned(max(i - 1, 0)))
        mean = noise.lags.correlation[rows.lag[i]] * before
        innovation = (standardised(rows, noise, i) - mean) * noise.lags.inverse_sd[rows.lag[i]]
        low, high, width = _innovation_bin(rows, noise, i, rows.fitted[i], mean)
        trial.share[at] = bin_share(low, high, width, innovation)


@kernel
def serial(rows: Rows, noise: Noise, trial: Trial) -> float:
    """For AR(1) noise, after `hold_quantiles`. Sets `trial.before`."""
    batch = noise.batch
    total = 0.0
    for wave in range(len(trial.waves) - 1):
        start = int(trial.waves[wave])
        size = int(trial.waves[wave + 1]) - start
        for k in range(size):
            i = trial.order[start + k]
            mean = noise.lags.correlation[rows.lag[i]] * trial.before[i]
            put(batch, k, _innovation_bin(rows, noise, i, trial.fitted[i], mean))
            batch[CENTRE + k] = mean
            batch[POINT + k] = trial.share[start + k]
        total += _log_total(batch, size, mixture_of(noise))
        place(batch, size)
        for k in range(size):
            i = trial.order[start + k]
            value = batch[CENTRE + k] + batch[POINT + k] / noise.lags.inverse_sd[rows.lag[i]]
            trial.before[i + np.uint32(1)] = value if abs(value) < math.inf else 0.0
    return total


@kernel
def adopt_residuals(rows: Rows, noise: Noise, trial: Trial) -> None:
    """Set the latent values to those that the held quantiles gave at the last trial."""
    for i in range(len(rows.latent)):
        rows.latent[i] = rows.fitted[i] + trial.before[i + 1] / inverse_narrow_sd(rows, noise, i)
