"""Prior densities for kernels, read from a table with one `priors.Density` in each row."""

from __future__ import annotations

import math

import numpy as np

from countmix.native.jit.compiler import kernel

LOW, HIGH, CENTRE, A, B, C, D, Q, T = range(9)  # The columns: the fields of `priors.Density`.
_LARGEST_EXPONENT = 300.0  # Beyond it the density counts as zero, so that nothing overflows.


@kernel
def log_prior(densities: np.ndarray, k: int, x: float) -> float:
    """The log density at x of the prior in row k, up to a constant.

    Between finite bounds it is `a log(x - low) + b log(high - x^c)`. Otherwise, with
    `y = x - centre`, it is `a y - b exp(c y) - d log(1 + exp(c y)) - q y^2`, where a Student
    t has `t log(1 + q y^2)` as the last term.
    """
    a = densities[k, A]
    b = densities[k, B]
    c = densities[k, C]
    low, high = densities[k, LOW], densities[k, HIGH]
    if high < math.inf:
        if not low < x < high:
            return -math.inf
        rising = a * math.log(x - low)
        return rising + b * math.log(high - (x if c == 1.0 else x**c)) if b != 0.0 else rising
    y = x - densities[k, CENTRE]
    if densities[k, T] != 0.0:
        return -densities[k, T] * math.log1p(densities[k, Q] * y * y)
    if c == 0.0 and b == 0.0 and densities[k, D] == 0.0:  # A normal needs no exponential.
        return a * y - densities[k, Q] * y * y
    if abs(c * y) > _LARGEST_EXPONENT:
        return -math.inf
    grown = math.exp(c * y)
    return a * y - b * grown - densities[k, D] * math.log1p(grown) - densities[k, Q] * y * y
