"""The sums over each lane's rule that `lanes` lists, at its `OFFSET`.

Under mixed noise, both components of a moderate problem can be measured at once, as a pair. Its
terms are then in single precision, and times `PAIR_UNIT`.
"""

from __future__ import annotations

import numpy as np

from countmix.native.jit.compiler import inlined
from countmix.native.jit.packs import PACK, load, store, where
from countmix.native.jit.pairs import as_pack, as_pair, paired, sum_of_pair
from countmix.native.numerics.tails import (
    PAIR_UNIT,
    pair_density,
    pair_mills_ratio,
    rough_density_and_tail,
)
from countmix.rounding.location import lanes as at
from countmix.rounding.location.lanes import pack_total
from countmix.rounding.location.rule import term_places
from countmix.rounding.location.shape import NARROW, WIDE, Shape

_ENDLESS = 1e6  # A rule's unused terms can be too far out for single precision.


@inlined
def _measure_terms(lanes: np.ndarray, first: int, shape: Shape) -> None:
    """Those of the pack that starts at this lane."""
    offset = load(lanes, at.OFFSET + first)
    for k in range(shape.components):
        precision, share = 1.0 / shape.sd[k], shape.weight[k]
        for place in term_places(lanes, first):
            x = (load(lanes, at.EDGE + place) - offset - shape.mean[k]) * precision
            is_above = load(lanes, at.WEIGHT + place) > 0.0
            density, tail = rough_density_and_tail(where(is_above, x, -x))
            tail = share * tail
            slope = share * precision * density
            bend = slope * x * precision
            if k > 0:
                tail += load(lanes, at.TAIL + place)
                slope += load(lanes, at.SLOPE + place)
                bend += load(lanes, at.BEND + place)
            store(lanes, at.TAIL + place, tail)
            store(lanes, at.SLOPE + place, slope)
            store(lanes, at.BEND + place, bend)


@inlined
def _measure_paired_terms(lanes: np.ndarray, first: int, shape: Shape) -> None:
    """Between its passes, `BEND` holds each distance in sds, and `SLOPE` its share of the density."""
    offset = load(lanes, at.OFFSET + first)
    narrow, wide = offset + shape.mean[NARROW], offset + shape.mean[WIDE]
    precision = paired(1.0 / shape.sd[NARROW], 1.0 / shape.sd[WIDE])
    share = paired(shape.weight[NARROW], shape.weight[WIDE])
    places = term_places(lanes, first)
    for place in places:
        edge = min(load(lanes, at.EDGE + place), _ENDLESS)
        x = paired(edge - narrow, edge - wide) * precision
        store(lanes, at.BEND + place, as_pack(x))
        store(lanes, at.SLOPE + place, as_pack(share * pair_density(x)))
    for place in places:
        x = as_pair(load(lanes, at.BEND + place))
        density = as_pair(load(lanes, at.SLOPE + place))
        sign = where(load(lanes, at.WEIGHT + place) > 0.0, 1.0, -1.0)
        smaller = density * pair_mills_ratio(x)
        tail = where(paired(sign, sign) * x > 0.0, smaller, share * PAIR_UNIT - smaller)
        slope = density * precision
        store(lanes, at.TAIL + place, sum_of_pair(tail))
        store(lanes, at.SLOPE + place, sum_of_pair(slope))
        store(lanes, at.BEND + place, sum_of_pair(slope * x * precision))


@inlined
def _sum_terms(lanes: np.ndarray, first: int, scale: float) -> None:
    excess = excess_slope = excess_bend = 0.0
    deficit = deficit_slope = deficit_bend = 0.0
    for place in term_places(lanes, first):
        weight = load(lanes, at.WEIGHT + place)
        tail = load(lanes, at.TAIL + place)
        slope = load(lanes, at.SLOPE + place)
        bend = load(lanes, at.BEND + place)
        above = max(weight, 0.0)
        excess += above * tail
        excess_slope += above * slope
        excess_bend += above * bend
        below = above - weight
        deficit += below * tail
        deficit_slope += below * slope
        deficit_bend += below * bend
    store(lanes, at.EXCESS + first, scale * excess)
    store(lanes, at.EXCESS_SLOPE + first, scale * excess_slope)
    store(lanes, at.EXCESS_BEND + first, scale * excess_bend)
    store(lanes, at.DEFICIT + first, scale * deficit)
    store(lanes, at.DEFICIT_SLOPE + first, scale * deficit_slope)
    store(lanes, at.DEFICIT_BEND + first, scale * deficit_bend)


@inlined
def take_sums(lanes: np.ndarray, width: int, shape: Shape, is_paired: bool) -> None:
    """Those of `EXCESS` and `DEFICIT`. A pack whose lanes are all solved keeps its sums and terms."""
    for first in range(0, width, PACK):
        if pack_total(lanes, at.SOLVED + first) == PACK:
            continue
        if is_paired:
            _measure_paired_terms(lanes, first, shape)
        else:
            _measure_terms(lanes, first, shape)
        _sum_terms(lanes, first, 1.0 / PAIR_UNIT if is_paired else 1.0)


@inlined
def take_moments(lanes: np.ndarray, width: int, is_paired: bool) -> None:
    """The sums that hold the edge, which only derivatives need, from the last terms of `take_sums`."""
    scale = 1.0 / PAIR_UNIT if is_paired else 1.0
    for first in range(0, width, PACK):
        edge_slope = edge_bend = square_bend = 0.0
        for place in term_places(lanes, first):
            edge = load(lanes, at.EDGE + place)
            bend = load(lanes, at.BEND + place)
            moment = abs(load(lanes, at.WEIGHT + place)) * edge
            edge_slope += moment * load(lanes, at.SLOPE + place)
            edge_bend += moment * bend
            square_bend += moment * bend * edge
        store(lanes, at.EDGE_SLOPE + first, scale * edge_slope)
        store(lanes, at.EDGE_BEND + first, scale * edge_bend)
        store(lanes, at.SQUARE_BEND + first, scale * square_bend)
