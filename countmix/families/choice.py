"""From a model's options to its family, refusing those that do not go together."""

from __future__ import annotations

import math

import numpy as np

from countmix.errors import FormulaError
from countmix.families.family import Family
from countmix.families.latent import Latent
from countmix.rounding.mixtures import WIDE_RATIOS


def _noise_kind(noise: bool | str, power: float, serial: bool, has_dispersion: bool) -> str:
    if noise is False:
        if serial or has_dispersion:
            raise FormulaError(
                "noise=False leaves no residual for ar1() or dispersion= to describe."
            )
        return "none"
    if noise in WIDE_RATIOS and serial:
        raise FormulaError(f"ar1() needs normal noise; leave out noise={noise!r}.")
    if noise is True:
        return "skewed" if math.isnan(power) and not serial else "normal"
    return str(noise)


def choose_family(
    counts: np.ndarray,
    exposure: np.ndarray,
    *,
    upper: float,
    power: float,
    noise: bool | str,
    serial: bool,
    has_dispersion: bool,
) -> Family:
    """`serial` and `has_dispersion` say whether the user wrote `ar1()` and `dispersion=`."""
    kind = _noise_kind(noise, power, serial, has_dispersion)
    return Latent(counts, exposure, upper=upper, power=power, noise=kind, serial=serial)
