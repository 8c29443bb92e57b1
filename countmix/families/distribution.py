"""What prediction, scores and checks may ask of the distribution of counts."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special


class NormalMixture(NamedTuple):
    """A mixture of normals. The arrays broadcast to (draw, row, component)."""

    mean: np.ndarray
    variance: np.ndarray
    weight: np.ndarray  # Always has the last axis in full.

    def plus(self, other: NormalMixture) -> NormalMixture:
        """The sum of two independent mixtures, which has a component for each pair of theirs."""
        pairs = (self.weight.shape[2], other.weight.shape[2])

        def crossed(operation: np.ufunc, own: np.ndarray, added: np.ndarray) -> np.ndarray:
            joined = operation(own[..., :, None], added[..., None, :])
            leading = joined.shape[:2]
            return np.broadcast_to(joined, (*leading, *pairs)).reshape(*leading, -1)

        return NormalMixture(
            mean=crossed(np.add, self.mean, other.mean),
            variance=crossed(np.add, self.variance, other.variance),
            weight=crossed(np.multiply, self.weight, other.weight),
        )


class Distribution(ABC):
    """The distribution of a count at each (draw, row).

    Results are by (draw, row) unless stated, and `counts` has one value a row.

    AR(1) acts on standard normal noise, one value a count. Each count owns a bin of that noise,
    whose probability is the count's. The methods that take or give noise apply only before
    `add_effect`, while the linear predictor is known.

    After `add_effect`, `log_pmf` and `cdf` may have a quadrature error at each draw that averaging
    the probabilities over draws removes.
    """

    @abstractmethod
    def linear_predictor(self) -> np.ndarray:
        """What `which="latent"` reports, averaged over any added effects."""

    @abstractmethod
    def mean(self) -> np.ndarray:
        """The expected count."""

    def rough_mean(self) -> np.ndarray:
        """The mean to about six digits, where that is quicker."""
        return self.mean()

    @abstractmethod
    def variance(self) -> np.ndarray:
        """The variance of the count."""

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance, for a caller that needs both: they may share work."""
        return self.mean(), self.variance()

    @abstractmethod
    def log_pmf(self, counts: np.ndarray) -> np.ndarray:
        """The log probability of each row's count."""

    @abstractmethod
    def cdf(self, counts: np.ndarray) -> np.ndarray:
        """The probability of at most each row's count, which may be -1."""

    def zero_chance(self) -> np.ndarray:
        """The probability of a zero, with no error that shifts from draw to draw."""
        return self.cdf(np.zeros(1))

    @abstractmethod
    def pmf(self, largest: int) -> np.ndarray:
        """Probabilities averaged over draws, by (row, count); `largest` means that many or more."""

    @abstractmethod
    def quantile(self, probability: float, by_draw: bool = False) -> np.ndarray:
        """The least count with this much probability at or below it.

        By row, with the draws mixed together, unless `by_draw`.
        """

    @abstractmethod
    def add_effect(self, effect: NormalMixture) -> Distribution:
        """Average over an unknown effect that is added to the linear predictor."""

    @abstractmethod
    def simulate(self, noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Counts, as floats, from standard normal noise by (draw, row).

        A family that allows AR(1) must give the count whose bin holds the noise. Others may also
        draw from `rng`.
        """

    def noise_edge(self, counts: np.ndarray) -> np.ndarray:
        """The noise below which the count is at most `counts`.

        This default is infinite beyond about 8, where the cdf rounds to one. A family that allows
        AR(1) should work from its upper tail there.
        """
        return special.ndtri(np.minimum(self.cdf(counts), 1.0))

    def noise_bin(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of the noise that gives each row's count."""
        return self.noise_edge(counts - 1), self.noise_edge(counts)

    @abstractmethod
    def given_noise(self, mean: np.ndarray, variance: np.ndarray) -> Distribution:
        """The distribution if the noise is normal with these moments, while the bins stay put."""


class GivenMeans(Distribution):
    """A log-link family's counts at known means, with what truncation asks of them.

    These methods apply to a single node, with no conditioned noise.
    """

    @abstractmethod
    def log_at_least(self, counts: np.ndarray) -> np.ndarray:
        """The log probability of each positive count or more, accurate however small it is."""

    @abstractmethod
    def capped(self, upper: int) -> GivenMeans:
        """With a lower cap."""

    @abstractmethod
    def entries(self, marked: np.ndarray) -> GivenMeans:
        """The marked pairs of a draw and a row, as the rows of one draw."""
