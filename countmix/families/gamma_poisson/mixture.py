"""The distribution of a count that is a mixture of negative binomials or Poissons."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from countmix.families.distribution import Distribution, GivenMeans, NormalMixture
from countmix.families.gamma_poisson import sums
from countmix.native.jit.calls import run


@dataclass(frozen=True)
class GammaPoissonMixture(GivenMeans):
    """`log_mean` is by (draw, row, node), and the other arrays broadcast to that."""

    log_mean: np.ndarray
    log_size: np.ndarray  # Infinite for the Poisson.
    weight: np.ndarray
    upper: float
    noise_mean: np.ndarray | float = 0.0
    noise_sd: np.ndarray | float = 1.0

    def _flat(self, values: np.ndarray | float) -> np.ndarray:
        """In the kernels' order: by row, then draw, then node."""
        full = np.broadcast_to(np.asarray(values, float), self.log_mean.shape)
        return full.transpose(1, 0, 2).flatten()

    def _shaped(self, flat: np.ndarray) -> np.ndarray:
        draws, rows, nodes = self.log_mean.shape
        return flat.reshape(rows, draws, nodes).transpose(1, 0, 2)

    def _components(self) -> sums.Components:
        components = sums.Components(
            mean=self._flat(self.log_mean),
            size=self._flat(self.log_size),
            weight=self._flat(self.weight),
            noise_mean=self._flat(self.noise_mean),
            noise_sd=self._flat(self.noise_sd),
            upper=self.upper,
        )
        run(sums.exponentiate, components.mean, components.size)
        return components

    def _averaged(self, values: np.ndarray) -> np.ndarray:
        return np.sum(self.weight * values, axis=2)

    def linear_predictor(self) -> np.ndarray:
        """The log mean, here with the exposure."""
        return self._averaged(self.log_mean)

    def add_effect(self, effect: NormalMixture) -> Distribution:
        """`LogLinearCounts` turns effects into nodes before it makes this."""
        raise TypeError("A mixture over known means takes no further effect.")

    def mean(self) -> np.ndarray:
        """The average of the nodes' means."""
        means, _ = self._node_moments()
        return self._averaged(means)

    def variance(self) -> np.ndarray:
        """See `moments`."""
        _, variance = self.moments()
        return variance

    def _node_moments(self) -> tuple[np.ndarray, np.ndarray]:
        means, variances = np.zeros((2, self.log_mean.size))
        run(sums.moments, self._components(), means, variances)
        return self._shaped(means), self._shaped(variances)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The variance is that within nodes plus that between them."""
        means, variances = self._node_moments()
        mean = self._averaged(means)
        return mean, self._averaged(variances + (means - mean[..., None]) ** 2)

    def log_pmf(self, counts: np.ndarray) -> np.ndarray:
        """Summed over nodes on the log scale, which keeps far tails."""
        flat = self._flat(counts[..., None])
        out = np.zeros(len(flat))
        run(sums.log_masses, self._components(), flat, out)
        logs = self._shaped(out)
        if logs.shape[2] == 1:
            return logs[..., 0]
        with np.errstate(divide="ignore"):
            return special.logsumexp(logs + np.log(self.weight), axis=2)

    def _edges(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.zeros((2, self.log_mean.size))
        run(sums.edges, self._components(), self._flat(counts[..., None]), low, high)
        return self._shaped(low), self._shaped(high)

    def cdf(self, counts: np.ndarray) -> np.ndarray:
        """The noise's probability of lying below the top of the count's bin."""
        _, high = self._edges(counts)
        return self._averaged(special.ndtr((high - self.noise_mean) / self.noise_sd))

    def log_at_least(self, counts: np.ndarray) -> np.ndarray:
        """The noise's probability of lying above the bin of the count before."""
        return special.log_ndtr(-self.noise_edge(counts - 1))

    def capped(self, upper: int) -> GammaPoissonMixture:
        """The means stay those before the cap."""
        return replace(self, upper=float(upper))

    def entries(self, marked: np.ndarray) -> GammaPoissonMixture:
        """Each keeps its mean and size."""
        log_size = np.broadcast_to(self.log_size, self.log_mean.shape)
        return replace(self, log_mean=self.log_mean[marked][None], log_size=log_size[marked][None])

    def noise_bin(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Accurate in both tails."""
        low, high = self._edges(counts)
        return low[..., 0], high[..., 0]

    def noise_edge(self, counts: np.ndarray) -> np.ndarray:
        """The top of the count's bin."""
        _, high = self.noise_bin(counts)
        return high

    def pmf(self, largest: int) -> np.ndarray:
        """Summed in a kernel, so that no array by draw and count is made."""
        draws, rows, _ = self.log_mean.shape
        out = np.zeros((rows, largest + 1))
        run(sums.add_masses, self._components(), out, np.zeros(largest + 1))
        return out / draws

    def quantile(self, probability: float, by_draw: bool = False) -> np.ndarray:
        """Found by searching the cdf."""
        draws, rows, nodes = self.log_mean.shape
        if by_draw and nodes == 1:
            return self._counts_at(self.noise_mean + self.noise_sd * special.ndtri(probability))
        out = np.zeros(rows * draws if by_draw else rows)
        run(sums.quantiles, self._components(), nodes, float(probability), out)
        return out.reshape(rows, draws).T if by_draw else out

    def _counts_at(self, noise: np.ndarray) -> np.ndarray:
        flat = self._flat(noise)
        run(sums.counts_at, self._components(), flat)
        return self._shaped(flat)[..., 0]

    def simulate(self, noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The count whose bin holds the noise; `rng` picks a node if there are several."""
        if self.log_mean.shape[2] == 1:
            return self._counts_at(self.noise_mean + self.noise_sd * noise[..., None])
        edges = np.cumsum(self.weight[..., :-1], axis=2)
        chosen = np.sum(rng.random(noise.shape)[..., None] > edges, axis=2, keepdims=True)
        log_size = np.broadcast_to(self.log_size, self.log_mean.shape)
        picked = replace(
            self,
            log_mean=np.take_along_axis(self.log_mean, chosen, axis=2),
            log_size=np.take_along_axis(log_size, chosen, axis=2),
            weight=np.ones(1),
        )
        return picked.simulate(noise, rng)

    def given_noise(self, mean: np.ndarray, variance: np.ndarray) -> GammaPoissonMixture:
        """The same at every node."""
        return replace(self, noise_mean=mean[..., None], noise_sd=np.sqrt(variance[..., None]))
