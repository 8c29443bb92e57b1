"""Exponentials and logarithms for the hottest loops, at under half the cost of `elementary`'s.

They are good to a relative 1e-11 (2e-11 for `expm1`), and only for the arguments that each states.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from countmix.native.jit.compiler import float_bits, float_from_bits, inlined
from countmix.native.numerics.elementary import (
    MANTISSA_BITS,
    ROOT_HALF_BITS,
    ROUNDER,
    ROUNDER_BITS,
)

_LOG_2 = math.log(2)
_ONE_BITS = int(np.float64(1.0).view(np.int64))


def _economised(term: Callable[[int], float], low: float, high: float, degree: int) -> np.ndarray:
    """A polynomial that is close to a power series over this range."""
    series = Polynomial([term(k) for k in range(20)])
    return Chebyshev.interpolate(series, degree, [low, high]).convert(kind=Polynomial).coef


_EXP = _economised(lambda k: 1 / math.factorial(k + 2), -_LOG_2 / 2, _LOG_2 / 2, 6)
_ATANH = _economised(lambda k: 2 / (2 * k + 3), 0, (3 - 8**0.5) ** 2, 4)


@inlined
def exp_and_expm1(x: float) -> tuple[float, float]:
    """For x within 700 of 0. The compiler drops the one that is not used."""
    shifted = x * (1.0 / _LOG_2) + ROUNDER
    r = x - (shifted - ROUNDER) * _LOG_2
    scale = float_from_bits(((float_bits(shifted) - ROUNDER_BITS) << MANTISSA_BITS) + _ONE_BITS)
    square = r * r
    low = _EXP[0] + r * _EXP[1] + square * (_EXP[2] + r * _EXP[3])
    high = _EXP[4] + r * _EXP[5] + square * _EXP[6]
    fraction = r + square * (low + square * square * high)
    return scale + scale * fraction, scale - 1.0 + scale * fraction


@inlined
def exp(x: float) -> float:
    """For x within 700 of 0."""
    return exp_and_expm1(x)[0]


@inlined
def exp_below_zero(x: float) -> float:
    """For odds and chances: 1 above zero, and 0 below -700 or for NaN."""
    return exp(min(x, 0.0)) if x > -700.0 else 0.0


@inlined
def expm1(x: float) -> float:
    """For x within 700 of 0."""
    return exp_and_expm1(x)[1]


@inlined
def log(x: float) -> float:
    """For x from 1e-307 to 1e308."""
    bits = float_bits(x)
    exponent = (bits - ROOT_HALF_BITS) >> MANTISSA_BITS
    mantissa = float_from_bits(bits - (exponent << MANTISSA_BITS))
    u = (mantissa - 1.0) / (mantissa + 1.0)  # So that its logarithm is 2 atanh(u).
    square = u * u
    fourth = square * square
    rest = (
        _ATANH[0]
        + square * _ATANH[1]
        + fourth * (_ATANH[2] + square * _ATANH[3] + fourth * _ATANH[4])
    )
    return (float_from_bits(exponent + ROUNDER_BITS) - ROUNDER) * _LOG_2 + u * (2.0 + square * rest)
