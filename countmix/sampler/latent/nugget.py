"""Gibbs step: a block's hyperparameters together with the residual sd, coefficients integrated out.

A Gaussian process with about a node for each row can stand in for the noise. Given its values the
residual sd is then pinned, and with it the length scale. Here the two trade places freely.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import copy
from countmix.native.numerics.random import Stream
from countmix.native.numerics.slicing import Slicer, slice_step, slicer
from countmix.sampler.coefficients.row_likelihood import Weights
from countmix.sampler.coefficients.system import System, move
from countmix.sampler.coefficients.truncated_hmc import Walls
from countmix.sampler.latent.noise import (
    Noise,
    Rows,
    deviation,
    log_narrow_sd,
    log_prior_rescaled,
    rescale,
)
from countmix.sampler.smooths.smoothness import Smooth, log_density, log_density_within


class Joint(NamedTuple):
    """The logs of the hyperparameters, and then that of the noise's narrow sd."""

    point: np.ndarray
    tuning: Slicer


def prepare(smooth: Smooth, rows: int) -> Joint:
    """Room for the step."""
    sds = np.append(np.full(len(smooth.value), 0.4), min(0.3, 2 / math.sqrt(rows)))
    return Joint(np.zeros(len(sds)), slicer(sds))


@kernel
def _target(x: np.ndarray, given: tuple) -> float:
    build, kind, smooth, system, walls, noise, rows, squares = given
    change = x[-1] - log_narrow_sd(noise)
    weight = math.exp(-2.0 * change)
    total = log_prior_rescaled(noise, x[-1]) - rows * change - 0.5 * squares * (weight - 1.0)
    return total + log_density_within(x[:-1], build, kind, smooth, system, walls, weight)


@kernel
def update(
    rng: Stream,
    build: Callable,
    kind: Any,
    smooth: Smooth,
    system: System,
    walls: Walls,
    given: tuple[Joint, Rows, Noise, Weights],
) -> None:
    """The system must hold the likelihood given all random effects, and is stale afterwards."""
    joint, rows, noise, weights = given
    current, squares = log_density(smooth.value, build, kind, smooth, system, 1.0), 0.0
    if math.isnan(current):
        return
    for i in range(len(rows.latent)):
        squares += weights.gradient[i] * deviation(rows, i)
    copy(smooth.work[1], smooth.work[0])
    copy(joint.point, smooth.value)
    joint.point[-1] = log_narrow_sd(noise)
    current += log_prior_rescaled(noise, joint.point[-1])
    state = (build, kind, smooth, system, walls, noise, len(rows.latent), squares)
    slice_step(rng, joint.tuning, _target, state, joint.point, current)
    move(system, system.work[1])
    copy(smooth.value, joint.point[:-1])
    rescale(noise, joint.point[-1])
