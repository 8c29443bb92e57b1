"""A slice step for the parameters that have no gradient: rho, and the power and the noise's shape.

It moves along `loglink.path`, with d = 0 and `t = J'(x - x_start)` for their new values x. Row c of
J is 1 at the parameter itself, and holds warm-up's regression of the smooth parameters on it.
A bounded parameter is sliced on the probit scale, since its posterior often piles up at a bound.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import add_scaled, fill
from countmix.native.numerics.densities import HIGH, LOW
from countmix.native.numerics.normal import cdf, quantile
from countmix.native.numerics.random import Stream
from countmix.native.numerics.slicing import Slicer, retune, slice_step, slicer
from countmix.sampler.loglink.parameters import Parameters
from countmix.sampler.loglink.path import (
    Following,
    Path,
    aim,
    commit,
    log_density,
    place,
    prepare_path,
)
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.run.step import Step

_WIDENING = 1.2  # A short window of slow draws misses the tails.


class Shape(NamedTuple):
    """The step's state."""

    path: Path
    directions: np.ndarray  # J.
    point: np.ndarray  # x, or its probit.
    tuning: Slicer


@inlined
def _bounds(parameters: Parameters, c: int) -> tuple[float, float]:
    densities = parameters.densities[parameters.sliced[c]]
    return densities[LOW], densities[HIGH]


@kernel
def _aim_at(point: np.ndarray, step: Shape) -> float:
    """Set t for a point, and return the log Jacobian of x in it."""
    path, parameters = step.path, step.path.likelihood.parameters
    change = path.change.parameters
    fill(change, 0.0)
    total = 0.0
    for c in range(len(point)):
        x = point[c]
        low, high = _bounds(parameters, c)
        if high < math.inf:
            x = low + (high - low) * cdf(point[c])
            total -= 0.5 * point[c] * point[c]
        distance = x - path.parameter_origin[parameters.sliced[c]]
        add_scaled(change, distance, step.directions[c], 0, len(change))
    return total


@kernel
def _target(point: np.ndarray, step: Shape) -> float:
    return _aim_at(point, step) + log_density(step.path, 0)


@kernel
def draw_shape(rng: Stream, step: Shape) -> None:
    """One slice step."""
    path, parameters = step.path, step.path.likelihood.parameters
    aim(path)
    for c in range(len(step.point)):
        x = parameters.value[parameters.sliced[c]]
        low, high = _bounds(parameters, c)
        step.point[c] = quantile((x - low) / (high - low)) if high < math.inf else x
    current = _aim_at(step.point, step) + place(path) + path.likelihood.current.total[0]
    slice_step(rng, step.tuning, _target, step, step.point, current)
    commit(path)


class DrawShape(Step):
    """Target: the posterior along that line. Nothing is integrated out or left stale."""

    def __init__(self, state: LogLinkState, following: Following, directions: np.ndarray) -> None:
        self.rng = state.rng
        sd = min(0.6, 12 / math.sqrt(len(state.predictor.fitted)))
        self.shape = Shape(
            path=prepare_path(state, following, None),
            directions=directions,
            point=np.zeros(len(directions)),
            tuning=slicer(np.full(len(directions), sd)),
        )

    def calls(self) -> list[Call]:
        return [Call(draw_shape, self.rng, self.shape)]

    def retune(self) -> None:
        tuning = self.shape.tuning
        had_draws = tuning.draws[0] > 0
        retune(tuning)
        if had_draws and tuning.ellipses[0]:
            tuning.root[:] *= _WIDENING
            tuning.ellipses[0] = min(len(tuning.mean), 2)
