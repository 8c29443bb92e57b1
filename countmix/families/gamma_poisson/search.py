"""Find the count whose bin holds a given noise, in a few steps at any size."""

from __future__ import annotations

import math

from countmix.families.gamma_poisson.bins import noise_bin
from countmix.families.gamma_poisson.mass import FEW, log_mass, next_ratio
from countmix.native.jit.compiler import inlined, kernel

LARGEST = 1e100  # Searches end here.
MOST_STEPS = 200
_NEWTON_STEPS = 12


@inlined
def normal_cdf(z: float) -> float:
    """To full precision in the lower tail."""
    return 0.5 * math.erfc(-z * math.sqrt(0.5))


@kernel
def rough_count(noise: float, mean: float, size: float) -> float:
    """From the gamma with the same moments, by the cube root of Wilson and Hilferty (1931)."""
    spread = (1.0 / mean + 1.0 / size) / 9.0
    root = max(1.0 - spread + noise * math.sqrt(spread), 0.0)
    return (mean * root**3 + 0.5) // 1.0


@kernel
def next_count(count: float, jump: float, least: float, most: float, step: int) -> float:
    """A count from `least` to `most` to try next.

    `jump` is Newton's step, and is taken on the log scale. If that fails, the range is halved.
    """
    target = count + (count + 1.0) * math.expm1(min(jump / (count + 1.0), 5.0))
    if step < _NEWTON_STEPS and least - 1.0 <= target <= most + 1.0:
        return min(max((target + 0.5) // 1.0, least), most)
    middle = math.sqrt((least + 1.0) * (most + 1.0)) - 1.0
    if most < 2.0 * least:
        middle = 0.5 * (least + most)
    return min(max(min(middle, 1e3 * (least + 1.0)) // 1.0, least), most)


@inlined
def settled(least: float, most: float) -> bool:
    """Whether a range holds one count, or as few as floats can tell apart."""
    return most - least <= 4e-16 * most


@kernel
def count_at(noise: float, mean: float, size: float, upper: float) -> float:
    """The least count whose bin ends at or above `noise`."""
    least = 0.0
    most = min(upper, LARGEST)
    if mean < 0.5 * FEW and abs(noise) < 5.0:
        mass = math.exp(log_mass(0.0, mean, size))
        left = normal_cdf(noise) - mass
        while left > 0.0 and least < FEW:
            mass *= next_ratio(least, mean, size)
            left -= mass
            least += 1.0
        if left <= 0.0 or least >= most:
            return min(least, most)
    count = min(max(rough_count(noise, mean, size), least), most)
    for step in range(MOST_STEPS):
        low, high, width = noise_bin(count, mean, size)
        if high < noise:
            least = min(count + 1.0, most)
        elif low >= noise:
            most = max(count - 1.0, least)
        else:
            return count
        if settled(least, most):
            break
        count = next_count(count, (noise - high) / width + 0.5, least, most, step)
    return most
