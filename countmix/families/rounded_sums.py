"""Quick routes to the probabilities and means of rounded normals, where those are ordinary.

The entries that they cannot give accurately are left to the general routes, in `rounding`.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from countmix.native.jit.calls import run
from countmix.native.jit.compiler import unsigned, vectorised
from countmix.native.numerics.normal import cdf
from countmix.rounding.bins import box_cox
from countmix.rounding.moments import TABULATED, all_moments
from countmix.rounding.rounding import Rounding

_LEAST_MASS = 1e-4  # Below it, a difference of two values of `cdf` may lose digits.
_LOG_STEP = 0.25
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
    """Rows of logs and weights for a sum over counts, of terms that change slowly in the log count.

    A smooth window hands the sum over from whole numbers to a coarse geometric grid.
    """
    whole = np.arange(1.0, 49)
    grid = np.exp(np.arange(0.25, 23, _LOG_STEP))
    whole_weights = special.ndtr(np.log(8 / whole) / 0.3)
    grid_weights = special.ndtr(np.log(grid / 8) / 0.3) * _LOG_STEP * grid
    counts = np.append(whole, grid)
    order = np.argsort(counts)
    return np.array([np.log(counts), np.append(whole_weights, grid_weights)])[:, order].copy()


_LOG_COUNT, _WEIGHT = range(2)  # The rows of the rule.
_RULE = _wide_rule()


@vectorised
def _fill_wide_means(latent: tuple, edges: np.ndarray, out: np.ndarray) -> None:
    """The sum of `P(count >= j)`, or NaN where the rule is too coarse or too short."""
    mean, sd, power = latent
    size = unsigned(len(edges))
    for k in range(len(out)):
        if k == 0 or power[k] != power[k - 1]:
            for j in range(size):
                edges[j] = box_cox(_RULE[_LOG_COUNT, j], power[k])
        out[k] = np.nan
        top = mean[k] + _REACH * sd[k]
        is_wide = sd[k] > _LEAST_LOG_SD * (1.0 + power[k] * max(mean[k] + 4.0 * sd[k], 0.0))
        if is_wide and top < edges[-1]:
            within = 0
            for j in range(size):
                within += edges[j] < top
            scale = 1.0 / sd[k]
            total = 0.0
            for j in range(unsigned(within)):
                total += _RULE[_WEIGHT, j] * cdf((mean[k] - edges[j]) * scale)
            if total > _LEAST_SHARE * math.exp(_RULE[_LOG_COUNT, within]):
                out[k] = total


def means(rounding: Rounding, location: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """As the first of `rounding.moments`, but many times faster where the counts spread widely."""
    if rounding.upper < math.inf:
        return rounding.moments(location, sd)[0]
    stretch = (rounding.exposure * rounding.reference) ** np.asarray(rounding.power, float)
    standard = ((location - rounding.threshold(1)) * stretch, sd * stretch, rounding.power)
    shape = np.broadcast_shapes(*map(np.shape, standard))
    mean, sd, power = _flat(shape, *standard)
    out = np.empty(len(mean))
    run(_fill_wide_means, (mean, sd, power), np.empty(_RULE.shape[1]), out)
    left = np.flatnonzero(np.isnan(out))
    moments = np.empty((2, len(left)))
    run(all_moments, (mean[left], sd[left], power[left]), math.inf, np.zeros(TABULATED), moments)
    out[left] = moments[0]
    return out.reshape(shape)
