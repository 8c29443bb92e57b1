"""Random variates for kernels, from numpy's SFC64 stream advanced in place."""

from __future__ import annotations

import math

import numpy as np

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.normal import quantile

Stream = np.ndarray


def stream(seed: np.random.SeedSequence | int) -> Stream:
    """The state of a new generator."""
    return np.random.SFC64(seed).state["state"]["state"].copy()


@inlined
def uniform(rng: Stream) -> float:
    """Uniform on the open interval (0, 1)."""
    a, b, c, counter = rng[0], rng[1], rng[2], rng[3]
    bits = a + b + counter
    rng[0] = b ^ (b >> np.uint64(11))
    rng[1] = c + (c << np.uint64(3))
    rng[2] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + bits
    rng[3] = counter + np.uint64(1)
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@inlined
def normal(rng: Stream) -> float:
    """Standard normal."""
    return quantile(uniform(rng))


@kernel
def gamma(rng: Stream, shape: float) -> float:
    """Gamma with unit rate (Marsaglia and Tsang, 2000)."""
    boost = 1.0
    if shape < 1.0:
        boost = math.exp(math.log(uniform(rng)) / shape)
        shape += 1.0
    d = shape - 1.0 / 3.0
    while True:
        x = normal(rng)
        root = 1.0 + x / math.sqrt(9.0 * d)
        v = root * root * root
        if v > 0.0 and not math.log(uniform(rng)) > 0.5 * x * x + d - d * v + d * math.log(v):
            return boost * d * v


@inlined
def choice(rng: Stream, weights: np.ndarray, size: int) -> int:
    """An index below `size`, in proportion to its weight."""
    total = 0.0
    for k in range(size):
        total += weights[k]
    left = total * uniform(rng)
    for k in range(size - 1):
        left -= weights[k]
        if left < 0.0:
            return k
    return size - 1
