"""Pareto-smoothed importance sampling for many rows at once (Vehtari et al., 2024).

ArviZ gives the same numbers, but its loop over rows takes longer than a fit.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

_ROWS_AT_ONCE = 32  # So that the grid of each row's tail stays in the cache.
_PRIOR_SHAPE = 0.5
_PRIOR_DRAWS = 10


def _fit_pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape and scale for each row of rising values, by Zhang and Stephens (2009)."""
    size = excess.shape[1]
    points = 30 + int(math.sqrt(size))
    quartile = excess[:, [int(size / 4 + 0.5) - 1]]
    spacing = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    grid = 1 / excess[:, -1:] + spacing / (3 * quartile)  # Of minus the shape over the scale.
    shapes = np.log1p(-grid[:, :, None] * excess[:, None, :]).mean(axis=2)
    profile = size * (np.log(-grid / shapes) - shapes - 1)
    weights = np.exp(profile - profile.max(axis=1, keepdims=True))
    best = np.sum(weights * grid, axis=1) / weights.sum(axis=1)
    shape = np.log1p(-best[:, None] * excess).mean(axis=1)
    shrunk = (size * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (size + _PRIOR_DRAWS)
    return shrunk, -shape / best


def _leave_out(
    logs: np.ndarray, scored: np.ndarray | None, efficiency: float
) -> tuple[np.ndarray, np.ndarray]:
    """The weights are `exp(-logs)`. They average `exp(scored)`, which by default is `exp(logs)`."""
    draws = logs.shape[1]
    size = int(min(draws / 5, 3 * math.sqrt(draws / efficiency)))
    if scored is None:
        scored = logs = np.sort(logs, axis=1)
        log_rest = math.log(draws - size)
    else:
        order = np.argsort(logs, axis=1)
        logs, scored = (np.take_along_axis(each, order, axis=1) for each in (logs, scored))
        log_rest = special.logsumexp(scored[:, size:] - logs[:, size:], axis=1)
    lowest = logs[:, :1]
    ratios = np.exp(lowest - logs)  # The largest comes first, and is 1.
    tail = ratios[:, size - 1 :: -1]
    cutoff = ratios[:, [size]]
    shape, scale = _fit_pareto(tail - cutoff)
    log_beyond = np.log1p(-(np.arange(size) + 0.5) / size)
    quantiles = cutoff + (scale / shape)[:, None] * np.expm1(-shape[:, None] * log_beyond)
    # A tail cannot be fitted to ratios that barely vary, and needs no smoothing.
    varied = logs[:, size - 1] - logs[:, size * 3 // 4] > 1e-9
    is_fitted = (varied & np.isfinite(shape))[:, None]
    smoothed = np.where(is_fitted, np.minimum(quantiles, 1), tail)
    log_weights = np.where(is_fitted, np.log(smoothed) - lowest, -logs[:, size - 1 :: -1])
    log_products = log_weights + scored[:, size - 1 :: -1]
    log_total = np.logaddexp(np.logaddexp.reduce(log_products, axis=1), log_rest)
    weight = smoothed.sum(axis=1) + ratios[:, size:].sum(axis=1)
    return lowest[:, 0] + log_total - np.log(weight), np.where(varied, shape, 0.0)


def leave_out(
    logs: np.ndarray, hindsight: np.ndarray | None = None, efficiency: float = 1.0
) -> np.ndarray:
    """From log likelihoods by (draw, row): each row's held-out log probability, and Pareto shape.

    `hindsight` is minus the log importance weights, where that is not the log likelihood.
    `efficiency` is the effective draws over the draws: correlated ones need a longer tail.
    """
    found = np.empty((2, logs.shape[1]))
    with np.errstate(all="ignore"):
        for start in range(0, logs.shape[1], _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            own = np.ascontiguousarray(logs[:, rows].T)
            if hindsight is None:
                found[:, rows] = _leave_out(own, None, efficiency)
            else:
                weighing = np.ascontiguousarray(hindsight[:, rows].T)
                found[:, rows] = _leave_out(weighing, own, efficiency)
    return found
