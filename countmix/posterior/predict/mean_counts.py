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
from countmix.posterior.draws.intervals import WILD_RATIO, draws_above_cut, tamed
from countmix.posterior.predict.predictor import Predictor
from countmix.sampler.run.progress import with_bar

_FEWEST_ROWS, _FEWEST_DRAWS = 200, 400
_TILE, _BATCH = 512, 32_768  # Rows.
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


def _means_if_tame(predictor: Predictor, rows: Encoded) -> np.ndarray:
    """NaN where the largest draw may be above the cut of `tamed`.

    The least of the largest draws of enough groups is below the percentile that sets that cut.
    """
    draws = len(predictor.draws)
    design = _design(rows, with_effects=predictor.random == "fitted")
    tiles = [slice(start, start + _TILE) for start in range(0, len(rows), _TILE)]
    matrices = [design.matrix[tile] for tile in tiles]
    groups = max(draws_above_cut(draws), draws * design.matrix.shape[1] // _MOST_WEIGHTS)
    total, largest, group_largest = np.zeros((3, len(rows)))
    below_cut = np.full(len(rows), np.inf)
    for group in np.array_split(np.arange(draws), min(groups, draws)):
        weights = _weights(predictor, design, group)
        for tile, matrix in zip(tiles, matrices, strict=True):
            rates = exponentials(matrix @ weights)
            with np.errstate(over="ignore"):
                total[tile] += rates.sum(axis=1)
            group_largest[tile] = rates.max(axis=1)
        np.maximum(largest, group_largest, out=largest)
        np.minimum(below_cut, group_largest, out=below_cut)
    return np.where(largest / WILD_RATIO <= below_cut, rows.exposure * total / draws, np.nan)


def mean_counts(predictor: Predictor) -> np.ndarray:
    """The mean of each row's `tamed` draws. Only a row that may have a wild one gets all at once."""
    rows = predictor.rows
    batches = [slice(start, start + _BATCH) for start in range(0, len(rows), _BATCH)]
    means = np.concatenate(
        [_means_if_tame(predictor, rows.take(batch)) for batch in with_bar(batches)]
    )
    doubtful = np.flatnonzero(np.isnan(means))
    for part in with_bar([part for part in predictor.chunks() if part.start < len(doubtful)]):
        draws = predictor.distribution(doubtful[part]).mean()
        means[doubtful[part]] = tamed(draws, predictor.family.tame_mean).mean(axis=0)
    return means
