"""A path: the plane through the current state along which beta and theta move.

Its coordinates are a change d in the coefficients and a change t in theta:

    theta  ->  theta + t,        beta  ->  beta + d + D't,

and the effects follow both (`loglink.followers`). For the parameters without a gradient, t is the
change in their summaries, which may outnumber them, and their steps set the parameters themselves.
D and U are warm-up's estimates of how the posterior means of beta and the effects depend on theta.
The map is a translation that does not depend on what it moves, so it has no Jacobian, and the
density of (d, t) is the posterior itself:

    l + log p(theta) + log p(beta | hyperparameters) + log p(effects, atoms | scales, labels).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call, Handle, Program, invoke
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import (
    add_combination,
    add_products,
    add_scaled,
    copy,
    dot,
    fill,
)
from countmix.native.numerics.sparse import multiply
from countmix.sampler.coefficients.cells import Cells
from countmix.sampler.coefficients.system import System, multiply_prior
from countmix.sampler.loglink import followers
from countmix.sampler.loglink.parameters import log_prior_of
from countmix.sampler.loglink.rows import Likelihood, add_parameter_slopes, adopt, evaluate
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.loglink.surrogate import multiply_transposed
from countmix.sampler.random.factor import Factor


class Following(NamedTuple):
    """What follows theta. Warm-up writes these arrays, and every path reads them."""

    coefficients: np.ndarray  # D: by entry of t, and coefficient.
    effects: list[np.ndarray]  # U, for each factor.


def no_following(state: LogLinkState) -> Following:
    """Nothing follows."""
    size = state.parameters.path_size
    return Following(
        coefficients=np.zeros((size, len(state.predictor.system.value))),
        effects=[np.zeros((size, factor.effects.value.size)) for factor in state.predictor.factors],
    )


class Point(NamedTuple):
    """A value for each coordinate of a path."""

    coefficients: np.ndarray
    parameters: np.ndarray


class Path(NamedTuple):
    """beta and the rows keep their current values until `commit`; theta and the effects move."""

    likelihood: Likelihood
    system: System
    cells: Cells
    dense: np.ndarray  # X' by column and row, where that is quicker than `cells`; or no columns.
    by_parameter: np.ndarray  # D.
    parameter_origin: np.ndarray
    change: Point  # d and t.
    gradient: Point
    shift: np.ndarray  # d + D't.
    pull: np.ndarray  # The gradient of the log density in beta alone.
    log_prior: np.ndarray  # One number.
    aim_factors: Handle
    place_factors: Handle
    shift_rows: Handle
    pull_factors: Handle
    commit_factors: Handle


def prepare_path(state: LogLinkState, following: Following, eliminated: Factor | None) -> Path:
    """With the effects of one factor, or none, following d."""
    predictor, likelihood = state.predictor, state.likelihood
    columns, size = len(predictor.system.value), len(state.parameters.value)
    change = Point(coefficients=np.zeros(columns), parameters=np.zeros(state.parameters.path_size))
    gradient = Point(coefficients=np.zeros(columns), parameters=np.zeros(size))
    log_prior = np.zeros(1)
    aim, place, shift_rows, pull, commit = [], [], [], [], []
    for factor, by_parameter in zip(predictor.factors, following.effects, strict=True):
        own = (factor.effects, factor.levels, factor.cross)
        follower = followers.prepare_follower(*own, factor is eliminated, by_parameter)
        aim.append(Call(followers.aim, follower, factor.evidence))
        place.append(Call(followers.place, follower, *change, log_prior))
        shift_rows.append(Call(followers.shift_rows, follower, likelihood.trial.log_mean))
        pull.append(Call(followers.pull_back, follower, likelihood.outputs.slopes.mean, *gradient))
        commit.append(Call(copy, factor.levels.in_rows, factor.effects.value))
    return Path(
        likelihood=likelihood,
        system=predictor.system,
        cells=predictor.cells,
        dense=state.arrays.dense_design,
        by_parameter=following.coefficients,
        parameter_origin=np.zeros(size),
        change=change,
        gradient=gradient,
        shift=np.zeros(columns),
        pull=np.zeros(columns),
        log_prior=log_prior,
        aim_factors=Program(aim).handle,
        place_factors=Program(place).handle,
        shift_rows=Program(shift_rows).handle,
        pull_factors=Program(pull).handle,
        commit_factors=Program(commit).handle,
    )


@kernel
def aim(path: Path) -> None:
    """Start from the current state, at d = t = 0."""
    copy(path.parameter_origin, path.likelihood.parameters.value)
    fill(path.change.coefficients, 0.0)
    fill(path.change.parameters, 0.0)
    invoke(path.aim_factors)


@kernel
def place_values(path: Path) -> float:
    """Set theta and the effects for (d, t). Returns the log prior there."""
    likelihood, system = path.likelihood, path.system
    theta = likelihood.parameters.value
    columns = len(path.shift)
    copy(path.shift, path.change.coefficients)
    for c in likelihood.parameters.smooth:
        theta[c] = path.parameter_origin[c] + path.change.parameters[c]
    for c in range(len(path.change.parameters)):
        add_scaled(path.shift, path.change.parameters[c], path.by_parameter[c], 0, columns)
    beta = path.gradient.coefficients  # Free until `differentiate`.
    for j in range(columns):
        beta[j] = system.value[j] + path.shift[j]
    multiply_prior(system, beta, path.pull)
    path.log_prior[0] = log_prior_of(likelihood.parameters)
    for j in range(columns):
        path.log_prior[0] += beta[j] * (system.prior_linear[j] - 0.5 * path.pull[j])
        path.pull[j] = system.prior_linear[j] - path.pull[j]
    invoke(path.place_factors)
    return path.log_prior[0]


@kernel
def place(path: Path) -> float:
    """Set theta, the effects and the trial predictor for (d, t). Returns the log prior there."""
    total = place_values(path)
    cells = path.cells
    fitted, trial = path.likelihood.current.log_mean, path.likelihood.trial.log_mean
    if len(path.dense):
        copy(trial, fitted)
        add_combination(trial, path.shift, path.dense)
    else:
        multiply(cells.matrix, path.shift, cells.change)
        for i in range(len(trial)):
            trial[i] = fitted[i] + cells.change[cells.of_row[i]]
    invoke(path.shift_rows)
    return total


@kernel
def current_log_density(path: Path) -> float:
    """Just after `aim`. It needs no evaluation."""
    return place_values(path) + path.likelihood.current.total[0]


@kernel
def log_density(path: Path, with_slopes: int) -> float:
    """At (d, t)."""
    total = place(path)
    return total + evaluate(path.likelihood, with_slopes) if total > -math.inf else -math.inf


@kernel
def differentiate(path: Path) -> None:
    """After `log_density` with slopes: its gradient in d, and in the smooth entries of t."""
    gradient = path.gradient
    slope = path.likelihood.outputs.slopes.mean
    if len(path.dense):
        add_products(path.pull, path.dense, slope)
    else:
        multiply_transposed(path.cells, slope, path.pull)
    copy(gradient.coefficients, path.pull)
    for c in range(len(gradient.parameters)):
        gradient.parameters[c] = dot(path.by_parameter[c], path.pull, 0, len(path.pull))
    add_parameter_slopes(path.likelihood, gradient.parameters)
    invoke(path.pull_factors)


@kernel
def commit(path: Path) -> None:
    """Make the point that was last placed and evaluated the chain's state."""
    add_scaled(path.system.value, 1.0, path.shift, 0, len(path.shift))
    invoke(path.commit_factors)
    adopt(path.likelihood)


@kernel
def go_back(path: Path) -> None:
    """Return theta and the effects to where the path began."""
    fill(path.change.coefficients, 0.0)
    fill(path.change.parameters, 0.0)
    copy(path.likelihood.parameters.value, path.parameter_origin)
    place_values(path)
