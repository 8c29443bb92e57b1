"""Quick routes to the probabilities and means of rounded normals, where those are ordinary.

The entries that they cannot give accurately are left to the general routes, in `rounding`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from countmix.native.jit.calls import run
from countmix.native.jit.compiler import unsigned, vectorised
from countmix.native.numerics.normal import cdf
from countmix.rounding.bins import fill_box_cox
from countmix.rounding.moments import TABULATED, all_moments
from countmix.rounding.rounding import Rounding

_LEAST_MASS = 1e-4  # Below it, a difference of two values of `cdf` may lose digits.
_FEW_COMPONENTS = 4
_LOG_STEP = 0.25
_BEND_AT = 8.0  # The count around which the rule's whole numbers start to spread out.
_BEND_WIDTH = 1.5
_BLOCK = 8  # Terms are summed in whole SIMD vectors.
_TERMS = 13 * _BLOCK
_LEAST_LOG_SD = 0.27  # Of the count, for that step to give nine digits.
_REACH = 8.5  # Sds beyond which a normal holds 1e-17.
_LEAST_SHARE = 1e-8  # The mean over the count at that reach, for what lies beyond not to matter.


@vectorised
def _fill_masses(edges: tuple, location: np.ndarray, sd: np.ndarray, out: np.ndarray) -> None:
    low, high = edges
    for k in range(unsigned(len(out))):
        below = (low[k] - location[k]) / sd[k]
        above = (high[k] - location[k]) / sd[k]
        out[k] = cdf(above) - cdf(below)


def _flat(shape: tuple, *arrays: np.ndarray) -> list[np.ndarray]:
    return [np.ascontiguousarray(np.broadcast_to(each, shape), float).ravel() for each in arrays]


def by_component(operation: np.ufunc, first: Any, second: Any) -> np.ndarray:
    """A ufunc, one component at a time, as numpy is slow to broadcast along a short last axis."""
    first, second = np.broadcast_arrays(first, second)
    if first.shape[-1] > _FEW_COMPONENTS:
        return operation(first, second)
    out = np.empty(first.shape)
    for k in range(first.shape[-1]):
        operation(first[..., k], second[..., k], out=out[..., k])
    return out


def _bin_edges(rounding: Rounding, counts: np.ndarray) -> list[np.ndarray]:
    """By (draw, row), and finite. Rows that share their thresholds also share the work."""

    def edges(of: np.ndarray) -> list[np.ndarray]:
        found = (rounding.threshold(of[None, :, None] + step)[..., 0] for step in (0, 1))
        return [np.clip(edge, -1e100, 1e100) for edge in found]

    if np.size(rounding.exposure) > 1 or np.shape(rounding.power)[1:2] > (1,):
        return edges(counts)
    distinct, of_row = np.unique(counts, return_inverse=True)
    return [np.take(edge, of_row, axis=1) for edge in edges(distinct)]


def ordinary_masses(
    rounding: Rounding, counts: np.ndarray, location: np.ndarray, sd: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """The probability of each row's count by (draw, row), over the components; NaN if it is small."""
    location, sd, weight = np.broadcast_arrays(location, sd, weight)
    shape = location.shape[:2]
    edges = tuple(_flat(shape, *_bin_edges(rounding, counts)))
    total = np.zeros(shape)
    masses = np.empty(shape)
    for k in range(location.shape[2]):
        run(_fill_masses, edges, *_flat(shape, location[..., k], sd[..., k]), masses.ravel())
        total += weight[..., k] * masses
    return np.where(total > _LEAST_MASS, total, np.nan)


def _wide_rule() -> np.ndarray:
    """Rows of counts, their logs and weights, for a sum of terms that change slowly in the log count.

    It is the trapezoid rule on a grid that starts as 1, 2, 3 and bends smoothly into a geometric one.
    """
    index = np.arange(1.0, _TERMS + 1)
    x = (index - _BEND_AT) / _BEND_WIDTH
    slope = special.ndtr(x)
    ramp = _BEND_WIDTH * (x * slope + np.exp(-x * x / 2) / math.sqrt(2 * math.pi))
    grown = np.expm1(_LOG_STEP * ramp)
    counts = index + grown / _LOG_STEP - ramp
    return np.array([counts, np.log(counts), 1 + grown * slope])


_COUNT, _LOG_COUNT, _WEIGHT = range(3)  # The rows of the rule.
_RULE = _wide_rule()


@vectorised
def _fill_wide_means(latent: tuple, edges: np.ndarray, out: np.ndarray) -> None:
    """The sum of `P(count >= j)`, or NaN where the rule is too coarse or too short."""
    mean, sd, power = latent
    for k in range(len(out)):
        if k == 0 or power[k] != power[k - 1]:
            fill_box_cox(edges, _RULE[_LOG_COUNT], power[k])
        out[k] = np.nan
        top = mean[k] + _REACH * sd[k]
        is_wide = sd[k] > _LEAST_LOG_SD * (1.0 + power[k] * max(mean[k] + 4.0 * sd[k], 0.0))
        if is_wide and top < edges[_TERMS - _BLOCK]:
            within = 0
            for j in range(0, _TERMS, _BLOCK):
                within += _BLOCK * (edges[j] < top)
            scale = 1.0 / sd[k]
            total = 0.0
            for j in range(unsigned(within)):
                total += _RULE[_WEIGHT, j] * cdf((mean[k] - edges[j]) * scale)
            if total > _LEAST_SHARE * _RULE[_COUNT, within]:
                out[k] = total


def means(rounding: Rounding, location: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """As the first of `rounding.moments`, but many times faster where the counts spread widely."""
    if rounding.upper < math.inf:
        return rounding.moments(location, sd)[0]
    stretch = (rounding.exposure * rounding.reference) ** np.asarray(rounding.power, float)
    above_first = by_component(np.subtract, location, rounding.threshold(1))
    mean = by_component(np.multiply, above_first, stretch)
    sd = by_component(np.multiply, sd, stretch)
    shape = np.broadcast_shapes(mean.shape, sd.shape)
    mean, sd, power = _flat(shape, mean, sd, rounding.power)
    out = np.empty(len(mean))
    run(_fill_wide_means, (mean, sd, power), np.empty(_TERMS), out)
    left = np.flatnonzero(np.isnan(out))
    moments = np.empty((2, len(left)))
    run(all_moments, (mean[left], sd[left], power[left]), math.inf, np.zeros(TABULATED), moments)
    out[left] = moments[0]
    return out.reshape(shape)
