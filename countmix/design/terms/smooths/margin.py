"""One axis of a tensor product: evenly spaced B-splines, and the shapes that diagonalise a penalty."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from countmix.design.evaluation.basis import b_splines, range_note

_DEGREE = 3


class Margin:
    """The columns of `shapes` are coefficients: the constant, any trends, and then ever more bends.

    They are orthonormal over the axis's range, once a function is split into its mean over the data
    and the rest. So every shape but the first has mean zero over the data. The difference penalty
    of a sum of shapes is the sum of `roughness` times their squared weights.
    """

    def __init__(
        self, name: str, x: np.ndarray, size: int, order: int, period: float | None
    ) -> None:
        self.name = name
        self.period = period
        self.low = float(x.min())
        self.span = float(period or np.ptp(x))
        distinct = len(np.unique(self._unit(x).round(12)))
        self.size = max(min(size, distinct), 2)
        self.degree = min(_DEGREE, self.size - 1)
        self._intervals = self.size if period else self.size - self.degree
        self._knots = np.arange(-self.degree, self._intervals + self.degree + 1) / self._intervals
        metric = self._metric(self.basis(x, []).mean(axis=0))
        self.shapes, self.roughness = self._diagonalise(metric, min(order, self.size - 1))
        self.inverse = self.shapes.T @ metric  # From coefficients to the weights of shapes.

    def _unit(self, x: np.ndarray) -> np.ndarray:
        unit = (x - self.low) / self.span
        return unit % 1.0 if self.period else unit

    def _unit_basis(self, unit: np.ndarray) -> sparse.csr_array:
        basis = b_splines(unit, self._knots, self.degree)
        wrapped = np.arange(basis.shape[1]) % self.size
        return (basis @ sparse.csr_array(np.eye(self.size)[wrapped])).sorted_indices()

    def basis(self, x: np.ndarray, notes: list[str]) -> sparse.csr_array:
        """A row for each x."""
        if not self.period:
            notes += range_note(self.name, x, self.low, self.low + self.span)
        return self._unit_basis(self._unit(x))

    def _metric(self, mean: np.ndarray) -> np.ndarray:
        """The inner products of the basis. Gaps in the data cannot make them singular."""
        nodes, weights = np.polynomial.legendre.leggauss(self.degree + 1)
        unit = (np.arange(self._intervals)[:, None] + (nodes + 1) / 2).ravel() / self._intervals
        weights = np.tile(weights, self._intervals) / (2 * self._intervals)
        centred = self._unit_basis(unit).toarray() - mean
        return np.outer(mean, mean) + centred.T @ (weights[:, None] * centred)

    def _diagonalise(self, metric: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
        identity = np.eye(self.size)
        free: np.ndarray
        if self.period:
            differences = np.linalg.matrix_power(np.roll(identity, 1, axis=1) - identity, order)
            free = np.ones((self.size, 1))
        else:
            differences = np.diff(identity, order, axis=0)
            free = np.vander(np.linspace(-1, 1, self.size), order, increasing=True)
        free = np.linalg.solve(np.linalg.cholesky(free.T @ metric @ free), free.T).T
        # Singular values keep the digits of the smoothest bends, which eigenvalues would lose.
        others = linalg.null_space(free.T @ metric)
        others = np.linalg.solve(np.linalg.cholesky(others.T @ metric @ others), others.T).T
        _, sizes, turns = np.linalg.svd(differences @ others, full_matrices=False)
        bends = others @ turns[::-1].T
        roughness = sizes[::-1] ** 2
        roughness *= np.sum(1 / roughness)  # Under an sd of 1, the bends' variances add up to 1.
        return np.hstack([free, bends]), np.concatenate([np.zeros(free.shape[1]), roughness])
