"""The log probabilities of rare events, whose rows are nearly all zeros with small means.

For those the log probability is a gentle function of the log mean and the log spread, no larger than
about mu. Each call evaluates it on a grid that covers them, and interpolates, to about 1e-4 of mu.
The grid's nodes and all other rows go through the general kernel, a batch at a time.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from countmix.families.evaluation import Inputs, LogProbabilities, blank_log_probabilities
from countmix.native.jit.calls import Call, Handle, invoke
from countmix.native.jit.compiler import inlined, kernel, unsigned
from countmix.native.numerics.bicubic import (
    BY_U,
    BY_UV,
    BY_V,
    VALUE,
    Places,
    blank_places,
    fit_cell,
    interpolate,
    interpolate_with_slopes,
)
from countmix.native.numerics.elementary import nearest_integer
from countmix.native.numerics.quick import exp, log
from countmix.rounding.location.shape import clipped

_LEAST_ZEROS = 3_000  # With fewer, or a smaller share, the grid costs more than it saves.
_LEAST_SHARE = 0.75
_BATCH = 128
_TILE = 1024
_STEP = 0.125  # Of the grid, along both axes.
_MARGIN = 1e-9  # In steps. It keeps a place off the grid's far edges, where no cell starts.
_LEAST_LOG_MEAN, _MOST_LOG_MEAN = -20.0, -1.0
_LARGEST_LOG_SPREAD = 6.0  # On either side of 0.
_MOST_NODES = round((_MOST_LOG_MEAN - _LEAST_LOG_MEAN) / _STEP + 1) * round(
    2 * _LARGEST_LOG_SPREAD / _STEP + 1
)


class Batch(NamedTuple):
    """The general kernel, bound to a few rows."""

    inputs: Inputs
    out: LogProbabilities
    evaluate: Handle


class Grid(NamedTuple):
    """Scratch. Nodes run along the log mean first, and a cell has the index of its lowest corner."""

    nodes: np.ndarray
    cells: np.ndarray
    covered: np.ndarray  # By row: whether it is interpolated.
    others: np.ndarray  # A list of the rows that are not.
    listed: np.ndarray  # One integer: how many that holds, or -1 before it is first made.
    places: Places  # Of a tile of rows.


def mostly_zeros(inputs: Inputs) -> bool:
    """Whether these rows are better served here than by the general kernel alone."""
    zeros = np.count_nonzero(inputs.counts[inputs.count_of_row] == 0)
    return bool(zeros >= max(_LEAST_ZEROS, _LEAST_SHARE * len(inputs.count_of_row)))


def interpolating_zeros(
    general: Callable[[Inputs, LogProbabilities], Call],
    log_reference: float,
    inputs: Inputs,
    out: LogProbabilities,
) -> Call:
    """A kernel that fills `out` as `general(inputs, out)` would."""
    few = inputs._replace(
        count_of_row=np.zeros(_BATCH, np.uint32),
        log_mean=np.zeros(_BATCH),
        log_spread=np.zeros(_BATCH),
        with_slopes=np.ones(1, np.int64),
        mean_column=np.zeros(_BATCH),
    )
    results = blank_log_probabilities(_BATCH)
    grid = Grid(
        nodes=np.zeros((_MOST_NODES, 4)),
        cells=np.zeros((_MOST_NODES, 16)),
        covered=np.zeros(len(out.value), bool),
        others=np.zeros(len(out.value), np.uint32),
        listed=np.full(1, -1),
        places=blank_places(_TILE, _STEP, _STEP),
    )
    batch = Batch(few, results, general(few, results).handle)
    return Call(_fill, log_reference, inputs, grid, batch, out)


@inlined
def _list_others(grid: Grid) -> None:
    listed = 0
    for row in range(len(grid.covered)):
        grid.others[unsigned(listed)] = row
        listed += not grid.covered[row]
    grid.listed[0] = listed


@inlined
def _cover(inputs: Inputs, grid: Grid) -> tuple[int, int, int, int]:
    """Mark the rows to interpolate. Returns the first node and the number of nodes on each axis."""
    left = bottom = _MOST_NODES
    right = top = -_MOST_NODES
    changed = 0
    for row in range(len(grid.covered)):
        log_mean = inputs.log_mean[row]
        log_spread = inputs.log_spread[row]
        covered = (log_mean >= _LEAST_LOG_MEAN) & (log_mean < _MOST_LOG_MEAN)
        covered &= (abs(log_spread) < _LARGEST_LOG_SPREAD) & (inputs.count_of_row[row] == 0)
        u = nearest_integer(np.floor(log_mean / _STEP if covered else 0.0))
        v = nearest_integer(np.floor(log_spread / _STEP if covered else 0.0))
        left = min(left, u if covered else _MOST_NODES)
        right = max(right, u if covered else -_MOST_NODES)
        bottom = min(bottom, v if covered else _MOST_NODES)
        top = max(top, v if covered else -_MOST_NODES)
        changed += covered != grid.covered[row]
        grid.covered[row] = covered
    if changed or grid.listed[0] < 0:
        _list_others(grid)
    return left, max(right - left + 2, 0), bottom, max(top - bottom + 2, 0)


@inlined
def _fill_grid(grid: Grid, batch: Batch, left: int, width: int, bottom: int, height: int) -> None:
    nodes = grid.nodes
    size = width * height
    for start in range(0, size, _BATCH):
        for k in range(_BATCH):
            v, u = divmod(min(start + k, size - 1), width)
            batch.inputs.count_of_row[k] = 0
            batch.inputs.log_mean[k] = (left + u) * _STEP
            batch.inputs.log_spread[k] = (bottom + v) * _STEP
        invoke(batch.evaluate)
        for k in range(min(_BATCH, size - start)):
            nodes[start + k, VALUE] = batch.out.value[k]
            nodes[start + k, BY_U] = batch.out.slopes.mean[k] * _STEP
            nodes[start + k, BY_V] = batch.out.slopes.spread[k] * _STEP
            # Everything is nearly in proportion to mu, so this is its own slope in log mu.
            nodes[start + k, BY_UV] = nodes[start + k, BY_V] * _STEP
    for node in range(size - width - 1):
        fit_cell(grid.cells[node], nodes, node, node + width)


@inlined
def _fill_others(inputs: Inputs, rows: np.ndarray, batch: Batch, out: LogProbabilities) -> None:
    for start in range(0, len(rows), _BATCH):
        for k in range(_BATCH):
            row = rows[min(start + k, len(rows) - 1)]
            batch.inputs.count_of_row[k] = inputs.count_of_row[row]
            batch.inputs.log_mean[k] = inputs.log_mean[row]
            batch.inputs.log_spread[k] = inputs.log_spread[row]
        invoke(batch.evaluate)
        for k in range(min(_BATCH, len(rows) - start)):
            row = rows[start + k]
            out.value[row] = batch.out.value[k]
            if inputs.with_slopes[0]:
                out.slopes.mean[row] = batch.out.slopes.mean[k]
                out.slopes.spread[row] = batch.out.slopes.spread[k]
                inputs.mean_column[row] = batch.inputs.mean_column[k]


@kernel
def _fill(
    log_reference: float, inputs: Inputs, grid: Grid, batch: Batch, out: LogProbabilities
) -> None:
    with_slopes = inputs.with_slopes[0]
    left, width, bottom, height = _cover(inputs, grid)
    _fill_grid(grid, batch, left, width, bottom, height)
    places = grid.places
    right_edge = left + max(width - 1 - _MARGIN, 0.0)
    top_edge = bottom + max(height - 1 - _MARGIN, 0.0)
    for start in range(0, len(out.value), _TILE):
        end = min(start + _TILE, len(out.value))
        log_mean, log_spread = inputs.log_mean[start:end], inputs.log_spread[start:end]
        for row in range(len(log_mean)):  # Rows that are not covered get the nearest cell, for now.
            u = clipped(log_mean[row] / _STEP, left, right_edge)
            v = clipped(log_spread[row] / _STEP, bottom, top_edge)
            places.cell[row] = nearest_integer((np.floor(v) - bottom) * width + np.floor(u) - left)
            places.u[row] = u - np.floor(u)
            places.v[row] = v - np.floor(v)
        value, slopes = out.value[start:end], out.slopes
        if not with_slopes:
            interpolate(grid.cells, places, value)
            continue
        interpolate_with_slopes(
            grid.cells, places, value, slopes.mean[start:], slopes.spread[start:]
        )
        mean_column = inputs.mean_column[start:end]
        for row in range(len(log_mean)):
            mean_column[row] = exp(clipped(log_mean[row], _LEAST_LOG_MEAN, _MOST_LOG_MEAN))
        for row in range(len(log_mean)):
            mean_column[row] = log(mean_column[row] + 0.5) - log_reference
    _fill_others(inputs, grid.others[: grid.listed[0]], batch, out)
