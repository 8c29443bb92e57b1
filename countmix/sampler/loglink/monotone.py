"""Two more steps for the sd of a monotone spline, whose constraints can block `loglink.smoothness`.

Given the coefficients b of its C copies, the counts play no part, and the target is

    log p(log sd) - C rank log sd - b'(P - P0) b / 2.

And multiplying both b and the sd by f keeps b in order, and keeps the penalty. The Jacobian is f
for each coefficient, and the prior's constant takes back f for each dimension of the penalty, so

    log p(log sd + log f) + C (size - rank) log f - f^2 b'P0 b / 2 + l

is the target for log f, along `loglink.path` with `d = (f - 1) b`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call, invoke
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.random import Stream
from countmix.native.numerics.slicing import Slicer, retune, slice_step, slicer
from countmix.sampler.loglink.path import Path, aim, commit, current_log_density, log_density
from countmix.sampler.run.step import Step
from countmix.sampler.smooths.smoothness import Smooth, install, log_prior_of_hyper


class Monotone(NamedTuple):
    """The block, on a path."""

    smooth: Smooth
    path: Path
    start: np.ndarray  # The log sd where the step began; one number.
    tuning: Slicer


@kernel
def _set_sd(smooth: Smooth, path: Path, log_sd: float) -> float:
    """Set P, and return the log prior of the sd with the coefficients' normalising constant."""
    smooth.precision.hyper[0] = log_sd
    invoke(smooth.build)
    install(smooth, path.system)
    constant = smooth.copies * smooth.precision.half_log_determinant[0]
    return log_prior_of_hyper(smooth.precision.hyper, smooth) + constant


@kernel
def _given_coefficients(h: np.ndarray, step: Monotone) -> float:
    smooth, beta = step.smooth, step.path.system.value
    total = _set_sd(smooth, step.path, h[0])
    precision = smooth.precision.matrix
    for first in range(smooth.start, smooth.start + smooth.copies * len(precision), len(precision)):
        for i in range(len(precision)):
            total -= 0.5 * precision[i, i] * beta[first + i] ** 2
            for j in range(i):
                total -= precision[i, j] * beta[first + i] * beta[first + j]
    return total


@kernel
def _stretched(h: np.ndarray, step: Monotone) -> float:
    smooth, path = step.smooth, step.path
    log_f = h[0] - step.start[0]
    size = smooth.copies * len(smooth.precision.matrix)
    for j in range(smooth.start, smooth.start + size):
        path.change.coefficients[j] = math.expm1(log_f) * path.system.value[j]
    return _set_sd(smooth, path, h[0]) + size * log_f + log_density(path, 0)


@kernel
def draw_monotone_sd(rng: Stream, step: Monotone) -> None:
    """A slice step on each target."""
    smooth, path = step.smooth, step.path
    current = _given_coefficients(smooth.value, step)
    slice_step(rng, step.tuning, _given_coefficients, step, smooth.value, current)
    aim(path)
    step.start[0] = smooth.value[0]
    current = _set_sd(smooth, path, smooth.value[0]) + current_log_density(path)
    slice_step(rng, step.tuning, _stretched, step, smooth.value, current)
    commit(path)


class DrawMonotoneSd(Step):
    """Targets: as above, on a path that no factor follows. It leaves nothing stale."""

    def __init__(self, rng: Stream, smooth: Smooth, path: Path) -> None:
        self.rng = rng
        self.step = Monotone(smooth=smooth, path=path, start=np.zeros(1), tuning=slicer(np.ones(1)))

    def calls(self) -> list[Call]:
        return [Call(draw_monotone_sd, self.rng, self.step)]

    def retune(self) -> None:
        retune(self.step.tuning)
