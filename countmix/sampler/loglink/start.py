"""A dispersed start near the posterior, whatever the family.

A few Gibbs passes draw beta and the effects under a quasi-likelihood with the variance
`mu + kappa mu^2`, which is linearised anew each time (iteratively reweighted least squares). A small
amount is added to each count, so that a group of zeros stays at a finite mean.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from countmix.design.arrays import Residual
from countmix.native.jit.calls import Call, Program, run
from countmix.sampler.coefficients.row_likelihood import flat_likelihood
from countmix.sampler.gibbs import coefficient_calls
from countmix.sampler.loglink.observed import has_extra_zeros, least_count
from countmix.sampler.loglink.parameters import ABSENT
from countmix.sampler.loglink.rows import refresh
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.loglink.surrogate import Surrogate
from countmix.sampler.random import levels
from countmix.sampler.random.effects import draw_effects

_PASSES = 10
_ADDED_SHARE = 0.02  # Of the mean count, up to 1.
_EXTRA_SHARE = 0.5  # Of the zeros, under zero inflation.
_MOST_RESAMPLED = 10_000
_PRIOR_SDS = 4.0
_LARGEST_MOVE = 2.0  # Of a row's log mean, in one pass.
_RUNAWAY = 10.0  # A log mean that ends this far from its anchor has not settled.


def _gibbs_pass(state: LogLinkState, surrogate: Surrogate) -> Program:
    predictor, factor = state.predictor, surrogate.factor
    calls = surrogate.elimination()
    calls += coefficient_calls(predictor, [], predictor.order, predictor.order_travel)
    if factor:
        calls += [
            Call(
                levels.follow_coefficients, factor.cross, factor.evidence, predictor.system.pending
            ),
            Call(draw_effects, state.rng, factor.effects, factor.evidence),
            Call(levels.update_rows, predictor.fitted, factor.levels, factor.effects),
        ]
    return Program([*calls, predictor.update_rows()])


def _refit(state: LogLinkState) -> Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]:
    """A function that takes one pass, from an anchor, slopes and curvatures to the next anchor."""
    passes = [_gibbs_pass(state, surrogate) for surrogate in state.surrogates]
    quasi = flat_likelihood(len(state.predictor.fitted))

    def refit(anchor: np.ndarray, slope: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        quasi.gradient[:] = slope
        quasi.diagonal[:] = curvature
        for surrogate, gibbs_pass in zip(state.surrogates, passes, strict=True):
            surrogate.set(anchor, quasi)
            gibbs_pass()
        return anchor + np.clip(state.predictor.fitted - anchor, -_LARGEST_MOVE, _LARGEST_MOVE)

    return refit


def _frequencies(residual: Residual) -> np.ndarray:
    return np.ones(len(residual.counts)) if residual.frequency is None else residual.frequency


def _quasi_fit(
    state: LogLinkState, counts: np.ndarray, weight: np.ndarray, most_pull: float
) -> np.ndarray:
    """Set the linear predictor, and return the last anchor.

    A count asks its log mean to rise by `count / mean - 1`. One that is thousands of times its mean
    can so throw the coefficients far off, unless it may ask for only `most_pull`.
    """
    anchor = np.log(counts + min(counts.mean(), 0.5))
    kappa = 0.5
    refit = _refit(state)
    for _ in range(_PASSES):
        mean = np.exp(anchor)
        damped = weight / (1 + kappa * mean)
        anchor = refit(anchor, damped * np.minimum(counts - mean, most_pull * mean), damped * mean)
        mean = np.exp(anchor)
        excess = ((counts - mean) ** 2 - mean) / (1 + mean) ** 2
        kappa = float(np.clip(weight @ excess / (weight @ (mean / (1 + mean)) ** 2), 0.0, 3.0))
    return anchor


def start_near_posterior(state: LogLinkState) -> None:
    """Set the linear predictor and theta, and evaluate the likelihood there."""
    residual = state.arrays.residual
    assert residual.family
    weight = _frequencies(residual) * (residual.counts >= least_count(state.arrays))
    if has_extra_zeros(state.arrays):
        weight = weight * np.where(residual.counts > 0, 1.0, 1 - _EXTRA_SHARE)
    counts = residual.counts + _ADDED_SHARE * min(residual.counts.mean(), 1.0)
    anchor = _quasi_fit(state, counts, weight, math.inf)
    if np.abs(state.predictor.fitted - anchor)[weight > 0].max() > _RUNAWAY:
        anchor = _quasi_fit(state, counts, weight, _LARGEST_MOVE)
    rows = np.arange(len(counts))
    if np.ptp(weight):
        size = min(math.ceil(weight.sum()), _MOST_RESAMPLED)
        rows = state.generator.choice(rows, size, p=weight / weight.sum())
    values = residual.family.start(residual.counts[rows], np.exp(anchor[rows]), state.generator)
    parameters = state.parameters
    parameters.value[: parameters.zero] = [values.get(key, 0.0) for key in residual.densities]
    for k, prior in enumerate(residual.densities.values()):
        if prior.q and not prior.t:  # Far out in a very tight prior, rounding would hide the data.
            reach = _PRIOR_SDS / math.sqrt(2 * prior.q)
            parameters.value[k] = prior.centre + np.clip(
                parameters.value[k] - prior.centre, -reach, reach
            )
    if parameters.rho != ABSENT:
        parameters.value[parameters.rho] = state.generator.uniform(0.05, 0.5)
    run(refresh, state.likelihood, 0)


def start_zero_part(state: LogLinkState, extra: bool) -> None:
    """By logistic regression of the zeros, or if they are `extra`, of a share of each."""
    residual = state.arrays.residual
    weight = _frequencies(residual)
    target = (residual.counts == 0) * (_EXTRA_SHARE if extra else 1.0)
    target = _ADDED_SHARE + (1 - 2 * _ADDED_SHARE) * target
    anchor = np.zeros(len(target))
    refit = _refit(state)
    for _ in range(_PASSES):
        chance = special.expit(anchor)
        anchor = refit(anchor, weight * (target - chance), weight * chance * (1 - chance))
