"""The latent mean and sd of coded rows at posterior draws, a chunk of rows at a time."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from countmix.design.encode import Encoded
from countmix.errors import one_of
from countmix.native.numerics.algebra import one_blas_thread
from countmix.posterior.draws.fitting import derived_seed
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.predict.mixture import Mixture
from countmix.posterior.predict.population import Population
from countmix.rounding.mixtures import WIDE_RATIOS, component_means, narrow_sd
from countmix.rounding.rounding import Rounding

RANDOM = ("fitted", "typical", "population")
_CHUNK = 1_000_000
_MOST_COMPONENTS = 2_000


class Predictor:
    """`draws` may repeat. With "fitted" they must be among those that kept the levels' effects."""

    def __init__(
        self,
        posterior: Posterior,
        rows: Encoded,
        random: str,
        seed: int,
        most_draws: float = math.inf,
        draws: np.ndarray | None = None,
    ) -> None:
        one_of("random", random, RANDOM)
        self.posterior, self.rows, self.random, self.seed = posterior, rows, random, seed
        self.draws = (
            posterior.some_draws(most_draws, with_levels=random == "fitted")
            if draws is None
            else draws
        )
        self.kept = np.searchsorted(posterior["kept"], self.draws)
        self.coefficients = posterior["coefficients"][self.draws]
        self.populations = {
            k: Population(posterior, k, self.draws)
            for k, levels in enumerate(rows.levels)
            if random == "population" or (random == "fitted" and np.any(levels < 0))
        }
        self.mixed_noise = posterior.design.noise in WIDE_RATIOS
        self.between_nodes = "joint"  # See `Smooth.add_beyond_basis`.
        # Under AR(1): the mean and variance of the standardised noise, for a slice of rows.
        self.noise_given: Callable[[Any], tuple[np.ndarray, np.ndarray]] | None = None

    def with_between_nodes(self, kind: str) -> Predictor:
        """A cheaper copy, for summaries that do not need a process's joint draws."""
        other = copy.copy(self)
        other.between_nodes = kind
        return other

    def at(self, name: str) -> np.ndarray:
        """A parameter at these draws."""
        return self.posterior[name][self.draws]

    @property
    def components(self) -> int:
        """In the mixture for one row and draw."""
        return min(math.prod(p.components for p in self.populations.values()), _MOST_COMPONENTS) * (
            1 + self.mixed_noise
        )

    def chunks(self, components: int | None = None) -> Iterator[slice]:
        """Slices of the rows that keep memory bounded."""
        size = max(1, _CHUNK // (len(self.draws) * (components or self.components)))
        return (slice(start, start + size) for start in range(0, len(self.rows), size))

    def _known(self, rows: Encoded) -> np.ndarray:
        """All of the latent mean but the effects of new levels."""
        design = self.posterior.design
        mean = np.ascontiguousarray((rows.matrix @ self.coefficients.T).T)
        for k, (smooth, block) in enumerate(zip(design.smooths, design.blocks, strict=True)):
            if rows.beyond_basis[k] is not None:
                # Every chunk gets the same numbers, so that a draw is one function in all of them.
                rng = np.random.default_rng([self.seed, k, 0])
                with one_blas_thread():
                    smooth.add_beyond_basis(
                        mean,
                        rows.beyond_basis[k],
                        self.coefficients[:, block],
                        self.at(f"hyper/{k}"),
                        rng,
                        self.between_nodes,
                    )
        for k, (values, levels) in enumerate(zip(rows.values, rows.levels, strict=True)):
            mean += self.at(f"mean/{k}") @ values.T
            if self.random == "fitted":
                effects = self.posterior[f"effects/{k}"][self.kept[:, None], np.maximum(levels, 0)]
                mean += np.einsum("sra,ra->sr", effects, values * (levels >= 0)[:, None])
        return mean

    def _drawn(self, rows: Encoded, k: int) -> np.ndarray:
        levels = rows.levels[k]
        new = (levels < 0) | (self.random == "population")
        distinct, index = np.unique(
            2 * np.abs(levels[new]) + (levels[new] < 0), return_inverse=True
        )
        effects = self.populations[k].draw(distinct, derived_seed(self.seed, k))
        out = np.zeros((len(self.draws), len(rows)))
        out[:, new] = np.einsum("sra,ra->sr", effects[:, index], rows.values[k][new])
        return out

    def normal(self, part: Any, draw_new: bool) -> Mixture:
        """One component, with the noise's whole sd. New levels are drawn, or else left at zero."""
        rows, design = self.rows.take(part), self.posterior.design
        mean = self._known(rows) + sum(self._drawn(rows, k) for k in self.populations if draw_new)
        sd = self.at("sd")[:, None] * (
            np.exp(self.at("dispersion") @ rows.dispersion.T) if rows.dispersion.size else 1
        )
        if self.noise_given:
            shift, variance = self.noise_given(part)
            mean, sd = mean + sd * shift, sd * np.sqrt(variance)
        exposure = rows.exposure[:1] if np.all(rows.exposure == rows.exposure[0]) else rows.exposure
        rounding = Rounding(
            self.at("power")[:, None, None], design.reference, design.upper, exposure[:, None]
        )
        return Mixture(mean[..., None], sd[..., None], np.ones((1, 1, 1)), rounding)

    def noise_components(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The means, sds and weights of the noise at unit variance; by (draw, 1, component)."""
        wide, shift = self.at("weight")[:, None, None], self.at("shift")[:, None, None]
        if not self.mixed_noise:
            return np.zeros_like(wide), np.ones_like(wide), np.ones_like(wide)
        ratio = WIDE_RATIOS[self.posterior.design.noise]
        sd = narrow_sd(wide, shift, ratio)
        return (
            sd * np.dstack(component_means(wide, shift)),
            sd * [1, ratio],
            np.dstack([1 - wide, wide]),
        )

    def mixture(self, part: Any, draw_new: bool = False) -> Mixture:
        """The distribution of the counts. New levels are averaged over, unless they are drawn."""
        mixture, (means, sds, weights) = self.normal(part, draw_new), self.noise_components()
        mixture = replace(
            mixture, mean=mixture.mean + mixture.sd * means, sd=mixture.sd * sds, weight=weights
        )
        for k, population in ({} if draw_new else self.populations).items():
            shift, variance, weight = population.mixture(self.rows.values[k][part])
            if mixture.weight.shape[2] * weight.shape[2] > 2 * _MOST_COMPONENTS:
                # The sum of this many mixtures is close to normal.
                variance = np.sum(weight * (variance + shift**2), axis=2, keepdims=True)
                shift, weight = np.zeros((1, 1, 1)), np.ones((1, 1, 1))
            if self.random == "fitted":
                new = (self.rows.levels[k][part] < 0)[:, None]
                shift, variance = shift * new, variance * new
                weight = np.where(new, weight, np.arange(weight.shape[2]) == 0)
            mixture = mixture.add(shift, variance, weight)
        return mixture

    def collect(
        self, function: Callable[[Mixture, slice], np.ndarray], draw_new: bool = False
    ) -> np.ndarray:
        """Apply a function to each chunk, and join the results along their last axis."""
        parts = [
            function(self.mixture(part, draw_new), part)
            for part in self.chunks(2 if draw_new else None)
        ]
        return np.concatenate(parts, axis=-1) if parts else np.zeros(0)

    def expected(self) -> np.ndarray:
        """Expected counts by draw and row."""
        return self.collect(lambda mixture, _: mixture.moments()[0])
