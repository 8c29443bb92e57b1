"""Gibbs step: the coefficients under linear constraints, by exact Hamiltonian Monte Carlo.

A Gaussian's trajectories are ellipses, so the time of each bounce off a wall has a closed form
(Pakman and Paninski, 2014). The walls keep monotone splines in order, and held rows in their bins.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from countmix.design.arrays import Arrays
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import add_scaled, dot, fill, solve_lower, solve_upper
from countmix.native.numerics.random import Stream, normal, uniform
from countmix.native.numerics.sparse import Sparse, add_row, compress, multiply, row_times
from countmix.sampler.coefficients.system import System, factorise, move

LONGEST = math.pi / 2  # After this time an unobstructed path has forgotten its start.
_MOST_BOUNCES = 20_000


class Walls(NamedTuple):
    """A change c in the coefficients is allowed if `-down <= matrix c <= up`."""

    matrix: Sparse
    down: np.ndarray
    up: np.ndarray
    ordered: int  # The first this many are differences that must stay positive.
    work: np.ndarray
    travel: np.ndarray  # Time to travel; then paths and bounces since it was tuned.


def order_constraints(arrays: Arrays) -> sparse.csr_array:
    """The differences of coefficients that monotone splines keep positive."""
    parts = [sparse.csr_array((0, len(arrays.fixed_mean)))]
    for block in arrays.blocks[::-1]:
        steps = block.order * np.diff(np.eye(block.size), axis=0)[: block.size * abs(block.order)]
        parts[:0] = [sparse.csr_array(steps)] * block.copies
    return sparse.csr_array(sparse.block_diag(parts))


def prepare(order: sparse.csr_array, more: sparse.csr_array | None = None) -> Walls:
    """Walls for the order constraints and, after them, for more rows."""
    matrix = order if more is None else sparse.vstack([order, more])
    size = matrix.shape[0]
    room = np.full((2, size), np.inf)
    travel = np.array([LONGEST, 0.0, 0.0])
    return Walls(compress(matrix), room[0], room[1], order.shape[0], np.zeros((3, size)), travel)


def retune(walls: Walls, bounces: float) -> None:
    """Set the travel time so that a path has about this many bounces."""
    time, paths, seen = walls.travel
    if paths:
        walls.travel[:] = min(LONGEST, time * bounces * paths / max(seen, 1e-9)), 0.0, 0.0


@kernel
def measure_order(system: System, walls: Walls) -> None:
    """Find the room that the order constraints leave."""
    for wall in range(walls.ordered):
        walls.down[wall] = max(row_times(walls.matrix, wall, system.value), 0.0)


@kernel
def allows(walls: Walls, change: np.ndarray) -> bool:
    """Whether a change stays inside."""
    for wall in range(len(walls.up)):
        if not -walls.down[wall] <= row_times(walls.matrix, wall, change) <= walls.up[wall]:
            return False
    return True


@kernel
def use_room(walls: Walls, change: np.ndarray) -> None:
    """Account for a change that was made."""
    for wall in range(len(walls.up)):
        shift = row_times(walls.matrix, wall, change)
        walls.down[wall] += shift
        walls.up[wall] -= shift


@inlined
def _first_hit(speed: float, place: float, bound: float) -> float:
    """tan(t / 2) at the first t when `place cos t + speed sin t` rises through `bound`."""
    reach = speed * speed + (place - bound) * (place + bound)
    if not reach > 0.0:
        return math.inf
    if speed > 0.0:
        return max(bound - place, 0.0) / (speed + math.sqrt(reach))
    return (speed - math.sqrt(reach)) / (bound + place) if bound + place < 0.0 else math.inf


@inlined
def _rotate(place: np.ndarray, speed: np.ndarray, half_tangent: float) -> None:
    sine = 2.0 * half_tangent / (1.0 + half_tangent * half_tangent)
    cosine = 1.0 - sine * half_tangent
    for k in range(len(place)):
        place[k], speed[k] = (
            place[k] * cosine + speed[k] * sine,
            speed[k] * cosine - place[k] * sine,
        )


@kernel
def draw_within(rng: Stream, system: System, walls: Walls) -> None:
    """Follow one trajectory of the truncated Gaussian posterior."""
    factor, size = system.factor, len(system.value)
    mean, place, speed, bounce = system.work[0], system.work[1], system.work[2], system.work[3]
    wall_mean, wall_place, wall_speed = walls.work[0], walls.work[1], walls.work[2]
    if not factorise(system, mean):
        return
    solve_upper(factor, mean)
    for k in range(size):
        place[k], speed[k] = -mean[k], normal(rng)
    solve_upper(factor, speed)
    multiply(walls.matrix, mean, wall_mean)
    multiply(walls.matrix, place, wall_place)
    left = math.tan(0.5 * walls.travel[0] * (0.75 + 0.5 * uniform(rng)))
    walls.travel[1] += 1.0
    for _ in range(_MOST_BOUNCES):
        multiply(walls.matrix, speed, wall_speed)
        soonest, hit = left, -1
        for wall in range(len(wall_mean)):
            v, x, middle = wall_speed[wall], wall_place[wall], wall_mean[wall]
            above = _first_hit(v, x, walls.up[wall] - middle)
            when = min(above, _first_hit(-v, -x, walls.down[wall] + middle))
            if when < soonest:
                soonest, hit = when, wall
        _rotate(place, speed, soonest)
        if hit < 0:
            add_scaled(place, 1.0, mean, 0, size)
            if allows(walls, place):
                move(system, place)
            return
        _rotate(wall_place, wall_speed, soonest)
        left = (left - soonest) / (1.0 + left * soonest)
        walls.travel[2] += 1.0
        fill(bounce, 0.0)
        add_row(bounce, 1.0, walls.matrix, hit)
        solve_lower(factor, bounce)
        push = -2.0 * wall_speed[hit] / dot(bounce, bounce, 0, size)
        solve_upper(factor, bounce)
        add_scaled(speed, push, bounce, 0, size)
