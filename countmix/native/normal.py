"""The standard normal distribution: probabilities of bins and quantiles within them.

Within 5 sds, values come from tables of Taylor polynomials (relative error below 1e-9). Farther
out, and in very narrow bins, they are computed on the log scale.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from countmix.native.compiler import float_bits, inlined, kernel

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_REACH = 8.5
_FAR = -5.0
_PER_UNIT = 64
_NARROW = 1e-3
_MANTISSA_BITS = 5
_OCTAVES = 64
_SMALLEST = 2.0**-_OCTAVES
_FIRST_SEGMENT = (1023 - _OCTAVES) << _MANTISSA_BITS


def _taylor_table(centres: np.ndarray, x: np.ndarray, inverse: bool) -> np.ndarray:
    """Rows of (centre, seven Taylor coefficients) for the distribution or quantile function."""
    density = np.exp(-0.5 * x * x - LOG_ROOT_2PI)
    columns = [centres, x if inverse else special.ndtr(x)]
    factor, identity = Polynomial([1.0]), Polynomial([0.0, 1.0])
    for order in range(1, 7):
        columns.append(factor(x) * density ** (-order if inverse else 1) / math.factorial(order))
        factor = factor.deriv() + (order if inverse else -1) * identity * factor
    return np.column_stack(columns)


def _tables() -> tuple[np.ndarray, np.ndarray]:
    x = np.linspace(-_REACH, _REACH, int(2 * _REACH * _PER_UNIT) + 1)
    cdf = _taylor_table(x, x, inverse=False)
    cdf[0, 1:], cdf[-1, 2:] = 0.0, 0.0
    segments = 2**_MANTISSA_BITS
    octave, segment = np.divmod(np.arange((_OCTAVES - 1) * segments + 1), segments)
    mass = 2.0 ** (octave - _OCTAVES) * (1 + (segment + 0.5) / segments)
    return cdf, _taylor_table(mass, special.ndtri(mass), inverse=True)


_CDF, _QUANTILE = _tables()


@inlined
def _polynomial(table: np.ndarray, index: int, x: float) -> float:
    row = np.uint64(index)
    h = x - table[row, 0]
    square = h * h
    high = table[row, 5] + h * table[row, 6] + square * table[row, 7]
    middle = table[row, 3] + h * table[row, 4] + square * high
    return table[row, 1] + h * table[row, 2] + square * middle


@inlined
def cdf(x: float) -> float:
    """The distribution function, flat beyond 8.5 sds."""
    x = x if x > -_REACH else -_REACH  # Also keeps a NaN from indexing the table.
    x = x if x < _REACH else _REACH
    return _polynomial(_CDF, int(x * _PER_UNIT + (_REACH * _PER_UNIT + 0.5)), x)


@inlined
def quantile(mass: float) -> float:
    """The quantile function."""
    tail = min(mass, 1.0 - mass)
    tail = tail if tail > _SMALLEST else _SMALLEST
    segment = (float_bits(tail) >> (52 - _MANTISSA_BITS)) - _FIRST_SEGMENT  # type: ignore[call-arg]
    return math.copysign(_polynomial(_QUANTILE, segment, tail), mass - 0.5)


@kernel
def log_cdf(x: float) -> float:
    """The log of the distribution function, at any distance."""
    if x > -30.0:
        return math.log(0.5 * math.erfc(-x * math.sqrt(0.5)))
    r = 1.0 / (x * x)
    series = r * (-1.0 + r * (3.0 + r * (-15.0 + r * (105.0 + r * (-945.0 + r * 10395.0)))))
    return -0.5 * x * x - LOG_ROOT_2PI - math.log(-x) + math.log1p(series)


@inlined
def _mirrored(low: float, high: float) -> tuple[float, float, float]:
    """Move a bin to the left of zero, where the distribution function keeps its precision."""
    return min(low, -high), min(high, -low), math.copysign(1.0, -low - high)


@inlined
def bin_mass(low: float, high: float, width: float) -> float:
    """The probability of a bin, or 0 where only `log_bin_mass` is accurate."""
    low, high, _ = _mirrored(low, high)
    return cdf(high) - cdf(low) if high > _FAR and width > _NARROW else 0.0


@kernel
def log_bin_mass(low: float, high: float, width: float) -> float:
    """The log probability of a bin. `width` is given apart, as `high - low` may have no digits."""
    mass = bin_mass(low, high, width)
    if mass > 0.0:
        return math.log(mass)
    low, high, _ = _mirrored(low, high)
    middle = high - 0.5 * width
    if width * max(1.0, -middle) < 10.0 * _NARROW:
        bend = width * width * (middle * middle - 1.0) / 24.0
        return math.log(width) - 0.5 * middle * middle - LOG_ROOT_2PI + math.log1p(bend)
    top = log_cdf(high)
    if top == -math.inf:
        return top
    return top + math.log(-math.expm1(log_cdf(low) - top))


@kernel
def _rare_quantile(low: float, high: float, width: float, share: float) -> float:
    if width < 1e-6 or high < -1e4:  # The density is exponential across the bin.
        rate = max(0.5 * width - high, 1e-100)
        return high + math.log1p((1.0 - share) * math.expm1(-rate * width)) / rate
    top = log_cdf(high)
    goal = top + math.log(share + (1.0 - share) * math.exp(log_cdf(low) - top))
    x = high
    for _ in range(50):  # Newton's method converges because log_cdf is concave.
        value = log_cdf(x)
        step = (goal - value) * math.exp(value + 0.5 * x * x + LOG_ROOT_2PI)
        x += step
        if abs(step) < 1e-13 * (1.0 + abs(x)):
            break
    return x


@inlined
def bin_quantile(low: float, high: float, width: float, share: float) -> float:
    """The point of a bin with `share` of its probability below: a truncated normal variate."""
    low, high, sign = _mirrored(low, high)
    share = 0.5 + sign * (share - 0.5)
    if high > _FAR and width > _NARROW:
        below = cdf(low)
        x = quantile(below + share * (cdf(high) - below))
    else:
        x = _rare_quantile(low, high, width, share)
    return sign * min(max(x, low), high)


@inlined
def bin_share(low: float, high: float, width: float, x: float) -> float:
    """The share of a bin's probability that lies below `x`: the inverse of `bin_quantile`."""
    low, high, sign = _mirrored(low, high)
    x = min(max(sign * x, low), high)
    if high > _FAR and width > _NARROW:
        below = cdf(low)
        share = (cdf(x) - below) / (cdf(high) - below)
    else:
        share = 1.0 - math.exp(log_bin_mass(x, high, high - x) - log_bin_mass(low, high, width))
    share = min(share if share > 1e-16 else 1e-16, 1.0 - 2e-16)
    return 0.5 + sign * (share - 0.5)
