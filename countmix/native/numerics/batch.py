"""Normal probabilities and quantiles for a batch of bins at a time.

One row's work is a long chain of dependent steps. Split into short loops over a batch, it runs on
SIMD lanes and in parallel pipelines, about three times as fast. A batch is one flat array with a
stretch for each of the fields below; constant offsets prove to the compiler that they never overlap.
"""

from __future__ import annotations

import numpy as np

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.normal import (
    bin_quantile,
    cdf,
    in_reach,
    log_bin_mass,
    mirrored,
    quantile,
)

SIZE = 128
# Where each field starts. Field F of bin k is `bins[F + k]`.
LOW = 0 * SIZE  # The lower edge, in sds from the mean.
HIGH = 1 * SIZE  # The upper edge.
WIDTH = 2 * SIZE  # Kept apart, as HIGH - LOW may have no digits.
BELOW = 3 * SIZE  # The probability below the bin, once it is mirrored to the left of zero.
MASS = 4 * SIZE  # The probability of the bin.
POINT = 5 * SIZE  # A share of the bin's mass before `place`, and a point in the bin after.
CENTRE = 6 * SIZE  # For the caller: the mean on the latent scale.
SCALE = 7 * SIZE  # For the caller: one over the sd on the latent scale.
SPARE = 8 * SIZE  # Two fields for the caller. `place` overwrites the first.
_SIGN = SPARE  # -1 if the bin was mirrored, and otherwise 1.


def batch() -> np.ndarray:
    """A batch of `SIZE` bins, with every field zero."""
    return np.zeros(SPARE + 2 * SIZE)


@inlined
def put(bins: np.ndarray, k: int, edges: tuple) -> None:
    """Set a bin's lower edge, upper edge and width, in sds from the mean."""
    bins[LOW + k], bins[HIGH + k], bins[WIDTH + k] = edges


@kernel
def measure(bins: np.ndarray, size: int, mean: float, shrink: float) -> None:
    """Find each bin's mass at an sd of `1 / shrink`, or 0 where only logarithms are accurate."""
    for k in range(size):
        low, high, _ = mirrored(shrink * (bins[LOW + k] - mean), shrink * (bins[HIGH + k] - mean))
        below = cdf(low)
        mass = cdf(high) - below
        bins[BELOW + k] = below
        bins[MASS + k] = mass if in_reach(high, shrink * bins[WIDTH + k]) else 0.0


@inlined
def log_mass(bins: np.ndarray, k: int, mean: float, shrink: float) -> float:
    """The log mass of one bin, at any distance."""
    low, high = bins[LOW + k] - mean, bins[HIGH + k] - mean
    return log_bin_mass(shrink * low, shrink * high, shrink * bins[WIDTH + k])


@kernel
def _rare_point(bins: np.ndarray, k: int) -> float:
    return bin_quantile(bins[LOW + k], bins[HIGH + k], bins[WIDTH + k], bins[POINT + k])


@kernel
def place(bins: np.ndarray, size: int) -> None:
    """After `measure`: turn each `POINT` from a share of its bin's mass into a place in the bin.

    This inverts the distribution function, so a uniform share gives a truncated normal variate.
    `BELOW` is used up.
    """
    for k in range(size):
        _, _, sign = mirrored(bins[LOW + k], bins[HIGH + k])
        bins[BELOW + k] += (0.5 + sign * (bins[POINT + k] - 0.5)) * bins[MASS + k]
        bins[_SIGN + k] = sign
    for k in range(size):
        point = bins[_SIGN + k] * quantile(bins[BELOW + k])
        bins[POINT + k] = point if bins[MASS + k] > 0.0 else _rare_point(bins, k)
    for k in range(size):
        bins[POINT + k] = min(max(bins[POINT + k], bins[LOW + k]), bins[HIGH + k])
