"""A dispersed start near the posterior, whatever the family.

A few Gibbs passes draw beta and the effects under a quasi-likelihood with the variance
`mu + kappa mu^2`, which is linearised anew each time (iteratively reweighted least squares). A small
amount is added to each count, so that a group of zeros stays at a finite mean.
"""

from __future__ import annotations

import numpy as np

from countmix.native.jit.calls import Call, Program, run
from countmix.sampler.coefficients.row_likelihood import flat_likelihood
from countmix.sampler.gibbs import coefficient_calls
from countmix.sampler.loglink.parameters import ABSENT
from countmix.sampler.loglink.rows import refresh
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.loglink.surrogate import Surrogate
from countmix.sampler.random import levels
from countmix.sampler.random.effects import draw_effects

_PASSES = 10
_ADDED_SHARE = 0.02  # Of the mean count, up to 1.
_LARGEST_MOVE = 2.0  # Of a row's log mean, in one pass.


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


def start_near_posterior(state: LogLinkState) -> None:
    """Set the linear predictor and theta, and evaluate the likelihood there."""
    residual, fitted = state.arrays.residual, state.predictor.fitted
    assert residual.family
    counts = residual.counts + _ADDED_SHARE * min(residual.counts.mean(), 1.0)
    anchor = np.log(counts + min(counts.mean(), 0.5))
    kappa = 0.5
    quasi = flat_likelihood(len(counts))
    passes = [_gibbs_pass(state, surrogate) for surrogate in state.surrogates]
    for _ in range(_PASSES):
        mean = np.exp(anchor)
        quasi.diagonal[:] = mean / (1 + kappa * mean)
        quasi.gradient[:] = (counts - mean) / (1 + kappa * mean)
        for surrogate, gibbs_pass in zip(state.surrogates, passes, strict=True):
            surrogate.set(anchor, quasi)
            gibbs_pass()
        anchor = anchor + np.clip(fitted - anchor, -_LARGEST_MOVE, _LARGEST_MOVE)
        mean = np.exp(anchor)
        excess = ((counts - mean) ** 2 - mean) / (1 + mean) ** 2
        kappa = float(np.clip(excess.sum() / np.sum((mean / (1 + mean)) ** 2), 0.0, 3.0))
    values = residual.family.start(residual.counts, np.exp(anchor), state.generator)
    parameters = state.parameters
    parameters.value[:] = [values.get(key, 0.0) for key in residual.densities]
    if parameters.rho != ABSENT:
        parameters.value[parameters.rho] = state.generator.uniform(0.05, 0.5)
    run(refresh, state.likelihood, 0)
