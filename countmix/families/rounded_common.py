"""The log probabilities of thousands of rows that share a few small counts.

Each count's is a smooth function of the log mean and the log spread. So a call evaluates it on a grid
(`count_grid`) over most of the rows, and interpolates. Any other row goes through the general kernel.
A result depends on the inputs of its own call alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from countmix.families.count_grid import (
    FEWEST_NODES,
    STEP,
    Batch,
    Box,
    Grid,
    blank_grid,
    build,
    in_layer,
    place,
)
from countmix.families.evaluation import Inputs, LogProbabilities, blank_log_probabilities
from countmix.native.jit.calls import Call, Handle, invoke
from countmix.native.jit.compiler import inlined, kernel, unsigned, vectorised
from countmix.native.numerics.bicubic import (
    Places,
    blank_places,
    interpolate,
    interpolate_with_slopes,
)
from countmix.native.numerics.quick import exp, log
from countmix.rounding.location.shape import clipped

_FEWEST_ROWS = 3_000
_LARGEST_COUNT = 24  # A larger one's probability is mostly too sharp in the mean for the grid.
_LEAST_SHARE = 0.5  # Of the rows, that a grid must serve to be worth a pass over all of them.
_NODE_COST = 2.0  # In rows that it spares.
_ROWS_FOR_A_NODE, _MOST_NODES = 4, 16_000
_ROWS_FOR_A_SCOUT, _FEWEST_SCOUTS = 64, 200
_SHORTEST_BATCH, _TILE = 128, 1024
_GLANCE = 16  # Rows that are searched for a NaN at once.
_LEAST_LOG_MEAN, _MOST_LOG_MEAN = -20.0, 6.0
_LARGEST_LOG_SPREAD = 6.0  # On either side of 0.


class Common(NamedTuple):
    """What a call needs beside its inputs."""

    log_reference: float
    scouts: np.ndarray  # A sample of the rows, which the grid spans. Outliers would stretch it.
    rows_of_count: np.ndarray  # By distinct count, up to `_LARGEST_COUNT`.
    grid: Grid
    places: Places  # Of a tile of rows.
    others: np.ndarray  # A list of the rows that are not interpolated.
    batch: Batch
    evaluate_all: Handle  # The general kernel, bound to every row.


def _rows_of_small_counts(inputs: Inputs) -> np.ndarray:
    rows = np.bincount(inputs.count_of_row, minlength=len(inputs.counts))
    return rows[inputs.counts <= _LARGEST_COUNT]


def has_common_counts(inputs: Inputs) -> bool:
    """Whether these rows may be better served here than by the general kernel alone."""
    rows = len(inputs.count_of_row)
    return bool(rows >= _FEWEST_ROWS and _rows_of_small_counts(inputs).sum() >= _LEAST_SHARE * rows)


def interpolating(
    general: Callable[[Inputs, LogProbabilities], Call],
    log_reference: float,
    inputs: Inputs,
    out: LogProbabilities,
) -> Call:
    """A kernel that fills `out` as `general(inputs, out)` would."""
    rows = len(out.value)
    # The general kernel also does some work for each distinct count.
    size = int(np.clip(len(inputs.counts), _SHORTEST_BATCH, _TILE))
    few = inputs._replace(
        count_of_row=np.zeros(size, np.uint32),
        log_mean=np.zeros(size),
        log_spread=np.zeros(size),
        with_slopes=np.ones(1, np.int64),
        mean_column=np.zeros(size),
    )
    results = blank_log_probabilities(size)
    scouts = max(rows // _ROWS_FOR_A_SCOUT, _FEWEST_SCOUTS)
    common = Common(
        log_reference=log_reference,
        scouts=np.sort(np.random.default_rng(0).choice(rows, scouts, replace=False)),
        rows_of_count=_rows_of_small_counts(inputs),
        grid=blank_grid(min(rows // _ROWS_FOR_A_NODE, _MOST_NODES), len(inputs.shape)),
        places=blank_places(_TILE, STEP, STEP),
        others=np.zeros(rows, np.uint32),
        batch=Batch(few, results, general(few, results).handle),
        evaluate_all=general(inputs, out).handle,
    )
    return Call(_fill, inputs, common, out)


@inlined
def _span(values: np.ndarray, scouts: np.ndarray, least: float, most: float) -> tuple[int, int]:
    """The first node and the number of nodes that cover the scouts, within these limits."""
    low, high = most, least
    for row in scouts:
        value = clipped(values[row], least, most)
        low = min(low, value)
        high = max(high, value)
    first = math.floor(low / STEP)
    return first, max(math.floor(high / STEP) - first + 2, FEWEST_NODES)


@inlined
def _choose_box(inputs: Inputs, common: Common) -> Box:
    """With the layers that save most, or none if those would serve too few rows."""
    left, width = _span(inputs.log_mean, common.scouts, _LEAST_LOG_MEAN, _MOST_LOG_MEAN)
    bottom, height = _span(
        inputs.log_spread, common.scouts, -_LARGEST_LOG_SPREAD, _LARGEST_LOG_SPREAD
    )
    layers = served = 0
    best = 0.0
    for k in range(min(len(common.rows_of_count), len(common.grid.nodes) // (width * height))):
        served += common.rows_of_count[k]
        saving = served - _NODE_COST * (k + 1) * width * height
        if saving > best and served >= _LEAST_SHARE * len(inputs.log_mean):
            layers = k + 1
            best = saving
    return Box(left, bottom, width, height, layers)


@inlined
def _serves_enough(inputs: Inputs, common: Common, box: Box) -> bool:
    served = 0
    for row in common.scouts:
        cell, _, _ = place(common.grid, box, inputs.log_mean[row], inputs.log_spread[row])
        own = in_layer(common.grid, box, inputs.count_of_row[row], cell)
        served += not math.isnan(common.grid.cells[own, 0])
    return served >= _LEAST_SHARE * len(common.scouts)


@inlined
def _interpolate_tile(
    inputs: Inputs, common: Common, box: Box, start: int, out: LogProbabilities
) -> None:
    grid, places = common.grid, common.places
    value = out.value[start : start + _TILE]
    counts = inputs.count_of_row[start:]
    log_mean, log_spread = inputs.log_mean[start:], inputs.log_spread[start:]
    for row in range(len(value)):
        cell, u, v = place(grid, box, log_mean[row], log_spread[row])
        places.cell[row] = cell
        places.u[row] = u
        places.v[row] = v
    for row in range(len(value)):  # With more arrays, one loop would not use SIMD.
        places.cell[row] = in_layer(grid, box, counts[row], places.cell[row])
    if not inputs.with_slopes[0]:
        interpolate(grid.cells, places, value)
        return
    slopes = out.slopes
    interpolate_with_slopes(grid.cells, places, value, slopes.mean[start:], slopes.spread[start:])
    mean_column = inputs.mean_column[start:]
    for row in range(len(value)):
        mean_column[row] = exp(clipped(log_mean[row], _LEAST_LOG_MEAN, _MOST_LOG_MEAN + STEP))
    for row in range(len(value)):
        mean_column[row] = log(mean_column[row] + 0.5) - common.log_reference


@vectorised
def _has_nan(values: np.ndarray, start: int) -> bool:
    """Among the `_GLANCE` from there."""
    total = 0.0
    for k in range(_GLANCE):
        total += values[unsigned(start + k)]
    return math.isnan(total)


@inlined
def _list_others(values: np.ndarray, start: int, others: np.ndarray, listed: int) -> int:
    """Add the rows from `start` on that gave NaN to this many. Returns their number now."""
    for first in range(start, len(values), _GLANCE):
        end = min(first + _GLANCE, len(values))
        if end < first + _GLANCE or _has_nan(values, first):
            for row in range(first, end):
                others[unsigned(listed)] = row
                listed += math.isnan(values[unsigned(row)])
    return listed


@inlined
def _fill_others(inputs: Inputs, rows: np.ndarray, batch: Batch, out: LogProbabilities) -> None:
    size = len(batch.out.value)
    batch.inputs.with_slopes[0] = inputs.with_slopes[0]
    for start in range(0, len(rows), size):
        for k in range(size):
            row = rows[min(start + k, len(rows) - 1)]
            batch.inputs.count_of_row[k] = inputs.count_of_row[row]
            batch.inputs.log_mean[k] = inputs.log_mean[row]
            batch.inputs.log_spread[k] = inputs.log_spread[row]
        invoke(batch.evaluate)
        for k in range(min(size, len(rows) - start)):
            row = rows[start + k]
            out.value[row] = batch.out.value[k]
            if inputs.with_slopes[0]:
                out.slopes.mean[row] = batch.out.slopes.mean[k]
                out.slopes.spread[row] = batch.out.slopes.spread[k]
                inputs.mean_column[row] = batch.inputs.mean_column[k]


@kernel
def _fill(inputs: Inputs, common: Common, out: LogProbabilities) -> None:
    box = _choose_box(inputs, common)
    build(common.grid, box, common.batch)
    if not _serves_enough(inputs, common, box):
        invoke(common.evaluate_all)
        return
    listed = 0
    for start in range(0, len(out.value), _TILE):
        _interpolate_tile(inputs, common, box, start, out)
        listed = _list_others(out.value[: start + _TILE], start, common.others, listed)
    _fill_others(inputs, common.others[:listed], common.batch, out)
