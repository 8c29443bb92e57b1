"""The mean and variance of a count that is capped, or whose noise is conditioned."""

from __future__ import annotations

import math

import numpy as np

from countmix.families.gamma_poisson.bins import noise_bin
from countmix.families.gamma_poisson.mass import FEW, half_deviance, log_mass, next_ratio
from countmix.families.gamma_poisson.search import count_at, normal_cdf
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.normal import quantile

REACH = 7.0  # Counts are summed for noise within this many sds of its mean.
TERMS = 128  # This many are summed one by one, and any more are integrated.
_NODES, _WEIGHTS = map(np.ascontiguousarray, np.polynomial.legendre.leggauss(32))
# Euler and Maclaurin's correction to the integral, from the terms on each side of its two ends.
_END_WEIGHTS = np.array([-1, 1, 1, -1]) / 24


@kernel
def next_edge(count: float, mean: float, size: float, mass: float, below: float) -> tuple:
    """The top of a count's bin, and its probability and cdf, given those two for the count before.

    A `below` of zero starts a run of counts. Sums serve until the upper tail would lose digits.
    """
    if 1e-15 < below < 1.0 - 1e-4:
        mass *= next_ratio(count - 1.0, mean, size)
        below += mass
        if below < 1.0 - 1e-4:
            return quantile(below), mass, below
    _, high, _ = noise_bin(count, mean, size)
    if high > 4.0:
        return high, 0.0, 1.0
    return high, math.exp(log_mass(count, mean, size)), normal_cdf(high)


@kernel
def summed_moments(
    mean: float, size: float, upper: float, noise_mean: float, noise_sd: float
) -> tuple[float, float]:
    """With X the count less its lowest in reach, E X = sum P(X > k), E X^2 = sum (2k + 1) P(X > k)."""
    least = count_at(noise_mean - REACH * noise_sd, mean, size, upper)
    most = count_at(noise_mean + REACH * noise_sd, mean, size, upper)
    first = second = 0.0
    mass = below = 0.0
    for k in range(int(min(most - least, TERMS))):
        edge, mass, below = next_edge(least + k, mean, size, mass, below)
        above = normal_cdf((noise_mean - edge) / noise_sd)
        first += above
        second += (2 * k + 1) * above
    if most - least > TERMS:
        # The terms now change slowly, and are smooth in the log of the count.
        start = least + TERMS - 0.5
        half = 0.5 * math.log1p((most - least - TERMS) / start)
        for j in range(len(_NODES) + len(_END_WEIGHTS)):
            if j < len(_NODES):
                count = start + start * math.expm1(half * (1.0 + _NODES[j]))
                weight = half * _WEIGHTS[j] * count
            else:
                end = j - len(_NODES)
                count = (start if end < 2 else most - 0.5) + (end % 2 - 0.5)
                weight = _END_WEIGHTS[end]
            _, edge, _ = noise_bin(count, mean, size)
            above = weight * normal_cdf((noise_mean - edge) / noise_sd)
            first += above
            second += (2.0 * (count - least) + 1.0) * above
    return least + first, max(second - first * first, 0.0)


@kernel
def _moments_under_low_cap(mean: float, size: float, upper: float) -> tuple[float, float]:
    """From the shortfall below the cap, which only a few counts have."""
    mass = math.exp(log_mass(0.0, mean, size))
    first = second = 0.0
    for count in range(int(upper)):
        first += mass * (upper - count)
        second += mass * (upper - count) ** 2
        mass *= next_ratio(count, mean, size)
    return upper - first, max(second - first * first, 0.0)


@kernel
def capped_moments(mean: float, size: float, upper: float) -> tuple[float, float]:
    """In closed form, from E[Y - mu; Y >= c] = c p(c) (1 + mu / r)."""
    inflation = 1.0 + mean / size
    variance = mean * inflation
    if upper == math.inf:
        return mean, variance
    if mean < upper:
        deviance, _, _ = half_deviance(upper, math.log(mean / upper), mean, size)
        if deviance > 40.0 + max(-math.log(mean), 0.0):  # By Chernoff's bound, it is out of reach.
            return mean, variance
    if upper <= FEW and mean > 1e-3 * inflation:  # A smaller mean would lose digits.
        return _moments_under_low_cap(mean, size, upper)
    edge, _, _ = noise_bin(upper, mean, size)
    below = normal_cdf(edge)
    if below * variance > 1e3 * upper * upper:  # The closed form would cancel.
        return summed_moments(mean, size, upper, 0.0, 1.0)
    above = normal_cdf(-edge)
    room = upper - mean
    excess = upper * math.exp(log_mass(upper, mean, size)) * inflation
    square_below = variance * below - excess * (room + mean / size)
    spread = square_below + room * room * above * below + excess * (2.0 * room * above - excess)
    return mean * below + upper * above - excess, max(spread, 0.0)
