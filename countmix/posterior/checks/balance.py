"""Warnings for a posterior that the data contradicts, where robust results did not replace it.

Only Poisson estimates add up by construction. Under the other families a wrong mean can be traded
against a long tail, and the rate ratios then describe counts that nobody saw. A Poisson fit adds
up, but its intervals are too narrow if the counts are overdispersed.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from countmix.design.clusters import FEWEST_CLUSTERS
from countmix.design.design import Design
from countmix.families.choice import has_log_linear_mean, has_log_link
from countmix.posterior.checks.totals import Bins, predictor_bins
from countmix.posterior.draws.intervals import estimate
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.predict.predictor import Predictor
from countmix.posterior.robust.records import as_ratio

_LEAST_MISS = 1.1  # The ratio of two totals that is worth a warning.
_LEAST_OVERDISPERSION = 1.25
_FALSE_ALARMS = 0.001  # The chance of one in a fit, over all of its totals.
_VALUES, _DRAWS = 200_000, (40, 1000)
_DRAWS_FOR_DISPERSION = 20


class _Miss(NamedTuple):
    errors: float  # Standard errors between the totals.
    ratio: float  # Expected over observed.
    where: str


def _times(design: Design) -> np.ndarray:
    return np.ones(len(design.counts)) if design.weights is None else design.weights


def _serial_inflation(posterior: Posterior) -> float:
    """Of the variance of a sum of neighbours."""
    rho = np.clip(np.median(posterior["rho"]), 0, 0.99) if posterior.design.series else 0.0
    return float((1 + rho) / (1 - rho))


def _worst_miss(posterior: Posterior, fitted: np.ndarray, bins: Bins) -> _Miss:
    """A total's variance comes from the residuals, as the model's own is what is in doubt."""
    counts, times = posterior.design.counts, _times(posterior.design)
    observed, expected = bins.totals(np.array([counts, fitted]) * times)
    ratio = np.maximum(expected, 0.5) / np.maximum(observed, 0.5)
    # A wild fit must not excuse itself by its own wild residuals.
    sober = np.minimum(fitted / (bins.members.T @ np.maximum(ratio, 1)), counts.max())
    squares = times * (counts - sober) ** 2
    dispersion = np.sum(squares / (sober + 1)) / max(np.sum(times * sober / (sober + 1)), 1)
    pooled = dispersion * (bins.members @ (times * np.minimum(fitted, counts.max())))
    variance = np.maximum(bins.members @ squares, pooled) * _serial_inflation(posterior)
    errors = np.abs(expected - observed) / np.sqrt(variance + 1)
    errors[np.abs(np.log(ratio)) < math.log(_LEAST_MISS)] = 0.0
    k = int(np.argmax(errors))
    where = f" where {bins.name} is {bins.labels[k]}" if bins.name else ""
    return _Miss(errors[k], ratio[k], where)


def _missed_totals(posterior: Posterior, predictors: list[Bins]) -> list[str]:
    design = posterior.design
    draws = np.clip(_VALUES / len(design.counts), *_DRAWS)
    predictor = Predictor(posterior, posterior.training, "fitted", 0, draws)
    fitted = predictor.expected(lambda part: estimate(np.minimum(part, 1e100)))
    ways = [Bins("", [""], sparse.csr_array(np.ones((1, len(fitted)))))]
    ways += predictors
    bar = -special.ndtri(_FALSE_ALARMS / 2 / sum(len(bins.labels) for bins in ways))
    overall, *others = (_worst_miss(posterior, fitted, bins) for bins in ways)
    miss = overall if overall.errors > bar else max([overall, *others])
    if miss.errors <= bar:
        return []
    advice = "Look at check(), and try bs() or factors for the numeric predictors"
    if posterior.opinion and design.family.spread_parameter():
        advice += "; or pass robust=True, whose ratios do not depend on the counts' shape"
    return [
        f"The expected counts add up to {miss.ratio:.3g} times the observed ones{miss.where}, so "
        f"the model's mean or its shape is wrong, and its ratios may mislead. {advice}."
    ]


def _overdispersion(posterior: Posterior) -> list[str]:
    """Pearson's ratio at single draws, where it is about 1 however many effects were fitted."""
    design = posterior.design
    counts, times = design.counts, _times(design)
    predictor = Predictor(posterior, posterior.training, "fitted", 0, _DRAWS_FOR_DISPERSION)
    mean, variance = predictor.collect(lambda distribution, _: np.array(distribution.moments()))
    mean, variance = np.minimum(mean, 1e100), np.minimum(variance, 1e100)
    weight = 1 / (variance + 0.5)  # One event at a tiny mean would swamp the sum.
    expected = (weight * variance) @ times
    ratio = np.median((weight * (counts - mean) ** 2) @ times / expected)
    error = np.median(np.sqrt((weight**2 * (2 * variance**2 + variance)) @ times) / expected)
    bar = -special.ndtri(_FALSE_ALARMS) * error * math.sqrt(_serial_inflation(posterior))
    if ratio < max(_LEAST_OVERDISPERSION, 1 + bar):
        return []
    advice = "Leave family= out"
    if has_log_linear_mean(design.family) and not design.zero:
        advice += ", or pass robust=True"
    return [
        f"The counts vary {ratio:.3g} times as much as this Poisson model allows (overdispersion), "
        f"so its intervals are too narrow. {advice}."
    ]


def _contradiction(posterior: Posterior) -> list[str]:
    opinion = posterior.opinion
    if not opinion or not opinion.disagreements or not opinion.disagreements[0].is_gross:
        return []
    worst = opinion.disagreements[0]
    return [
        f"The data contradicts this model, and its ratios may mislead. For {worst.term} it gives "
        f"{as_ratio(worst.posterior)}, but an estimate that assumes only the mean gives "
        f"{as_ratio(worst.robust)}. Pass robust=True for the latter."
    ]


def misfits(posterior: Posterior) -> list[str]:
    """What a user must know. A switch to robust results leaves nothing to mend."""
    design = posterior.design
    if posterior.robustness:
        is_asked = design.options.robust is True and design.clusters.count >= FEWEST_CLUSTERS
        return posterior.robustness.rough_notes() if is_asked else []
    if not design.family.has_likelihood:
        return []
    opinion = posterior.opinion
    if design.options.robust != "auto":
        predictors = predictor_bins(design)
    else:  # Halves stand in for a second opinion on a slope. check() looks at the curve's shape.
        predictors = predictor_bins(design, halves=True) if opinion and opinion.doubt else []
    found = _missed_totals(posterior, predictors) + _contradiction(posterior)
    if has_log_link(design.family) and design.family.spread_parameter() is None:
        found += _overdispersion(posterior)
    return found
