"""From a model's options to its family, refusing those that do not go together."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from countmix.errors import FormulaError
from countmix.families.distribution import Distribution
from countmix.families.family import Family
from countmix.families.latent import Latent
from countmix.families.loglinear import LogLinear
from countmix.families.loglinear_counts import LogLinearCounts
from countmix.families.nbinom1 import NegativeBinomial1
from countmix.families.nbinom2 import NegativeBinomial2
from countmix.families.poisson import Poisson
from countmix.families.rounded import RoundedLogLinear
from countmix.families.with_zeros import WithZeros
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
    lower: int = 0,
    frequency: np.ndarray | None = None,
) -> Family:
    """`serial` and `has_dispersion` say whether the user wrote `ar1()` and `dispersion=`.

    `lower` is the count part's least count. It and `frequency` come only with the log link.
    """
    recording: dict[str, Any] = {"upper": upper, "lower": lower, "frequency": frequency}
    if family in _WITHOUT_ROUNDING:
        return _WITHOUT_ROUNDING[family](counts, exposure, **recording)
    kind = _noise_kind(noise, power, serial, has_dispersion)
    if link == "log":
        return RoundedLogLinear(
            counts, exposure, power=power, noise=kind, serial=serial, **recording
        )
    return Latent(counts, exposure, upper=upper, power=power, noise=kind, serial=serial)


def plain_poisson(counts: np.ndarray, exposure: np.ndarray) -> LogLinear:
    """The family whose estimates are right whenever the mean is."""
    return Poisson(counts, exposure, upper=math.inf)


def with_zeros(counts: Distribution, logit: np.ndarray) -> Distribution:
    """A count part joined to a zero part, whose chance has this logit by (draw, row)."""
    assert isinstance(counts, LogLinearCounts), "A zero part needs the log link."
    return WithZeros(counts, logit)


def has_log_link(family: Family) -> bool:
    """Whether the mean, before any cap, is the exposure times exp of the linear predictor."""
    return isinstance(family, LogLinear)


def has_log_linear_mean(family: Family) -> bool:
    """Whether that is also the count part's expected count, with no cap or truncation."""
    return isinstance(family, LogLinear) and family.upper == math.inf and not family.lower


def dispersion_follows_fixed_effects(family: Family) -> bool:
    """Whether each fixed effect gets a dispersion term by default."""
    return isinstance(family, LogLinear) and family.mean_exponent
