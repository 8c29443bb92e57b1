"""Probabilities and quantiles of rounded normals, on the scale where `a(j) = box_cox(j)`.

`latent` is a tuple of means, sds and powers.
"""

from __future__ import annotations

import math

import numpy as np

from countmix.native.jit.compiler import kernel
from countmix.native.numerics.normal import cdf, log_bin_mass
from countmix.rounding.bins import box_cox, count_bin


@kernel
def all_log_pmf(latent: tuple, counts: np.ndarray, upper: float, out: np.ndarray) -> None:
    """The log probability of each count."""
    mean, sd, power = latent
    for k in range(len(mean)):
        low, high, width = count_bin(counts[k], upper, power[k])
        out[k] = log_bin_mass((low - mean[k]) / sd[k], (high - mean[k]) / sd[k], width / sd[k])


@kernel
def sum_tails(
    latent: tuple, weight: np.ndarray, row: np.ndarray, edges: np.ndarray, out: np.ndarray
) -> None:
    """Add each component's weighted `P(count >= j)` to its row."""
    mean, sd, power = latent
    for k in range(len(mean)):
        if k == 0 or power[k] != power[k - 1]:
            for j in range(1, len(edges)):
                edges[j] = box_cox(math.log(j), power[k])
        out[row[k], 0] += weight[k]
        for j in range(1, len(edges)):
            tail = cdf((mean[k] - edges[j]) / sd[k])
            if tail == 0.0:
                break
            out[row[k], j] += weight[k] * tail


@kernel
def _at_most(latent: tuple, weight: np.ndarray, row: int, count: float) -> float:
    """The probability that a row's mixture gives this count or less."""
    mean, sd, power = latent
    log_count = math.log(count + 1.0)
    total = 0.0
    edge = 0.0
    for k in range(mean.shape[1]):
        if k == 0 or power[row, k] != power[row, k - 1]:
            edge = box_cox(log_count, power[row, k])
        if weight[row, k] > 0.0:
            total += weight[row, k] * cdf((edge - mean[row, k]) / sd[row, k])
    return total


@kernel
def all_quantiles(
    latent: tuple, weight: np.ndarray, probability: float, upper: float, counts: np.ndarray
) -> None:
    """For rows of components. Searches outward from the guesses in `counts`, and overwrites them."""
    for row in range(len(counts)):
        low, high = -1.0, min(upper, 1e300)  # The quantile is in (low, high].
        probe = counts[row]
        step = max(1.0, np.floor(0.02 * probe))
        while high - low > max(1.0, 1e-15 * high):
            if not low < probe < high:
                probe = np.floor(0.5 * (low + high))
                step = 0.0  # Bisect from here on.
            if _at_most(latent, weight, row, probe) >= probability:
                high = probe
                probe -= step
            else:
                low = probe
                probe += step
            step *= 2.0
        counts[row] = high
