"""The offset q at which `E[y] = mu`, and its derivatives, for a problem in each lane.

The equation is written as `log(excess) = log(deficit)`, for the probabilities above and below the
count nearest to mu. Neither side then loses digits in a far tail, or on the flat steps of a narrow
distribution, and both are nearly quadratic in q. Each step goes to the root of that quadratic, within
a bracket. The search never starts from an earlier result, so q depends on the problem alone.
"""

from __future__ import annotations

import math

import numpy as np

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.quick import exp, log
from countmix.rounding.location import lanes as at
from countmix.rounding.location.rule import DRIFT, LOG_FARTHEST, make_rules
from countmix.rounding.location.shape import NARROW, Shape, clipped, transformed
from countmix.rounding.location.sums import take_moments, take_sums

_MOST_STEPS = 60
_LAST_STEP = 0.025  # A step this short is taken unchecked: it leaves an error of about its cube.
_LAST_STEP_OF_NODES = 0.008  # Shorter, as the second derivatives are taken before it.
_MOST_OF_BRACKET = 0.75  # Longer steps could go back and forth between its ends for ever.
_STEPPED_SD = 0.4  # With a smaller sd than this, the count's mean rises in steps.
_TINY = 1e-300
_STEEPEST = 1e30


@inlined
def _rough_quantile(probability: float) -> float:
    """The normal quantile to 0.003, up to one half (Hastings' approximation)."""
    t = math.sqrt(-2.0 * log(probability + _TINY))
    return (2.30753 + 0.27061 * t) / (1.0 + t * (0.99229 + 0.04481 * t)) - t


@inlined
def _begin(lanes: np.ndarray, width: int, power: float) -> None:
    """Guess q as if the count were continuous, or else as if only one threshold mattered."""
    for k in range(width):
        mean = exp(lanes[at.LOG_MEAN + k])
        spread = exp(lanes[at.LOG_SPREAD + k])
        anchor = 1.0 + mean
        skew = (1.0 - power) * spread / (2.0 + power * spread)
        smooth = transformed(log((mean + 0.5) / anchor), power) / spread - skew

        nearest = np.floor(mean + 0.5)
        above = mean >= nearest
        edge = transformed(log((nearest + 1.0 if above else nearest) / anchor), power) / spread
        distance = _rough_quantile(abs(mean - nearest))
        stepped = max(smooth, edge + distance) if above else min(smooth, edge - distance)
        narrow = spread * anchor < _STEPPED_SD
        rare = edge + distance if narrow else min(smooth, edge + distance)
        guess = rare if nearest == 0.0 else (stepped if narrow else smooth)
        # Any lower, and even the rule's largest count would be too rare to make up the mean.
        first_edge = transformed(-log(anchor), power) / spread
        rarest = LOG_FARTHEST + max(-lanes[at.LOG_MEAN + k], 0.0)
        guess = max(guess, first_edge - math.sqrt(2.0 * rarest))

        lanes[at.MEAN + k] = mean
        lanes[at.SPREAD + k] = spread
        lanes[at.FIRST_EDGE + k] = first_edge
        lanes[at.OFFSET + k] = guess
        lanes[at.PLANNED_AT + k] = guess
        lanes[at.TOO_LOW + k] = -math.inf
        lanes[at.TOO_HIGH + k] = math.inf
        lanes[at.SOLVED + k] = 0.0
        lanes[at.NEEDS_RULE + k] = 1.0


@inlined
def _find_steps(
    lanes: np.ndarray, width: int, narrow_sd: float, last: float, longest: float
) -> None:
    """Set each `STEP`, and `SOLVED` where it is the last. A solved lane stays where it is."""
    for k in range(width):
        offset = lanes[at.OFFSET + k]
        excess = lanes[at.EXCESS + k] + max(-lanes[at.GAP + k], _TINY)
        deficit = lanes[at.DEFICIT + k] + max(lanes[at.GAP + k], _TINY)
        rise = lanes[at.EXCESS_SLOPE + k] / excess
        fall = lanes[at.DEFICIT_SLOPE + k] / deficit
        error = log(clipped(excess / deficit, _TINY, 1.0 / _TINY))
        slope = rise + fall + _TINY
        bend = lanes[at.EXCESS_BEND + k] / excess + lanes[at.DEFICIT_BEND + k] / deficit
        bend += fall * fall - rise * rise
        step = -2.0 * error / (slope + math.sqrt(max(slope * slope - 2.0 * error * bend, 0.0)))
        step = step if abs(step) < longest else math.copysign(longest, -error)
        solved = (abs(error) < 2.0 * last) & (abs(step) < last * narrow_sd)

        low = offset if error < 0.0 else lanes[at.TOO_LOW + k]
        high = lanes[at.TOO_HIGH + k] if error < 0.0 else offset
        inside = (low <= offset + step) & (offset + step <= high)
        inside &= abs(step) <= _MOST_OF_BRACKET * (high - low)
        step = step if inside | solved else 0.5 * (low + high) - offset
        lanes[at.TOO_LOW + k] = low
        lanes[at.TOO_HIGH + k] = high
        lanes[at.STEP + k] = step
        lanes[at.SOLVED + k] = 1.0 if solved else 0.0


