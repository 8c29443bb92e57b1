"""From a latent Gaussian value to a count: thresholds, probabilities, moments.

A count is j exactly when `a(j) <= z < a(j + 1)`, where `a(0)` is minus infinity and
`a(j) = log(r0) + box_cox(j / (t r0))` for exposure t and reference rate r0. That equals
`offset + stretch * box_cox(j)`, with offset and stretch depending on the exposure alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from countmix.native.calls import run
from countmix.native.compiler import inlined, kernel
from countmix.native.normal import LOG_ROOT_2PI, cdf, log_bin_mass

# The noise mixture's wide component has this many times the sd of its narrow one.
WIDE_RATIO = 3.0

_REACH = 7.0  # Sds beyond which a normal holds 1e-12.
_MOST_TERMS = 96
_SMOOTH_FROM = 24.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(28)


@inlined
def box_cox(log_x: float, power: float) -> float:
    """`(x^power - 1) / power`, continuous at power 0."""
    return math.expm1(power * log_x) / power if power != 0.0 else log_x


@inlined
def _log_inverse(value: float, power: float) -> float:
    return math.log1p(max(power * value, -1.0)) / power if power != 0.0 else value


@kernel
def count_bin(count: float, upper: float, power: float) -> tuple[float, float, float]:
    """The lower edge, upper edge and width of a count's bin, before offset and stretch."""
    if count == 0.0:
        return -math.inf, 0.0, math.inf
    low = box_cox(math.log(count), power)
    if count >= upper:
        return low, math.inf, math.inf
    width = (1.0 + power * low) * box_cox(math.log1p(1.0 / count), power)
    return low, low + width, width


@kernel
def offset_and_stretch(log_exposure: float, log_reference: float, power: float) -> tuple:
    """The line that takes `box_cox(j)` to the threshold `a(j)`."""
    log_unit = -log_exposure - log_reference
    return log_reference + box_cox(log_unit, power), math.exp(power * log_unit)


@inlined
def narrow_sd(wide_weight: Any) -> Any:
    """The sd of the narrow component of a mixture with unit variance."""
    return (1.0 + wide_weight * (WIDE_RATIO**2 - 1.0)) ** -0.5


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
            x = low + half * (2 * piece + 1 + _NODES[k])
            mass = half * _WEIGHTS[k] * math.exp(-0.5 * x * x - LOG_ROOT_2PI)
            gap = math.exp(_log_inverse(mean + sd * x, power)) - 0.5 - centre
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
def _moments(mean: float, sd: float, power: float, upper: float, edges: np.ndarray) -> tuple:
    """The mean and variance of a count whose `box_cox` scale value is normal."""
    if not (abs(mean) < math.inf and sd < math.inf):
        return math.nan, math.nan
    centre = min(np.floor(math.exp(_log_inverse(mean, power))), upper)
    least = min(np.floor(math.exp(_log_inverse(mean - _REACH * sd, power))), upper)
    most = min(np.ceil(math.exp(_log_inverse(max(mean, 0.0) + _REACH * sd, power))) + 1.0, upper)
    summed = most - least <= _MOST_TERMS and most < 2.0**52
    stop = most if summed else max(least, min(_SMOOTH_FROM, upper))
    first = second = 0.0
    if mean < -5.0 * sd:  # Nearly always zero: only logarithms keep the precision.
        for j in range(1, int(stop) + 1):
            tail = math.exp(log_bin_mass((edges[j] - mean) / sd, math.inf, math.inf))
            first, second = first + tail, second + (2 * j - 1) * tail
        if summed:
            return first, second - first * first
        first = second = 0.0
    below = 0.0
    for step in range(int(stop - least) if stop > least else 0):
        count = least + step
        edge = edges[int(count) + 1] if count + 1 < len(edges) else count_bin(count, upper, power)[1]
        upto = cdf((edge - mean) / sd)
        first += (count - centre) * (upto - below)
        second += (count - centre) ** 2 * (upto - below)
        below = upto
    top, top_mass = stop, 1.0 - below
    if not summed and stop < upper:
        smooth = _smooth_part(mean, sd, power, stop, upper, centre)
        first, second = first + smooth[0], second + smooth[1]
        top, top_mass = centre, 0.0
        if upper < math.inf:
            top, top_mass = upper, cdf((mean - box_cox(math.log(upper), power)) / sd)
    first += (top - centre) * top_mass
    second += (top - centre) ** 2 * top_mass
    return centre + first, max(second - first * first, 0.0)


