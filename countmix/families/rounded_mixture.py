"""The distribution of a count whose latent value is a mixture of normals."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from countmix.families.distribution import GivenMeans, NormalMixture
from countmix.families.grids import Mixtures, as_grid
from countmix.families.rounded_masses import ordinary_log_masses
from countmix.families.rounded_means import ordinary_means
from countmix.rounding.rounding import Rounding


@dataclass(frozen=True)
class RoundedMixture(GivenMeans):
    """Arrays are (draw, row, component), or broadcast to that; so are those of `rounding`."""

    location: np.ndarray  # Each component's latent mean.
    sd: np.ndarray
    weight: np.ndarray
    rounding: Rounding

    @property
    def _components(self) -> int:
        return self.weight.shape[2]

    def linear_predictor(self) -> np.ndarray:
        """The mean of the latent value."""
        return np.sum(self.weight * self.location, axis=2)

    def _for_kernels(self) -> Mixtures:
        rounding = self.rounding
        arrays = (self.location, self.sd, self.weight, rounding.power)
        draws, rows, components = shape = np.broadcast_shapes(
            *map(np.shape, (*arrays, rounding.exposure))
        )
        location, sd, weight, power = (as_grid(array, shape) for array in arrays)
        exposure = np.broadcast_to(rounding.exposure, (1, rows, 1))[0, :, 0]
        return Mixtures(
            draws=draws,
            rows=rows,
            components=components,
            location=location,
            sd=sd,
            weight=weight,
            power=power,
            log_reference=math.log(rounding.reference),
            log_unit=np.log(exposure * rounding.reference),
        )

    def mean(self) -> np.ndarray:
        """As the first of `moments`, but many times faster where it is ordinary."""
        return self._mean(is_rough=False)

    def rough_mean(self) -> np.ndarray:
        """Summed in single precision, in under half the time."""
        return self._mean(is_rough=True)

    def _mean(self, is_rough: bool) -> np.ndarray:
        mixtures = self._for_kernels()
        if mixtures.power.row_step:
            return self.moments()[0]
        means = ordinary_means(mixtures, self.rounding.upper, is_rough)
        if (left := np.isnan(means)).any():
            means[left] = self.entries(left).moments()[0][0]
        return means

    def variance(self) -> np.ndarray:
        """Within components plus between them."""
        _, variance = self.moments()
        return variance

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Components without weight are skipped, since their moments may be infinite."""
        unused = self.weight == 0
        mean, variance = self.rounding.moments(np.where(unused, np.nan, self.location), self.sd)
        with np.errstate(over="ignore", invalid="ignore"):
            total = np.sum(np.where(unused, 0, self.weight * mean), axis=2)
            second = self.weight * (variance + (mean - total[..., None]) ** 2)
        return total, np.sum(np.where(unused, 0, second), axis=2)

    def log_pmf(self, counts: np.ndarray) -> np.ndarray:
        """Small probabilities are summed over components on the log scale, which keeps far tails."""
        logs = ordinary_log_masses(self._for_kernels(), self.rounding, counts)
        if (small := np.isnan(logs)).any():
            of_entries = np.broadcast_to(counts, small.shape)[small]
            logs[small] = self.entries(small)._far_log_pmf(of_entries)[0]
        return logs

    def _far_log_pmf(self, counts: np.ndarray) -> np.ndarray:
        logs = self.rounding.log_pmf(counts[:, None], self.location, self.sd)
        if logs.shape[2] == 1:
            return logs[..., 0]
        return special.logsumexp(logs, axis=2, b=np.broadcast_to(self.weight, logs.shape))

    def cdf(self, counts: np.ndarray) -> np.ndarray:
        """The latent value's probability of lying below the next count's threshold."""
        by_component = self.rounding.cdf(counts[..., None], self.location, self.sd)
        return np.sum(self.weight * by_component, axis=2)

    def log_at_least(self, counts: np.ndarray) -> np.ndarray:
        """The latent value's probability of lying above the count's threshold."""
        threshold = self.rounding.threshold(counts[..., None])
        logs = special.log_ndtr((self.location - threshold) / self.sd)
        with np.errstate(divide="ignore"):
            return np.logaddexp.reduce(logs + np.log(self.weight), axis=2)

    def capped(self, upper: int) -> RoundedMixture:
        """The latent values stay as they are."""
        return replace(self, rounding=replace(self.rounding, upper=float(upper)))

    def entries(self, marked: np.ndarray) -> RoundedMixture:
        """Each keeps its components, its draw's power and its row's exposure."""

        def chosen(values: np.ndarray) -> np.ndarray:
            values = np.reshape(values, (1,) * (3 - np.ndim(values)) + np.shape(values))
            return np.broadcast_to(values, (*marked.shape, values.shape[2]))[draws, rows][None]

        draws, rows = np.divmod(np.flatnonzero(marked), marked.shape[1])
        rounding = self.rounding
        return RoundedMixture(
            location=chosen(self.location),
            sd=chosen(self.sd),
            weight=chosen(self.weight),
            rounding=replace(
                rounding, power=chosen(rounding.power), exposure=chosen(rounding.exposure)
            ),
        )

    def pmf(self, largest: int) -> np.ndarray:
        """Summed in a kernel, so that no array by draw and count is made."""
        draws, rows, _ = self.location.shape
        row = np.arange(rows)[:, None]
        return self.rounding.weighted_pmf(
            self.location, self.sd, self.weight / draws, row, shape=(rows, largest + 1)
        )

    def quantile(self, probability: float, by_draw: bool = False) -> np.ndarray:
        """Found by searching the cdf."""
        return self.rounding.quantile(
            probability, self.location, self.sd, self.weight, pooled=not by_draw
        )

    def add_effect(self, effect: NormalMixture) -> RoundedMixture:
        """A sum of independent mixtures has a component for each pair of theirs."""
        pairs = (self._components, effect.weight.shape[2])

        def crossed(operation: np.ufunc, own: np.ndarray, added: np.ndarray) -> np.ndarray:
            joined = operation(own[..., :, None], added[..., None, :])
            leading = joined.shape[:2]
            return np.broadcast_to(joined, (*leading, *pairs)).reshape(*leading, -1)

        return replace(
            self,
            location=crossed(np.add, self.location, effect.mean),
            sd=np.sqrt(crossed(np.add, self.sd**2, effect.variance)),
            weight=crossed(np.multiply, self.weight, effect.weight),
        )

    def simulate(self, noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`rng` picks each count's component, and the noise places the latent value within it."""
        latent = self.location + self.sd * noise[..., None]
        if self._components > 1:
            # A small uniform picks the last component.
            edges = np.cumsum(self.weight[..., :0:-1], axis=2)
            chosen = np.sum(rng.random(noise.shape)[..., None] < edges, axis=2, keepdims=True)
            latent = np.take_along_axis(latent, chosen, axis=2)
        return self.rounding.count(latent)[..., 0]

    def noise_edge(self, counts: np.ndarray) -> np.ndarray:
        """With one component, the next count's threshold in sds from the latent mean."""
        if self._components > 1:
            return super().noise_edge(counts)
        threshold = self.rounding.threshold(counts[..., None] + 1)
        return ((threshold - self.location) / self.sd)[..., 0]

    def given_noise(self, mean: np.ndarray, variance: np.ndarray) -> RoundedMixture:
        """The latent value is linear in the noise, so each component stays normal.

        They all share the noise: ar1() is refused where the noise itself is mixed.
        """
        return replace(
            self,
            location=self.location + self.sd * mean[..., None],
            sd=self.sd * np.sqrt(variance[..., None]),
        )
