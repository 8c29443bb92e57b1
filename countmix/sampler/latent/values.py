"""Gibbs step: each latent value, from a normal truncated to its count's bin."""

from __future__ import annotations

import math

import numpy as np

from countmix.native.jit.compiler import inlined, kernel, unsigned
from countmix.native.numerics.batch import (
    BELOW,
    CENTRE,
    HIGH,
    LOW,
    MASS,
    POINT,
    SCALE,
    SIZE,
    SPARE,
    WIDTH,
    log_mass,
    measure,
    place,
    put,
)
from countmix.native.numerics.random import Stream, uniform
from countmix.sampler.latent.noise import (
    Noise,
    Rows,
    Tables,
    bin_around,
    inverse_sd,
    shape,
    standardised,
)

WIDE_MASS, _WIDE_BELOW = SPARE, SPARE + SIZE


@inlined
def given_neighbours(rows: Rows, tables: Tables, i: int) -> tuple[float, float]:
    """The mean of a latent value given all others, and one over its sd."""
    links, back, ahead = tables.links, rows.lag[i], rows.lag[unsigned(i + 1)]
    before = standardised(rows, tables, unsigned(max(i - 1, 0)))
    after = standardised(rows, tables, unsigned(min(i + 1, len(rows.latent) - 1)))
    pull = links[back, 3] * before + links[ahead, 3] * after
    precision = links[back, 1] + links[ahead, 1] - 1.0
    scale = inverse_sd(rows, tables, unsigned(i))
    centre = rows.fitted[i] + rows.offset[i]
    return centre + pull / (precision * scale), scale * math.sqrt(precision)


@inlined
def _load(rows: Rows, noise: Noise, k: int, i: int, centre: float, scale: float) -> None:
    put(noise.bins, k, bin_around(rows, noise.tables, i, centre, scale))
    noise.bins[CENTRE + k], noise.bins[SCALE + k] = centre, scale


@kernel
def _draw(
    rng: Stream, bins: np.ndarray, latent: np.ndarray, start: int, step: int, size: int
) -> None:
    for k in range(size):
        bins[POINT + k] = uniform(rng)
    place(bins, size)
    for k in range(size):
        latent[unsigned(start + step * k)] = bins[CENTRE + k] + bins[POINT + k] / bins[SCALE + k]


@kernel
def draw_independent(rng: Stream, rows: Rows, noise: Noise) -> None:
    """For independent normal noise."""
    for start in range(0, len(rows.latent), SIZE):
        size = min(SIZE, len(rows.latent) - start)
        for k in range(size):
            i = unsigned(start + k)
            _load(rows, noise, k, i, rows.fitted[i], noise.tables.kinds[rows.kind[i], 2])
        measure(noise.bins, size, 0.0, 1.0)
        _draw(rng, noise.bins, rows.latent, start, 1, size)


@kernel
def draw_serial(rng: Stream, rows: Rows, noise: Noise) -> None:
    """For AR(1) noise. Every other row is independent given the rest, so those form a batch."""
    for stretch in range(0, len(rows.latent), 2 * SIZE):
        for start in range(stretch, stretch + 2):
            size = min(SIZE, (len(rows.latent) - start + 1) // 2)
            for k in range(size):
                centre, scale = given_neighbours(rows, noise.tables, start + 2 * k)
                _load(rows, noise, k, unsigned(start + 2 * k), centre, scale)
            measure(noise.bins, size, 0.0, 1.0)
            _draw(rng, noise.bins, rows.latent, start, 2, size)


@kernel
def measure_components(bins: np.ndarray, size: int, mixture: tuple) -> None:
    """Measure bins, given in narrow sds, under both components of a `noise.shape`."""
    _, narrow_mean, wide_mean, shrink = mixture
    measure(bins, size, wide_mean, shrink)
    for k in range(size):
        bins[WIDE_MASS + k], bins[_WIDE_BELOW + k] = bins[MASS + k], bins[BELOW + k]
    measure(bins, size, narrow_mean, 1.0)


@kernel
def log_components(bins: np.ndarray, k: int, mixture: tuple) -> tuple[float, float]:
    """The log probabilities of a bin jointly with the narrow and with the wide component."""
    weight, narrow_mean, wide_mean, shrink = mixture
    wide = math.log(weight) + log_mass(bins, k, wide_mean, shrink)
    return math.log1p(-weight) + log_mass(bins, k, narrow_mean, 1.0), wide


@kernel
def draw_mixture(rng: Stream, rows: Rows, noise: Noise) -> None:
    """For mixed noise: the component with the latent value integrated out, then the value."""
    bins, mixture = noise.bins, shape(noise)
    weight, narrow_mean, wide_mean, wide_shrink = mixture
    for start in range(0, len(rows.latent), SIZE):
        size = min(SIZE, len(rows.latent) - start)
        for k in range(size):
            i = unsigned(start + k)
            _load(rows, noise, k, i, rows.fitted[i], noise.tables.kinds[rows.kind[i], 2])
        measure_components(bins, size, mixture)
        for k in range(size):
            narrow, wide = (1.0 - weight) * bins[MASS + k], weight * bins[WIDE_MASS + k]
            if min(narrow, wide) == 0.0:
                narrow, wide = log_components(bins, k, mixture)
                narrow, wide = math.exp(min(narrow - wide, 300.0)), 1.0
            mean, shrink = narrow_mean, 1.0
            if uniform(rng) * (narrow + wide) < wide:
                mean, shrink = wide_mean, wide_shrink
                bins[MASS + k], bins[BELOW + k] = bins[WIDE_MASS + k], bins[_WIDE_BELOW + k]
            offset = mean / bins[SCALE + k]
            rows.sharpness[start + k], rows.offset[start + k] = shrink, offset
            bins[CENTRE + k] += offset
            for field in (LOW, HIGH):
                bins[field + k] = shrink * (bins[field + k] - mean)
            for field in (WIDTH, SCALE):
                bins[field + k] *= shrink
        _draw(rng, bins, rows.latent, start, 1, size)
