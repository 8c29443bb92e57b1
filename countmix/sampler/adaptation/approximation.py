"""A Gaussian approximation of beta and the effects, from which warm-up takes its directions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from countmix.sampler.coefficients.cells import membership
from countmix.sampler.predictor import LinearPredictor
from countmix.sampler.random.factor import Factor

_BACKFITS = 3


class _Part(NamedTuple):
    """One factor, as though its effects were normal with their whole covariance V."""

    design: sparse.csr_array  # Z: rows by the effects of all levels.
    information: np.ndarray  # Z'W Z, by level.
    covariance: sparse.csr_array  # inv(Z'W Z + inv(V)).
    cross: sparse.csr_array  # Z'W X.


class Pull(NamedTuple):
    """A factor's likelihood, as `latent.marginal.followers` takes it."""

    information: np.ndarray
    linear: np.ndarray  # By column of the push, level and effect.


class Approximation:
    """The posterior if row i had the precision `precision[i]`, at the current hyperparameters.

    `precisions` holds beta's, with each factor integrated out in turn.
    """

    def __init__(self, predictor: LinearPredictor, precision: np.ndarray) -> None:
        arrays, prior = predictor.arrays, predictor.system.prior_precision
        self.precision = precision
        self.cells = arrays.cells
        self.in_cell = membership(arrays.cell, arrays.cells.shape[0])
        by_cell = sparse.diags_array(precision @ self.in_cell)
        gram = (self.cells.T @ (by_cell @ self.cells)).toarray()
        self.given_effects = gram + (prior + np.tril(prior, -1).T)
        self.parts = [self._part(factor) for factor in predictor.factors]
        self.precisions = [
            self.given_effects - (part.cross.T @ (part.covariance @ part.cross)).toarray()
            for part in self.parts
        ] or [self.given_effects]

    def _part(self, factor: Factor) -> _Part:
        grouping, effects = factor.grouping, factor.effects
        rows, size = grouping.values.shape
        levels = grouping.levels
        columns = (grouping.level[:, None] * size + np.arange(size)).ravel()
        starts = np.arange(rows + 1) * size
        design = sparse.csr_array((grouping.values.ravel(), columns, starts), (rows, levels * size))
        weighted = sparse.csr_array(design.T.multiply(self.precision))
        information = (weighted @ grouping.values).reshape(levels, size, size)
        prior = effects.spread @ effects.spread.T + effects.base @ effects.base.T
        blocks = np.linalg.inv(information + np.linalg.inv(prior))
        covariance = sparse.bsr_array((blocks, np.arange(levels), np.arange(levels + 1))).tocsr()
        return _Part(design, information, covariance, (weighted @ self.in_cell) @ self.cells)

    def _score(self, push: np.ndarray) -> np.ndarray:
        return self.cells.T @ (self.in_cell.T @ push)

    def respond(
        self, push: np.ndarray, directions: np.ndarray | None = None
    ) -> tuple[np.ndarray, list[Pull]]:
        """How the mode moves when the rows' gradients gain each column of `push`.

        Returns beta's directions, unless they are given, and what is left of the push for each
        factor. Several factors take turns, each with beta (backfitting).
        """
        fits = [np.zeros_like(push) for _ in self.parts]
        pulls: list[Pull] = []
        found = directions
        if not self.parts and found is None:
            found = np.linalg.solve(self.given_effects, self._score(push))
        for _ in range(_BACKFITS if len(fits) > 1 else 1):
            pulls = []
            for k, part in enumerate(self.parts):
                left = push - self.precision[:, None] * (sum(fits) - fits[k])
                linear = part.design.T @ left
                if directions is None:
                    score = self._score(left) - part.cross.T @ (part.covariance @ linear)
                    found = np.linalg.solve(self.precisions[k], score)
                linear = linear - part.cross @ found
                fits[k] = part.design @ (part.covariance @ linear)
                by_level = linear.T.reshape(-1, *part.information.shape[:2])
                pulls.append(Pull(part.information, by_level))
        assert found is not None
        return found.T, pulls


def slowness(observed: np.ndarray, augmented: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of its posterior variance that one Gibbs step crosses in each direction.

    These are the eigenvalues of the precision given the counts over that given the latent values
    (Liu, Wong and Kong, 1994), slowest first. Each direction is one posterior sd long.
    """
    shares, directions = linalg.eigh(observed, augmented)
    shares = np.maximum(shares, 1e-15)
    return shares, directions / np.sqrt(shares)
