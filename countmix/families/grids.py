"""Arrays by (draw, row, component), as kernels read them: broadcast, but not repeated."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined, unsigned


class Grid(NamedTuple):
    """Flat values, and how far apart they are along each axis."""

    values: np.ndarray
    draw_step: int
    row_step: int
    component_step: int


def as_grid(values: Any, shape: tuple[int, ...]) -> Grid:
    """The values must broadcast to the shape."""
    array = np.asarray(values, float)
    flat = array.ravel("K")
    if not np.may_share_memory(flat, array):
        array = np.ascontiguousarray(array)
        flat = array.ravel()
    strides = np.broadcast_to(array, shape).strides
    return Grid(flat, *(stride // flat.itemsize for stride in strides))


class Mixtures(NamedTuple):
    """A `RoundedMixture`."""

    draws: int
    rows: int
    components: int
    location: Grid
    sd: Grid
    weight: Grid
    power: Grid
    log_reference: float
    log_unit: np.ndarray  # By row: the log of the exposure times the reference rate.


@inlined
def read_draws(out: np.ndarray, grid: Grid, first: int, row: int, component: int) -> None:
    """Fill `out` with one row's values, from the first draw on."""
    start = first * grid.draw_step + row * grid.row_step + component * grid.component_step
    for k in range(len(out)):
        out[k] = grid.values[unsigned(start + k * grid.draw_step)]


@inlined
def read_rows(out: np.ndarray, grid: Grid, draw: int, component: int) -> None:
    """Fill `out` with one draw's values."""
    start = draw * grid.draw_step + component * grid.component_step
    for k in range(len(out)):
        out[k] = grid.values[unsigned(start + k * grid.row_step)]


def by_component(operation: np.ufunc, first: Any, second: Any) -> np.ndarray:
    """A ufunc whose result holds each component whole, as numpy is slow along a short last axis."""
    first, second = (np.moveaxis(each, -1, 0) for each in np.broadcast_arrays(first, second))
    return np.moveaxis(operation(first, second, order="C"), 0, -1)
