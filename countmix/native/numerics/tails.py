"""The normal tail together with the density, for loops that need both. It has no branch."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from countmix.native.jit.compiler import inlined
from countmix.native.numerics.quick import exp

_REACH = 37.0  # Beyond it both count as zero, just before they would underflow.
_BEND = 4.0  # The polynomials' variable is (_BEND - x) / (_BEND + x).
_DEGREE = 13
_PEAK = 1 / math.sqrt(2 * math.pi)


def _mills_polynomial() -> np.ndarray:
    """Coefficients for `(_BEND + x) tail(x) / density(x)`, exact at both ends of the range."""
    least = (_BEND - _REACH) / (_BEND + _REACH)
    nodes = least + (1 - least) * (1 + np.cos(np.linspace(0, math.pi, _DEGREE + 1))) / 2
    x = _BEND * (1 - nodes) / (1 + nodes)
    ratio = math.sqrt(math.pi / 2) * special.erfcx(x / math.sqrt(2))
    return chebyshev.cheb2poly(chebyshev.chebfit(nodes, (_BEND + x) * ratio, _DEGREE))


_MILLS = _mills_polynomial()


@inlined
def density_and_tail(x: float) -> tuple[float, float]:
    """The standard normal density at x, and the probability above it, to a relative 1e-10."""
    near = abs(x) < _REACH
    distance = abs(x) if near else _REACH
    density = (_PEAK if near else 0.0) * exp(-0.5 * distance * distance)
    inverse = 1.0 / (_BEND + distance)
    u = (_BEND - distance) * inverse
    square = u * u
    even = _MILLS[_DEGREE - 1]  # Horner's rule, on even and odd powers side by side.
    odd = _MILLS[_DEGREE]
    for k in range(_DEGREE - 3, -1, -2):
        even = even * square + _MILLS[k]
        odd = odd * square + _MILLS[k + 1]
    tail = density * inverse * (even + u * odd)
    return density, tail if x > 0.0 else 1.0 - tail
