"""The standard normal distribution: probabilities of bins and quantiles within them.

Within 5 sds, values come from polynomials (relative error below 1e-9). Farther
out, and in very narrow bins, they are computed on the log scale.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import Polynomial, chebyshev
from scipy import special

from countmix.native.jit.compiler import float_bits, inlined, kernel, unsigned

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_REACH = 8.5
_FAR = -5.0  # A bin that ends below this is measured on the log scale.
_NARROW = 1e-3  # So is one narrower than this.
_MANTISSA_BITS = 5
_OCTAVES = 64
_SMALLEST = 2.0**-_OCTAVES
_FIRST_SEGMENT = (1023 - _OCTAVES) << _MANTISSA_BITS


def _tail_polynomial(degree: int) -> np.ndarray:
    """Coefficients for the 16th root of the tail, which is smooth enough for one polynomial."""
    nodes = np.cos(np.linspace(0, math.pi, degree + 1))
    roots = np.exp(special.log_ndtr(-(nodes + 1) * _REACH / 2) / 16)
    return chebyshev.cheb2poly(chebyshev.chebfit(nodes, roots, degree))


def _quantile_table() -> np.ndarray:
    """Rows of a probability and seven Taylor coefficients, at 32 places in each power of two."""
    segments = 2**_MANTISSA_BITS
    octave, segment = np.divmod(np.arange((_OCTAVES - 1) * segments + 1), segments)
    mass = 2.0 ** (octave - _OCTAVES) * (1 + (segment + 0.5) / segments)
    x = special.ndtri(mass)
    density = np.exp(-0.5 * x * x - LOG_ROOT_2PI)
    columns = [mass, x]
    factor = Polynomial([1.0])  # Each derivative of the quantile is factor(x) / density^order.
    for order in range(1, 7):
        columns.append(factor(x) * density**-order / math.factorial(order))
        factor = factor.deriv() + Polynomial([0.0, order]) * factor
    return np.column_stack(columns)


_TAIL = _tail_polynomial(19)
_ROUGH_TAIL = _tail_polynomial(11).astype(np.float32)
_ZERO, _ONE, _ROUGH_REACH, _ROUGH_SCALE = np.array([0, 1, _REACH, 2 / _REACH], np.float32)
_QUANTILE = _quantile_table()


@inlined
def cdf(x: float) -> float:
    """The distribution function, flat beyond 8.5 sds. It has no branch, so loops can use SIMD."""
    near = abs(x) < _REACH
    u = (abs(x) if near else _REACH) * (2.0 / _REACH) - 1.0
    square = u * u
    even, odd = _TAIL[18], _TAIL[19]  # Horner's rule, on even and odd powers side by side.
    for k in range(16, -1, -2):
        even, odd = even * square + _TAIL[k], odd * square + _TAIL[k + 1]
    root = even + u * odd if near else 0.0
    for _ in range(4):
        root *= root
    return 1.0 - root if x > 0.0 else root


@inlined
def rough_cdf(x: np.float32) -> np.float32:
    """As `cdf`, to a relative 1e-5, in single precision: a SIMD vector then holds twice as many."""
    near = abs(x) < _ROUGH_REACH
    u = (abs(x) if near else _ROUGH_REACH) * _ROUGH_SCALE - _ONE
    square = u * u
    even, odd = _ROUGH_TAIL[10], _ROUGH_TAIL[11]
    for k in range(8, -1, -2):
        even, odd = even * square + _ROUGH_TAIL[k], odd * square + _ROUGH_TAIL[k + 1]
    root = even + u * odd if near else _ZERO
    for _ in range(4):
        root *= root
    return _ONE - root if x > _ZERO else root


@inlined
def quantile(mass: float) -> float:
    """The quantile function."""
    tail = min(mass, 1.0 - mass)
    tail = tail if tail > _SMALLEST else _SMALLEST  # Also keeps a NaN from indexing the table.
    segment = (float_bits(tail) >> (52 - _MANTISSA_BITS)) - _FIRST_SEGMENT
    row = unsigned(segment)
    table = _QUANTILE  # Column 0 is a probability, and column j + 1 the coefficient of h^j there.
    h = tail - table[row, 0]
    square = h * h
    high = table[row, 5] + h * table[row, 6] + square * table[row, 7]
    middle = table[row, 3] + h * table[row, 4] + square * high
    return math.copysign(table[row, 1] + h * table[row, 2] + square * middle, mass - 0.5)


@kernel
def log_cdf(x: float) -> float:
    """The log of the distribution function, at any distance."""
    if x > -30.0:
        return math.log(0.5 * math.erfc(-x * math.sqrt(0.5)))
    r = 1.0 / (x * x)
    series = r * (-1.0 + r * (3.0 + r * (-15.0 + r * (105.0 + r * (-945.0 + r * 10395.0)))))
    return -0.5 * x * x - LOG_ROOT_2PI - math.log(-x) + math.log1p(series)


@inlined
def mirrored(low: float, high: float) -> tuple[float, float, float]:
    """Move a bin to the left of zero, where the distribution function keeps its precision.

    Returns its edges there, and a sign: -1 if it was reflected, and otherwise 1.
    """
    return min(low, -high), min(high, -low), math.copysign(1.0, -low - high)


@inlined
def in_reach(high: float, width: float) -> bool:
    """Whether a mirrored bin's mass is accurate as a difference of two values of `cdf`."""
    return (high > _FAR) & (width > _NARROW)


@kernel
def log_bin_mass(low: float, high: float, width: float) -> float:
    """The log probability of a bin. `width` is given apart, as `high - low` may have no digits."""
    low, high, _ = mirrored(low, high)
    if in_reach(high, width):
        return math.log(cdf(high) - cdf(low))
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


@kernel
def bin_quantile(low: float, high: float, width: float, share: float) -> float:
    """The point of a bin with `share` of its probability below: a truncated normal variate."""
    low, high, sign = mirrored(low, high)
    share = 0.5 + sign * (share - 0.5)
    if in_reach(high, width):
        below = cdf(low)
        x = quantile(below + share * (cdf(high) - below))
    else:
        x = _rare_quantile(low, high, width, share)
    return sign * min(max(x, low), high)


@inlined
def bin_share(low: float, high: float, width: float, x: float) -> float:
    """The share of a bin's probability that lies below `x`: the inverse of `bin_quantile`."""
    low, high, sign = mirrored(low, high)
    x = min(max(sign * x, low), high)
    if in_reach(high, width):
        below = cdf(low)
        share = (cdf(x) - below) / (cdf(high) - below)
    else:
        share = 1.0 - math.exp(log_bin_mass(x, high, high - x) - log_bin_mass(low, high, width))
    share = min(share if share > 1e-16 else 1e-16, 1.0 - 2e-16)
    return 0.5 + sign * (share - 0.5)
