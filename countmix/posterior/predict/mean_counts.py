"""The posterior mean of many rows' expected counts, where each is its exposure times exp(linear).

Rows and draws go through in tiles that stay in the cache, which is several times quicker than making
each row's draws.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from countmix.design.encode import Encoded
from countmix.families.choice import has_log_linear_mean
from countmix.native.numerics.exponentials import exponentials
from countmix.posterior.draws.intervals import Reach, estimate, groups_for_reach
from countmix.posterior.predict.predictor import Predictor
from countmix.sampler.run.progress import with_bar

_FEWEST_ROWS, _FEWEST_DRAWS = 200, 400
_TILE, _BATCH = 1024, 32_768  # Rows.
_MOST_WEIGHTS = 2_000_000  # At a time. With the batch, this bounds the memory.


def suits(predictor: Predictor) -> bool:
    """Whether `mean_counts` is right for it, and is the quicker way."""
    rows = predictor.rows
    if predictor.zero or predictor.populations or predictor.noise_given or predictor.is_shifted:
        return False
    if any(part is not None for part in rows.beyond_basis):
        return False
    is_large = len(rows) >= _FEWEST_ROWS and len(predictor.draws) >= _FEWEST_DRAWS
    return is_large and has_log_linear_mean(predictor.family)


class _Design(NamedTuple):
    """The columns of the coefficients, then of each factor's mean and of any fitted effects."""

    matrix: sparse.csr_array
    levels: list[np.ndarray]  # By factor: those whose effects have columns.


def _design(rows: Encoded, with_effects: bool) -> _Design:
    parts, used = [rows.matrix], []
    for values, levels in zip(rows.values, rows.levels, strict=True):
        parts.append(sparse.csr_array(values))
        if with_effects:
            distinct, places = np.unique(levels, return_inverse=True)
            size = values.shape[1]
            columns = (places[:, None] * size + np.arange(size)).ravel()
            starts = np.arange(len(rows) + 1) * size
            parts.append(sparse.csr_array((values.ravel(), columns, starts)))
            used.append(distinct)
    return _Design(sparse.hstack(parts, format="csr"), used)


def _weights(predictor: Predictor, design: _Design, group: np.ndarray) -> np.ndarray:
    """What multiplies the columns, by column and by draw of a group."""
    posterior = predictor.posterior
    parts = [predictor.coefficients[group]]
    for k in range(len(predictor.rows.values)):
        parts.append(posterior[f"mean/{k}"][predictor.draws[group]])
        if design.levels:
            effects = posterior[f"effects/{k}"][predictor.kept[group, None], design.levels[k]]
            parts.append(effects.reshape(len(group), -1))
    return np.ascontiguousarray(np.hstack(parts).T)


def _plain_means(predictor: Predictor, rows: Encoded) -> np.ndarray:
    """NaN where the `estimate` may be something else."""
    draws = len(predictor.draws)
    design = _design(rows, with_effects=predictor.random == "fitted")
    tiles = [slice(start, start + _TILE) for start in range(0, len(rows), _TILE)]
    matrices = [design.matrix[tile] for tile in tiles]
    groups = max(groups_for_reach(draws), draws * design.matrix.shape[1] // _MOST_WEIGHTS)
    total, squares, low, largest = np.zeros((4, len(rows)))
    high = np.full(len(rows), np.inf)
    for first in range(min(groups, draws)):
        weights = _weights(predictor, design, np.arange(first, draws, groups))
        for tile, matrix in zip(tiles, matrices, strict=True):
            rates = np.ascontiguousarray(exponentials(matrix @ weights).T)
            with np.errstate(over="ignore"):
                total[tile] += rates.sum(axis=0)
                squares[tile] += np.einsum("sr,sr->r", rates, rates)
            group_largest = rates.max(axis=0)
            np.maximum(largest[tile], group_largest, out=largest[tile])
            np.minimum(high[tile], group_largest, out=high[tile])
            np.maximum(low[tile], rates.min(axis=0), out=low[tile])
    is_plain = Reach(low, high, largest).keeps_mean(total / draws, squares / draws)
    return np.where(is_plain, rows.exposure * total / draws, np.nan)


def mean_counts(predictor: Predictor) -> np.ndarray:
    """Each row's `estimate`. Only a row for which that may not be the mean gets all draws at once."""
    rows = predictor.rows
    batches = [slice(start, start + _BATCH) for start in range(0, len(rows), _BATCH)]
    means = np.concatenate(
        [_plain_means(predictor, rows.take(batch)) for batch in with_bar(batches)]
    )
    doubtful = np.flatnonzero(np.isnan(means))
    for part in with_bar([part for part in predictor.chunks() if part.start < len(doubtful)]):
        draws = predictor.distribution(doubtful[part]).mean()
        means[doubtful[part]] = estimate(draws)
    return means
