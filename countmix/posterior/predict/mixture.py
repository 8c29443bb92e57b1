"""The distribution of counts given each draw: a rounded mixture of normals."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from countmix.rounding.rounding import Rounding


@dataclass(frozen=True)
class Mixture:
    """Arrays are (draw, row, component), or broadcast to that; so are those of `rounding`."""

    mean: np.ndarray
    sd: np.ndarray
    weight: np.ndarray
    rounding: Rounding

    def latent(self) -> np.ndarray:
        """The latent mean, by draw and row."""
        return np.sum(self.weight * self.mean, axis=2)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The count's mean and variance, by draw and row."""
        unused = self.weight == 0
        mean, variance = self.rounding.moments(np.where(unused, np.nan, self.mean), self.sd)
        with np.errstate(over="ignore", invalid="ignore"):
            total = np.sum(np.where(unused, 0, self.weight * mean), axis=2)
            second = self.weight * (variance + (mean - total[..., None]) ** 2)
        return total, np.sum(np.where(unused, 0, second), axis=2)

    def log_pmf(self, counts: np.ndarray) -> np.ndarray:
        """The log probability of each row's count, by draw and row."""
        logs = self.rounding.log_pmf(counts[:, None], self.mean, self.sd)
        if logs.shape[2] == 1:
            return logs[..., 0]
        return special.logsumexp(logs, axis=2, b=np.broadcast_to(self.weight, logs.shape))

    def cdf(self, counts: np.ndarray) -> np.ndarray:
        """The probability of at most each row's count, by draw and row."""
        return np.sum(
            self.weight * self.rounding.cdf(counts[..., None], self.mean, self.sd), axis=2
        )

    def pmf(self, largest: int) -> np.ndarray:
        """Rows by the counts up to `largest`, which stands for that many or more."""
        draws, rows, _ = self.mean.shape
        return self.rounding.weighted_pmf(
            self.mean, self.sd, self.weight / draws, np.arange(rows)[:, None], (rows, largest + 1)
        )

    def quantile(self, probability: float, by_draw: bool = False) -> np.ndarray:
        """The least count with this much probability at or below it."""
        return self.rounding.quantile(probability, self.mean, self.sd, self.weight, not by_draw)

    def add(self, shift: np.ndarray, variance: np.ndarray, weight: np.ndarray) -> Mixture:
        """Add an independent mixture to the latent value."""

        def crossed(
            a: np.ndarray, b: np.ndarray, operation: np.ufunc, own: int, other: int
        ) -> np.ndarray:
            joined = operation(a[..., :, None], b[..., None, :])
            return np.broadcast_to(joined, (*joined.shape[:2], own, other)).reshape(
                *joined.shape[:2], -1
            )

        sizes = self.weight.shape[2], weight.shape[2]
        return replace(
            self,
            mean=crossed(self.mean, shift, np.add, *sizes),
            sd=np.sqrt(crossed(self.sd**2, variance, np.add, *sizes)),
            weight=crossed(self.weight, weight, np.multiply, *sizes),
        )
