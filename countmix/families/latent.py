"""The rounded model whose formula is linear on the latent scale (Canale and Dunson).

    y = j  exactly when  threshold(j) <= linear predictor + sd * noise < threshold(j + 1)

The thresholds are a Box-Cox transform of the rate j / exposure, and log sd is linear in the
dispersion columns. The noise has mean 0 and variance 1.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from countmix.families.family import POSITIVE, Family, Meaning, Parameter, Range
from countmix.families.grids import by_component
from countmix.families.noise import describe_noise, noise_components, noise_parameters
from countmix.families.rounded_mixture import RoundedMixture
from countmix.families.thresholds import POWER, describe_power, describe_rounding, reference_rate
from countmix.native.numerics.algebra import one_blas_thread
from countmix.priors import LogNormal, Normal
from countmix.rounding.mixtures import WIDE_RATIOS
from countmix.rounding.rounding import Rounding

_TYPICAL_POWER = 0.5  # Stands in for a sampled power when priors are scaled.


def _centre_and_scale(counts: np.ndarray, rounding: Rounding) -> tuple[float, float]:
    """A rough mean and sd of the latent values.

    Zeros hide how far below their threshold they lie, so the sd grows with their share.
    """
    middles = np.sort(rounding.threshold(counts + 0.5))
    positive = np.maximum(counts, 1)
    width = np.median(rounding.threshold(positive + 1) - rounding.threshold(positive))
    sd = middles.std() / math.sqrt(np.mean(counts > 0))
    return float(middles.mean()), float(max(sd, width))


class Latent(Family):
    """`power` is NaN if it is sampled. `noise` is "normal", "mixture", "skewed" or "none"."""

    title = "Rounded Gaussian model for counts"
    parameters_title = "Residual and rounding"
    axis_label = "Latent scale"

    def __init__(
        self,
        counts: np.ndarray,
        exposure: np.ndarray,
        *,
        upper: float,
        power: float,
        noise: str,
        serial: bool,
    ) -> None:
        self._upper = upper
        self._power = power
        self._noise = noise
        self._samples_power = math.isnan(power)
        if self._samples_power:
            # At this rate the thresholds have the log's value and slope, whatever the power.
            self._reference = reference_rate(counts, exposure)
            typical = Rounding(_TYPICAL_POWER, self._reference, exposure=exposure)
        else:
            self._reference = 1.0
            typical = Rounding(power, exposure=exposure)
        self.scale_name = describe_power(power)
        self.centre, self.scale = _centre_and_scale(counts, typical)
        self.repeats_row_effects = self.has_likelihood and not serial
        self.components = 2 if noise in WIDE_RATIOS else 1

    def distribution(
        self,
        linear: np.ndarray,
        exposure: np.ndarray,
        dispersion: np.ndarray,
        draws: Mapping[str, np.ndarray],
    ) -> RoundedMixture:
        """A component for each of the noise's."""
        sd = draws["sd"][:, None, None]
        if dispersion.size:
            with one_blas_thread():
                sd = sd * np.exp(draws["dispersion"] @ dispersion.T)[..., None]
        if np.all(exposure == exposure[0]):
            exposure = exposure[:1]  # The rows then share their thresholds.
        noise = noise_components(self._noise, draws)
        power = draws["power"][:, None, None]
        shifts = by_component(np.multiply, sd, noise.mean)
        return RoundedMixture(
            location=by_component(np.add, linear[..., None], shifts),
            sd=by_component(np.multiply, sd, noise.sd),
            weight=noise.weight,
            rounding=Rounding(power, self._reference, self._upper, exposure[:, None]),
        )

    def spread_parameter(self) -> Parameter | None:
        """The sd of the noise."""
        if not self.has_likelihood:
            return None
        return Parameter("sd(residual)", "sd", LogNormal(0.1 * self.scale, 2), POSITIVE)

    def shape_parameters(self) -> list[Parameter]:
        """The power if it is sampled, and those of mixed noise."""
        power = [POWER] if self._samples_power else []
        return power + noise_parameters(self._noise)

    def log_exposure_prior(self) -> Normal | None:
        """A rate's sd falls as t^-0.5 if Poisson, and not at all at the other extreme."""
        return Normal(-0.25, 0.35) if self.has_likelihood else None

    @property
    def has_likelihood(self) -> bool:
        """Without noise, the count is the rounded linear predictor."""
        return self._noise != "none"

    def predictor_bounds(
        self, counts: np.ndarray, exposure: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Without noise, the count's own thresholds."""
        if self.has_likelihood:
            return super().predictor_bounds(counts, exposure)
        rounding = Rounding(self._power, self._reference, self._upper, exposure)
        return rounding.threshold(counts), rounding.threshold(counts + 1)

    def sampler_constants(self) -> dict[str, Any]:
        """The kind of noise, and what fixes the thresholds."""
        return {"kind": self._noise, "reference": self._reference, "power": self._power}

    def header(self, series: str) -> dict[str, str]:
        """A line for the rounding and one for the noise."""
        return {
            "Rounding": describe_rounding(self._power, self._upper),
            "Noise": describe_noise(self._noise, series),
        }

    def coefficient_note(self, has_exposure: bool) -> str:
        """The reading depends on the power."""
        per = " per unit of exposure" if has_exposure else ""
        if self._samples_power:
            reading = "the scale depends on the sampled power"
        elif self._power == 1:
            reading = f"these are changes in counts{per}, away from zero"
        elif self._power == 0:
            reading = f"these are changes in the log of the latent count{per}"
        else:
            reading = f"these are changes in count^{self._power:g} / {self._power:g}{per}"
        return f"Latent scale: {reading}. For rate ratios, see effects()."

    def stored(self) -> dict[str, Range]:
        """Every fit holds all five. One that is not sampled is constant."""
        return {
            "sd": POSITIVE,
            "power": POWER.valid,
            "rho": Range(-1.0, 1.0),
            "weight": Range(0.0, 1.0),
            "shift": Range(),
        }

    def meaning(self) -> Meaning:
        """The power is left out, since the saved options and draws hold it."""
        return Meaning(names=[self._noise], numbers=[self._reference])
