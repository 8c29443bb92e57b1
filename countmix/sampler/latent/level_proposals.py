"""Metropolis step for levels whose rows say little, such as subjects with mostly zeros.

Their latent values pin them far more firmly than their counts do. So each is offered a fresh effect
from the factor's distribution, judged with the latent values integrated out. That needs independent
noise; `sampler.latent.level_slides` serves the other cases.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import kernel, unsigned
from countmix.native.numerics.algebra import fill
from countmix.native.numerics.batch import MASS, SIZE, put
from countmix.native.numerics.random import Stream, uniform
from countmix.sampler.latent.likelihood import log_noise_mass, measure_noise
from countmix.sampler.latent.noise import Noise, Rows, bin_around, shape
from countmix.sampler.random.evidence import Scratch
from countmix.sampler.random.labels import relabel
from countmix.sampler.random.levels import Levels
from countmix.sampler.random.state import Effects, draw_fresh


class Jumps(NamedTuple):
    """The levels and their rows, and what each level is offered."""

    level: np.ndarray
    row: np.ndarray
    owner: np.ndarray  # Each row's place in `level`.
    label: np.ndarray
    value: np.ndarray
    rise: np.ndarray  # Of each row's predictor.
    work: np.ndarray


def prepare(levels: Levels, chosen: np.ndarray) -> Jumps:
    """For the levels in a sorted list."""
    row = np.flatnonzero(np.isin(levels.of_row, chosen))
    indices = (
        index.astype(np.uint32)
        for index in (chosen, row, np.searchsorted(chosen, levels.of_row[row]))
    )
    value = np.zeros((len(chosen), levels.values.shape[1]))
    return Jumps(
        *indices,
        np.zeros(len(chosen), np.int64),
        value,
        np.zeros(len(row)),
        np.zeros((3, len(chosen))),
    )  # type: ignore[call-arg]


@kernel
def _weigh(rows: Rows, noise: Noise, jumps: Jumps, logs: np.ndarray) -> None:
    """Each level's log likelihood after its rows rise."""
    bins, mixture, product = noise.bins, shape(noise), jumps.work[0]
    fill(product, 1.0)
    fill(logs, 0.0)
    for start in range(0, len(jumps.row), SIZE):
        size = min(SIZE, len(jumps.row) - start)
        for k in range(size):
            at = unsigned(start + k)
            i = jumps.row[at]
            scale = noise.tables.kinds[rows.kind[i], 2]
            put(bins, k, bin_around(rows, noise.tables, i, rows.fitted[i] + jumps.rise[at], scale))
        measure_noise(bins, size, mixture)
        for k in range(size):
            j = jumps.owner[unsigned(start + k)]
            if product[j] * bins[MASS + k] > 1e-200:
                product[j] *= bins[MASS + k]
            else:
                logs[j] += math.log(product[j]) + log_noise_mass(bins, k, mixture)
                product[j] = 1.0
    for j in range(len(logs)):
        logs[j] += math.log(product[j])


@kernel
def weigh_levels(rows: Rows, noise: Noise, jumps: Jumps) -> None:
    """Find the likelihood where the levels are now. `jump_levels` keeps it up to date."""
    fill(jumps.rise, 0.0)
    _weigh(rows, noise, jumps, jumps.work[1])


@kernel
def jump_levels(
    rng: Stream,
    rows: Rows,
    noise: Noise,
    levels: Levels,
    effects: Effects,
    s: Scratch,
    jumps: Jumps,
) -> None:
    """The latent values must be drawn before any step reads them."""
    taken, now, offered = jumps.work[0], jumps.work[1], jumps.work[2]
    for k in range(len(jumps.level)):
        jumps.label[k] = draw_fresh(rng, effects, s)
        for a in range(len(s.dims)):
            jumps.value[k, a] = s.white[a] - effects.value[jumps.level[k], a]
    for at in range(len(jumps.row)):
        rise = 0.0
        for a in range(len(s.dims)):
            rise += levels.values[jumps.row[at], a] * jumps.value[jumps.owner[at], a]
        jumps.rise[at] = rise
    _weigh(rows, noise, jumps, offered)
    for k in range(len(jumps.level)):
        taken[k] = math.log(uniform(rng)) < offered[k] - now[k]
        if taken[k]:
            j, now[k] = jumps.level[k], offered[k]
            relabel(effects, j, jumps.label[k])
            for a in range(len(s.dims)):
                effects.value[j, a] += jumps.value[k, a]
                levels.in_rows[j, a] = effects.value[j, a]
    for at in range(len(jumps.row)):
        rows.fitted[jumps.row[at]] += taken[jumps.owner[at]] * jumps.rise[at]
