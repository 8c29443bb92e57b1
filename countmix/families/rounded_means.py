"""A quick route to the means of rounded mixtures of normals, good to nine digits, or roughly to six.

On the scale where `a(j) = box_cox(j)`, a component's mean is the sum over j >= 1 of
`Phi((m - a(j)) / s)`. Where s spans many counts, the trapezoid rule on fewer nodes gives the same.
One row's draws are alike, so a tile of them shares a rule and is summed with SIMD.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from countmix.families.grids import Mixtures, read_draws
from countmix.native.jit.calls import run
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import fill
from countmix.native.numerics.elementary import expm1
from countmix.native.numerics.normal import cdf, rough_cdf

_TILE = 128
_TERMS = 192
_LOG_STEPS = np.append(0.5 ** np.arange(1, 5.1, 0.5), 0.0)  # The last rule has every count.
_EARLIEST_BEND = 8.0
_BEND_SPACING = 1.5  # A rule bends no sooner than where geometric nodes would be this far apart.
_BEND_WIDTH = 1.5
_CERTAIN = 7.0  # Sds beyond which a normal holds 1e-12.
_REACH = 8.5  # `cdf` gives 0 beyond it, in place of 1e-17.
_LEAST_SHARE = 1e-8  # The mean over the count at that reach, for what lies beyond not to matter.
_WIDEST = 8.0  # With a larger sd of the log count, the mean may lie wholly beyond that reach.
_NEGLIGIBLE, _ROUGHLY_NEGLIGIBLE = 1e-9, 1e-7  # A term over the sum so far.


class _Rules(NamedTuple):
    """The arrays are by (rule, term), from the coarsest rule to the finest."""

    log_steps: np.ndarray  # By rule.
    counts: np.ndarray
    log_counts: np.ndarray
    weight: np.ndarray
    upper: float = math.inf
    end_at_cap: int = 0  # If 1, the last term is that of the largest count.


def _rules(log_steps: np.ndarray, terms: int) -> _Rules:
    """Nodes that start as 1, 2, 3 and bend smoothly into geometric ones."""
    step = log_steps[:, None]
    index = np.arange(1.0, terms + 1)
    bend = np.maximum(_BEND_SPACING / np.maximum(step, 1e-6), _EARLIEST_BEND)
    x = (index - bend) / _BEND_WIDTH
    slope = special.ndtr(x)
    ramp = _BEND_WIDTH * (x * slope + np.exp(-x * x / 2) / math.sqrt(2 * math.pi))
    count = index + ramp * (special.exprel(step * ramp) - 1)
    return _Rules(log_steps, count, np.log(count), 1 + np.expm1(step * ramp) * slope)


_UNCAPPED = _rules(_LOG_STEPS, _TERMS)


class _Tile(NamedTuple):
    """Scratch by draw. The arrays before `power` are for one row."""

    offset: np.ndarray  # m = offset + stretch * location.
    stretch: np.ndarray
    weight: np.ndarray
    location: np.ndarray
    sd: np.ndarray
    mean: np.ndarray  # m
    scale: np.ndarray  # 1 / s
    width: np.ndarray  # The sd of the log count in the upper tail: the largest step that it allows.
    part: np.ndarray  # One component's sum.
    term: np.ndarray  # The last that was added.
    reached: np.ndarray  # The last count within reach.
    total: np.ndarray  # Over the components, as is the next.
    total_reached: np.ndarray
    power: np.ndarray
    limit: np.ndarray  # The threshold of the finest rule's last count.
    is_rough: int


_READ_FOR_EACH_TERM = ("mean", "scale", "part", "term", "reached")  # Single precision, if rough.


class _Edges(NamedTuple):
    """The thresholds at a tile's powers, found as they are needed."""

    values: np.ndarray  # By (rule, term, draw).
    known: np.ndarray  # How many terms, by rule.


@inlined
def _box_cox(log_x: float, power: float) -> float:
    return expm1(power * log_x) / power if power != 0.0 else log_x


@kernel
def _choose_rule(rules: _Rules, own: _Tile, size: int) -> int:
    """Standardise a component, and find the coarsest rule for its draws.

    A draw that no rule can serve gets a total of NaN.
    """
    finest = rules.log_steps[max(len(rules.log_steps) - 2, 0)]
    for k in range(size):
        mean = own.offset[k] + own.stretch[k] * own.location[k]
        sd = own.stretch[k] * own.sd[k]
        width = sd / (1.0 + own.power[k] * max(mean + 4.0 * sd, 0.0))
        can_serve = (rules.end_at_cap | (width >= finest) | (mean < own.limit[k])) & (sd > 0.0)
        can_serve &= (abs(mean) + sd < math.inf) & (width < _WIDEST)
        is_summed = can_serve & (own.weight[k] != 0.0)
        own.total[k] += 0.0 if can_serve | (own.weight[k] == 0.0) else math.nan
        own.mean[k] = mean if is_summed else -math.inf
        own.scale[k] = 1.0 / sd if is_summed else 1.0
        own.width[k] = width if is_summed else math.inf
    for rule in range(len(rules.log_steps)):
        narrower = 0
        for k in range(size):
            narrower += own.width[k] < rules.log_steps[rule]
        if narrower == 0:
            break
    return rule


