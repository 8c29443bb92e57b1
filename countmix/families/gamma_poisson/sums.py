"""The kernels of `GammaPoissonMixture`: loops over its components."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.families.gamma_poisson.bins import noise_bin
from countmix.families.gamma_poisson.mass import (
    FEW,
    half_deviance,
    log_mass,
    log_peak,
    mean_and_size,
    next_ratio,
    summed_from_zero,
    widening,
)
from countmix.families.gamma_poisson.moments import (
    REACH,
    capped_moments,
    next_edge,
    summed_moments,
)
from countmix.families.gamma_poisson.search import (
    LARGEST,
    MOST_STEPS,
    count_at,
    next_count,
    normal_cdf,
    rough_count,
    settled,
)
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.elementary import log
from countmix.native.numerics.normal import LOG_ROOT_2PI, log_bin_mass, quantile

_NEGLIGIBLE = 1e-18
_PILOT_DRAWS = 64  # A quantile of many draws is first found from about this many.


class Components(NamedTuple):
    """One value for each row, draw and node, in that order."""

    mean: np.ndarray
    size: np.ndarray
    weight: np.ndarray
    noise_mean: np.ndarray
    noise_sd: np.ndarray
    upper: float


@kernel
def exponentiate(mean: np.ndarray, size: np.ndarray) -> None:
    """From logarithms, in place."""
    for i in range(len(mean)):
        mean[i], size[i] = mean_and_size(mean[i], size[i])


@inlined
def _conditioned(parts: Components, i: int) -> bool:
    return parts.noise_mean[i] != 0.0 or parts.noise_sd[i] != 1.0


@kernel
def _capped_bin(parts: Components, i: int, count: float) -> tuple[float, float, float]:
    if count < 0.0:
        return -math.inf, -math.inf, 0.0
    if count > parts.upper:
        return math.inf, math.inf, 0.0
    low, high, width = noise_bin(count, parts.mean[i], parts.size[i])
    return (low, high, width) if count < parts.upper else (low, math.inf, math.inf)


@kernel
def _standard_bin(parts: Components, i: int, count: float) -> tuple[float, float, float]:
    """In sds from the noise's mean."""
    low, high, width = _capped_bin(parts, i, count)
    centre, sd = parts.noise_mean[i], parts.noise_sd[i]
    return (low - centre) / sd, (high - centre) / sd, width / sd


