"""A quick route to the probabilities of rounded mixtures of normals, where those are not small."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.families.grids import Mixtures, read_rows
from countmix.native.jit.calls import run
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import fill
from countmix.native.numerics.elementary import expm1, log
from countmix.native.numerics.normal import cdf
from countmix.rounding.rounding import Rounding

_LEAST_MASS = 1e-4  # Below it, a difference of two values of `cdf` may lose digits.


class _Bins(NamedTuple):
    """By row: the logs of the rates that bound its count, over the reference rate."""

    log_low: np.ndarray
    log_high: np.ndarray


class _Scratch(NamedTuple):
    """By row, at one draw."""

    power: np.ndarray
    low: np.ndarray
    high: np.ndarray
    location: np.ndarray
    sd: np.ndarray
    weight: np.ndarray


@inlined
def _fill_edges(out: np.ndarray, logs: np.ndarray, power: np.ndarray, offset: float) -> None:
    for i in range(len(out)):
        is_plain = power[i] == 0.0 or abs(logs[i]) == math.inf
        out[i] = offset + (logs[i] if is_plain else expm1(power[i] * logs[i]) / power[i])


@kernel
def _fill_log_masses(mixtures: Mixtures, bins: _Bins, own: _Scratch, out: np.ndarray) -> None:
    for draw in range(len(out)):
        total = out[draw]
        fill(total, 0.0)
        read_rows(own.power, mixtures.power, draw, 0)
        _fill_edges(own.low, bins.log_low, own.power, mixtures.log_reference)
        _fill_edges(own.high, bins.log_high, own.power, mixtures.log_reference)
        for component in range(mixtures.components):
            read_rows(own.location, mixtures.location, draw, component)
            read_rows(own.sd, mixtures.sd, draw, component)
            read_rows(own.weight, mixtures.weight, draw, component)
            for i in range(len(total)):
                scale = 1.0 / own.sd[i]
                below = (own.low[i] - own.location[i]) * scale
                above = (own.high[i] - own.location[i]) * scale
                is_finite = abs(own.location[i]) + own.sd[i] < math.inf  # `cdf` would hide a NaN.
                total[i] += own.weight[i] * (cdf(above) - cdf(below)) if is_finite else math.nan
        for i in range(len(total)):
            total[i] = log(total[i]) if total[i] > _LEAST_MASS else math.nan


def ordinary_log_masses(mixtures: Mixtures, rounding: Rounding, counts: np.ndarray) -> np.ndarray:
    """The log probability of each row's count by (draw, row), or NaN if it is small."""

    def log_rates(of: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            logs = np.log(np.maximum(of, 0)) - mixtures.log_unit
        return np.where(of > rounding.upper, np.inf, logs)

    counts = np.broadcast_to(np.asarray(counts, float), mixtures.rows)
    out = np.empty((mixtures.draws, mixtures.rows))
    scratch = _Scratch(*np.empty((len(_Scratch._fields), mixtures.rows)))
    run(_fill_log_masses, mixtures, _Bins(log_rates(counts), log_rates(counts + 1.0)), scratch, out)
    return out