@inlined
def _add_term(own: _Tile, size: int, edge: np.ndarray, weight: float, count: float) -> int:
    """Returns how many draws need more terms."""
    mean, scale, part, term, reached = own.mean, own.scale, own.part, own.term, own.reached
    unfinished = 0
    for k in range(size):
        z = (mean[k] - edge[k]) * scale[k]
        term[k] = weight * cdf(z)
        part[k] += term[k]
        reached[k] = count if z > -_REACH else reached[k]
        unfinished += term[k] > _NEGLIGIBLE * part[k]
    return unfinished


@inlined
def _add_rough_term(
    own: _Tile, size: int, edge: np.ndarray, weight: np.float32, count: np.float32
) -> int:
    """The same, with no number in double precision."""
    mean, scale, part, term, reached = own.mean, own.scale, own.part, own.term, own.reached
    unfinished = False
    for k in range(size):
        z = np.float32((mean[k] - edge[k]) * scale[k])
        term[k] = weight * rough_cdf(z)
        part[k] += term[k]
        reached[k] = count if z > np.float32(-_REACH) else reached[k]
        unfinished |= term[k] > np.float32(_ROUGHLY_NEGLIGIBLE) * part[k]
    return int(unfinished)


@kernel
def _add_component(rules: _Rules, edges: _Edges, own: _Tile, size: int) -> None:
    """Add it to the totals. A sum that outlasts its rule, or passes a cap, makes them NaN."""
    rule = _choose_rule(rules, own, size)
    mean, scale, part, term, reached = own.mean, own.scale, own.part, own.term, own.reached
    fill(part, 0.0)
    fill(reached, 1.0)
    doubtful = 0  # Until some draw's count may be this low, every term is its whole weight.
    for j in range(rules.counts.shape[1]):
        edge = edges.values[rule, j]
        count, weight = rules.counts[rule, j], rules.weight[rule, j]
        if j == edges.known[rule]:
            edges.known[rule] += 1
            for k in range(size):
                edge[k] = _box_cox(rules.log_counts[rule, j], own.power[k])
        if doubtful == 0:
            for k in range(size):
                doubtful += (mean[k] - edge[k]) * scale[k] < _CERTAIN
        if doubtful == 0:
            for k in range(size):
                part[k] += weight
                term[k] = weight
            continue
        if own.is_rough:
            unfinished = _add_rough_term(own, size, edge, np.float32(weight), np.float32(count))
        else:
            unfinished = _add_term(own, size, edge, weight, count)
        if unfinished == 0:
            break
    negligible = _ROUGHLY_NEGLIGIBLE if own.is_rough else _NEGLIGIBLE
    for k in range(size):
        has_faded = (term[k] <= 2.0 * negligible * part[k]) & (reached[k] <= rules.upper)
        is_finished = rules.end_at_cap | has_faded
        own.total[k] += own.weight[k] * part[k] if is_finished else math.nan
        own.total_reached[k] += own.weight[k] * reached[k]


@kernel
def _fill_means(
    mixtures: Mixtures, rules: _Rules, edges: _Edges, own: _Tile, out: np.ndarray
) -> None:
    log_limit = rules.log_counts[-1, -1]
    for first in range(0, mixtures.draws, _TILE):
        size = min(_TILE, mixtures.draws - first)
        read_draws(own.power[:size], mixtures.power, first, 0, 0)
        edges.known[:] = 0
        for k in range(size):
            own.limit[k] = _box_cox(log_limit, own.power[k])
        for row in range(mixtures.rows):
            for k in range(size):
                unit = _box_cox(mixtures.log_unit[row], own.power[k])
                own.stretch[k] = 1.0 + own.power[k] * unit
                own.offset[k] = unit - own.stretch[k] * mixtures.log_reference
                own.total[k] = own.total_reached[k] = 0.0
            for component in range(mixtures.components):
                read_draws(own.location[:size], mixtures.location, first, row, component)
                read_draws(own.sd[:size], mixtures.sd, first, row, component)
                read_draws(own.weight[:size], mixtures.weight, first, row, component)
                _add_component(rules, edges, own, size)
            for k in range(size):
                is_accurate = own.total[k] > _LEAST_SHARE * own.total_reached[k]
                out[first + k, row] = own.total[k] if is_accurate else math.nan


def ordinary_means(mixtures: Mixtures, upper: float, is_rough: bool = False) -> np.ndarray:
    """By (draw, row), or NaN where no rule is fine and long enough. Each draw must have one power."""
    if 1 <= upper <= _TERMS:
        rules = _rules(np.zeros(1), int(upper))._replace(end_at_cap=1)
    else:
        rules = _UNCAPPED._replace(upper=float(upper))
    kind = np.float32 if is_rough else np.float64
    edges = _Edges(
        np.empty((*rules.counts.shape, _TILE), kind), np.zeros(len(rules.counts), np.int64)
    )
    scratch: dict[str, Any] = {
        name: np.empty(_TILE, kind if name in _READ_FOR_EACH_TERM else float)
        for name in _Tile._fields
    }
    tile = _Tile(**scratch)._replace(is_rough=is_rough)
    out = np.empty((mixtures.draws, mixtures.rows))
    run(_fill_means, mixtures, rules, edges, tile, out)
    return out
