"""The log link's sampler for the joint-distribution test, with a tuning that fits no data.

Poisson and negative binomial counts are drawn from their definitions. Rounded ones are drawn from
the family's own probabilities, which tests/families checks against direct sums.
"""

import math
from unittest.mock import patch

import numpy as np

from countmix.families import rounded
from countmix.families.evaluation import blank_inputs, blank_log_probabilities
from countmix.native.jit.calls import Call, invoke
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.random import normal
from countmix.sampler.adaptation.loglink import LogLinkSampler
from countmix.sampler.coefficients.row_likelihood import flat_likelihood
from countmix.sampler.loglink.factor_steps import DrawFactor
from countmix.sampler.loglink.rows import refresh
from countmix.sampler.loglink.sweep import Part
from countmix.sampler.loglink.zeros import Pass
from tests.sampler.forced_latent import ROWS, UPPER

KINDS = {"Poisson": 0, "NegativeBinomial2": 1, "NegativeBinomial1": 2}


@kernel
def log_spread_of(parameters, i):
    total = 0.0
    for k in range(len(parameters.columns)):
        total += parameters.value[k] * parameters.columns[k, i]
    return total


@kernel
def plain_probabilities(kind, fitted, parameters, out):
    for i in range(len(fitted)):
        mean, spread = math.exp(fitted[i]), math.exp(log_spread_of(parameters, i))
        size = spread if kind == 1 else mean / spread
        odds = mean / (mean + size)
        out[i, 0] = math.exp(-mean) if kind == 0 else (1.0 - odds) ** size
        for j in range(1, UPPER):
            out[i, j] = out[i, j - 1] * (mean if kind == 0 else (size + j - 1) * odds) / j


@kernel
def own_probabilities(family, inputs, logs, fitted, parameters, out):
    for i in range(len(fitted)):
        for j in range(UPPER):
            inputs.log_mean[i * UPPER + j] = fitted[i]
            inputs.log_spread[i * UPPER + j] = log_spread_of(parameters, i)
    invoke(family)
    for i in range(len(fitted)):
        for j in range(UPPER):
            out[i, j] = math.exp(logs[i * UPPER + j])


@kernel
def truncate(least, probabilities):
    for i in range(len(probabilities)):
        kept = 1.0
        for j in range(least):
            kept -= probabilities[i, j]
        for j in range(UPPER):
            probabilities[i, j] = probabilities[i, j] / kept if j >= least else 0.0


@kernel
def add_zeros(logit, probabilities):
    for i in range(len(probabilities)):
        chance = 1.0 / (1.0 + math.exp(-logit[i]))
        for j in range(UPPER):
            probabilities[i, j] = (1.0 - chance) * probabilities[i, j] + (chance if j == 0 else 0.0)


@kernel
def redraw(rng, probabilities, lags, parameters, count_of_row, share):
    """Each count is the quantile of its AR(1) noise."""
    e = 0.0
    for i in range(len(lags)):
        link = parameters.value[parameters.rho] ** lags[i] if lags[i] < math.inf else 0.0
        e = link * e + math.sqrt(1.0 - link * link) * normal(rng)
        place = 0.5 * math.erfc(-e * math.sqrt(0.5))
        below, count = 0.0, 0
        while count < UPPER and below + probabilities[i, count] < place:
            below += probabilities[i, count]
            count += 1
        count_of_row[i] = count
        if len(share):
            share[i] = (place - below) / (probabilities[i, count] if count < UPPER else 1.0 - below)


def _probabilities(state, out):
    family, parameters = state.arrays.residual.family, state.parameters
    fitted = state.predictor.fitted
    if type(family).__name__ in KINDS:
        return Call(plain_probabilities, KINDS[type(family).__name__], fitted, parameters, out)
    inputs = blank_inputs(np.tile(np.arange(UPPER), ROWS), 0)
    inputs = inputs._replace(shape=state.likelihood.inputs.shape)
    logs = blank_log_probabilities(ROWS * UPPER)
    own = family.log_probabilities(inputs, logs).handle
    return Call(own_probabilities, own, inputs, logs.value, fitted, parameters, out)


