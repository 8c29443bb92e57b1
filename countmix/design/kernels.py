"""Correlation functions of Gaussian processes, for arrays and for compiled code alike."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from countmix.native.compiler import inlined

KERNELS = ("se", "matern32", "matern52")
NUGGET = 1e-8  # Added to the diagonal: a smooth kernel's matrix is singular to rounding.


@inlined
def correlation(squared: Any, kernel: int) -> Any:
    """The correlation at a squared distance in length scales; `kernel` indexes `KERNELS`."""
    if kernel == 0:
        return np.exp(-0.5 * squared)
    r = np.sqrt((2 * kernel + 1) * squared)
    return (1.0 + r + (kernel - 1) * r * r / 3.0) * np.exp(-r)


@inlined
def farthest(kernel: int) -> float:
    """A cap on the squared distance: subnormal numbers would slow a factorisation a hundredfold."""
    return 100.0 if kernel == 0 else 1e3


def squared_gaps(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Between two sets of points, for each axis."""
    return (a.T[:, :, None] - b.T[:, None, :]) ** 2


def correlations(gaps: np.ndarray, lengths: np.ndarray, kernel: int) -> np.ndarray:
    """From `squared_gaps`, with one length scale in all or one for each axis."""
    squared = np.tensordot(np.broadcast_to(lengths**-2.0, len(gaps)), gaps, 1)
    return correlation(np.minimum(squared, farthest(kernel), out=squared), kernel)


class Kriging:
    """The process at new places given its values at the nodes: `"joint"`, `"pointwise"` or `"mean"`."""

    def __init__(self, nodes: np.ndarray, places: np.ndarray, kernel: int, kind: str) -> None:
        self.kernel, self.kind = kernel, kind
        self.among, self.cross = squared_gaps(nodes, nodes), squared_gaps(places, nodes)
        self.between = squared_gaps(places, places[: len(places) * (kind == "joint")])

    def draw(
        self, values: np.ndarray, sd: float, lengths: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Places by copies, from nodes by copies."""
        among = correlations(self.among, lengths, self.kernel)
        root = np.linalg.cholesky(among + NUGGET * np.eye(len(among)))
        cross = correlations(self.cross, lengths, self.kernel)
        mean = cross @ linalg.cho_solve((root, True), values, check_finite=False)
        if self.kind == "mean":
            return mean
        known = linalg.solve_triangular(root, cross.T, lower=True, check_finite=False)
        left = np.maximum(1 + NUGGET - np.einsum("kp,kp->p", known, known), 0)
        white = rng.standard_normal(mean.shape)
        if self.kind == "pointwise":
            return mean + sd * np.sqrt(left)[:, None] * white
        # Pivoting stops at the rank that matters, which between close nodes is low.
        rest = correlations(self.between, lengths, self.kernel) - known.T @ known
        factor, order, rank, _ = linalg.lapack.dpstrf(rest, tol=100 * NUGGET, lower=True)
        mean[order - 1] += sd * np.tril(factor[:, :rank]) @ white[:rank]
        return mean
