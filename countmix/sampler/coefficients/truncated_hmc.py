"""The coefficients under linear constraints, by exact Hamiltonian Monte Carlo.

Target: a change d in beta, with the precision `L L' = G + P` and the mean
`inv(L L') (r + P m - P beta)`, cut to `-down <= C d <= up`. A path starts at d = 0, with a speed
from `N(0, inv(L L'))`, and lasts 0.75 to 1.25 times `Travel.time`, at random.

With L L' as the mass, a path about the mean is the ellipse `place cos t + speed sin t`, so the time
at which it meets a constraint has a closed form (Pakman and Paninski, 2014). There it is reflected,
in that metric. Energy is conserved exactly, so nothing is rejected. Within a path, times are held
as `tan(t / 2)`, which rises with t because no path lasts as long as pi.

A path is abandoned, and beta kept, if it bounces too often or rounding leaves its end outside. The
reversed path bounces as often, so that limit keeps the target.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import add_scaled, dot, fill, solve_lower, solve_upper
from countmix.native.numerics.random import Stream, normal, uniform
from countmix.native.numerics.sparse import add_row, multiply
from countmix.sampler.coefficients.constraints import Constraints, allows
from countmix.sampler.coefficients.system import System, factorise, move

_LONGEST = math.pi / 2  # After this time an unobstructed path has forgotten its start.
_MOST_BOUNCES = 20_000


class Travel(NamedTuple):
    """How long a path lasts, and what paths have done since that was set. Each is one number."""

    time: np.ndarray
    paths: np.ndarray
    bounces: np.ndarray
    abandoned: np.ndarray


class Motion(NamedTuple):
    """A point that circles `mean`, which is measured from the current beta."""

    mean: np.ndarray
    place: np.ndarray  # Measured from the mean.
    speed: np.ndarray


class Trajectory(NamedTuple):
    """The motion of beta, and that of C beta."""

    coefficients: Motion
    constrained: Motion
    normal: np.ndarray  # The direction of a reflection.
    travel: Travel


def longest_travel() -> Travel:
    """For paths that meet no constraint."""
    return Travel(
        time=np.array([_LONGEST]), paths=np.zeros(1), bounces=np.zeros(1), abandoned=np.zeros(1)
    )


def prepare_trajectory(system: System, constraints: Constraints, travel: Travel) -> Trajectory:
    """At rest."""

    def at_rest(size: int) -> Motion:
        return Motion(mean=np.zeros(size), place=np.zeros(size), speed=np.zeros(size))

    return Trajectory(
        coefficients=at_rest(len(system.value)),
        constrained=at_rest(len(constraints.up)),
        normal=np.zeros(len(system.value)),
        travel=travel,
    )


def retune_travel(travel: Travel, bounces: float) -> None:
    """Set the time so that a path has about this many bounces, and start counting anew."""
    if travel.paths[0]:
        wanted = travel.time[0] * bounces * travel.paths[0] / max(travel.bounces[0], 1e-9)
        travel.time[0] = min(_LONGEST, wanted)
        for tally in (travel.paths, travel.bounces, travel.abandoned):
            tally[0] = 0.0


@inlined
def _first_hit(speed: float, place: float, bound: float) -> float:
    """tan(t / 2) at the first t when `place cos t + speed sin t` rises through `bound`.

    It is the root `(speed - sqrt(discriminant)) / (bound + place)` of
    `(bound + place) q^2 - 2 speed q + bound - place`, or infinite if there is none before t = pi.
    At the other root the path falls through the bound, as it does just after a bounce. For a
    positive speed the root is rearranged to avoid cancellation.
    """
    discriminant = speed * speed + (place - bound) * (place + bound)
    if not discriminant > 0.0:
        return math.inf
    if speed > 0.0:
        return max(bound - place, 0.0) / (speed + math.sqrt(discriminant))
    if bound + place < 0.0:
        return (speed - math.sqrt(discriminant)) / (bound + place)
    return math.inf


@inlined
def _next_hit(constraints: Constraints, motion: Motion, time_left: float) -> tuple[float, int]:
    """When the next constraint is met, and which; or the time that is left, and -1."""
    soonest, hit = time_left, -1
    for k in range(len(motion.mean)):
        speed, place, mean = motion.speed[k], motion.place[k], motion.mean[k]
        above = _first_hit(speed, place, constraints.up[k] - mean)
        below = _first_hit(-speed, -place, constraints.down[k] + mean)
        if min(above, below) < soonest:
            soonest, hit = min(above, below), k
    return soonest, hit


@inlined
def _advance(motion: Motion, half_tangent: float) -> None:
    sine = 2.0 * half_tangent / (1.0 + half_tangent * half_tangent)
    cosine = 1.0 - sine * half_tangent
    for k in range(len(motion.place)):
        place, speed = motion.place[k], motion.speed[k]
        motion.place[k] = place * cosine + speed * sine
        motion.speed[k] = speed * cosine - place * sine


@inlined
def _reflect(system: System, constraints: Constraints, path: Trajectory, hit: int) -> None:
    """For the constraint's row c and `V = inv(L L')`: `speed -= 2 V c (c' speed) / (c' V c)`."""
    size = len(path.normal)
    fill(path.normal, 0.0)
    add_row(path.normal, 1.0, constraints.matrix, hit)
    solve_lower(system.root, path.normal)
    push = -2.0 * path.constrained.speed[hit] / dot(path.normal, path.normal, 0, size)
    solve_upper(system.root, path.normal)
    add_scaled(path.coefficients.speed, push, path.normal, 0, size)


@kernel
def travel_for(
    system: System, constraints: Constraints, path: Trajectory, half_tangent: float
) -> bool:
    """Move `path.coefficients` on for this time. False if it bounces too often."""
    beta = path.coefficients
    multiply(constraints.matrix, beta.mean, path.constrained.mean)
    multiply(constraints.matrix, beta.place, path.constrained.place)
    left = half_tangent
    for _ in range(_MOST_BOUNCES):
        multiply(constraints.matrix, beta.speed, path.constrained.speed)
        soonest, hit = _next_hit(constraints, path.constrained, left)
        _advance(beta, soonest)
        if hit < 0:
            return True
        _advance(path.constrained, soonest)
        left = (left - soonest) / (1.0 + left * soonest)  # The tangent of a difference.
        path.travel.bounces[0] += 1.0
        _reflect(system, constraints, path, hit)
    return False


@kernel
def draw_within(rng: Stream, system: System, constraints: Constraints, path: Trajectory) -> None:
    """Follow one trajectory. Leaves r, the constraints' bounds and the rows stale."""
    beta = path.coefficients
    travel = path.travel
    if not factorise(system, beta.mean):
        return
    solve_upper(system.root, beta.mean)
    for k in range(len(beta.place)):
        beta.place[k] = -beta.mean[k]
        beta.speed[k] = normal(rng)
    solve_upper(system.root, beta.speed)
    half_tangent = math.tan(0.5 * travel.time[0] * (0.75 + 0.5 * uniform(rng)))
    travel.paths[0] += 1.0
    arrived = travel_for(system, constraints, path, half_tangent)
    add_scaled(beta.place, 1.0, beta.mean, 0, len(beta.place))
    if arrived and allows(constraints, beta.place):
        move(system, beta.place)
    else:
        travel.abandoned[0] += 1.0
