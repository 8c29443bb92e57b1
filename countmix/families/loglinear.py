"""What all families with a log link share: `mu = exposure * exp(linear predictor)` is the mean."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from countmix.families.distribution import GivenMeans
from countmix.families.evaluation import Inputs, LogProbabilities, NoiseBins
from countmix.families.family import Family
from countmix.families.loglinear_counts import LogLinearCounts
from countmix.families.nodes import MOST_NODES
from countmix.native.jit.calls import Call


class QuadraticVariance(NamedTuple):
    """A count's variance is `linear * mu + square * mu^2`."""

    linear: np.ndarray | float
    square: np.ndarray | float


def total(values: np.ndarray, frequency: np.ndarray | None) -> float:
    """The exact sum, with each value taken as often as it occurred."""
    return math.fsum(values if frequency is None else values * frequency)


def _sd(values: np.ndarray, frequency: np.ndarray | None) -> float:
    """It does not depend on the order of the rows."""
    if frequency is None:
        return float(np.sort(values).std())
    mean = total(values, frequency) / frequency.sum()
    return math.sqrt(total((values - mean) ** 2, frequency) / frequency.sum())


class LogLinear(Family):
    """A subclass gives the distribution of a count with a known mean, for sampling and prediction.

    mu is the mean before counts are capped at `upper`, or truncated at `lower` (1 under a hurdle).
    Its kernels leave truncation to the sampler. It holds no data, and can be pickled.
    """

    scale_name = "log link"
    axis_label = "Log rate"
    crosses_effects = False
    tame_mean = 0.0  # Any other would keep the mean from being in proportion to the exposure.
    mean_exponent = False  # See `Inputs.mean_column`.

    def __init__(
        self,
        counts: np.ndarray,
        exposure: np.ndarray,
        *,
        upper: float,
        lower: int = 0,
        frequency: np.ndarray | None = None,
    ) -> None:
        self.upper = upper
        self.lower = lower
        rate = total(counts, frequency) / total(exposure, frequency)
        self.centre = math.log(rate)
        # Zeros hide how far below the rest their log rates lie, so the sd grows with their share.
        logs = np.log((counts + 0.5) / (rate * exposure + 0.5))
        sd = _sd(logs, frequency) / math.sqrt(np.average(counts > 0, weights=frequency))
        self.scale = float(max(sd, 1 / math.sqrt(np.average(counts, weights=frequency) + 1)))
        if lower:  # Recorded counts vary less than the means behind them.
            self.scale = max(self.scale, 1.0)

    @abstractmethod
    def log_probabilities(self, inputs: Inputs, out: LogProbabilities) -> Call:
        """The kernel that fills `out`, for independent counts. Each call has its own scratch."""

    @abstractmethod
    def noise_bins(self, inputs: Inputs, out: NoiseBins) -> Call:
        """The kernel that fills `out`, for AR(1)."""

    def extra_summaries(self, observations: float) -> int:
        """How many more summaries than parameters `summarise_shape` writes."""
        return 0

    def summarise_shape(self, shape: np.ndarray, extra: int) -> list[Call]:
        """Kernels that replace shape parameters, in place, by summaries of their effect.

        The log likelihood should be nearer a quadratic in those. The last `extra` places are free.
        """
        return []

    @abstractmethod
    def start(
        self, counts: np.ndarray, mean: np.ndarray, rng: np.random.Generator
    ) -> dict[str, float]:
        """Dispersed values near the posterior, by key, on the scales of the parameters' densities.

        `mean` is a rough fit of the counts.
        """

    @abstractmethod
    def given_means(
        self,
        log_mean: np.ndarray,
        weight: np.ndarray,
        log_spread: np.ndarray,
        draws: Mapping[str, np.ndarray],
    ) -> GivenMeans:
        """A mixture over known means. Its `linear_predictor` and `add_effect` are never used.

        Its `given_noise` applies to every node alike.

        Args:
            log_mean: By (draw, row, node), with the exposure.
            weight: Of each node. It broadcasts to that shape, and has the last axis in full.
            log_spread: As in `Inputs`; it broadcasts to (draw, row, 1).
            draws: Each array that `stored` names, by draw.
        """

    def variance_function(self, log_spread: np.ndarray) -> QuadraticVariance | None:
        """The variance before any cap, if it has this form; otherwise `given_means` is asked."""
        return None

    def distribution(
        self,
        linear: np.ndarray,
        exposure: np.ndarray,
        dispersion: np.ndarray,
        draws: Mapping[str, np.ndarray],
    ) -> LogLinearCounts:
        """Closed forms where there are any, and `given_means` for the rest."""
        return LogLinearCounts(self, linear, exposure, dispersion, draws, lower=self.lower)

    def components_with(self, effects: Sequence[int]) -> int:
        """Only a capped or truncated mean needs nodes. Whatever else does, takes a few rows at a time."""
        if self.upper == math.inf and not self.lower:
            return max(sum(effects), self.components)
        return sum(effects) + self.components * (MOST_NODES if effects else 1)

    def sampler_constants(self) -> dict[str, Any]:
        """The sampler calls the family itself; the latent link's fields do not apply."""
        return {"family": self, "kind": "", "reference": 1.0, "power": 0.0}

    def coefficient_note(self, has_exposure: bool) -> str:
        """They are exactly that."""
        before = " before the cap at upper" if self.upper < math.inf else ""
        return f"Log link: these are log rate ratios{before}."
