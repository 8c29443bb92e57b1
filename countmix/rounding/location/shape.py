"""What the location depends on beside the mean and the spread: the power and the noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.elementary import log1p
from countmix.native.numerics.quick import expm1
from countmix.rounding.mixtures import component_means, narrow_sd

_LEAST_POWER = 1e-30  # Gives the logarithm to every digit, and spares the formulas a branch.
_LARGEST_SHIFT = 1e3
NARROW, WIDE = range(2)


class Shape(NamedTuple):
    """The arrays of the noise are by component, narrow and then wide."""

    power: np.ndarray  # One value, which is never quite 0.
    mean: np.ndarray
    sd: np.ndarray
    weight: np.ndarray
    components: int
    wide_ratio: float


def blank_shape(wide_ratio: float | None) -> Shape:
    """For mixed noise with this ratio of sds, or else for normal noise."""
    return Shape(
        power=np.ones(1),
        mean=np.zeros(2),
        sd=np.ones(2),
        weight=np.array([1.0, 0.0]),
        components=2 if wide_ratio else 1,
        wide_ratio=wide_ratio or 1.0,
    )


@inlined
def clipped(x: float, low: float, high: float) -> float:
    """The nearest value in the range. A NaN gives the low end."""
    x = x if x > low else low
    return x if x < high else high


@kernel
def set_shape(shape: Shape, power: float, weight: float, shift: float) -> None:
    """Values outside a parameter's range are moved to its end."""
    weight = clipped(weight, 0.0, 1.0)
    shift = clipped(shift, -_LARGEST_SHIFT, _LARGEST_SHIFT)
    narrow = narrow_sd(weight, shift, shape.wide_ratio)
    narrow_mean, wide_mean = component_means(weight, shift)
    shape.power[0] = clipped(power, _LEAST_POWER, 2.0)
    shape.mean[NARROW] = narrow * narrow_mean
    shape.mean[WIDE] = narrow * wide_mean
    shape.sd[NARROW] = narrow
    shape.sd[WIDE] = narrow * shape.wide_ratio
    shape.weight[NARROW] = 1.0 - weight
    shape.weight[WIDE] = weight


@inlined
def transformed(log_x: float, power: float) -> float:
    """The Box-Cox transform, for a power above 0 and a `log_x` within 350 of 0."""
    return expm1(power * log_x) * (1.0 / power)


@inlined
def log_untransformed(value: float, power: float) -> float:
    """The inverse of `transformed`, or minus infinity below all its values."""
    scaled = power * value
    return log1p(scaled if scaled > -1.0 else -1.0) * (1.0 / power)
