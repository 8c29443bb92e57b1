"""A count's bin of standard normal noise: the normal quantiles of F(y - 1) and F(y).

With p = r / (r + mu), P(Y < y) is the incomplete beta function I_p(r, y). The smaller tail is found
as a multiple of the count's own probability, so that nothing underflows however far out it lies.
Counts need not be whole.
"""

from __future__ import annotations

import math

from countmix.families.gamma_poisson.mass import FEW, half_deviance, log_mass, summed_from_zero
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.elementary import normal_density
from countmix.native.numerics.normal import LOG_ROOT_2PI, cdf, in_reach, log_cdf, mirrored, quantile

_LARGE = 1000.0  # With count and size above this, the saddle-point tail is within 3e-8.
_CENTRAL = 3.0  # Beyond this many sds the continued fraction is quick at any size.
_TINY_SIZE = 1e-7  # Below it, the probabilities of positive counts are in proportion to the size.
_NARROW = 1e-3
_MOST_TERMS = 2000


@kernel
def hazard(z: float) -> float:
    """The normal density at z over the probability below z."""
    if z > -30.0:
        return math.exp(-0.5 * z * z - LOG_ROOT_2PI) / (0.5 * math.erfc(-z * math.sqrt(0.5)))
    r = 1.0 / (z * z)
    return -z / (1.0 - r * (1.0 - r * (3.0 - r * (15.0 - r * 105.0))))


@kernel
def _normal_quantile(log_probability: float) -> float:
    sign = 1.0
    if log_probability > -0.5:
        sign = -1.0
        log_probability = math.log(max(-math.expm1(log_probability), 1e-300))
    if log_probability > -40.0:
        return sign * quantile(math.exp(log_probability))
    z = -math.sqrt(-2.0 * (log_probability + LOG_ROOT_2PI) - math.log(-2.0 * log_probability))
    for _ in range(3):  # Newton's method, from a start that has three digits.
        z += (log_probability - log_cdf(z)) / hazard(z)
    return sign * z


@kernel
def _beta_fraction(a: float, b: float, x: float, gap: float) -> float:
    """`x^a (1 - x)^b / (B(a, b) I_x(a, b))`, for x up to about the beta's mean.

    The continued fraction of DiDonato and Morris (1992), by Lentz's method. `gap = a - (a + b) x`
    is given apart, since that difference may have no digits.
    """
    value = a / (a + 1.0) * (gap + 1.0)
    upward = value
    downward = 0.0
    for m in range(1, _MOST_TERMS):
        inverse = 1.0 / (a + (2 * m - 1))
        shared = m * ((b - m) * x) * inverse
        numerator = shared * ((a + (m - 1)) * inverse) * ((a + b + (m - 1)) * x)
        denominator = m + shared + (a + m) / (a + (2 * m + 1)) * (gap + 1.0 + m * (2.0 - x))
        downward = 1.0 / (denominator + numerator * downward)
        upward = denominator + numerator / upward
        change = upward * downward
        value *= change
        if abs(change - 1.0) < 1e-15:
            break
    return value


@kernel
def _saddle_point_below(count: float, mean: float, size: float) -> float:
    """P(Y < count), by the formula of Lugannani and Rice (1980)."""
    deviance, score, _ = half_deviance(count, math.log(mean / count), mean, size)
    root = math.copysign(math.sqrt(2.0 * deviance), score)
    sd = math.sqrt(count * (size / (size + count)))
    if abs(root) > 1e-5:
        skew = 1.0 / root - sd / score
    else:
        skew = (count - size) / (count + size) / (3.0 * sd)
    return 0.5 * math.erfc(-root * math.sqrt(0.5)) + math.exp(-deviance - LOG_ROOT_2PI) * skew


@kernel
def _outer_tail(count: float, mean: float, size: float, log_own: float) -> tuple[float, float]:
    """A side, and the probability beyond a positive count on that side over the count's own.

    The side is -1 for smaller counts and 1 for larger ones.
    """
    p = size / (size + mean)
    q = mean / (size + mean)
    gap = p * (mean - count)
    if min(count, size) > _LARGE and gap * gap < _CENTRAL**2 * p * mean:
        return -1.0, _saddle_point_below(count, mean, size) * math.exp(-log_own)
    if gap < 3.0 * p - 1.0:
        return 1.0, (count + size) * q / _beta_fraction(count + 1.0, size, q, p - gap)
    if size >= _TINY_SIZE:
        return -1.0, count / _beta_fraction(size, count, p, gap)
    # Nearly all of the probability is at zero, so the lower tail has rounded to one.
    larger_mean = mean * (_TINY_SIZE / size)
    own = math.exp(log_mass(count, larger_mean, _TINY_SIZE))
    below = count / _beta_fraction(_TINY_SIZE, count, p, p * (larger_mean - count))
    return 1.0, 1.0 / own - 1.0 - below


@kernel
def noise_bin(count: float, mean: float, size: float) -> tuple[float, float, float]:
    """The bin's lower edge, upper edge and width."""
    if 0.0 < count < FEW and count == int(count):
        below, own = summed_from_zero(count, mean, size)
        if below > 1e-15 and below + own < 1.0 - 1e-4:  # Then both tails have digits to spare.
            low, high = quantile(below), quantile(below + own)
            if high - low > _NARROW:
                return low, high, high - low
    log_own = log_mass(count, mean, size)
    if count == 0.0:
        return -math.inf, _normal_quantile(log_own), math.inf
    side, ratio = _outer_tail(count, mean, size, log_own)
    # Both edges are first found as if the tail were the lower one.
    outer = _normal_quantile(log_own + math.log(ratio))
    inner = _normal_quantile(log_own + math.log1p(ratio))
    width = inner - outer
    if width < _NARROW:
        width = math.log1p(1.0 / ratio) / hazard(0.5 * (inner + outer))
    return (outer, inner, width) if side < 0.0 else (-inner, -outer, width)


@kernel
def edge_slopes(count: float, mean: float, size: float, low: float, high: float) -> tuple:
    """The derivatives of a bin's edges in log mean, from d P(Y < y) / d log mu = -y p(y)."""
    next_term = (count + size) * (mean / (size + mean))  # (y + 1) p(y + 1) / p(y)
    if count == 0.0 and high < 0.0:
        return 0.0, -next_term / hazard(high)
    left, right, _ = mirrored(low, high)
    if left > -8.0 and in_reach(right, high - low):
        own = cdf(right) - cdf(left)
        return -count * own / normal_density(low), -next_term * own / normal_density(high)
    log_own = log_mass(count, mean, size)
    if count == 0.0 or abs(low) < 30.0:
        of_low = count * math.exp(log_own + 0.5 * low * low + LOG_ROOT_2PI) if count else 0.0
        return -of_low, -math.exp(log_own + math.log(next_term) + 0.5 * high * high + LOG_ROOT_2PI)
    # Far out, the exponents above would cancel.
    side, ratio = _outer_tail(count, mean, size, log_own)
    if side < 0.0:
        return -count / ratio / hazard(low), -next_term / (1.0 + ratio) / hazard(high)
    return -count / (1.0 + ratio) / hazard(-low), -next_term / ratio / hazard(-high)
