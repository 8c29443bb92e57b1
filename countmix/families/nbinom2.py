"""Negative binomial counts whose variance is `mu + mu^2 / theta`."""

from __future__ import annotations

from typing import Any

import numpy as np

from countmix.families.family import Parameter
from countmix.families.gamma_poisson.base import (
    GammaPoisson,
    overdispersion,
    pooled_means,
    rough_log_excess,
)
from countmix.families.gamma_poisson.rows import SizeRule
from countmix.families.loglinear import QuadraticVariance, total


class NegativeBinomial2(GammaPoisson):
    """The size is theta. Dispersion terms add to log theta, so a positive one means less spread."""

    name = "nbinom2"
    title = "Negative binomial model for counts"
    parameters_title = "Dispersion (terms add to log theta; a larger theta is less spread)"
    description = "negative binomial (nbinom2), variance mu + mu^2 / theta"
    size_rule = SizeRule(per_spread=1.0)

    def __init__(self, counts: np.ndarray, exposure: np.ndarray, **recording: Any) -> None:
        super().__init__(counts, exposure, **recording)
        frequency = recording.get("frequency")
        mean = pooled_means(counts, exposure, frequency)
        self._squared_variation = total((counts - mean) ** 2, frequency) / total(mean**2, frequency)

    def spread_parameter(self) -> Parameter:
        """1 / theta is at most about the counts' squared coefficient of variation."""
        return overdispersion("theta", self._squared_variation, power=-1.0)

    def start(
        self, counts: np.ndarray, mean: np.ndarray, rng: np.random.Generator
    ) -> dict[str, float]:
        """Around the estimate by moments."""
        return {"theta": rng.normal(-rough_log_excess(counts, mean, mean**2), 0.3)}

    def variance_function(self, log_spread: np.ndarray) -> QuadraticVariance:
        """mu + mu^2 / theta."""
        return QuadraticVariance(linear=1.0, square=np.exp(-log_spread))
