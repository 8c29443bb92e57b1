"""A factor's distribution of effects: averaging over it, and drawing new levels from it."""

from __future__ import annotations

import numpy as np
from scipy import special

from countmix.families.distribution import NormalMixture
from countmix.posterior.draws.posterior import Posterior

_LEFT_OVER = 2e-3


def hashed_uniform(keys: np.ndarray) -> np.ndarray:
    """SplitMix64's output function: the same key gives the same number in any batch of rows."""
    keys = keys * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return ((keys >> np.uint64(12)) + 0.5) * 2.0**-52


class Population:
    """Factor k's distribution at some draws, with atoms in order of weight."""

    def __init__(self, posterior: Posterior, k: int, draws: np.ndarray) -> None:
        weights = posterior[f"weights/{k}"][draws]
        order = np.argsort(-weights, axis=1, kind="stable")
        self.weights = np.take_along_axis(weights, order, axis=1)
        self.atoms = np.take_along_axis(posterior[f"atoms/{k}"][draws], order[..., None], axis=1)
        self.spread = posterior[f"spread/{k}"][draws]
        # Light atoms are merged into one normal with their mean and variance.
        self.light = (np.cumsum(self.weights, axis=1) - self.weights > 1 - _LEFT_OVER) & (
            self.weights < _LEFT_OVER
        )
        self.heavy = int((~self.light).sum(axis=1).max())
        self.components = self.heavy + bool(self.light.any())

    def mixture(self, values: np.ndarray) -> NormalMixture:
        """The distribution of a new level's part in each row's linear predictor."""
        if np.all(values == values[:1]):
            values = values[:1]
        means = np.einsum("ra,ska->srk", values, self.atoms)
        variance = np.sum((values @ self.spread) ** 2, axis=2, keepdims=True)
        weights = (self.weights * ~self.light)[:, None, : self.heavy]
        if self.components == self.heavy:
            return NormalMixture(means, variance, weights)
        light = (self.weights * self.light)[:, None]
        rest = light.sum(axis=2, keepdims=True)
        light = light / np.where(rest > 0, rest, 1)
        centre = np.sum(light * means, axis=2, keepdims=True)
        extra = np.sum(light * (means - centre) ** 2, axis=2, keepdims=True)
        last = np.arange(self.components) == self.heavy
        return NormalMixture(
            mean=np.dstack([means[..., : self.heavy], centre]),
            variance=variance + extra * last,
            weight=np.dstack([weights, rest]),
        )

    def from_uniforms(self, uniforms: np.ndarray) -> np.ndarray:
        """Effects by (draw, level, effect), from uniforms by (draw, level, 1 + effect)."""
        label = np.zeros((len(self.weights), uniforms.shape[1]), int)
        for edge in np.cumsum(self.weights, axis=1).T[:-1]:
            label += uniforms[..., 0] > edge[:, None]
        deviations = special.ndtri(uniforms[..., 1:]) @ self.spread.transpose(0, 2, 1)
        return np.take_along_axis(self.atoms, label[..., None], axis=1) + deviations

    def draw(self, levels: np.ndarray, seed: int) -> np.ndarray:
        """The effects of new levels, which are numbered from 0."""
        draws, _, size = self.atoms.shape
        keys = (levels[:, None] * draws + np.arange(draws)[:, None, None]) * (size + 1) + np.arange(
            size + 1
        )
        return self.from_uniforms(hashed_uniform(keys.astype(np.uint64) + np.uint64(seed)))
