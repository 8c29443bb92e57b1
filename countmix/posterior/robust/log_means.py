"""Draws of the log means of the sampler's rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from countmix.design.arrays import Arrays
from countmix.native.numerics.exponentials import exponentials
from countmix.posterior.draws.centring import Reporter
from countmix.posterior.draws.posterior import Posterior

_VALUES = 10_000_000  # Rows times draws, beyond which the draws are thinned.
_FEWEST_DRAWS = 200
_VALUES_AT_ONCE = 500_000


class Summary(NamedTuple):
    """By row."""

    mean: np.ndarray
    variance: np.ndarray
    one_draw: np.ndarray  # The nearest to the mean of some, so that no far t variate is in it.
    expected: np.ndarray  # The mean of exp.


class LogMeans:
    """With each level's own effects, and the exposure."""

    def __init__(self, arrays: Arrays, reporter: Reporter) -> None:
        self._arrays = arrays
        self._reporter = reporter

    def _at(self, posterior: Posterior, draws: np.ndarray) -> np.ndarray:
        arrays = self._arrays
        coefficients = self._reporter.standardised(posterior["coefficients"][draws])
        found = (arrays.cells @ coefficients.T).T[:, arrays.cell] + np.log(arrays.residual.exposure)
        kept = np.searchsorted(posterior["kept"], draws)
        for k, grouping in enumerate(arrays.groupings):
            effects = posterior[f"effects/{k}"][kept] + posterior[f"mean/{k}"][draws, None]
            effects = effects @ np.linalg.inv(posterior.design.random[k].transform).T
            for a, values in enumerate(grouping.values.T):
                found += effects[..., a][:, grouping.level] * values
        return found

    def in_chunks(self, posterior: Posterior, most_draws: float = np.inf) -> Iterator[np.ndarray]:
        """By (draw, row), a few draws at a time."""
        rows = len(self._arrays.cell)
        affordable = max(_VALUES / rows, _FEWEST_DRAWS)
        draws = posterior.some_draws(min(affordable, most_draws), with_levels=True)
        chunks = min(len(draws) * rows // _VALUES_AT_ONCE + 1, len(draws))
        return (self._at(posterior, part) for part in np.array_split(draws, chunks))

    def summary(self, posterior: Posterior, most_draws: float = 2 * _FEWEST_DRAWS) -> Summary:
        """Each row's moments."""
        total, squares, counts = np.zeros((3, len(self._arrays.cell)))
        draws = 0
        for part in self.in_chunks(posterior, most_draws):
            total += part.sum(axis=0)
            squares += np.sum(part**2, axis=0)
            counts += exponentials(np.minimum(part, 600)).sum(axis=0)
            draws += len(part)
        mean = total / draws
        nearest = part[np.argmin(np.sum((part - mean) ** 2, axis=1))]
        return Summary(mean, np.maximum(squares / draws - mean**2, 0.0), nearest, counts / draws)
