"""Exponentials and logarithms without branches or calls, so that loops over them use SIMD.

The C library's versions take one value at a time. These agree with them to a few units in the
last place, and have the same limits at 0 and infinity. A NaN stays NaN.
"""

from __future__ import annotations

import math

import numpy as np

from countmix.native.jit.compiler import float_bits, float_from_bits, inlined

MANTISSA_BITS = 52
_BIAS = 1023
ROUNDER = 1.5 * 2.0**MANTISSA_BITS  # Adding it leaves the nearest integer in the lowest bits.
ROUNDER_BITS = int(np.float64(ROUNDER).view(np.int64))
ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LOG2_E = 1 / math.log(2)
# log(2) in two parts. The first is short, so that its product with an exponent is exact.
_LOG_2_HEAD = 6.93147180369123816490e-01
_LOG_2_REST = 1.90821492927058770002e-10
_UNDERFLOW = -746.0
_OVERFLOW = 710.0
_SMALLEST_NORMAL = 2.0**-1022
_LIFT_BITS = 54  # Enough to make any subnormal number normal.
_LIFT = 2.0**_LIFT_BITS
_PEAK_DENSITY = 1 / math.sqrt(2 * math.pi)

_EXP_SERIES = np.array([1 / math.factorial(k + 2) for k in range(12)])  # (e^r - 1 - r) / r^2
_ATANH_SERIES = np.array([2 / (2 * k + 3) for k in range(10)])  # (2 atanh(u) - 2u) / u^3, in u^2


@inlined
def nearest_integer(x: float) -> int:
    """For x within 1e15 of 0. Unlike `int`, it has a SIMD form on every processor."""
    return float_bits(x + ROUNDER) - ROUNDER_BITS


@inlined
def _reduced(x: float) -> tuple[float, int]:
    """The f and k for which `exp(x) = (1 + f) 2^k`, with 1 + f within a factor of root 2 of 1."""
    x = _UNDERFLOW if x < _UNDERFLOW else x
    x = _OVERFLOW if x > _OVERFLOW else x
    shifted = x * _LOG2_E + ROUNDER
    k = shifted - ROUNDER
    r = (x - k * _LOG_2_HEAD) - k * _LOG_2_REST
    square = r * r
    even = _EXP_SERIES[10]  # Horner's rule, on even and odd powers side by side.
    odd = _EXP_SERIES[11]
    for j in range(8, -1, -2):
        even = even * square + _EXP_SERIES[j]
        odd = odd * square + _EXP_SERIES[j + 1]
    return r + square * (even + r * odd), float_bits(shifted) - ROUNDER_BITS


@inlined
def _power_of_two(k: int) -> float:
    return float_from_bits(((k + _BIAS) & 0x7FF) << MANTISSA_BITS)


@inlined
def _doubled(x: float, times: int) -> float:
    """`x 2^times`, in two steps, as that power alone may be out of range."""
    half = times >> 1
    return x * _power_of_two(half) * _power_of_two(times - half)


@inlined
def exp(x: float) -> float:
    """e to the power x."""
    fraction, k = _reduced(x)
    return _doubled(1.0 + fraction, k)


@inlined
def expm1(x: float) -> float:
    """`exp(x) - 1`, accurate near 0."""
    fraction, k = _reduced(x)
    scale = _power_of_two(k)
    near = fraction * scale + (scale - 1.0)
    return near if abs(x) < 30.0 else _doubled(1.0 + fraction, k) - 1.0


@inlined
def log(x: float) -> float:
    """The natural logarithm: minus infinity at 0, and NaN below."""
    subnormal = x < _SMALLEST_NORMAL
    bits = float_bits(abs(x * _LIFT if subnormal else x))
    exponent = (bits - ROOT_HALF_BITS) >> MANTISSA_BITS
    f = float_from_bits(bits - (exponent << MANTISSA_BITS)) - 1.0
    k = float_from_bits(exponent + ROUNDER_BITS) - ROUNDER
    k = k - _LIFT_BITS if subnormal else k
    u = f / (2.0 + f)  # So that log(1 + f) = 2 atanh(u), and 2u = f - uf.
    square = u * u
    fourth = square * square
    even = _ATANH_SERIES[8]
    odd = _ATANH_SERIES[9]
    for j in range(6, -1, -2):
        even = even * fourth + _ATANH_SERIES[j]
        odd = odd * fourth + _ATANH_SERIES[j + 1]
    rest = k * _LOG_2_REST - u * (f - square * (even + square * odd))
    value = k * _LOG_2_HEAD + (f + rest)
    value = value if x < math.inf else x
    value = -math.inf if x == 0.0 else value
    return math.nan if x < 0.0 else value


@inlined
def log1p(x: float) -> float:
    """`log(1 + x)`, accurate near 0."""
    total = 1.0 + x
    lost = (x - (total - 1.0)) / total  # To rounding, as a share of the total.
    return log(total) + (lost if abs(lost) < 1.0 else 0.0)


@inlined
def normal_density(x: float) -> float:
    """The density of the standard normal distribution."""
    return _PEAK_DENSITY * exp(-0.5 * x * x)
