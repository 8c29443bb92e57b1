"""The penalties of the estimating equations: of smooths, fixed effects and levels' effects.

They set how the rows are weighed. The sandwich does not need them to be right.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from countmix.design.arrays import Arrays, Block, Grouping
from countmix.sampler.smooths.blocks import precision_builder

_LEAST_VARIANCE = 1e-6  # Of an effect, over the largest.
_MOST_LOOSENING = 1e8


class Effects(NamedTuple):
    """What is taken as known of a factor's distribution, on the sampler's columns."""

    covariance: np.ndarray
    mean: np.ndarray  # The part that no fixed effect carries.
    log_mean_ratio: float  # m = log E exp(u[0]), for a random intercept u[0] of mean zero.


class Scales(NamedTuple):
    """Each smooth's hyperparameters, and each factor's distribution."""

    smooths: list[np.ndarray]
    factors: list[Effects]


def rough_scales(arrays: Arrays) -> Scales:
    """Those that the priors expect, for use before anything is fitted."""
    factors = []
    for grouping in arrays.groupings:
        size = grouping.values.shape[1]
        factors.append(Effects(np.eye(size) * arrays.scale**2 / (2 * size), np.zeros(size), 0.0))
    return Scales([block.typical for block in arrays.blocks], factors)


def has_intercept(grouping: Grouping) -> bool:
    """Whether the factor's first effect is a random intercept."""
    return bool(np.all(grouping.values[:, 0] == 1))


class SmoothPenalty:
    """The precision `base + S / loosening`, for each copy of a block."""

    def __init__(self, block: Block, hyper: np.ndarray, start: int) -> None:
        precision, build = precision_builder(block)
        precision.hyper[:] = hyper
        build()
        lower = np.tril(precision.matrix)
        self._block = block
        self._roughness = lower + np.tril(lower, -1).T - block.base
        self.copies = [
            slice(start + copy * block.size, start + (copy + 1) * block.size)
            for copy in range(block.copies)
        ]
        self.loosening = 1.0

    @property
    def precision(self) -> np.ndarray:
        """Of one copy."""
        return self._block.base + self._roughness / self.loosening

    def loosen(self, coefficients: np.ndarray, covariance: np.ndarray) -> None:
        """A step of Fellner and Schall: `loosening = b'S b / (rank - tr(V S) / loosening)`.

        A contradicted fit can take a real curve for flat, so its sd is only a lower bound.
        """
        roughness = self._roughness
        size = sum(coefficients[own] @ roughness @ coefficients[own] for own in self.copies)
        unseen = sum(np.sum(covariance[own, own] * roughness) for own in self.copies)
        seen = self._block.rank * self._block.copies - unseen / self.loosening
        self.loosening = float(np.clip(size / max(seen, 1e-12), 1.0, _MOST_LOOSENING))


class LevelPenalty:
    """A factor's effects u, with `L L'` their covariance and `z = inv(L) u`.

    Each level adds `z'z / 2` to the objective. For a random intercept of variance s^2, the first
    term is replaced by a gamma density's, `(exp(u[0] - m) - u[0]) / s^2`. The equations of a
    predictor that varies between levels are then linear in the counts, so they give a ratio of means
    whatever the effects' distribution (Lee and Nelder, 1996).
    """

    def __init__(self, grouping: Grouping, known: Effects, start: int) -> None:
        rows, size = grouping.values.shape
        floor = _LEAST_VARIANCE * max(known.covariance.diagonal().max(), _LEAST_VARIANCE)
        root = np.linalg.cholesky(known.covariance + floor * np.eye(size))
        self.grouping = grouping
        self.known = known
        self.places = slice(start, start + grouping.levels * size)
        self._whitener = linalg.solve_triangular(root, np.eye(size), lower=True)
        self._is_gamma = has_intercept(grouping)
        self.anchor = np.zeros(grouping.levels)  # Where `u[0] - m` is linearised.
        columns = (grouping.level[:, None] * size + np.arange(size)).ravel()
        self.design = sparse.csr_array(
            (grouping.values.ravel(), columns, np.arange(rows + 1) * size),
            (rows, grouping.levels * size),
        )

    def by_level(self, effects: np.ndarray) -> np.ndarray:
        """This factor's part of all effects, by (level, effect)."""
        return effects[self.places].reshape(self.grouping.levels, -1)

    def centred_intercepts(self, effects: np.ndarray) -> np.ndarray:
        """`u[0] - m`; zero without a random intercept."""
        return self._is_gamma * (self.by_level(effects)[:, 0] - self.known.log_mean_ratio)

    def roots(self) -> np.ndarray:
        """By level: R, where R'R is the penalty's curvature at the anchor."""
        roots = np.tile(self._whitener, (self.grouping.levels, 1, 1))
        roots[:, 0] *= np.exp(self.anchor / 2)[:, None]
        return roots

    def residuals(self, effects: np.ndarray) -> np.ndarray:
        """By level: r, where R'r is minus the linearised penalty's gradient."""
        residuals = -self.by_level(effects) @ self._whitener.T
        if self._is_gamma:
            working = np.expm1(-self.anchor) + self.anchor - self.centred_intercepts(effects)
            residuals[:, 0] = self._whitener[0, 0] * np.exp(self.anchor / 2) * working
        return residuals

    def leverages(self, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the data's rows and of the penalty's, if nothing but this factor were fitted."""
        values, level = self.grouping.values, self.grouping.level
        roots = self.roots()
        seen = (self.design.T @ (values * precision[:, None])).reshape(roots.shape)
        covariance = np.linalg.inv(seen + roots.transpose(0, 2, 1) @ roots)
        of_rows = np.zeros(len(level))
        for a in range(values.shape[1]):
            of_rows += values[:, a] * np.einsum("rb,rb->r", covariance[level, a], values)
        return precision * of_rows, np.sum((roots @ covariance) * roots, axis=2).ravel()
