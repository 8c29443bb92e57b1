"""The posterior mean of many rows' expected counts, where each is its exposure times exp(linear).

Rows and draws go through in tiles that stay in the cache, which is several times quicker than making
each row's draws.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from countmix.families.choice import has_log_linear_mean
from countmix.posterior.draws.intervals import WILD_RATIO, draws_above_cut, tamed
from countmix.posterior.predict.predictor import Predictor
from countmix.sampler.run.progress import with_bar

_FEWEST_ROWS, _FEWEST_DRAWS = 2000, 400
_TILE = 512  # Rows.


def suits(predictor: Predictor) -> bool:
    """Whether `mean_counts` is right for it, and is the quicker way."""
    rows = predictor.rows
    if predictor.zero or predictor.populations or predictor.noise_given:
        return False
    if any(part is not None for part in rows.beyond_basis):
        return False
    is_large = len(rows) >= _FEWEST_ROWS and len(predictor.draws) >= _FEWEST_DRAWS
    return is_large and has_log_linear_mean(predictor.family)


def _design(predictor: Predictor) -> sparse.csr_array:
    """The columns of the coefficients, then of each factor's mean and of any fitted effects."""
    rows = predictor.rows
    parts = [rows.matrix]
    for k, (values, levels) in enumerate(zip(rows.values, rows.levels, strict=True)):
        parts.append(sparse.csr_array(values))
        if predictor.random == "fitted":
            _, count, size = predictor.posterior[f"effects/{k}"].shape
            columns = (levels[:, None] * size + np.arange(size)).ravel()
            starts = np.arange(len(rows) + 1) * size
            parts.append(
                sparse.csr_array((values.ravel(), columns, starts), (len(rows), count * size))
            )
    return sparse.hstack(parts, format="csr")


def _weights(predictor: Predictor, group: np.ndarray) -> np.ndarray:
    """What multiplies those columns, by column and by draw of a group."""
    posterior = predictor.posterior
    parts = [predictor.coefficients[group]]
    for k in range(len(predictor.rows.values)):
        parts.append(posterior[f"mean/{k}"][predictor.draws[group]])
        if predictor.random == "fitted":
            parts.append(posterior[f"effects/{k}"][predictor.kept[group]].reshape(len(group), -1))
    return np.ascontiguousarray(np.hstack(parts).T)


def mean_counts(predictor: Predictor) -> np.ndarray:
    """The mean of each row's `tamed` draws.

    The least of the largest draws of enough groups is below the percentile that sets the cut. Only
    a row whose largest draw may be above the cut needs all of its draws at once.
    """
    rows, draws = len(predictor.rows), len(predictor.draws)
    design = _design(predictor)
    tiles = [slice(start, start + _TILE) for start in range(0, rows, _TILE)]
    designs = [design[tile] for tile in tiles]
    total, largest, group_largest = np.zeros((3, rows))
    below_cut = np.full(rows, np.inf)
    for group in with_bar(np.array_split(np.arange(draws), draws_above_cut(draws))):
        weights = _weights(predictor, group)
        for tile, own in zip(tiles, designs, strict=True):
            rates = own @ weights
            with np.errstate(over="ignore"):
                np.exp(rates, out=rates)
                total[tile] += rates.sum(axis=1)
            group_largest[tile] = rates.max(axis=1)
        np.maximum(largest, group_largest, out=largest)
        np.minimum(below_cut, group_largest, out=below_cut)
    means = predictor.rows.exposure * total / draws
    doubtful = np.flatnonzero(~(largest / WILD_RATIO <= below_cut))
    for part in predictor.chunks():
        if len(some := doubtful[part]):
            own_draws = predictor.distribution(some).mean()
            means[some] = tamed(own_draws, predictor.family.tame_mean).mean(axis=0)
    return means
