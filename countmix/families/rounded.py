"""The rounded model whose mean is log-linear.

    y = j  exactly when  a(j) <= m + s * noise < a(j + 1),   a(0) = -inf,  a(j) = (j^p - 1) / p
    log s = log spread + p log r0 + g (log(mu + 0.5) - log r0)

Here r0 is the geometric mean of y + 0.5, and m is the one value for which E[y] = mu. So the spread
is about the coefficient of variation at the count r0, whatever the power p.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from countmix.families import rounded_kernels as kernels
from countmix.families.evaluation import Inputs, LogProbabilities, NoiseBins
from countmix.families.family import POSITIVE, Meaning, Parameter, Range
from countmix.families.grids import by_component
from countmix.families.loglinear import LogLinear
from countmix.families.noise import describe_noise, noise_components, noise_parameters
from countmix.families.rounded_common import has_common_counts, interpolating
from countmix.families.rounded_mixture import RoundedMixture
from countmix.families.rounded_rows import Draws, blank_rows, fill_latent
from countmix.families.thresholds import POWER, describe_rounding, reference_rate
from countmix.native.jit.calls import Call, run
from countmix.priors import LogNormal, Normal
from countmix.rounding.mixtures import WIDE_RATIOS, hermite_projections, summarise_noise
from countmix.rounding.rounding import Rounding

_TYPICAL_POWER = 0.45  # Stands in for a sampled power when the prior of g is centred.
_SD_EXPONENT = 0.75  # That prior expects the count's sd to grow as this power of its mean.
_FEWEST_TO_SEE_DETAIL = 500  # Observations.
_DETAILS = 3


class RoundedLogLinear(LogLinear):
    """`power` is NaN if it is sampled. `noise` is "normal", "mixture" or "skewed"."""

    title = "Rounded Gaussian model for counts"
    parameters_title = "Residual and rounding"
    mean_exponent = True

    def __init__(
        self,
        counts: np.ndarray,
        exposure: np.ndarray,
        *,
        upper: float,
        power: float,
        noise: str,
        serial: bool,
        lower: int = 0,
        frequency: np.ndarray | None = None,
    ) -> None:
        super().__init__(counts, exposure, upper=upper, lower=lower, frequency=frequency)
        self._power = power
        self._noise = noise
        self._samples_power = math.isnan(power)
        self._typical_power = _TYPICAL_POWER if self._samples_power else power
        self._reference = reference_rate(counts, 1.0, frequency)
        self.repeats_row_effects = not serial
        self.components = 2 if noise in WIDE_RATIOS else 1

    def spread_parameter(self) -> Parameter:
        """About the coefficient of variation at the reference count."""
        prior = LogNormal(0.5 * min(self.scale, 1.0), 1.5)
        return Parameter("sd(residual)", "sd", prior, POSITIVE)

    def shape_parameters(self) -> list[Parameter]:
        """The exponent g, the power if it is sampled, and those of mixed noise."""
        prior = Normal(self._typical_power - 1 + _SD_EXPONENT, 0.25)
        exponent = Parameter("dispersion(log mean)", "log_mean", prior, Range())
        power = [POWER] if self._samples_power else []
        return [exponent, *power, *noise_parameters(self._noise)]

    def log_exposure_prior(self) -> Normal:
        """The exposure already acts on the spread through the mean, so little should be left."""
        return Normal(0, 0.2)

    def log_probabilities(self, inputs: Inputs, out: LogProbabilities) -> Call:
        """No constant is left out."""
        if has_common_counts(inputs):
            return interpolating(self._any_counts, math.log(self._reference), inputs, out)
        return self._any_counts(inputs, out)

    def _any_counts(self, inputs: Inputs, out: LogProbabilities) -> Call:
        return Call(kernels.fill_log_probabilities, *self._arguments(inputs), out)

    def noise_bins(self, inputs: Inputs, out: NoiseBins) -> Call:
        """The thresholds, in sds from the location."""
        assert self._noise == "normal", "ar1() is refused with mixed noise."
        return Call(kernels.fill_noise_bins, *self._arguments(inputs), out)

    def extra_summaries(self, observations: float) -> int:
        """Few counts see little of skewed noise but its skewness and kurtosis."""
        sees_detail = self._noise == "skewed" and observations >= _FEWEST_TO_SEE_DETAIL
        return _DETAILS if sees_detail else 0

    def summarise_shape(self, shape: np.ndarray, extra: int) -> list[Call]:
        """Skewed noise acts through a few coefficients of its log density."""
        if self._noise != "skewed":
            return []
        projections = hermite_projections(2 + extra)
        scratch = np.zeros(projections.shape[1])
        own = shape[-len(projections) :]
        return [Call(summarise_noise, own, WIDE_RATIOS["skewed"], projections, scratch)]

    def _arguments(self, inputs: Inputs) -> tuple:
        places = {parameter.key: k for k, parameter in enumerate(self.shape_parameters())}
        constants = kernels.Constants(
            log_reference=math.log(self._reference),
            upper=float(self.upper),
            power=float(self._power),
            power_at=places.get("power", 0),
            weight_at=places.get("weight", 0),
            shift_at=places.get("shift", 0),
        )
        rows = blank_rows(kernels.tile_for(len(inputs.log_mean)), WIDE_RATIOS.get(self._noise))
        return constants, inputs, rows, kernels.blank_bins(inputs)

    def start(
        self, counts: np.ndarray, mean: np.ndarray, rng: np.random.Generator
    ) -> dict[str, float]:
        """The shape near its prior's centre, and the spread from the residuals under that shape."""
        power = rng.uniform(0.25, 0.65) if self._samples_power else self._power
        exponent = power - 1 + _SD_EXPONENT + rng.normal(0, 0.1)
        observed = (counts + 0.5) / self._reference
        fitted = (mean + 0.5) / self._reference
        residuals = special.boxcox(observed, power) - special.boxcox(fitted, power)
        shown = np.mean(mean / (mean + 0.3))  # Zeros hide most of the latent value's variance.
        variance = np.mean((residuals / fitted**exponent) ** 2) / shown
        least = (0.3 / (self._reference + 1)) ** 2  # That of rounding, in case the fit is exact.
        values = {
            "sd": 0.5 * math.log(variance + least) + rng.normal(0, 0.15),
            "log_mean": exponent,
            "power": power,
            "weight": rng.uniform(0.7, 0.95) if self._noise == "skewed" else rng.uniform(0.2, 0.7),
            "shift": rng.normal(-1.0, 0.4),
        }
        return {key: float(values[key]) for key in self.stored()}

    def given_means(
        self,
        log_mean: np.ndarray,
        weight: np.ndarray,
        log_spread: np.ndarray,
        draws: Mapping[str, np.ndarray],
    ) -> RoundedMixture:
        """A component for each pair of a node and a component of the noise."""
        power = draws["power"] if self._samples_power else np.full(len(log_mean), self._power)
        location, sd = self._latent(log_mean, log_spread, power, draws)
        noise = noise_components(self._noise, draws)

        def paired(by_node: np.ndarray, by_noise: np.ndarray) -> np.ndarray:
            return by_component(np.multiply, by_node[..., None], by_noise[:, :, None, :])

        def merged(pairs: np.ndarray) -> np.ndarray:
            return pairs.reshape(*pairs.shape[:2], pairs.shape[2] * pairs.shape[3])

        shifts = paired(sd, noise.mean)
        return RoundedMixture(
            location=merged(by_component(np.add, location[..., None], shifts)),
            sd=merged(paired(sd, noise.sd)),
            weight=merged(paired(weight, noise.weight)),
            rounding=Rounding(power[:, None, None], upper=self.upper),
        )

    def _latent(
        self,
        log_mean: np.ndarray,
        log_spread: np.ndarray,
        power: np.ndarray,
        draws: Mapping[str, np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """m and s by (draw, row, node), from the tables that the sampler uses."""
        log_mean, log_spread = np.broadcast_arrays(log_mean, log_spread)
        flat = (len(log_mean), math.prod(log_mean.shape[1:]))
        absent = np.zeros(len(log_mean))
        given = Draws(
            exponent=np.array(draws["log_mean"], float),
            power=np.array(power, float),
            weight=np.array(draws["weight"] if self.components > 1 else absent, float),
            shift=np.array(draws["shift"] if self._noise == "skewed" else absent, float),
            log_mean=np.array(log_mean, float, order="C").reshape(flat),
            log_spread=np.array(log_spread, float, order="C").reshape(flat),
        )
        rows = blank_rows(flat[1], WIDE_RATIOS.get(self._noise))
        location, sd = np.empty((2, *flat))
        run(fill_latent, math.log(self._reference), given, rows, location, sd)
        location[np.isnan(given.log_mean + given.log_spread)] = np.nan
        return location.reshape(log_mean.shape), sd.reshape(log_mean.shape)

    def header(self, series: str) -> dict[str, str]:
        """The family and link, and a line each for the rounding and the noise."""
        return {
            "Family": "rounded Gaussian",
            "Link": "log",
            "Rounding": describe_rounding(self._power, self.upper),
            "Noise": describe_noise(self._noise, series),
        }

    def meaning(self) -> Meaning:
        """The power is left out, since the saved options or draws hold it."""
        return Meaning(names=["rounded", "log", self._noise], numbers=[self._reference])
