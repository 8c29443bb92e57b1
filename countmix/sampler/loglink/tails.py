"""A Metropolis step between the peaks and the tails of the Student priors in theta.

A Hamiltonian path seldom has the energy to climb out of a peak. So for a parameter x whose prior
has the centre c and the scale a, `z = asinh((x - c) / a)` takes a normal random walk. A few
parameters, chosen at random, take many such steps under a Gaussian likelihood q from warm-up, each
with the log acceptance ratio

    change in (log p(x) + q(x) + log cosh z).

Where they end is offered along `loglink.path`, and the smooth parameters that have no Student prior
follow by their regression on x. That takes one evaluation, and its log acceptance ratio is

    change in the path's log density - change in (log p(x) + q(x)).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import add_scaled, dot
from countmix.native.numerics.densities import CENTRE, Q, T, log_prior
from countmix.native.numerics.random import Stream, normal, uniform
from countmix.sampler.loglink.path import (
    Following,
    Path,
    aim,
    commit,
    current_log_density,
    go_back,
    log_density,
    prepare_path,
)
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.run.step import Step

_STRIDE = 1.8  # The sd of a proposal in z.
_WALKS = 4  # For each chosen parameter, on average.
_MOST_TOGETHER = 7
_LEAST_SD = 0.6  # In units of a. A parameter that the counts fix more closely is left out.


class Tails(NamedTuple):
    """`q(x) = linear'x - x'precision x / 2`. Arrays are by parameter with a Student prior."""

    path: Path
    places: np.ndarray  # In theta.
    centres: np.ndarray
    scales: np.ndarray
    linear: np.ndarray
    precision: np.ndarray
    directions: np.ndarray  # The change in all of theta, for a unit change in each.
    x: np.ndarray


@inlined
def _choose(rng: Stream, candidates: np.ndarray, count: int) -> None:
    """Shuffle this many to the front."""
    for k in range(count):
        other = k + int(uniform(rng) * (len(candidates) - k))
        candidates[k], candidates[other] = candidates[other], candidates[k]


@inlined
def _walk(rng: Stream, step: Tails, k: int) -> float:
    """One step for parameter k. Returns the change in `log p(x) + q(x)`."""
    densities, at = step.path.likelihood.parameters.densities, step.places[k]
    standard = (step.x[k] - step.centres[k]) / step.scales[k]
    cosh = math.sqrt(1.0 + standard * standard)
    grown = math.exp(_STRIDE * normal(rng))  # These give exp(z) and exp(-z) at the new z.
    up = (cosh + standard) * grown
    down = (cosh - standard) / grown
    new = step.centres[k] + step.scales[k] * 0.5 * (up - down)
    distance = new - step.x[k]
    slope = step.linear[k] - dot(step.precision[k], step.x, 0, len(step.x))
    gain = distance * (slope - 0.5 * step.precision[k, k] * distance)
    gain += log_prior(densities, at, new) - log_prior(densities, at, step.x[k])
    if not uniform(rng) * cosh < math.exp(gain) * 0.5 * (up + down):
        return 0.0
    step.x[k] = new
    change = step.path.change.parameters
    add_scaled(change, distance, step.directions[k], 0, len(step.directions[k]))
    return gain


@kernel
def walk_tails(rng: Stream, step: Tails, candidates: np.ndarray, together: int) -> None:
    """One offer, for this many of the candidates."""
    path = step.path
    aim(path)
    before = current_log_density(path)
    for k in range(len(step.x)):
        step.x[k] = path.parameter_origin[step.places[k]]
    _choose(rng, candidates, together)
    for _ in range(_WALKS * together):
        before += _walk(rng, step, candidates[int(uniform(rng) * together)])
    if math.log(uniform(rng)) < log_density(path, 0) - before:
        commit(path)
    else:
        go_back(path)


class WalkTails(Step):
    """Target: the posterior along that path. Nothing is integrated out or left stale."""

    def __init__(self, state: LogLinkState, following: Following) -> None:
        self.rng = state.rng
        places = state.parameters.student
        priors = state.parameters.densities[places]
        degrees_of_freedom = 2 * priors[:, T] - 1
        self.tails = Tails(
            path=prepare_path(state, following, None),
            places=places,
            centres=priors[:, CENTRE].copy(),
            scales=(degrees_of_freedom * priors[:, Q]) ** -0.5,
            linear=np.zeros(len(places)),
            precision=np.zeros((len(places), len(places))),
            directions=np.eye(len(state.parameters.value))[places],
            x=np.zeros(len(places)),
        )

    def calls(self) -> list[Call]:
        tails = self.tails
        candidates = np.flatnonzero(tails.precision.diagonal() < (_LEAST_SD * tails.scales) ** -2)
        offers = math.ceil(len(candidates) / _MOST_TOGETHER)
        together = math.ceil(len(candidates) / max(offers, 1))
        return [Call(walk_tails, self.rng, tails, candidates, together)] * offers if offers else []
