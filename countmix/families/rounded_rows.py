"""From a row's mean and spread to its u, v and location, in the notation of `rounding.location`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call, Handle, invoke
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.quick import exp, log
from countmix.rounding.location.shape import clipped, set_shape, transformed
from countmix.rounding.location.table import Locations, blank_locations, locate

# Wilder values of u and v are treated as these, so that nothing overflows.
_LEAST_U, _MOST_U = -500.0, 300.0
_LEAST_V, _MOST_V = -30.0, 20.0


class Rows(NamedTuple):
    """Scratch by row, and the call that fills `located`."""

    located: Locations
    locate: Handle
    mean: np.ndarray  # mu
    log_anchor: np.ndarray  # log A
    log_centred: np.ndarray  # log(mu + 0.5) - log r0, which g multiplies.


def blank_rows(rows: int, wide_ratio: float | None) -> Rows:
    """For mixed noise with this ratio of sds, or else for normal noise."""
    located = blank_locations(rows, wide_ratio)
    return Rows(located, Call(locate, located).handle, *np.zeros((3, rows)))


@kernel
def place_rows(
    rows: Rows, log_mean: np.ndarray, log_spread: np.ndarray, exponent: float, log_reference: float
) -> None:
    """Find u and v, for the current shape and this g."""
    located = rows.located
    power = located.shape.power[0]
    for row in range(len(log_mean)):
        u = clipped(log_mean[row], _LEAST_U, _MOST_U)
        located.log_mean[row] = u
        rows.mean[row] = exp(u)
    for row in range(len(log_mean)):
        rows.log_anchor[row] = log(rows.mean[row] + 1.0)
    for row in range(len(log_mean)):
        rows.log_centred[row] = log(rows.mean[row] + 0.5) - log_reference
    for row in range(len(log_mean)):
        v = log_spread[row] + exponent * rows.log_centred[row]
        v += power * (log_reference - rows.log_anchor[row])
        located.log_spread[row] = clipped(v, _LEAST_V, _MOST_V)


class Draws(NamedTuple):
    """The parameters on their own scales, by draw, and then the means and spreads by (draw, row)."""

    exponent: np.ndarray
    power: np.ndarray
    weight: np.ndarray
    shift: np.ndarray
    log_mean: np.ndarray
    log_spread: np.ndarray


@kernel
def fill_latent(
    log_reference: float, draws: Draws, rows: Rows, location: np.ndarray, sd: np.ndarray
) -> None:
    """The m and s of each (draw, row)."""
    located = rows.located
    for draw in range(len(draws.power)):
        set_shape(located.shape, draws.power[draw], draws.weight[draw], draws.shift[draw])
        log_mean = draws.log_mean[draw]
        place_rows(rows, log_mean, draws.log_spread[draw], draws.exponent[draw], log_reference)
        invoke(rows.locate)
        power = located.shape.power[0]
        for row in range(len(log_mean)):
            spread = exp(located.log_spread[row] + power * rows.log_anchor[row])
            anchor = transformed(rows.log_anchor[row], power)
            sd[draw, row] = spread
            location[draw, row] = anchor + spread * located.offset[row]