def _force_sketch(shape, smooth, rng):
    own = shape.shape.chain.sketch
    own.likelihood[:] = 0.5 * rng.normal(size=len(own.likelihood))
    own.parameters[:, smooth] = 0.08 * rng.normal(size=(len(own.likelihood), len(smooth)))
    own.across[:] = [-2.0, *rng.normal(size=own.size)]
    own.usual[0], own.peak[0] = 0.5, 2.0
    shape.slice_rate = 0.5


def _force_tails(tails, smooth, rng):
    others = np.setdiff1d(smooth, tails.places)
    tails.directions[:, others] = 0.3 * rng.normal(size=(len(tails.places), len(others)))
    tails.linear[:] = 2 * rng.normal(size=len(tails.places))
    tails.precision[:] = 2 + 6 * np.eye(len(tails.places))


def _force_sweep(sweep):
    rng, state = np.random.default_rng(1), sweep.state
    rows = flat_likelihood(ROWS)
    rows.diagonal[:] = rng.uniform(0.7, 1.5, ROWS)
    rows.gradient[:] = 0.3 * rng.normal(size=ROWS)
    if state.serial:
        rows.off_diagonal[:-1] = -0.3 * np.isfinite(state.arrays.residual.lags)
    for surrogate in state.surrogates:
        surrogate.set(np.full(ROWS, 0.4), rows)
    follows = not state.predictor.order.ordered
    sweep.following.coefficients[:] = (
        0.3 * follows * rng.normal(size=sweep.following.coefficients.shape)
    )
    # A smooth's prior refuses long random moves, which would all but stop whatever they follow.
    penalised = sum(block.size * block.copies for block in state.arrays.blocks)
    sweep.following.coefficients[:, :penalised] *= 0.15
    for factor, directions in zip(state.predictor.factors, sweep.following.effects, strict=True):
        directions[:] = 0.2 * rng.normal(size=directions.shape) * (follows and not factor.discrete)
    smooth = state.parameters.smooth
    sweep.root[:, smooth] = 0.2 * np.eye(len(smooth)) + 0.02 * rng.normal(size=(len(smooth),) * 2)
    if sweep.shape:
        _force_sketch(sweep.shape, smooth, rng)
    if sweep.tails:
        _force_tails(sweep.tails.tails, smooth, rng)
    # Both kinds of step for a factor's scales run, of which warm-up would choose one.
    for surrogate in (own for own in state.surrogates if own.factor):
        sliced = DrawFactor(state, surrogate)
        sliced.scales.spare = False
        sweep.parts.append(Part([Pass(surrogate.level_calls() + sliced.scales.calls())], []))
    # A smooth's wide prior reaches means at which the rounded family's likelihood is sharp.
    family = state.arrays.residual.family
    stiff = family and family.mean_exponent and (state.serial or state.arrays.blocks)
    for move in sweep.moves:
        move.pace.log_step[0] = math.log(0.12 if stiff else 0.7)


def force_tuning(sampler):
    sampler.allow_clusters()
    for sweep in sampler.sweeps:
        _force_sweep(sweep)


def forced_log_link_sampler(arrays, seed, moves):
    """A sampler with clusters, and the calls that draw fresh counts for it."""
    with patch.object(rounded, "_FEWEST_TO_SEE_DETAIL", 0):  # What only larger data would get.
        sampler = LogLinkSampler(arrays, np.random.SeedSequence(seed))
    force_tuning(sampler)
    return sampler, fresh_log_link_counts(sampler)


def fresh_log_link_counts(sampler):
    state = sampler.state
    arrays, residual = state.arrays, state.arrays.residual
    probabilities = np.zeros((ROWS, UPPER))
    lags = np.full(ROWS, np.inf) if residual.lags is None else residual.lags
    counts = (state.likelihood.inputs.count_of_row, state.series.share)
    recorded = []
    if least := 1 if arrays.zero and arrays.zero.is_hurdle else residual.lower:
        recorded.append(Call(truncate, least, probabilities))
    if arrays.zero:
        recorded.append(Call(add_zeros, sampler.zero_predictor.fitted, probabilities))
    return [
        _probabilities(state, probabilities),
        *recorded,
        Call(redraw, state.rng, probabilities, lags, state.parameters, *counts),
        Call(refresh, state.likelihood, 0),
    ]
