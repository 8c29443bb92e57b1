"""A slice step for the parameters that have no gradient: rho, and the power and the noise's shape.

It moves along `loglink.path`, with d = 0 and `t = J'(x - x_start)` for their new values x. Row c of
J is 1 at the parameter itself, and holds warm-up's regression of the smooth parameters on it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import add_scaled, fill
from countmix.native.numerics.random import Stream
from countmix.native.numerics.slicing import Slicer, retune, slice_step, slicer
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


class Shape(NamedTuple):
    """The step's state."""

    path: Path
    directions: np.ndarray  # J.
    point: np.ndarray  # x.
    tuning: Slicer


@kernel
def _target(x: np.ndarray, step: Shape) -> float:
    path = step.path
    change, sliced = path.change.parameters, path.likelihood.parameters.sliced
    fill(change, 0.0)
    for c in range(len(x)):
        distance = x[c] - path.parameter_origin[sliced[c]]
        add_scaled(change, distance, step.directions[c], 0, len(change))
    return log_density(path, 0)


@kernel
def draw_shape(rng: Stream, step: Shape) -> None:
    """One slice step."""
    path = step.path
    aim(path)
    for c in range(len(step.point)):
        step.point[c] = path.parameter_origin[path.likelihood.parameters.sliced[c]]
    current = place(path) + path.likelihood.current.total[0]
    slice_step(rng, step.tuning, _target, step, step.point, current)
    commit(path)


class DrawShape(Step):
    """Target: the posterior along that line. Nothing is integrated out or left stale."""

    def __init__(self, state: LogLinkState, following: Following, directions: np.ndarray) -> None:
        self.rng = state.rng
        sd = min(0.2, 4 / math.sqrt(len(state.predictor.fitted)))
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
        retune(tuning)
        tuning.ellipses[0] = min(tuning.ellipses[0], 1)  # Each evaluation reads every row.
