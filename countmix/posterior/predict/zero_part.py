"""The logit of the zero part's chance, at posterior draws."""

from __future__ import annotations

import numpy as np
from scipy import special

from countmix.design.terms.zero_part import ZeroRows
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.draws.seeds import derived_seed
from countmix.posterior.predict.population import hashed_uniform

_REACH = 7.0  # In sds of the effect.
_MOST_NODES = 201


def _averaged_logit(logit: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The logit of the mean chance over a normal effect, by the trapezoid rule.

    Its error is below 1e-6 while a step is at most 0.7 sd and 1.2 logits.
    """
    widest = float(sd.max())
    reach = _REACH + min(widest, _REACH)  # A small chance comes from far up the effect's tail.
    steps = np.ceil(2 * reach * max(widest / 1.2, 1 / 0.7))
    nodes = np.linspace(-reach, reach, int(min(steps + 1, _MOST_NODES)))
    smaller = -np.abs(logit)  # The smaller of the two chances keeps its digits.
    chance = np.zeros(logit.shape)
    for node, weight in zip(nodes, special.softmax(-(nodes**2) / 2), strict=True):
        chance += weight * special.expit(smaller + sd * node)
    return -np.sign(logit) * special.logit(np.maximum(chance, 1e-300))


class ZeroPredictor:
    """`random` and `seed` are as in `Predictor`; the zero part's effects are its own."""

    def __init__(self, posterior: Posterior, draws: np.ndarray, random: str, seed: int) -> None:
        terms = posterior.design.zero
        assert terms is not None
        self._posterior = posterior
        self._random = random
        self._seed = seed
        self._kept = np.searchsorted(posterior["kept"], draws)
        self._coefficients = posterior["zero/coefficients"][draws]
        self.sds = [posterior[f"zero/sd/{k}"][draws, None] for k in range(len(terms.random))]

    def _is_new(self, levels: np.ndarray) -> np.ndarray:
        if self._random == "fitted":
            return levels < 0
        return np.full(len(levels), self._random == "population")

    def has_new_levels(self, rows: ZeroRows) -> bool:
        """Whether any effect is to be drawn or averaged over."""
        return any(self._is_new(levels).any() for levels in rows.levels)

    def known(self, rows: ZeroRows, draws: slice = slice(None)) -> np.ndarray:
        """By draw and row, with the effects of new levels left at zero."""
        logit = np.ascontiguousarray((rows.matrix @ self._coefficients[draws].T).T)
        if self._random == "fitted":
            for k, levels in enumerate(rows.levels):
                effects = self._posterior[f"zero/effects/{k}"]
                logit += effects[self._kept[draws, None], np.maximum(levels, 0)] * (levels >= 0)
        return logit

    def drawn(self, rows: ZeroRows, draws: slice = slice(None)) -> np.ndarray:
        """With an effect drawn for each new level, which is the same in any batch of rows."""
        logit = self.known(rows, draws)
        total = len(self._coefficients)
        for k, (levels, sd) in enumerate(zip(rows.levels, self.sds, strict=True)):
            new = self._is_new(levels)
            number = 2 * np.abs(levels[new]) + (levels[new] < 0)
            keys = (number * total + np.arange(total)[draws, None]).astype(np.uint64)
            uniform = hashed_uniform(keys + np.uint64(derived_seed(self._seed, k, 1)))
            logit[:, new] += sd[draws] * special.ndtri(uniform)
        return logit

    def averaged(self, rows: ZeroRows) -> np.ndarray:
        """Of the chance averaged over the effects of new levels."""
        logit = self.known(rows)
        variance = np.zeros(logit.shape)
        for levels, sd in zip(rows.levels, self.sds, strict=True):
            variance[:, self._is_new(levels)] += sd**2
        if (unknown := variance.any(axis=0)).any():
            logit[:, unknown] = _averaged_logit(logit[:, unknown], np.sqrt(variance[:, unknown]))
        return logit
