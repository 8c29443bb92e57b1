"""The normal tail together with the density, for loops that need both. It takes packs too."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from countmix.native.jit.compiler import inlined
from countmix.native.jit.packs import where
from countmix.native.numerics.quick import exp

_REACH = 37.0  # Beyond it both count as zero, just before they would underflow.
_BEND = 4.0  # The polynomials' variable is (_BEND - x) / (_BEND + x).
_PEAK = 1 / math.sqrt(2 * math.pi)


def _mills_polynomial(degree: int) -> tuple[float, ...]:
    """Coefficients for `(_BEND + x) tail(x) / density(x)`, exact at both ends of the range."""
    least = (_BEND - _REACH) / (_BEND + _REACH)
    nodes = least + (1 - least) * (1 + np.cos(np.linspace(0, math.pi, degree + 1))) / 2
    x = _BEND * (1 - nodes) / (1 + nodes)
    ratio = math.sqrt(math.pi / 2) * special.erfcx(x / math.sqrt(2))
    series = chebyshev.chebfit(nodes, (_BEND + x) * ratio, degree)
    return tuple(chebyshev.cheb2poly(series).tolist())


_MILLS, _ROUGH_MILLS = _mills_polynomial(13), _mills_polynomial(9)  # Their degrees must be odd.


@inlined
def _density_and_tail(x: float, mills: tuple[float, ...]) -> tuple[float, float]:
    near = abs(x) < _REACH
    distance = where(near, abs(x), _REACH)
    density = where(near, _PEAK, 0.0) * exp(-0.5 * distance * distance)
    inverse = 1.0 / (_BEND + distance)
    u = (_BEND - distance) * inverse
    square = u * u
    even = mills[-2]  # Horner's rule, on even and odd powers side by side.
    odd = mills[-1]
    for k in range(len(mills) - 4, -1, -2):
        even = even * square + mills[k]
        odd = odd * square + mills[k + 1]
    tail = density * inverse * (even + u * odd)
    return density, where(x > 0.0, tail, 1.0 - tail)


@inlined
def density_and_tail(x: float) -> tuple[float, float]:
    """The standard normal density at x, and the probability above it, to a relative 1e-10."""
    return _density_and_tail(x, _MILLS)


@inlined
def rough_density_and_tail(x: float) -> tuple[float, float]:
    """The same, with the probability to a relative 1e-7."""
    return _density_and_tail(x, _ROUGH_MILLS)
