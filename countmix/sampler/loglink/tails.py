"""Metropolis steps between the peak and the tails of each Student prior in theta.

A Hamiltonian path seldom has the energy to climb out of the peak. So for a parameter x whose prior
has the centre c and the scale a, `z = asinh((x - c) / a)` takes a normal random walk, along
`loglink.path` and with the other smooth parameters following by their regression on x. The log
acceptance ratio is

    change in the path's log density + change in log cosh z.

Where the counts fix x to well within a, the step is skipped.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import add_scaled
from countmix.native.numerics.densities import CENTRE, Q, T
from countmix.native.numerics.random import Stream, normal, uniform
from countmix.sampler.loglink.path import (
    Following,
    Path,
    aim,
    commit,
    go_back,
    log_density,
    place,
    prepare_path,
)
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.run.step import Step

_STRIDE = 1.8  # The sd of a proposal in z.
_LEAST_SD = 0.6  # Of x under warm-up's approximation, in units of a.


class Tails(NamedTuple):
    """The step's state."""

    path: Path
    root: np.ndarray  # R', as in `loglink.hamiltonian`.
    places: np.ndarray  # Of the parameters with Student priors.
    centres: np.ndarray
    scales: np.ndarray
    covariance: np.ndarray  # Scratch: one row of R R'.


@kernel
def walk_tails(rng: Stream, step: Tails) -> None:
    """One proposal for each parameter."""
    path, theta = step.path, step.path.likelihood.parameters.value
    for k in range(len(step.places)):
        at, scale = step.places[k], step.scales[k]
        for c in range(len(theta)):
            step.covariance[c] = 0.0
            for row in range(len(step.root)):
                step.covariance[c] += step.root[row, at] * step.root[row, c]
        if step.covariance[at] < (_LEAST_SD * scale) ** 2:
            continue
        before = math.asinh((theta[at] - step.centres[k]) / scale)
        after = before + _STRIDE * normal(rng)
        distance = scale * (math.sinh(after) - math.sinh(before))
        aim(path)
        gain = -place(path) - path.likelihood.current.total[0]
        change = path.change.parameters
        add_scaled(change, distance / step.covariance[at], step.covariance, 0, len(change))
        gain += log_density(path, 0) + math.log(math.cosh(after) / math.cosh(before))
        if math.log(uniform(rng)) < gain:
            commit(path)
        else:
            go_back(path)


class WalkTails(Step):
    """Target: the posterior along each line. Nothing is integrated out or left stale."""

    def __init__(self, state: LogLinkState, following: Following, root: np.ndarray) -> None:
        self.rng = state.rng
        places = np.flatnonzero(state.parameters.densities[:, T])
        priors = state.parameters.densities[places]
        degrees_of_freedom = 2 * priors[:, T] - 1
        self.tails = Tails(
            path=prepare_path(state, following, None),
            root=root,
            places=places,
            centres=priors[:, CENTRE].copy(),
            scales=(degrees_of_freedom * priors[:, Q]) ** -0.5,
            covariance=np.zeros(len(state.parameters.value)),
        )

    def calls(self) -> list[Call]:
        return [Call(walk_tails, self.rng, self.tails)]
