"""The base class of the Poisson and negative binomial families."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from countmix.families.evaluation import Inputs, LogProbabilities, NoiseBins, blank_noise_bins
from countmix.families.family import POSITIVE, Meaning, Parameter
from countmix.families.gamma_poisson import rows
from countmix.families.gamma_poisson.mixture import GammaPoissonMixture
from countmix.families.loglinear import LogLinear, total
from countmix.native.jit.calls import Call, Program, invoke
from countmix.priors import Gamma


def overdispersion(key: str, bound: float, power: float) -> Parameter:
    """A parameter whose `power` is zero for Poisson counts, and hardly above `bound` for these.

    The square root of that power is half-normal, so the prior neither shuns the Poisson limit nor
    pulls towards it. Its mean is four times the bound.
    """
    prior = Gamma(0.5, 1 / (8 * max(bound, 1.0)), power=power)
    return Parameter(f"nbinom({key})", key, prior, POSITIVE, natural=np.exp)


def pooled_means(
    counts: np.ndarray, exposure: np.ndarray, frequency: np.ndarray | None
) -> np.ndarray:
    """Each row's mean if all had the same rate."""
    return exposure * (total(counts, frequency) / total(exposure, frequency))


def rough_log_excess(counts: np.ndarray, mean: np.ndarray, unit: np.ndarray) -> float:
    """The log of k, by moments, if the variance is `mean + k * unit`; at least its standard error."""
    excess = np.sum((counts - mean) ** 2 - mean)
    error = math.sqrt(np.sum(mean + 2 * mean**2))
    return math.log(max(excess, error) / np.sum(unit))


class GammaPoisson(LogLinear):
    """A subclass names itself, and says how its size follows from its mean and spread."""

    repeats_row_effects = False
    parameters_title = "Dispersion and correlation"

    name: str  # As the `family` option has it.
    description: str  # For the summary's header.
    size_rule: rows.SizeRule

    def _uncapped_rows(self, inputs: Inputs, out: LogProbabilities) -> Call:
        scratch = rows.scratch_for(inputs)
        return Call(rows.negative_binomial_rows, self.size_rule, inputs, scratch, out)

    def log_probabilities(self, inputs: Inputs, out: LogProbabilities) -> Call:
        """All rows in SIMD loops, and then any that are capped."""
        uncapped = self._uncapped_rows(inputs, out)
        if inputs.counts[-1] < self.upper:
            return uncapped
        bins = blank_noise_bins(len(out.value))
        capped = Call(rows.capped_rows, self.size_rule, float(self.upper), inputs, bins, out)
        return Call(invoke, Program([uncapped, capped]).handle)

    def noise_bins(self, inputs: Inputs, out: NoiseBins) -> Call:
        """Those of a Gaussian copula."""
        return Call(rows.bin_rows, self.size_rule, float(self.upper), inputs, out)

    def given_means(
        self,
        log_mean: np.ndarray,
        weight: np.ndarray,
        log_spread: np.ndarray,
        draws: Mapping[str, np.ndarray],
    ) -> GammaPoissonMixture:
        """The spread is the only parameter."""
        rule = self.size_rule
        log_size = rule.constant + rule.per_spread * log_spread
        if rule.per_mean:
            log_size = log_size + rule.per_mean * log_mean
        return GammaPoissonMixture(log_mean, log_size, weight, float(self.upper))

    def header(self, series: str) -> dict[str, str]:
        """A line for the family, one for the link, and one for any copula."""
        family = self.description
        if self.upper < math.inf:
            family += f"; {self.upper:.0f} means that many or more"
        lines = {"Family": family, "Link": "log"}
        if series:
            lines["Noise"] = f"Gaussian copula; {series}"
        return lines

    def meaning(self) -> Meaning:
        """It has no constants."""
        return Meaning(names=[self.name], numbers=[])