@inlined
def _move(lanes: np.ndarray, width: int, narrow_sd: float) -> tuple[int, int]:
    """Step the unsolved lanes. Returns their number, and how many of them need a new rule."""
    unsolved = 0
    drifted = 0
    for k in range(width):
        moving = lanes[at.SOLVED + k] == 0.0
        offset = lanes[at.OFFSET + k] + (lanes[at.STEP + k] if moving else 0.0)
        far = abs(offset - lanes[at.PLANNED_AT + k]) > DRIFT * narrow_sd
        lanes[at.OFFSET + k] = offset
        lanes[at.PLANNED_AT + k] = offset if far else lanes[at.PLANNED_AT + k]
        lanes[at.NEEDS_RULE + k] = 1.0 if far else 0.0
        unsolved += moving
        drifted += far
    return unsolved, drifted


@inlined
def _finish(lanes: np.ndarray, width: int, power: float) -> None:
    """Take the last step, and differentiate `f(q, u, v) = E[y] - mu = 0` implicitly.

    `f_a` and its like are derivatives of E[y] in log A, through which u moves the edges. All are
    taken before the step, as if the mean reached there were the goal; the slopes then follow the step.
    """
    for k in range(width):
        step = lanes[at.STEP + k] * lanes[at.SOLVED + k]
        mean = lanes[at.MEAN + k]
        reached = mean + (lanes[at.EXCESS + k] - lanes[at.DEFICIT + k] - lanes[at.GAP + k])
        unit = 1.0 / lanes[at.SPREAD + k]
        f_q = lanes[at.EXCESS_SLOPE + k] + lanes[at.DEFICIT_SLOPE + k]
        f_v = lanes[at.EDGE_SLOPE + k]
        f_qq = lanes[at.EXCESS_BEND + k] + lanes[at.DEFICIT_BEND + k]
        f_qv = lanes[at.EDGE_BEND + k]
        f_vv = lanes[at.SQUARE_BEND + k] - f_v

        # On a geometric grid E[y] + 1/2 is proportional to A, and the sums would only lose digits.
        geometric = lanes[at.GEOMETRIC + k] > 0.0
        f_a = reached + 0.5 if geometric else unit * f_q + power * f_v
        f_aq = f_q if geometric else unit * f_qq + power * f_qv
        f_av = f_v if geometric else unit * (f_qv - f_q) + power * f_vv
        f_aa = f_a if geometric else unit * f_aq + power * f_av
        share = mean / (1.0 + mean)  # The derivative of log A in u.
        f_u = share * f_a - reached
        f_uq = share * f_aq
        f_uv = share * f_av
        f_uu = share * ((1.0 - share) * f_a + share * f_aa) - reached

        scale = -1.0 / max(f_q, _TINY)
        q_u = scale * f_u
        q_v = scale * f_v
        stepped_u = q_u + step * scale * (f_uq - f_q + q_u * f_qq)
        stepped_v = q_v + step * scale * (f_qv + q_v * f_qq)
        lanes[at.OFFSET + k] += step
        lanes[at.BY_U + k] = clipped(stepped_u, -_STEEPEST, _STEEPEST)
        lanes[at.BY_V + k] = clipped(stepped_v, -_STEEPEST, _STEEPEST)
        lanes[at.BY_UU + k] = scale * (f_uu + q_u * (2.0 * f_uq + f_qq * q_u))
        lanes[at.BY_VV + k] = scale * (f_vv + q_v * (2.0 * f_qv + f_qq * q_v))
        lanes[at.BY_UV + k] = scale * (f_uv + f_uq * q_v + q_u * (f_qv + f_qq * q_v))
        lanes[at.SENSITIVITY + k] = f_q / mean


@kernel
def solve(lanes: np.ndarray, width: int, shape: Shape, is_moderate: bool) -> None:
    """From `LOG_MEAN` and `LOG_SPREAD` in every lane, to `OFFSET` and its derivatives.

    Moderate problems are those that owe nothing to terms beyond 15 sds, such as a table's nodes.
    """
    narrow_sd = shape.sd[NARROW]
    _begin(lanes, width, shape.power[0])
    drifted = width
    longest = 4.0
    is_paired = is_moderate and shape.components == 2
    for _ in range(_MOST_STEPS):
        if drifted:
            make_rules(lanes, width, shape)
        take_sums(lanes, width, shape, is_paired)
        _find_steps(
            lanes, width, narrow_sd, _LAST_STEP_OF_NODES if is_moderate else _LAST_STEP, longest
        )
        unsolved, drifted = _move(lanes, width, narrow_sd)
        if not unsolved:
            break
        longest *= 2.0
    take_moments(lanes, width, is_paired)
    _finish(lanes, width, shape.power[0])
