"""A few dozen weighted counts that stand in for the sum of `P(count >= t)` over every t >= 1.

Where the terms change slowly their sum equals an integral, and so does the trapezoid rule on any
smooth grid with about one point to the sd. Both errors fall like a Gaussian in the spacing. So:

- a narrow distribution takes the whole numbers that it can reach;
- a wide one that stays clear of zero takes a geometric grid;
- any other takes a grid that starts as 1, 2, 3 and bends smoothly into a geometric one.

Terms below the rule count as 1, and those above it as 0. It ends at 1e30 times the anchor at most, so
a spread that owes its mean to still larger counts, such as s > 7 at a power of 0, gets too large an m.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from countmix.native.jit.compiler import inlined, kernel, unsigned
from countmix.native.jit.packs import PACK, load, store, where
from countmix.native.numerics.quick import exp, expm1, log
from countmix.rounding.location import lanes as at
from countmix.rounding.location.lanes import LANES, MOST_TERMS, pack_total
from countmix.rounding.location.shape import (
    NARROW,
    Shape,
    clipped,
    log_untransformed,
    transformed,
)

DRIFT = 0.5  # A rule serves while q stays within this many narrow sds of where it was planned.
_REACH = 5.0 + DRIFT  # In sds.
_POINTS_PER_SD = 0.9
_LARGEST_GROWTH = 0.8
_NO_GROWTH = 1e-30
_LEAST_SPACING = 1.3  # A grid that must be finer than this gives way to whole numbers.
_CLEAR_OF_ZERO = 2.0
_LOG_NEGLIGIBLE = -14.0  # Counts this far below the mean add nothing to it.
LOG_FARTHEST = 70.0
_LOG_UNUSED = 200.0  # Keeps finite the terms that a lane with a short rule does not use.
_BEND_AT = 5.0  # The term around which whole numbers start to spread out.
_BEND_WIDTH = 1.2


def _ramp() -> tuple[np.ndarray, np.ndarray]:
    """A smooth `max(j - _BEND_AT, 0)` for j = 1, 2, ..., and its slope."""
    x = (np.arange(1, MOST_TERMS + 1) - _BEND_AT) / _BEND_WIDTH
    slope = special.ndtr(x)
    return _BEND_WIDTH * (x * slope + np.exp(-x * x / 2) / math.sqrt(2 * math.pi)), slope


_RAMP, _RAMP_SLOPE = _ramp()


@inlined
def _find_span(lanes: np.ndarray, width: int, shape: Shape) -> None:
    """The edges that matter to any component, and the spacing that they need."""
    power = shape.power[0]
    for k in range(width):
        lanes[at.BOTTOM + k] = 0.0
        lanes[at.TOP + k] = 0.0
        lanes[at.FINEST + k] = _LARGEST_GROWTH
    for component in range(shape.components - 1, NARROW - 1, -1):
        mean = shape.mean[component]
        sd = shape.sd[component]
        for k in range(width):
            centre = lanes[at.PLANNED_AT + k] + mean
            spread = lanes[at.SPREAD + k] * sd
            level = 1.0 + power * lanes[at.SPREAD + k] * centre  # (t / A)^p at the centre.
            # In sds from the centre: where count times density peaks, and where the count is 1.
            root = math.sqrt(level * level + 4.0 * power * spread * spread) + abs(level)
            peak = 2.0 * spread / root if level > 0.0 else root / (2.0 * power * spread)
            beyond = max((lanes[at.FIRST_EDGE + k] - centre) / sd - peak, 0.0)
            top = peak + math.sqrt(beyond * beyond + _REACH * _REACH)
            sharpest = peak + beyond + 3.0
            finest = spread / (_POINTS_PER_SD * (level + power * spread * sharpest))
            lanes[at.BOTTOM + k] = min(lanes[at.BOTTOM + k], centre - sd * _REACH)
            lanes[at.TOP + k] = max(lanes[at.TOP + k], centre + sd * top)
            lanes[at.FINEST + k] = clipped(finest, _NO_GROWTH, lanes[at.FINEST + k])
            lanes[at.SHARPEST + k] = centre + sd * sharpest  # The narrow component comes last.


@inlined
def _count_at(edge: float, mean: float, spread: float, power: float) -> float:
    log_ratio = log_untransformed(edge * spread, power)
    return (1.0 + mean) * exp(clipped(log_ratio, _LOG_NEGLIGIBLE, LOG_FARTHEST))


@inlined
def _choose_grid(lanes: np.ndarray, width: int, power: float) -> None:
    """The kind of grid, its start, growth and length, and what the terms below it add."""
    for k in range(width):
        mean = lanes[at.MEAN + k]
        spread = lanes[at.SPREAD + k]
        least = _count_at(lanes[at.BOTTOM + k], mean, spread, power)
        most = _count_at(lanes[at.TOP + k], mean, spread, power)
        sharpest = _count_at(lanes[at.SHARPEST + k], mean, spread, power)
        finest = lanes[at.FINEST + k]
        whole = finest * sharpest < _LEAST_SPACING
        geometric = (least > _CLEAR_OF_ZERO) & (not whole)

        # On the bent grid, the spacing at t is about 1 + growth * (t - _BEND_AT).
        allowed = (finest * sharpest - 1.0) / max(sharpest - _BEND_AT, 1.0)
        growth = finest if geometric else clipped(allowed, _NO_GROWTH, finest)
        stretch = most / least if geometric else 1.0 + growth * max(most - _BEND_AT, 0.0)
        terms = log(stretch) / growth + (2.0 if geometric else _BEND_AT + 1.0)
        start = least if geometric else 1.0
        certain = least * growth / expm1(growth) - 0.5 if geometric else 0.0

        nearest = np.floor(mean + 0.5)
        first_whole = max(min(np.ceil(least), nearest), 1.0)
        whole_terms = max(most, nearest + 1.0) - first_whole + 1.0
        lanes[at.GEOMETRIC + k] = 1.0 if geometric else 0.0
        lanes[at.START + k] = first_whole if whole else start
        lanes[at.GROWTH + k] = _NO_GROWTH if whole else growth
        lanes[at.TERMS + k] = np.floor(clipped(whole_terms if whole else terms, 1.0, MOST_TERMS))
        lanes[at.CERTAIN + k] = first_whole - 1.0 if whole else certain


@inlined
def term_places(lanes: np.ndarray, first: int) -> range:
    """Within a field, for the longest rule in the pack that starts at this lane."""
    terms = 0.0
    for k in range(PACK):
        terms = max(terms, lanes[unsigned(at.TERMS + first + k)])
    return range(first, first + int(terms) * LANES, LANES)


@inlined
def _write_counts(lanes: np.ndarray, first: int, places: range) -> None:
    """One pack's weights, and for now each term's t / A in the place of its edge."""
    start = load(lanes, at.START + first)
    growth = load(lanes, at.GROWTH + first)
    mean = load(lanes, at.MEAN + first)
    gap = mean - load(lanes, at.CERTAIN + first)
    geometric = load(lanes, at.GEOMETRIC + first) > 0.0
    inverse_growth = 1.0 / growth
    inverse_anchor = 1.0 / (1.0 + mean)
    for index, place in enumerate(places):
        steps = where(geometric, index, _RAMP[index])
        store(lanes, at.EDGE + place, expm1(min(growth * steps, _LOG_UNUSED)))
    for index, place in enumerate(places):
        grown = load(lanes, at.EDGE + place)
        bent = index + (grown * inverse_growth - _RAMP[index])
        count = start + where(geometric, start * grown, bent)
        weight = where(geometric, growth * count, 1.0 + grown * _RAMP_SLOPE[index])
        weight = where(index < load(lanes, at.TERMS + first), weight, 0.0)
        below = count <= mean + 0.5
        gap -= where(below, weight, 0.0)
        store(lanes, at.EDGE + place, count * inverse_anchor)
        store(lanes, at.WEIGHT + place, where(below, -weight, weight))
    store(lanes, at.GAP + first, gap)


@inlined
def _write_edges(lanes: np.ndarray, first: int, places: range, power: float) -> None:
    unit = 1.0 / load(lanes, at.SPREAD + first)
    for place in places:
        store(lanes, at.EDGE + place, log(load(lanes, at.EDGE + place)))
    for place in places:
        store(lanes, at.EDGE + place, unit * transformed(load(lanes, at.EDGE + place), power))


@kernel
def make_rules(lanes: np.ndarray, width: int, shape: Shape) -> None:
    """Write each lane's rule for its `PLANNED_AT`, in every pack where one `NEEDS_RULE`."""
    power = shape.power[0]
    _find_span(lanes, width, shape)
    _choose_grid(lanes, width, power)
    for first in range(0, width, PACK):
        if not pack_total(lanes, at.NEEDS_RULE + first):
            continue
        places = term_places(lanes, first)
        _write_counts(lanes, first, places)
        _write_edges(lanes, first, places, power)
