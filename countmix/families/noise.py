"""The noise of a rounded model: normal, or a mixture of a narrow and a wide normal."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from countmix.families.family import Parameter, Range
from countmix.priors import Beta, Normal
from countmix.rounding.mixtures import WIDE_RATIOS, component_means, narrow_sd, wide_weight


class NoiseComponents(NamedTuple):
    """Normals that mix to mean 0 and variance 1. The arrays broadcast to (draw, 1, component)."""

    mean: np.ndarray
    sd: np.ndarray
    weight: np.ndarray


def _weight_parameter(prior: Beta) -> Parameter:
    """The weight of the wide component, which is sampled as its cube root."""
    return Parameter(
        name="noise(weight)",
        key="weight",
        default_prior=prior,
        valid=Range(0.0, 1.0),
        density=lambda stated: stated._root_density(3.0),
        natural=wide_weight,
    )


def noise_parameters(kind: str) -> list[Parameter]:
    """Those that set the shape of this kind of noise."""
    if kind == "mixture":
        return [_weight_parameter(Beta(1 / 3, 2))]
    if kind == "skewed":
        shift = Parameter("noise(shift)", "shift", Normal(-1.25, 1), Range())
        return [_weight_parameter(Beta(2, 1)), shift]
    return []


def noise_components(kind: str, draws: Mapping[str, np.ndarray]) -> NoiseComponents:
    """One standard normal, or else the narrow component and then the wide one."""
    if kind not in WIDE_RATIOS:
        one = np.ones((1, 1, 1))
        return NoiseComponents(mean=np.zeros_like(one), sd=one, weight=one)
    weight = draws["weight"][:, None, None]
    shift = draws["shift"][:, None, None] if kind == "skewed" else np.zeros_like(weight)
    ratio = WIDE_RATIOS[kind]
    narrow = narrow_sd(weight, shift, ratio)
    return NoiseComponents(
        mean=narrow * np.dstack(component_means(weight, shift)),
        sd=narrow * [1, ratio],
        weight=np.dstack([1 - weight, weight]),
    )


def describe_noise(kind: str, series: str) -> str:
    """For the summary's header. `series` describes any AR(1) term."""
    text = kind
    if kind in WIDE_RATIOS:
        mixture = f"mixture of two normals, with sds as 1 to {WIDE_RATIOS[kind]:g}"
        text = f"skewed {mixture}" if kind == "skewed" else mixture
    return f"{text}; {series}" if series else text
