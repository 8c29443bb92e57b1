"""The drift of the coefficients' change d, between two kicks of `loglink.hamiltonian`.

Without constraints it is a straight line, `d += h inv(L') p` for a stride h.

Data can press a monotone spline hard against its constraints, and straight drifts with bounces
would then need tiny steps. So the surrogate's Gaussian is split off from the energy (Shahbaba and
others, 2014), and d follows its exact motion, as in `coefficients.truncated_hmc`. The kicks must
then leave out that Gaussian's force, which in whitened coordinates is `-L'(d - its mean)`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import Envelope, add_scaled, copy, fill, solve_upper
from countmix.sampler.coefficients.constraints import Constraints, measure_order
from countmix.sampler.coefficients.system import System
from countmix.sampler.coefficients.truncated_hmc import Trajectory, prepare_trajectory, travel_for
from countmix.sampler.predictor import LinearPredictor


class Drift(NamedTuple):
    """What a drift reads and writes."""

    time: np.ndarray  # h; one number.
    change: np.ndarray  # d.
    momentum: np.ndarray  # p.
    centre: np.ndarray  # L' times the mean of d under the surrogate.
    spring: np.ndarray  # What each kick must add to the whitened gradient.
    velocity: np.ndarray
    abandoned: np.ndarray  # One number, set to 1 if it bounced too often.


@kernel
def _straight(drift: Drift, system: System) -> None:
    copy(drift.velocity, drift.momentum)
    solve_upper(system.root, drift.velocity)
    add_scaled(drift.change, drift.time[0], drift.velocity, 0, len(drift.change))


@inlined
def _multiply_upper(root: Envelope, vector: np.ndarray, out: np.ndarray) -> None:
    fill(out, 0.0)
    for i in range(len(out)):
        add_scaled(out, vector[i], root.values[i], root.first[i], i + 1)


@kernel
def _within(drift: Drift, system: System, order: Constraints, path: Trajectory) -> None:
    motion = path.coefficients
    measure_order(system, order)
    copy(motion.mean, drift.centre)
    copy(motion.speed, drift.momentum)
    solve_upper(system.root, motion.mean)
    solve_upper(system.root, motion.speed)
    for k in range(len(motion.place)):
        motion.place[k] = drift.change[k] - motion.mean[k]
    if not travel_for(system, order, path, math.tan(0.5 * drift.time[0])):
        drift.abandoned[0] = 1.0
    for k in range(len(motion.place)):
        drift.change[k] = motion.mean[k] + motion.place[k]
    _multiply_upper(system.root, motion.speed, drift.momentum)
    _multiply_upper(system.root, motion.place, drift.spring)


def prepare_drift(
    predictor: LinearPredictor, change: np.ndarray, momentum: np.ndarray
) -> tuple[Drift, Call]:
    """The drift's state, and the kernel that suits the model."""
    drift = Drift(
        time=np.zeros(1),
        change=change,
        momentum=momentum,
        centre=np.zeros(len(change)),
        spring=np.zeros(len(change)),
        velocity=np.zeros(len(change)),
        abandoned=np.zeros(1),
    )
    if not predictor.order.ordered:
        return drift, Call(_straight, drift, predictor.system)
    path = prepare_trajectory(predictor.system, predictor.order, predictor.order_travel)
    return drift, Call(_within, drift, predictor.system, predictor.order, path)
