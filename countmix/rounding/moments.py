"""The mean and variance of a rounded normal, on the scale where `a(j) = box_cox(j)`.

The mean is the sum over j >= 1 of `P(count >= j)`, and the mean square that of `(2j - 1)` times it.
They are called `first` and `second` below. The usual cases run over thresholds that are tabulated
once for each power; the rest, with counts of any size, take a slower route.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from countmix.native.jit.compiler import kernel, unsigned, vectorised
from countmix.native.numerics.normal import LOG_ROOT_2PI, cdf
from countmix.rounding.bins import box_cox, fill_box_cox, inverse_box_cox

_REACH = 7.0  # Sds beyond which a normal holds 1e-12.
_MOST_TERMS = 96
_SMOOTH_FROM = 24.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(28)
_SMALL = 128
_STEP = 0.06  # Between the logs of the geometric nodes.


def _sum_rule() -> np.ndarray:
    """Rows of logs and weights: first the small counts, then a rule for sums over all counts.

    A smooth window hands the sum over from whole numbers to a geometric grid, on which the trapezoid
    rule converges as fast as it does for a Gaussian.
    """
    small = np.arange(1.0, _SMALL + 1)
    whole = np.arange(1.0, 29)
    grid = 5 * np.exp(_STEP * np.arange(140))
    whole_weights = special.ndtr((16.5 - whole) / 1.8)
    grid_weights = special.ndtr((grid - 16.5) / 1.8) * _STEP * grid
    nodes = np.append(whole, grid)
    order = np.argsort(nodes)
    counts = np.append(small, nodes[order])
    weights = np.append(np.ones(_SMALL), np.append(whole_weights, grid_weights)[order])
    return np.array([np.log(counts), weights, (2 * counts - 1) * weights])


_LOG_COUNT, _MEAN_WEIGHT, _SQUARE_WEIGHT = range(3)  # The rows of the rule.
_RULE = _sum_rule()
TABULATED = _RULE.shape[1]
_MEAN, _VARIANCE = range(2)  # The rows of the result.


@kernel
def _smooth_part(
    mean: float, sd: float, power: float, start: float, stop: float, centre: float
) -> tuple[float, float]:
    """Moments about `centre` of the counts in [start, stop), by the Euler-Maclaurin formula."""
    edge_low = (box_cox(math.log(start), power) - mean) / sd
    edge_high = (box_cox(math.log(stop), power) - mean) / sd if stop < math.inf else math.inf
    peak = 2.0 * sd / max(1.0 + power * mean, math.sqrt(2.0 * power) * sd)
    low, high = max(edge_low, -_REACH), min(edge_high, max(edge_low, peak) + _REACH)
    first = second = 0.0
    pieces = int(min(max(high - low, 0.0) / 10.0, 50.0)) + 1 if high > low else 0
    half = 0.5 * (high - low) / pieces
    for piece in range(pieces):
        for k in range(len(_NODES)):
            # Above power 1 the count rises from zero like a root, so the first nodes crowd there.
            crowd = 0.5 * (1.0 + _NODES[k]) if piece == 0 and power > 1.0 else 1.0
            x = low + half * (2 * piece + (1.0 + _NODES[k]) * crowd)
            weight = half * _WEIGHTS[k] * (2.0 * crowd if crowd < 1.0 else 1.0)
            mass = weight * math.exp(-0.5 * x * x - LOG_ROOT_2PI)
            gap = inverse_box_cox(mean + sd * x, power) - 0.5 - centre
            first += mass * gap
            second += mass * (gap * gap + 1.0 / 12.0)
    for count, edge, sign in ((start, edge_low, 1.0), (stop, edge_high, -1.0)):
        if abs(edge) < 40.0:
            slope = count ** (power - 1.0) / sd
            density = sign * slope * math.exp(-0.5 * edge * edge - LOG_ROOT_2PI)
            bend = (power - 1.0) / count
            rise = bend - edge * slope
            curve = rise * rise - bend / count - slope * (slope + edge * bend)
            shift = density * (1.0 / 12.0 - curve / 720.0)
            first += shift
            second += 2.0 * (count - 0.5 - centre) * shift - density * rise / 120.0
    return first, second


@kernel
def _any_moments(mean: float, sd: float, power: float, upper: float) -> tuple:
    """Term by term where few counts are likely, and otherwise mostly as an integral."""
    centre = min(np.floor(inverse_box_cox(mean, power)), upper)
    least = min(np.floor(inverse_box_cox(mean - _REACH * sd, power)), upper)
    most = min(np.ceil(inverse_box_cox(max(mean, 0.0) + _REACH * sd, power)) + 1.0, upper)
    summed = most - least <= _MOST_TERMS and most < 2.0**52
    stop = most if summed else max(least, min(_SMOOTH_FROM, upper))
    first = second = 0.0
    below = 0.0
    for step in range(int(stop - least) if stop > least else 0):
        count = least + step
        edge = box_cox(math.log(count + 1.0), power)
        upto = cdf((edge - mean) / sd)
        first += (count - centre) * (upto - below)
        second += (count - centre) ** 2 * (upto - below)
        below = upto
    top = stop  # The count that takes whatever probability is left.
    top_mass = 1.0 - below
    if not summed and stop < upper:
        smooth_first, smooth_second = _smooth_part(mean, sd, power, stop, upper, centre)
        first += smooth_first
        second += smooth_second
        top = centre
        top_mass = 0.0
        if upper < math.inf:
            top = upper
            top_mass = cdf((mean - box_cox(math.log(upper), power)) / sd)
    first += (top - centre) * top_mass
    second += (top - centre) ** 2 * top_mass
    return centre + first, max(second - first * first, 0.0)


@kernel
def _first_above(edges: np.ndarray, low: int, high: int, value: float) -> int:
    """The first index in [low, high) whose edge is above the value, or else `high`."""
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if edges[middle] > value else (middle + 1, high)
    return low


@vectorised
def _by_rule(mean: float, sd: float, edges: np.ndarray, start: int, stop: int) -> tuple:
    """The terms of both sums from a stretch of the rule."""
    first = second = 0.0
    scale = 1.0 / sd
    for k in range(unsigned(start), unsigned(stop)):
        tail = cdf((mean - edges[k]) * scale)
        first += _RULE[_MEAN_WEIGHT, k] * tail
        second += _RULE[_SQUARE_WEIGHT, k] * tail
    return first, second


@kernel
def _nearly_zero(mean: float, sd: float, power: float, upper: float) -> tuple:
    """Far in the tail, to full relative precision; NaN if the terms fall too slowly."""
    first = second = 0.0
    for j in range(1, _SMALL):
        tail = 0.5 * math.erfc(
            (box_cox(_RULE[_LOG_COUNT, j - 1], power) - mean) / sd * math.sqrt(0.5)
        )
        first += tail
        second += (2 * j - 1) * tail
        if j >= upper or j * j * tail <= 1e-10 * first:
            return first, second - first * first
    return math.nan, math.nan


@kernel
def _moments(mean: float, sd: float, power: float, upper: float, edges: np.ndarray) -> tuple:
    """The mean and variance, by the quickest route that is accurate."""
    top = mean + 8.5 * sd
    if mean < -3.0 * sd:
        first, variance = _nearly_zero(mean, sd, power, upper)
        if first >= 0.0:
            return first, variance
    elif top < edges[_SMALL - 1]:
        certain = _first_above(edges, 0, _SMALL, mean - 8.5 * sd)
        possible = _first_above(edges, certain, _SMALL, top)
        first, second = _by_rule(mean, sd, edges, certain, possible)
        return certain + first, max(second - first * (2 * certain + first), 0.0)
    elif (
        top < edges[-1] < math.inf
        and 1.5 * _STEP * (1.0 + power * (mean + 3.0 * sd)) < sd < 1.2 + 4.0 * power
    ):
        possible = _first_above(edges, _SMALL, TABULATED, top)
        first, second = _by_rule(mean, sd, edges, _SMALL, possible)
        return first, second - first * first
    return _any_moments(mean, sd, power, upper)


@kernel
def all_moments(latent: tuple, upper: float, edges: np.ndarray, out: np.ndarray) -> None:
    """Write means and variances into the two rows of `out`, for flat means, sds and powers.

    `edges` is scratch for `TABULATED` thresholds.
    """
    mean, sd, power = latent
    log_cap = math.log(upper + 0.5)
    for k in range(len(mean)):
        if k == 0 or power[k] != power[k - 1]:
            fill_box_cox(edges, _RULE[_LOG_COUNT], power[k])
            for j in range(TABULATED):
                edges[j] = edges[j] if _RULE[_LOG_COUNT, j] < log_cap else math.inf
        out[_MEAN, k] = out[_VARIANCE, k] = math.nan
        if abs(mean[k]) < math.inf and sd[k] < math.inf:
            out[_MEAN, k], out[_VARIANCE, k] = _moments(mean[k], sd[k], power[k], upper, edges)
