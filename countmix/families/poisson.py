"""Poisson counts: the variance is the mean."""

from __future__ import annotations

import math

import numpy as np

from countmix.families.evaluation import Inputs, LogProbabilities
from countmix.families.gamma_poisson.base import GammaPoisson
from countmix.families.gamma_poisson.rows import SizeRule, poisson_rows, scratch_for
from countmix.families.loglinear import QuadraticVariance
from countmix.native.jit.calls import Call


class Poisson(GammaPoisson):
    """It has no parameter of its own, and so no dispersion terms."""

    name = "poisson"
    title = "Poisson model for counts"
    parameters_title = "Serial correlation"
    description = "Poisson"
    size_rule = SizeRule(constant=math.inf)

    def _uncapped_rows(self, inputs: Inputs, out: LogProbabilities) -> Call:
        return Call(poisson_rows, inputs, scratch_for(inputs), out)

    def start(
        self, counts: np.ndarray, mean: np.ndarray, rng: np.random.Generator
    ) -> dict[str, float]:
        """There is nothing to start."""
        return {}

    def variance_function(self, log_spread: np.ndarray) -> QuadraticVariance:
        """mu."""
        return QuadraticVariance(linear=1.0, square=0.0)