@kernel
def _all_moments(latent: tuple, upper: float, edges: np.ndarray, out: np.ndarray) -> None:
    mean, sd, power = latent
    for k in range(len(mean)):
        if k == 0 or power[k] != power[k - 1]:
            for j in range(1, len(edges)):
                edges[j] = box_cox(math.log(j), power[k])
        out[0, k], out[1, k] = _moments(mean[k], sd[k], power[k], upper, edges)


@kernel
def _all_log_pmf(latent: tuple, counts: np.ndarray, upper: float, out: np.ndarray) -> None:
    mean, sd, power = latent
    for k in range(len(mean)):
        low, high, width = count_bin(counts[k], upper, power[k])
        out[k] = log_bin_mass((low - mean[k]) / sd[k], (high - mean[k]) / sd[k], width / sd[k])


@kernel
def _sum_tails(latent: tuple, weight: np.ndarray, row: np.ndarray, edges: np.ndarray, out: np.ndarray) -> None:
    mean, sd, power = latent
    for k in range(len(mean)):
        if k == 0 or power[k] != power[k - 1]:
            for j in range(1, len(edges)):
                edges[j] = box_cox(math.log(j), power[k])
        out[row[k], 0] += weight[k]
        for j in range(1, len(edges)):
            tail = cdf((mean[k] - edges[j]) / sd[k])
            if tail == 0.0:
                break
            out[row[k], j] += weight[k] * tail


@dataclass(frozen=True)
class Rounding:
    """The thresholds. `power` and `exposure` may be arrays that broadcast with the arguments."""

    power: Any
    reference: float = 1.0
    upper: float = math.inf
    exposure: Any = 1.0

    def threshold(self, count: ArrayLike) -> np.ndarray:
        """The least latent value that gives this count or more."""
        count = np.asarray(count, float)
        rate = special.boxcox(count / (self.exposure * self.reference), self.power)
        edge = np.where(count > self.upper, np.inf, math.log(self.reference) + rate)
        return np.where(count <= 0, -np.inf, edge)

    def count(self, latent: ArrayLike) -> np.ndarray:
        """Round latent values."""
        value = np.asarray(latent) - math.log(self.reference)
        with np.errstate(over="ignore"):
            rate = np.where(self.power * value <= -1, 0.0, special.inv_boxcox(value, self.power))
            return np.minimum(np.floor(rate * self.exposure * self.reference), self.upper)

    def _standard(self, mean: ArrayLike, sd: ArrayLike, *more: ArrayLike) -> tuple[tuple, list]:
        """The shape of the result, and flat arrays on the scale where `a(j) = box_cox(j)`."""
        stretch = (self.exposure * self.reference) ** -np.asarray(self.power, float)
        arrays = np.broadcast_arrays(
            (mean - self.threshold(1)) / stretch, sd / stretch, self.power, *more
        )
        return arrays[0].shape, [np.array(array, float).ravel() for array in arrays]

    def moments(self, mean: ArrayLike, sd: ArrayLike) -> np.ndarray:
        """The mean and the variance of a rounded normal, stacked on a new first axis."""
        shape, latent = self._standard(mean, sd)
        out = np.empty((2, len(latent[0])))
        run(_all_moments, tuple(latent), float(self.upper), np.zeros(_MOST_TERMS + 2), out)
        return out.reshape(2, *shape)

    def log_pmf(self, count: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> np.ndarray:
        """The log probability that a rounded normal equals `count`."""
        shape, (*latent, counts) = self._standard(mean, sd, count)
        out = np.empty(len(counts))
        run(_all_log_pmf, tuple(latent), counts, float(self.upper), out)
        return np.where(counts > self.upper, -np.inf, out).reshape(shape)

    def weighted_pmf(self, mean: ArrayLike, sd: ArrayLike, weight: ArrayLike, row: np.ndarray, shape: tuple) -> np.ndarray:
        """Sum probabilities into `shape`, rows by counts from 0; the last count takes all above it."""
        _, (*latent, weights, rows) = self._standard(mean, sd, weight, row)
        tails = np.zeros(shape)
        run(_sum_tails, tuple(latent), weights, rows.astype(np.int64), np.zeros(shape[1]), tails)
        return np.maximum(-np.diff(tails, append=0.0), 0.0)

    def cdf(self, count: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> np.ndarray:
        """The probability that a rounded normal is at most `count`."""
        return special.ndtr((self.threshold(np.asarray(count) + 1.0) - mean) / sd)
