"""Correlation functions of Gaussian processes, for arrays and for compiled code alike."""

from __future__ import annotations

from typing import Any

import numpy as np

from countmix.native.jit.compiler import inlined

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
