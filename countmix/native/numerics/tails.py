"""The normal tail together with the density, for loops that need both. It takes packs and pairs too."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from scipy import special

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.jit.packs import where
from countmix.native.jit.pairs import Pair, nearest_whole, power_of_two
from countmix.native.numerics.quick import exp

_REACH = 37.0  # Beyond it both count as zero, just before they would underflow.
_BEND = 4.0  # The polynomials' variable is (_BEND - x) / (_BEND + x).
_PEAK = 1 / math.sqrt(2 * math.pi)
_UNIT_EXPONENT = 64.0
PAIR_UNIT = 2.0**_UNIT_EXPONENT  # A pair's results are in this unit, which puts off underflow.
_PAIR_REACH = 15.0
_EXPONENT_RATE = -0.5 / math.log(2)


def _mills_polynomial(degree: int, reach: float = _REACH) -> tuple[float, ...]:
    """Coefficients for `(_BEND + x) tail(x) / density(x)`, exact at both ends of the range."""
    least = (_BEND - reach) / (_BEND + reach)
    nodes = least + (1 - least) * (1 + np.cos(np.linspace(0, math.pi, degree + 1))) / 2
    x = _BEND * (1 - nodes) / (1 + nodes)
    ratio = math.sqrt(math.pi / 2) * special.erfcx(x / math.sqrt(2))
    series = chebyshev.chebfit(nodes, (_BEND + x) * ratio, degree)
    return tuple(chebyshev.cheb2poly(series).tolist())


_MILLS, _ROUGH_MILLS = _mills_polynomial(13), _mills_polynomial(9)  # Their degrees must be odd.
_PAIR_MILLS = _mills_polynomial(7, _PAIR_REACH)
_TWO_TO_THE = Chebyshev.interpolate(np.exp2, 5, [-0.5, 0.5]).convert(kind=Polynomial)
_PAIR_DENSITY = tuple(_PEAK * float(term.real) for term in _TWO_TO_THE.coef)


@inlined
def _polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    """Of an odd degree, by Horner's rule on even and odd powers side by side."""
    square = x * x
    even = coefficients[-2]
    odd = coefficients[-1]
    for k in range(len(coefficients) - 4, -1, -2):
        even = even * square + coefficients[k]
        odd = odd * square + coefficients[k + 1]
    return even + x * odd


@inlined
def _mills_ratio(distance: float, mills: tuple[float, ...]) -> float:
    inverse = 1.0 / (_BEND + distance)
    return inverse * _polynomial((_BEND - distance) * inverse, mills)


@inlined
def _distance(x: float, reach: float) -> float:
    return where(abs(x) < reach, abs(x), reach)


@inlined
def _density(x: float) -> float:
    distance = _distance(x, _REACH)
    return where(abs(x) < _REACH, _PEAK, 0.0) * exp(-0.5 * distance * distance)


@inlined
def _tail(x: float, density: float, mills: tuple[float, ...]) -> float:
    tail = density * _mills_ratio(_distance(x, _REACH), mills)
    return where(x > 0.0, tail, 1.0 - tail)


@kernel
def fill_densities_and_tails(x: np.ndarray, density: np.ndarray, tail: np.ndarray) -> None:
    """The standard normal density at each x, and the probability above it, to a relative 1e-10."""
    for k in range(len(x)):
        density[k] = _density(x[k])
    for k in range(len(x)):
        tail[k] = _tail(x[k], density[k], _MILLS)


@inlined
def rough_density_and_tail(x: float) -> tuple[float, float]:
    """The same at one x, with the probability to a relative 1e-7."""
    density = _density(x)
    return density, _tail(x, density, _ROUGH_MILLS)


@inlined
def pair_density(x: Pair) -> Pair:
    """The density times `PAIR_UNIT`, to a relative `5e-7 (2 + x^2)`, or zero beyond 15 sds."""
    distance = _distance(x, _PAIR_REACH)
    exponent = _EXPONENT_RATE * distance * distance
    whole = nearest_whole(exponent)
    density = power_of_two(whole + _UNIT_EXPONENT) * _polynomial(exponent - whole, _PAIR_DENSITY)
    return where(abs(x) < _PAIR_REACH, density, 0.0)


@inlined
def pair_mills_ratio(x: Pair) -> Pair:
    """The smaller tail at a finite x over the density, wherever `pair_density` is not zero."""
    return _mills_ratio(abs(x), _PAIR_MILLS)
