"""From a model's options to its family, refusing those that do not go together."""

from __future__ import annotations

import math

import numpy as np

from countmix.errors import FormulaError
from countmix.families.family import Family
from countmix.families.latent import Latent
from countmix.families.loglinear import LogLinear
from countmix.families.nbinom1 import NegativeBinomial1
from countmix.families.nbinom2 import NegativeBinomial2
from countmix.families.poisson import Poisson
from countmix.families.rounded import RoundedLogLinear
from countmix.rounding.mixtures import WIDE_RATIOS

_WITHOUT_ROUNDING: dict[str, type[LogLinear]] = {
    "poisson": Poisson,
    "nbinom2": NegativeBinomial2,
    "nbinom1": NegativeBinomial1,
}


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
    family: str,
    link: str,
    upper: float,
    power: float,
    noise: bool | str,
    serial: bool,
    has_dispersion: bool,
) -> Family:
    """`serial` and `has_dispersion` say whether the user wrote `ar1()` and `dispersion=`."""
    if family in _WITHOUT_ROUNDING:
        return _WITHOUT_ROUNDING[family](counts, exposure, upper=upper)
    kind = _noise_kind(noise, power, serial, has_dispersion)
    rounded = RoundedLogLinear if link == "log" else Latent
    return rounded(counts, exposure, upper=upper, power=power, noise=kind, serial=serial)


def has_log_link(family: Family) -> bool:
    """Whether the mean, before any cap, is the exposure times exp of the linear predictor."""
    return isinstance(family, LogLinear)


def has_log_linear_mean(family: Family) -> bool:
    """Whether that is also the expected count, with no cap to change it."""
    return isinstance(family, LogLinear) and family.upper == math.inf


def dispersion_follows_fixed_effects(family: Family) -> bool:
    """Whether each fixed effect gets a dispersion term by default."""
    return isinstance(family, LogLinear) and family.mean_exponent
