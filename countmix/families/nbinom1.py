"""Negative binomial counts whose variance is `mu * (1 + phi)`."""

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


class NegativeBinomial1(GammaPoisson):
    """The size is mu / phi. Dispersion terms add to log phi, so a positive one means more spread."""

    name = "nbinom1"
    title = "Negative binomial model for counts"
    parameters_title = "Dispersion (terms add to log phi; a larger phi is more spread)"
    description = "negative binomial (nbinom1), variance mu * (1 + phi)"
    size_rule = SizeRule(per_mean=1.0, per_spread=-1.0)

    def __init__(self, counts: np.ndarray, exposure: np.ndarray, **recording: Any) -> None:
        super().__init__(counts, exposure, **recording)
        frequency = recording.get("frequency")
        residuals = counts - pooled_means(counts, exposure, frequency)
        self._variance_to_mean = total(residuals**2, frequency) / total(counts, frequency)

    def spread_parameter(self) -> Parameter:
        """phi is at most about the counts' ratio of variance to mean."""
        return overdispersion("phi", self._variance_to_mean, power=1.0)

    def start(
        self, counts: np.ndarray, mean: np.ndarray, rng: np.random.Generator
    ) -> dict[str, float]:
        """Around the estimate by moments."""
        return {"phi": rng.normal(rough_log_excess(counts, mean, mean), 0.3)}

    def variance_function(self, log_spread: np.ndarray) -> QuadraticVariance:
        """mu * (1 + phi)."""
        return QuadraticVariance(linear=1 + np.exp(log_spread), square=0.0)
