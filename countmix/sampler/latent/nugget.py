"""A block's hyperparameters together with the residual sd, the coefficients integrated out.

A Gaussian process with about a node for each row can stand in for the noise. Given its values the
residual sd is then pinned, and with it the length scale. Here the two trade places freely.

Multiplying the sd by k multiplies G and r by `1 / k^2`. For n rows, whose deviations have the
weighted sum of squares Q at the current sd, the target is that of `smooths.smoothness` with those
G and r, plus

    log prior of the sd - n log k - Q (1 / k^2 - 1) / 2.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import copy
from countmix.native.numerics.random import Stream
from countmix.native.numerics.slicing import Slicer, retune, slice_step, slicer
from countmix.sampler.coefficients.constraints import Constraints
from countmix.sampler.coefficients.row_likelihood import RowLikelihood
from countmix.sampler.coefficients.system import System, move
from countmix.sampler.latent.noise import (
    Noise,
    Rows,
    deviation,
    log_narrow_sd,
    log_prior_rescaled,
    rescale,
)
from countmix.sampler.latent.state import LatentState
from countmix.sampler.run.step import Step
from countmix.sampler.smooths.blocks import PenalisedBlock
from countmix.sampler.smooths.smoothness import Smooth, begin, log_density_following


class Joint(NamedTuple):
    """What the step reads beside the block."""

    point: np.ndarray  # The block's hyperparameters, and then the log of the narrow sd.
    tuning: Slicer
    rows: Rows
    noise: Noise
    likelihood: RowLikelihood


@kernel
def _target(point: np.ndarray, given: tuple) -> float:
    smooth, system, constraints, joint, squares = given
    hyper, log_narrow = point[: len(smooth.value)], point[len(smooth.value)]
    log_k = log_narrow - log_narrow_sd(joint.noise)
    tempering = math.exp(-2.0 * log_k)
    total = log_prior_rescaled(joint.noise, log_narrow) - len(joint.rows.latent) * log_k
    total -= 0.5 * squares * (tempering - 1.0)
    return total + log_density_following(hyper, smooth, system, constraints, tempering)


@kernel
def draw_with_noise(
    rng: Stream,
    smooth: Smooth,
    system: System,
    constraints: Constraints,
    joint: Joint,
) -> None:
    """The system must hold the likelihood given all random effects, and is stale afterwards."""
    current = begin(smooth, system)
    if math.isnan(current):
        return
    squares = 0.0
    for i in range(len(joint.rows.latent)):
        squares += joint.likelihood.gradient[i] * deviation(joint.rows, i)
    size = len(smooth.value)
    copy(joint.point, smooth.value)
    joint.point[size] = log_narrow_sd(joint.noise)
    current += log_prior_rescaled(joint.noise, joint.point[size])
    given = (smooth, system, constraints, joint, squares)
    slice_step(rng, joint.tuning, _target, given, joint.point, current)
    move(system, smooth.change)
    copy(smooth.value, joint.point[:size])
    rescale(joint.noise, joint.point[size])


class DrawBlockWithNoise(Step):
    """Target: `p(hyperparameters, sd | z, effects)`, as above. It leaves nothing stale."""

    def __init__(self, state: LatentState, block: PenalisedBlock) -> None:
        self.state = state
        self.block = block
        sd_of_noise = min(0.3, 2 / math.sqrt(len(state.rows.latent)))
        sds = np.append(np.full(len(block.smooth.value), 0.4), sd_of_noise)
        self.joint = Joint(
            point=np.zeros(len(sds)),
            tuning=slicer(sds),
            rows=state.rows,
            noise=state.noise,
            likelihood=state.predictor.likelihood,
        )

    def calls(self) -> list[Call]:
        predictor, block = self.state.predictor, self.block
        return [
            self.state.weigh(),
            predictor.assemble(),
            *predictor.measure_order(predictor.order),
            Call(
                draw_with_noise,
                predictor.rng,
                block.smooth,
                predictor.system,
                predictor.order,
                self.joint,
            ),
            predictor.update_rows(),
        ]

    def retune(self) -> None:
        retune(self.joint.tuning)
