"""Quantiles of a distribution that offers only its cdf."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from countmix.families.distribution import Distribution

_LARGEST = 1e300


def least_count(
    is_enough: Callable[[np.ndarray], np.ndarray], guess: np.ndarray, lower: float, upper: float
) -> np.ndarray:
    """For each entry, the least count from `lower` to `upper` at which a rising condition holds.

    Steps from the guess grow until they pass it, and then the gap is halved.
    """
    low = np.full(guess.shape, lower - 1.0)  # The answer is in (low, high].
    high = np.full(guess.shape, min(upper, _LARGEST))
    probe = np.clip(guess, lower, high - 1)
    step = np.maximum(np.floor(0.05 * probe), 1.0)
    while (is_open := high - low > np.maximum(1.0, 1e-15 * high)).any():
        enough = is_enough(probe)
        high = np.where(is_open & enough, probe, high)
        low = np.where(is_open & ~enough, probe, low)
        probe = np.where(enough, high - step, low + step)
        inside = (low < probe) & (probe < high)
        probe = np.where(inside, probe, np.ceil((low + high) / 2))
        step = np.where(inside, 3 * step, np.inf)
    return high


def quantile_from_cdf(
    counts: Distribution, probability: float, guess: np.ndarray, lower: float, upper: float
) -> np.ndarray:
    """By (draw, row) if the guess is, and otherwise by row with the draws mixed."""

    def is_enough(probe: np.ndarray) -> np.ndarray:
        below = counts.cdf(probe)
        return (below if probe.ndim == 2 else below.mean(axis=0)) >= probability

    return least_count(is_enough, guess, lower, upper)
