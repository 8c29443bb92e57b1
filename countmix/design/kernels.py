"""Correlation functions of Gaussian processes, for arrays and for compiled code alike."""

from __future__ import annotations

from typing import Any

import numpy as np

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


def correlations(a: np.ndarray, b: np.ndarray, lengths: np.ndarray, kernel: int) -> np.ndarray:
    """The matrices between two sets of points, for each row of length scales."""
    gaps = (a[:, None, :] - b[None, :, :]) ** 2
    rates = np.broadcast_to(lengths**-2.0, (len(lengths), a.shape[1]))
    return correlation(np.minimum(np.tensordot(rates, gaps, (1, 2)), 1e3), kernel)
