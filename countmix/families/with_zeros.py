"""A count that is zero with some chance, and otherwise comes from the count part.

Under a hurdle the count part is truncated at 1, so the same sums serve for both kinds of zero part.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from countmix.families.distribution import Distribution, NormalMixture
from countmix.families.loglinear_counts import LogLinearCounts
from countmix.families.search import quantile_from_cdf


@dataclass(frozen=True)
class WithZeros(Distribution):
    """`logit` is that of the zero part's chance, by (draw, row).

    The two parts' unknown effects are independent, so each part is averaged over its own.
    """

    counts: LogLinearCounts
    logit: np.ndarray

    @property
    def _zero(self) -> np.ndarray:
        return special.expit(self.logit)

    @property
    def _rest(self) -> np.ndarray:
        return special.expit(-self.logit)

    def linear_predictor(self) -> np.ndarray:
        """The count part's."""
        return self.counts.linear_predictor()

    def mean(self) -> np.ndarray:
        """Of both parts together."""
        return self._rest * self.counts.mean()

    def variance(self) -> np.ndarray:
        """See `moments`."""
        _, variance = self.moments()
        return variance

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """By the law of total variance."""
        mean, variance = self.counts.moments()
        rest = self._rest
        with np.errstate(over="ignore"):
            return rest * mean, rest * (variance + self._zero * mean**2)

    def log_pmf(self, counts: np.ndarray) -> np.ndarray:
        """A zero may come from either part."""
        counted = special.log_expit(-self.logit) + self.counts.log_pmf(counts)
        return np.where(counts == 0, np.logaddexp(special.log_expit(self.logit), counted), counted)

    def cdf(self, counts: np.ndarray) -> np.ndarray:
        """The zero part adds its chance from 0 up."""
        return self._zero * (counts >= 0) + self._rest * self.counts.cdf(counts)

    def zero_chance(self) -> np.ndarray:
        """From either part."""
        return self._zero + self._rest * self.counts.zero_chance()

    def pmf(self, largest: int) -> np.ndarray:
        """Each draw of the count part is weighted by its own chance of applying."""
        out = self.counts.weighted_pmf(largest, self._rest)
        out[:, 0] += self._zero.mean(axis=0)
        return out

    def quantile(self, probability: float, by_draw: bool = False) -> np.ndarray:
        """Searched for from the count part's, before any truncation."""
        guess = replace(self.counts, lower=0).quantile(probability, by_draw)
        smooth = replace(self, counts=replace(self.counts, in_cells=by_draw))
        return quantile_from_cdf(smooth, probability, guess, 0, self.counts.family.upper)

    def add_effect(self, effect: NormalMixture) -> WithZeros:
        """To the count part."""
        return replace(self, counts=self.counts.add_effect(effect))

    def simulate(self, noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The noise is the count part's, and `rng` picks the part."""
        counts = self.counts.simulate(noise, rng)
        return np.where(rng.random(noise.shape) < self._zero, 0.0, counts)

    def given_noise(self, mean: np.ndarray, variance: np.ndarray) -> Distribution:
        """ar1() is refused with a zero part."""
        raise TypeError("Counts with a zero part have no serial noise.")