@kernel
def edges(parts: Components, counts: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """The bin of each component's count."""
    for i in range(len(counts)):
        low[i], high[i], _ = _capped_bin(parts, i, counts[i])


@kernel
def log_masses(parts: Components, counts: np.ndarray, out: np.ndarray) -> None:
    """The log probability of each component's count."""
    mean, size = parts.mean, parts.size
    for i in range(len(out)):
        count = counts[i]
        deviance, _, _ = half_deviance(count, log(mean[i] / max(count, 1.0)), mean[i], size[i])
        wider, _ = widening(count, size[i])
        out[i] = log_peak(count) + wider - deviance
    for i in range(len(out)):
        if not 0.0 <= counts[i] <= parts.upper:
            out[i] = -math.inf
        elif counts[i] == parts.upper or _conditioned(parts, i):
            low, high, width = _standard_bin(parts, i, counts[i])
            out[i] = log_bin_mass(low, high, width)


@kernel
def moments(parts: Components, means: np.ndarray, variances: np.ndarray) -> None:
    """Of each component that has weight."""
    for i in range(len(means)):
        if parts.weight[i] == 0.0:
            continue
        mean, size = parts.mean[i], parts.size[i]
        if _conditioned(parts, i):
            means[i], variances[i] = summed_moments(
                mean, size, parts.upper, parts.noise_mean[i], parts.noise_sd[i]
            )
        else:
            means[i], variances[i] = capped_moments(mean, size, parts.upper)


@kernel
def counts_at(parts: Components, values: np.ndarray) -> None:
    """Turn each component's noise into its count, in place."""
    for i in range(len(values)):
        values[i] = count_at(values[i], parts.mean[i], parts.size[i], parts.upper)


@kernel
def _add_plain_masses(parts: Components, i: int, last: int, out: np.ndarray) -> None:
    """Outwards from the mode, until the terms no longer matter."""
    mean, size, weight = parts.mean[i], parts.size[i], parts.weight[i]
    mode = int(min(max(mean - mean / size, 0.0), last - 1))
    peak = weight * math.exp(log_mass(float(mode), mean, size))
    added = 0.0
    mass = peak
    for count in range(mode - 1, -1, -1):
        if mass < _NEGLIGIBLE:
            break
        mass *= 1.0 / next_ratio(count, mean, size)
        out[count] += mass
        added += mass
    mass = peak
    for count in range(mode, last):
        out[count] += mass
        added += mass
        mass *= next_ratio(count, mean, size)
        if mass < _NEGLIGIBLE and added > 0.5 * weight:
            return
    if added < 0.99 * weight:
        out[last] += weight - added
    else:
        low, _, _ = noise_bin(float(last), mean, size)
        out[last] += weight * normal_cdf(-low)


@kernel
def _add_conditioned_masses(parts: Components, i: int, last: int, out: np.ndarray) -> None:
    mean, size = parts.mean[i], parts.size[i]
    centre, sd = parts.noise_mean[i], parts.noise_sd[i]
    count = int(count_at(centre - REACH * sd, mean, size, float(last)))
    mass = below = 0.0
    left = 1.0
    while count < last:
        edge, mass, below = next_edge(float(count), mean, size, mass, below)
        if edge > centre + REACH * sd:
            break
        above = min(normal_cdf((centre - edge) / sd), left)
        out[count] += parts.weight[i] * (left - above)
        left = above
        count += 1
    out[count] += parts.weight[i] * left


@kernel
def add_masses(parts: Components, out: np.ndarray, total: np.ndarray) -> None:
    """Weighted probabilities by (row, count); the last count means that many or more.

    `total` is scratch for one row.
    """
    rows, columns = out.shape
    last = int(min(columns - 1, parts.upper))
    each = len(parts.mean) // rows
    for row in range(rows):
        for i in range(row * each, (row + 1) * each):
            if last == 0:
                total[0] += parts.weight[i]
            elif _conditioned(parts, i):
                _add_conditioned_masses(parts, i, last, total)
            else:
                _add_plain_masses(parts, i, last, total)
        for count in range(columns):
            out[row, count] = total[count]
            total[count] = 0.0


@kernel
def _cdf_and_mass(parts: Components, i: int, count: float) -> tuple[float, float]:
    mean, size = parts.mean[i], parts.size[i]
    if not _conditioned(parts, i) and count < parts.upper:
        if count < FEW:
            below, mass = summed_from_zero(count, mean, size)
            return below + mass, mass
        deviance, _, _ = half_deviance(count, log(mean / count), mean, size)
        if deviance > 40.0:  # By Chernoff's bound, the tail is below exp(-deviance).
            return (1.0 if count > mean else 0.0), 0.0
    low, high, width = _standard_bin(parts, i, count)
    below = normal_cdf(high)
    if width < 1e-5:
        return below, width * math.exp(-0.125 * (low + high) ** 2 - LOG_ROOT_2PI)
    return below, below - normal_cdf(low)


@kernel
def _mixed_quantile(
    parts: Components, draws: range, nodes: int, probability: float, count: float
) -> float:
    """Search from `count`. `draws` holds the first component of each draw that is mixed."""
    least = 0.0
    most = min(parts.upper, LARGEST)
    count = min(count, most)
    for step in range(MOST_STEPS):
        below = mass = 0.0
        for first in draws:
            for i in range(first, first + nodes):
                own_below, own_mass = _cdf_and_mass(parts, i, count)
                below += parts.weight[i] * own_below
                mass += parts.weight[i] * own_mass
        below /= len(draws)
        mass /= len(draws)
        if below < probability:
            least = min(count + 1.0, most)
        elif below - mass >= probability:
            most = max(count - 1.0, least)
        else:
            return count
        if settled(least, most):
            break
        # Newton's step for the normal quantile of the cdf, which is nearer to a line.
        z = quantile(below - 0.5 * mass)
        width = mass * math.exp(0.5 * z * z + LOG_ROOT_2PI)
        count = next_count(count, (quantile(probability) - z) / width, least, most, step)
    return most


@kernel
def quantiles(parts: Components, nodes: int, probability: float, out: np.ndarray) -> None:
    """The components are split evenly among `out`, and each share is mixed."""
    each = len(parts.mean) // len(out)
    stride = nodes * (each // nodes // _PILOT_DRAWS)
    for k in range(len(out)):
        start = k * each
        middle = start + nodes // 2
        count = rough_count(quantile(probability), parts.mean[middle], parts.size[middle])
        if stride > nodes:
            pilot = range(start, start + each, stride)
            count = _mixed_quantile(parts, pilot, nodes, probability, count)
        out[k] = _mixed_quantile(
            parts, range(start, start + each, nodes), nodes, probability, count
        )
