"""The log likelihood l of the counts: at a trial state, and at the chain's own."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.families.evaluation import Inputs, LogProbabilities
from countmix.native.jit.calls import Handle, invoke
from countmix.native.jit.compiler import inlined, kernel, vectorised
from countmix.native.numerics.algebra import add_combination, add_products, copy, dot, fill
from countmix.sampler.loglink.parameters import ABSENT, Parameters, prior_slope


class Rows(NamedTuple):
    """What a step keeps of an evaluation."""

    log_mean: np.ndarray  # eta, with the log exposure.
    log_probability: np.ndarray
    noise: np.ndarray  # Under AR(1); see `loglink.copula`.
    total: np.ndarray  # l; one number.


class Likelihood(NamedTuple):
    """A step writes `trial.log_mean` and theta, calls `evaluate`, and may then `adopt` the trial."""

    current: Rows
    trial: Rows
    inputs: Inputs
    outputs: LogProbabilities
    parameters: Parameters
    spread_built_for: np.ndarray  # The part of theta that `inputs.log_spread` holds.
    family: Handle  # Fills `outputs`, and adds any term that is not a row's own to `trial.total`.


@vectorised
def _sum(values: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@inlined
def _refresh_spread(likelihood: Likelihood) -> None:
    theta, columns = likelihood.parameters.value, likelihood.parameters.columns
    log_spread = likelihood.inputs.log_spread
    stale = False
    for k in range(len(columns)):
        stale = stale or theta[k] != likelihood.spread_built_for[k]
        likelihood.spread_built_for[k] = theta[k]
    if stale:
        fill(log_spread, theta[0])
        add_combination(log_spread, theta[1:], columns[1:])


@kernel
def evaluate(likelihood: Likelihood, with_slopes: int) -> float:
    """l at the trial, or minus infinity if it is undefined."""
    total = likelihood.trial.total
    _refresh_spread(likelihood)
    likelihood.inputs.with_slopes[0] = with_slopes
    total[0] = 0.0
    invoke(likelihood.family)
    total[0] += _sum(likelihood.trial.log_probability)
    if not total[0] < math.inf:
        total[0] = -math.inf
    return total[0]


@kernel
def adopt(likelihood: Likelihood) -> None:
    """Make the trial that was last evaluated the chain's own."""
    current, trial = likelihood.current, likelihood.trial
    copy(current.log_mean, trial.log_mean)
    copy(current.log_probability, trial.log_probability)
    copy(current.noise, trial.noise)
    current.total[0] = trial.total[0]


@kernel
def refresh(likelihood: Likelihood, with_slopes: int) -> None:
    """Evaluate at the chain's own state."""
    copy(likelihood.trial.log_mean, likelihood.current.log_mean)
    evaluate(likelihood, with_slopes)
    adopt(likelihood)


@kernel
def add_parameter_slopes(likelihood: Likelihood, out: np.ndarray) -> None:
    """After `evaluate`: add the gradient of `l + log p(theta)`, for the parameters that have one."""
    parameters = likelihood.parameters
    spread = likelihood.outputs.slopes.spread
    add_products(out, parameters.columns, spread)
    if parameters.mean_exponent != ABSENT:
        out[parameters.mean_exponent] += dot(likelihood.inputs.mean_column, spread, 0, len(spread))
    add_products(out[parameters.zero :], parameters.zero_columns, parameters.zero_slope)
    for k in parameters.smooth:
        out[k] += prior_slope(parameters, k)
