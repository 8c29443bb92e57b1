"""The thresholds of a rounded model, under either link: their power, and their words in reports."""

from __future__ import annotations

import math

import numpy as np

from countmix.families.family import Parameter, Range
from countmix.priors import Beta

_POWER_NAMES = {1.0: "identity", 0.5: "square root", 0.0: "log"}
POWER = Parameter(
    name="transform(power)",
    key="power",
    default_prior=Beta(1.5, 5),
    valid=Range(0.0, 2.0),
    density=lambda prior: prior._density(0.0, 2.0),
)


def reference_rate(
    counts: np.ndarray, exposure: np.ndarray | float, frequency: np.ndarray | None = None
) -> float:
    """The geometric mean of `(y + 0.5) / t`."""
    times = np.ones(len(counts)) if frequency is None else frequency
    return math.exp(math.fsum(times * np.log((counts + 0.5) / exposure)) / times.sum())


def describe_power(power: float) -> str:
    """In a word or two. It is NaN if it is sampled."""
    return "sampled power" if math.isnan(power) else _POWER_NAMES.get(power, f"power {power:g}")


def describe_rounding(power: float, upper: float) -> str:
    """For the summary's header."""
    cap = f"; {upper:.0f} means that many or more" if upper < math.inf else ""
    return describe_power(power) + cap
