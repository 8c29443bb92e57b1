"""The bin of each count, for kernels.

A count is j exactly when `a(j) <= z < a(j + 1)`, where `a(0)` is minus infinity and
`a(j) = log(r0) + box_cox(j / (t r0))` for exposure t and reference rate r0. That equals
`offset + stretch * box_cox(j)`, with offset and stretch depending on the exposure alone.
"""

from __future__ import annotations

import math

import numpy as np

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.elementary import expm1


@inlined
def box_cox(log_x: float, power: float) -> float:
    """`(x^power - 1) / power`, continuous at power 0."""
    return math.expm1(power * log_x) / power if power != 0.0 else log_x


@kernel
def fill_box_cox(out: np.ndarray, logs: np.ndarray, power: float) -> None:
    """`box_cox` of many values, with SIMD."""
    for k in range(len(out)):
        out[k] = expm1(power * logs[k]) / power if power != 0.0 else logs[k]


@inlined
def inverse_box_cox(value: float, power: float) -> float:
    """The x whose `box_cox` is this value, or 0 below them all."""
    return math.exp(math.log1p(max(power * value, -1.0)) / power if power != 0.0 else value)


@kernel
def count_bin(count: float, upper: float, power: float) -> tuple[float, float, float]:
    """The lower edge, upper edge and width of a count's bin, before offset and stretch."""
    if count == 0.0:
        return -math.inf, 0.0, math.inf
    low = box_cox(math.log(count), power)
    if count >= upper:
        return low, math.inf, math.inf
    width = (1.0 + power * low) * box_cox(math.log1p(1.0 / count), power)
    return low, low + width, width


@kernel
def offset_and_stretch(log_exposure: float, log_reference: float, power: float) -> tuple:
    """The line that takes `box_cox(j)` to the threshold `a(j)`."""
    log_unit = -log_exposure - log_reference
    return log_reference + box_cox(log_unit, power), math.exp(power * log_unit)
