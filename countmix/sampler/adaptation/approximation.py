"""A Gaussian approximation of beta and the effects, from which warm-up takes its directions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from countmix.sampler.coefficients.cells import membership
from countmix.sampler.predictor import LinearPredictor
from countmix.sampler.random.factor import Factor

_BACKFITS = 3
_HOLDING = 1e16  # A precision that keeps a coefficient still.
_ROUNDING = 1e-10  # Of a sum of squares: more than its rounding errors come to.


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


def _rows_times(matrix: sparse.csr_array, scales: np.ndarray) -> sparse.csr_array:
    values = matrix.data * np.repeat(scales, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def _definite(precision: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """With a ridge, if rounding in these sums of squares has swamped the prior and the small rows."""
    try:
        np.linalg.cholesky(precision)
    except np.linalg.LinAlgError:
        return precision + np.diag(_ROUNDING * squares)
    return precision


class Approximation:
    """The posterior if row i had the precision `precision[i]`, at the current hyperparameters.

    `precisions` holds beta's, with each factor integrated out in turn. `held` lists coefficients
    that must not respond.
    """

    def __init__(
        self, predictor: LinearPredictor, precision: np.ndarray, held: np.ndarray | None = None
    ) -> None:
        arrays, prior = predictor.arrays, predictor.system.prior_precision
        self.precision = precision
        self.cells = arrays.cells
        self.cell = arrays.cell
        self.by_column = arrays.cells.T
        by_cell = np.bincount(arrays.cell, precision)
        gram = (self.by_column @ _rows_times(self.cells, by_cell)).toarray()
        self.in_cell = membership(arrays.cell, len(by_cell)).T
        given_effects = gram + (prior + np.tril(prior, -1).T)
        if held is not None:
            given_effects[held, held] += _HOLDING
        self.parts = [self._part(factor) for factor in predictor.factors]
        precisions = [
            given_effects - (part.cross.T @ (part.covariance @ part.cross)).toarray()
            for part in self.parts
        ] or [given_effects]
        self.precisions = [_definite(own, given_effects.diagonal()) for own in precisions]

    def _part(self, factor: Factor) -> _Part:
        grouping, effects = factor.grouping, factor.effects
        rows, size = grouping.values.shape
        levels = grouping.levels
        columns = (grouping.level[:, None] * size + np.arange(size)).ravel()
        starts = np.arange(rows + 1) * size
        design = sparse.csr_array((grouping.values.ravel(), columns, starts), (rows, levels * size))
        weighted = grouping.values * self.precision[:, None]
        by_effect = sparse.csc_array((weighted.ravel(), columns, starts), (levels * size, rows))
        information = (by_effect @ grouping.values).reshape(levels, size, size)
        prior = effects.spread @ effects.spread.T + effects.base @ effects.base.T
        blocks = np.linalg.inv(information + np.linalg.inv(prior))
        within = np.repeat(np.arange(levels * size).reshape(levels, 1, size), size, axis=1)
        block_starts = np.arange(levels * size + 1) * size
        covariance = sparse.csr_array((blocks.ravel(), within.ravel(), block_starts))
        places = (columns, np.repeat(self.cell, size))
        by_cell = sparse.csr_array((weighted.ravel(), places), (levels * size, self.cells.shape[0]))
        return _Part(design, information, covariance, by_cell @ self.cells)

    def _score(self, push: np.ndarray) -> np.ndarray:
        return self.by_column @ (self.in_cell @ push)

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
            found = np.linalg.solve(self.precisions[0], self._score(push))
        turned = [(part.design.T, part.cross.T) for part in self.parts]
        for _ in range(_BACKFITS if len(fits) > 1 else 1):
            pulls = []
            for k, part in enumerate(self.parts):
                left = push - self.precision[:, None] * (sum(fits) - fits[k])
                by_effect, by_column = turned[k]
                linear = by_effect @ left
                if directions is None:
                    score = self._score(left) - by_column @ (part.covariance @ linear)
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
