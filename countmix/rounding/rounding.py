"""The rounding, for arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from countmix.native.jit.calls import run
from countmix.rounding.moments import TABULATED, all_moments
from countmix.rounding.probabilities import all_log_pmf, all_quantiles, sum_tails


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
            (mean - self.threshold(1)) / stretch, np.asarray(sd) / stretch, self.power, *more
        )
        return arrays[0].shape, [np.array(array, float).ravel() for array in arrays]

    def moments(self, mean: ArrayLike, sd: ArrayLike) -> np.ndarray:
        """The mean and the variance of a rounded normal, stacked on a new first axis."""
        shape, latent = self._standard(mean, sd)
        out = np.empty((2, len(latent[0])))
        run(all_moments, tuple(latent), float(self.upper), np.zeros(TABULATED), out)
        return out.reshape(2, *shape)

    def log_pmf(self, count: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> np.ndarray:
        """The log probability that a rounded normal equals `count`."""
        shape, (*latent, counts) = self._standard(mean, sd, count)
        out = np.empty(len(counts))
        run(all_log_pmf, tuple(latent), counts, float(self.upper), out)
        return np.where(counts > self.upper, -np.inf, out).reshape(shape)

    def weighted_pmf(
        self, mean: ArrayLike, sd: ArrayLike, weight: ArrayLike, row: np.ndarray, shape: tuple
    ) -> np.ndarray:
        """Sum probabilities into `shape`, rows by counts from 0; the last count takes all above it."""
        _, (*latent, weights, rows) = self._standard(mean, sd, weight, row)
        tails = np.zeros(shape)
        run(sum_tails, tuple(latent), weights, rows.astype(np.int64), np.zeros(shape[1]), tails)
        return np.maximum(-np.diff(tails, append=0.0), 0.0)

    def cdf(self, count: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> np.ndarray:
        """The probability that a rounded normal is at most `count`."""
        return special.ndtr((self.threshold(np.asarray(count) + 1.0) - mean) / np.asarray(sd))

    def quantile(
        self, probability: float, mean: ArrayLike, sd: ArrayLike, weight: ArrayLike, pooled: bool
    ) -> np.ndarray:
        """The least count with this much probability at or below it.

        Arrays are (draw, row, component). Components are mixed, and so are draws if `pooled`.
        """
        (draws, rows, size), flat = self._standard(mean, sd, weight)
        parts = [part.reshape(draws, rows, size) for part in flat]
        if pooled:
            parts = [part.swapaxes(0, 1) for part in parts]
        components = size * draws if pooled else size
        mean, sd, power, weight = (
            np.ascontiguousarray(part).reshape(-1, components) for part in parts
        )
        weight /= weight.sum(axis=1, keepdims=True)
        reached = np.sum(weight * (mean + special.ndtri(probability) * sd), axis=1)
        counts = np.minimum(Rounding(power.mean(axis=1)).count(reached), 1e299)
        run(all_quantiles, (mean, sd, power), weight, float(probability), float(self.upper), counts)
        return counts if pooled else counts.reshape(draws, rows)
