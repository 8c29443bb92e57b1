"""Hamiltonian Monte Carlo for beta and the smooth parameters (Neal, 2011), along `loglink.path`.

The mass of d is `L L' = G + P`: beta's precision under the surrogate, at the current
hyperparameters and with one factor integrated out. That of t is `inv(R R')`, from warm-up. So with
standard normal momenta p, a leapfrog step of size h is

    p += tan(h / 2) (inv(L) gradient in d,  R' gradient in t)
    d += sin(h) inv(L') p,     t += sin(h) R p

and the first line again. With those two factors it is exact for a Gaussian of that mass, wherever
its centre is, so near one a single step of pi / 2 gives an independent draw. The end is accepted
with the probability `exp(-change in energy)`. With a monotone spline the factors are h / 2 and h,
and d moves as `loglink.drift` says.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call, Handle, invoke
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import add_scaled, copy, dot, solve_lower
from countmix.native.numerics.random import Stream, normal, uniform
from countmix.sampler.coefficients.system import factorise
from countmix.sampler.loglink.drift import Drift, prepare_drift
from countmix.sampler.loglink.path import (
    Following,
    Path,
    aim,
    commit,
    differentiate,
    go_back,
    log_density,
    prepare_path,
)
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.loglink.surrogate import Surrogate
from countmix.sampler.run.step import Step

_SHORTEST_TIME, _LONGEST_TIME = 1.5, 15.0
_LARGEST_STEP = 1.6
_MOST_STEPS = 60
_TARGET_ACCEPTANCE = 0.8
_SMALL_STEP_SHARE, _CAREFUL_SHARE = 0.1, 0.35
_MOST_STRETCH = 3
# A smaller step than this is the mark of a skewed posterior. Its long tail, which warm-up may never
# have seen, takes a long path to leave.
GAUSSIAN_STEP = 0.77
_STEPS_FOR_TAILS, _TIME_FOR_TAILS = 8, 5.0
_ENOUGH_TRAJECTORIES = 100
_FAR_FROM_GAUSSIAN = 1.3
_TARGET_TURN = 1.1  # Of the slowest coordinate; a fresh momentum would give 2.


class Pace(NamedTuple):
    """The tuning, and sums over the trajectories since `retune`. All but `turns` are one number."""

    log_step: np.ndarray
    time: np.ndarray
    small_share: np.ndarray  # Of trajectories, whose small steps get through stiff regions.
    adapting: np.ndarray  # If not 0, each trajectory moves the step toward the target acceptance.
    trajectories: np.ndarray
    log_steps: np.ndarray  # Weighted by the trajectory's number, to forget the first.
    accepted: np.ndarray
    abandoned: np.ndarray
    turns: np.ndarray  # Each coordinate's squared change in momentum, weighted by acceptance.


class Hamiltonian(NamedTuple):
    """Momenta are for d, and then for the smooth entries of t."""

    path: Path
    root: np.ndarray  # R', with a column for every entry of theta.
    momentum: np.ndarray
    first_momentum: np.ndarray
    drift: Drift
    move_coefficients: Handle
    is_free: int  # Of constraints.
    pace: Pace


@inlined
def _kick(step: Hamiltonian, size: float) -> None:
    gradient, force = step.path.gradient, step.drift.velocity
    columns = len(force)
    copy(force, gradient.coefficients)
    solve_lower(step.path.system.root, force)
    for j in range(columns):
        step.momentum[j] += size * (force[j] + step.drift.spring[j])
    for k in range(len(step.root)):
        push = dot(step.root[k], gradient.parameters, 0, len(gradient.parameters))
        step.momentum[columns + k] += size * push


@inlined
def _drift(step: Hamiltonian, size: float) -> None:
    change = step.path.change.parameters
    for k in range(len(step.root)):
        speed = step.momentum[len(step.drift.change) + k]
        add_scaled(change, size * speed, step.root[k], 0, len(step.root[k]))
    step.drift.time[0] = size
    invoke(step.move_coefficients)


@inlined
def _kinetic(step: Hamiltonian) -> float:
    return 0.5 * dot(step.momentum, step.momentum, 0, len(step.momentum))


@inlined
def _note(step: Hamiltonian, acceptance: float) -> None:
    pace = step.pace
    pace.trajectories[0] += 1.0
    pace.accepted[0] += acceptance
    pace.abandoned[0] += step.drift.abandoned[0]
    for k in range(len(step.momentum) if acceptance > 0.0 else 0):
        pace.turns[k] += acceptance * (step.momentum[k] - step.first_momentum[k]) ** 2
    if pace.adapting[0]:  # Robbins and Monro (1951).
        gain = 2.0 / math.sqrt(pace.trajectories[0] + 9.0)
        moved = pace.log_step[0] + gain * (acceptance - _TARGET_ACCEPTANCE)
        pace.log_step[0] = min(moved, math.log(_LARGEST_STEP))
    pace.log_steps[0] += pace.trajectories[0] * pace.log_step[0]


@kernel
def follow_trajectory(rng: Stream, step: Hamiltonian) -> None:
    """One trajectory. Its step and time are jittered, so that no direction can resonate."""
    path, pace = step.path, step.pace
    if not factorise(path.system, step.drift.centre):
        return
    aim(path)
    size = math.exp(pace.log_step[0]) * (0.8 + 0.4 * uniform(rng))
    time = pace.time[0] * (0.7 + 0.6 * uniform(rng))
    if uniform(rng) < pace.small_share[0]:
        shrink = 0.1 + 0.5 * uniform(rng)
        size *= shrink
        time *= math.sqrt(shrink)
    steps = int(min(max(time / size + uniform(rng), 1.0), _MOST_STEPS))
    for k in range(len(step.momentum)):
        step.momentum[k] = step.first_momentum[k] = normal(rng)
    start = log_density(path, 1) - _kinetic(step)
    differentiate(path)
    step.drift.abandoned[0] = 0.0
    _drift(step, 0.0)  # Sets the spring.
    kick = math.tan(0.5 * size) if step.is_free else 0.5 * size
    stride = math.sin(size) if step.is_free else size
    gain = 0.0
    for _ in range(steps):
        _kick(step, kick)
        _drift(step, stride)
        density = -math.inf if step.drift.abandoned[0] else log_density(path, 1)
        if not density > -math.inf:
            gain = -math.inf
            break
        differentiate(path)
        _kick(step, kick)
        gain = density - _kinetic(step) - start
        if not gain > -math.inf:
            break
    acceptance = math.exp(min(gain, 0.0)) if gain > -math.inf else 0.0
    _note(step, acceptance)
    if uniform(rng) < acceptance:
        commit(path)
    else:
        go_back(path)


class MoveCoefficients(Step):
    """Target: `p(beta, smooth parameters | hyperparameters, labels, the effects less what follows)`.

    The effects follow, so beta does not wait on them. Nothing is integrated out or left stale.
    """

    def __init__(
        self, state: LogLinkState, surrogate: Surrogate, following: Following, root: np.ndarray
    ) -> None:
        columns = len(state.predictor.system.value)
        size = columns + len(root)
        # Parameters with Student priors come last, and have a step of their own.
        self._paced = max(size - len(state.parameters.student), 1)
        self.pace = Pace(
            log_step=np.array([math.log(0.5)]),
            time=np.array([_SHORTEST_TIME]),
            small_share=np.array([_SMALL_STEP_SHARE]),
            adapting=np.zeros(1),
            trajectories=np.zeros(1),
            log_steps=np.zeros(1),
            accepted=np.zeros(1),
            abandoned=np.zeros(1),
            turns=np.zeros(size),
        )
        path = prepare_path(state, following, surrogate.factor)
        momentum = np.zeros(size)
        drift, move = prepare_drift(state.predictor, path.change.coefficients, momentum[:columns])
        ordered = state.predictor.order.ordered > 0
        self.hamiltonian = Hamiltonian(
            path=path,
            root=root,
            momentum=momentum,
            first_momentum=np.zeros(size),
            drift=drift,
            move_coefficients=move.handle,
            is_free=not ordered,
            pace=self.pace,
        )
        trajectory = Call(follow_trajectory, state.rng, self.hamiltonian)
        self._calls = [*surrogate.system_calls(with_score=ordered), trajectory]

    def calls(self) -> list[Call]:
        return self._calls

    def set_adapting(self, adapting: bool) -> None:
        self.pace.adapting[0] = adapting

    def retune(self) -> None:
        """A coordinate with frequency w turns by `2 (1 - cos(w time))`: lengthen for the slowest."""
        pace = self.pace
        count = pace.trajectories[0]
        if count:
            pace.log_step[0] = pace.log_steps[0] / (count * (count + 1) / 2)
        if pace.accepted[0] >= 20:
            slowest = pace.turns[: self._paced].min() / pace.accepted[0]
            stretch = np.clip(math.sqrt(_TARGET_TURN / max(slowest, 1e-9)), 0.5, 2.5)
            pace.time[0] = np.clip(stretch * pace.time[0], _SHORTEST_TIME, _LONGEST_TIME)
        size = math.exp(pace.log_step[0])
        if count >= _ENOUGH_TRAJECTORIES and size < GAUSSIAN_STEP:
            pace.time[0] = max(pace.time[0], min(_STEPS_FOR_TAILS * size, _TIME_FOR_TAILS))
        for total in (pace.trajectories, pace.log_steps, pace.accepted, pace.abandoned, pace.turns):
            total.fill(0.0)

    def work_harder(self, times: float) -> float:
        """A slow posterior is far from Gaussian, and longer, more careful paths beat more paths."""
        if times < 1:
            return times
        self.pace.time[0] = min(self.pace.time[0] * min(times, _MOST_STRETCH), _LONGEST_TIME)
        if times > _FAR_FROM_GAUSSIAN:
            self.pace.small_share[0] = _CAREFUL_SHARE
        return max(times / 2, 1)
