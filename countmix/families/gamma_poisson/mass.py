"""Log probabilities in the saddle-point form of Loader (2000), which has no large terms to cancel.

    log p(y) = log_peak(y) + widening(y, r) - half_deviance(y, mu, r)

The first term is the Poisson's at a mean of y, and the second is zero in the Poisson limit. The
inlined functions have no branches, so that loops over them use SIMD.
"""

from __future__ import annotations

import math

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.elementary import exp, log
from countmix.native.numerics.normal import LOG_ROOT_2PI

FEW = 100  # Up to this many probabilities are quicker to add than a tail is to find.
_SMALL = 0.01  # Below this, series take over from differences that would lose digits.
_SHIFT = 8.0  # Stirling's series has 14 digits from here on.
_MOST_LOG_MEAN = 250.0
_MOST_LOG_SIZE = 350.0


@inlined
def _within(value: float, reach: float) -> float:
    value = value if value > -reach else -reach  # NaN goes to this end.
    return value if value < reach else reach


@inlined
def usable_log_mean(log_mean: float) -> float:
    """Cut far beyond any count, so that products of means and sizes stay finite."""
    return _within(log_mean, _MOST_LOG_MEAN)


@inlined
def usable_log_size(log_size: float) -> float:
    """Cut likewise. The largest size gives the Poisson to every digit, at any usable mean."""
    return _within(log_size, _MOST_LOG_SIZE)


@inlined
def exp_above_tangent(x: float, grown: float) -> float:
    """`exp(x) - 1 - x`, given `grown = exp(x)`."""
    series = 1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040)))))
    return x * x * series if abs(x) < _SMALL else grown - 1.0 - x


@inlined
def _log_below_tangent(x: float, logged: float) -> float:
    """`x - log(1 + x)`, given `logged = log(1 + x)`."""
    series = 1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x * (1 / 6 - x * (1 / 7 - x / 8)))))
    return x * x * series if abs(x) < _SMALL else x - logged


@inlined
def half_deviance(count: float, log_excess: float, mean: float, size: float) -> tuple:
    """Its value, and minus its derivatives in log mean and in log size.

    `log_excess` is log(mean / count), and may be anything finite for a count of zero.
    """
    inverse = 1.0 / (size + mean)
    residual = (count - mean) * inverse
    log_ratio = log((size + count) * inverse)  # log(1 + residual)
    score = size * residual
    of_size = size * _log_below_tangent(residual, log_ratio)
    of_count = count * _log_below_tangent(-score / count, log_excess + log_ratio)
    return of_size + (of_count if count > 0.0 else -score), score, -of_size


@inlined
def _stirling(x: float) -> tuple[float, float, float]:
    """The remainder of Stirling's formula for log Gamma(x), in parts, and minus its derivative.

    The remainder is the first part less the log of the second, so that two can share one log.
    A small x is first moved up, by Gamma(x + 1) = x Gamma(x).
    """
    small = x < _SHIFT
    moved = x + _SHIFT if small else x
    # The rising factorial x (x + 1) ... (x + 7), in pairs from both ends.
    pair = x * (x + 7.0)
    outer = pair * (pair + 12.0)
    inner = (pair + 6.0) * (pair + 10.0)
    rising = outer * inner
    rising_slope = (2.0 * x + 7.0) * ((2.0 * pair + 12.0) * inner + (2.0 * pair + 16.0) * outer)

    inverse = 1.0 / moved
    square = inverse * inverse
    late = 1 / 1680 - square * (1 / 1188 - square * (691 / 360360))
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * late)))
    fall = square * (1 / 12 - square * (1 / 120 - square * (1 / 252)))

    log_share = log(x * inverse)
    fourth = square * square
    value = series - (x - 0.5) * log_share - _SHIFT
    moved_fall = fall + log_share + 0.5 * inverse + (rising_slope - 0.5 * rising / x) / rising
    return (
        value if small else series,
        rising * fourth * fourth if small else 1.0,
        moved_fall if small else fall,
    )


@inlined
def widening(count: float, size: float) -> tuple[float, float]:
    """The log probability of a count at its own mean, less the Poisson's; and its slope in log size."""
    total = count + size
    of_total, total_divisor, total_fall = _stirling(total)
    of_size, size_divisor, size_fall = _stirling(size)
    inverse = 1.0 / total
    value = of_total - of_size + log(math.sqrt(size * inverse) * (size_divisor / total_divisor))
    slope = 0.5 * count * inverse + size * (size_fall - total_fall)
    return (value if count > 0.0 else 0.0), slope


@inlined
def log_peak(count: float) -> float:
    """The log Poisson probability of a count at its own mean."""
    remainder, divisor, _ = _stirling(count)
    value = log(divisor / math.sqrt(count)) - remainder - LOG_ROOT_2PI
    return value if count > 0.0 else 0.0


@kernel
def log_mass(count: float, mean: float, size: float) -> float:
    """The log probability of a count."""
    if count == 0.0:
        return -size * math.log1p(mean / size)
    deviance, _, _ = half_deviance(count, log(mean / count), mean, size)
    wider, _ = widening(count, size)
    return log_peak(count) + wider - deviance


@inlined
def next_ratio(count: float, mean: float, size: float) -> float:
    """p(count + 1) / p(count)."""
    return (count + size) * (mean / (size + mean)) / (count + 1.0)


@kernel
def summed_from_zero(count: float, mean: float, size: float) -> tuple[float, float]:
    """The probability below a small whole count, and its own. Either may underflow."""
    mass = math.exp(log_mass(0.0, mean, size))
    below = 0.0
    for k in range(int(count)):
        below += mass
        mass *= next_ratio(k, mean, size)
    return below, mass


@inlined
def mean_and_size(log_mean: float, log_size: float) -> tuple[float, float]:
    """From any logarithms. An infinite size is the Poisson."""
    return exp(usable_log_mean(log_mean)), exp(usable_log_size(log_size))
