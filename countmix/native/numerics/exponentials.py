"""Exponentials of whole arrays. On most processors numpy takes doubles one at a time."""

from __future__ import annotations

import numpy as np

from countmix.native.jit.calls import run
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.elementary import exp

_FEWEST_FOR_A_KERNEL = 10_000


@kernel
def _fill_exponentials(values: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(values)):
        out[k] = exp(values[k])


def exponentials(values: np.ndarray) -> np.ndarray:
    """A new array, in which an overflow silently gives infinity."""
    if np.size(values) < _FEWEST_FOR_A_KERNEL:
        with np.errstate(over="ignore"):
            return np.exp(values)
    out = np.empty(values.shape)
    run(_fill_exponentials, np.ascontiguousarray(values, float).ravel(), out.ravel())
    return out
