"""A small Poisson family, written only against the abstract classes, to show that they suffice."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from countmix.families.distribution import Distribution
from countmix.families.family import Family, Meaning

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
NODE_WEIGHTS /= NODE_WEIGHTS.sum()
LARGEST = 80  # No count in these tests comes near it.


class Tabulated(Distribution):
    """Whatever follows from the cdf, by sums over the counts."""

    def _table(self):
        return np.stack([self.cdf(np.array([count])) for count in range(LARGEST)], axis=2)

    def _moment(self, power):
        return np.diff(self._table(), prepend=0) @ np.arange(LARGEST) ** power

    def mean(self):
        return self._moment(1)

    def variance(self):
        return self._moment(2) - self._moment(1) ** 2

    def log_pmf(self, counts):
        return np.log(self.cdf(counts) - self.cdf(counts - 1))

    def pmf(self, largest):
        return np.diff(self._table().mean(axis=0)[:, :largest], prepend=0, append=1)

    def quantile(self, probability, by_draw=False):
        table = self._table() if by_draw else self._table().mean(axis=0)
        return np.sum(table < probability, axis=-1)


@dataclass(frozen=True)
class PoissonMixture(Tabulated):
    """Arrays are (draw, row, component). AR(1) is a Gaussian copula."""

    linear: np.ndarray
    exposure: np.ndarray
    weight: np.ndarray
    noise_mean: np.ndarray | float = 0.0
    noise_sd: np.ndarray | float = 1.0

    @property
    def rate(self):
        return self.exposure[:, None] * np.exp(self.linear)

    def linear_predictor(self):
        return np.sum(self.weight * self.linear, axis=2)

    def cdf(self, counts):
        edge = special.ndtri(stats.poisson.cdf(counts[:, None], self.rate))
        return np.sum(self.weight * special.ndtr((edge - self.noise_mean) / self.noise_sd), axis=2)

    def add_effect(self, effect):
        shift = effect.mean[..., None] + np.sqrt(effect.variance)[..., None] * NODES
        linear, weight = np.broadcast_arrays(
            self.linear[..., None, None] + shift[:, :, None],
            self.weight[..., None, None] * effect.weight[:, :, None, :, None] * NODE_WEIGHTS,
        )
        shape = (*linear.shape[:2], -1)
        return replace(self, linear=linear.reshape(shape), weight=weight.reshape(shape))

    def simulate(self, noise, rng):
        return stats.poisson.ppf(special.ndtr(noise), self.rate[..., 0])

    def given_noise(self, mean, variance):
        return replace(self, noise_mean=mean[..., None], noise_sd=np.sqrt(variance)[..., None])


class Poisson(Family):
    centre = 0.0
    scale = 1.0
    repeats_row_effects = False
    title = "Poisson model for counts"
    parameters_title = "Serial correlation"
    scale_name = "log"
    axis_label = "Log rate ratio"

    def distribution(self, linear, exposure, dispersion, draws):
        return PoissonMixture(linear[..., None], exposure, np.ones((1, 1, 1)))

    def sampler_constants(self):
        raise AssertionError("Only the sampler may need these.")

    def header(self, series):
        return {"Family": "Poisson", "Copula": series}

    def coefficient_note(self, has_exposure):
        return "These are log rate ratios."

    def meaning(self):
        return Meaning(names=["poisson"], numbers=[])
