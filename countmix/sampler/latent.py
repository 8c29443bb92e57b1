"""Gibbs step: each latent value, from a normal truncated to its count's bin."""

from __future__ import annotations

import math

from countmix.native.compiler import inlined, kernel
from countmix.native.normal import bin_mass, bin_quantile, log_bin_mass
from countmix.native.random import Stream, uniform
from countmix.rounding import WIDE_RATIO, narrow_sd
from countmix.sampler.noise import WEIGHT, Noise, Rows, Tables, bin_around, inverse_sd, standardised


@inlined
def given_neighbours(rows: Rows, tables: Tables, i: int) -> tuple[float, float]:
    """The mean of a latent value given all others, and one over its sd."""
    links, back, ahead = tables.links, rows.lag[i], rows.lag[i + 1]
    before = standardised(rows, tables, max(i - 1, 0))
    after = standardised(rows, tables, min(i + 1, len(rows.latent) - 1))
    pull = links[back, 0] * links[back, 1] * before + links[ahead, 0] * links[ahead, 1] * after
    precision = links[back, 1] + links[ahead, 1] - 1.0
    scale = inverse_sd(rows, tables, i)
    return rows.fitted[i] + pull / (precision * scale), scale * math.sqrt(precision)


@inlined
def _draw(rng: Stream, rows: Rows, tables: Tables, i: int, centre: float, scale: float) -> None:
    low, high, width = bin_around(rows, tables, i, centre, scale)
    rows.latent[i] = centre + bin_quantile(low, high, width, uniform(rng)) / scale


@kernel
def draw_independent(rng: Stream, rows: Rows, noise: Noise) -> None:
    """For independent normal noise."""
    for i in range(len(rows.latent)):
        _draw(rng, rows, noise.tables, i, rows.fitted[i], inverse_sd(rows, noise.tables, i))


@kernel
def draw_serial(rng: Stream, rows: Rows, noise: Noise) -> None:
    """For AR(1) noise. Even rows and then odd ones, so that no draw waits for the last."""
    for parity in range(2):
        for i in range(parity, len(rows.latent), 2):
            centre, scale = given_neighbours(rows, noise.tables, i)
            _draw(rng, rows, noise.tables, i, centre, scale)


@kernel
def log_components(low: float, high: float, width: float, weight: float) -> tuple[float, float]:
    """The log probabilities of a bin jointly with the narrow and with the wide component."""
    wide = log_bin_mass(low / WIDE_RATIO, high / WIDE_RATIO, width / WIDE_RATIO)
    return math.log1p(-weight) + log_bin_mass(low, high, width), math.log(weight) + wide


@inlined
def components(low: float, high: float, width: float, weight: float) -> tuple[float, float]:
    """The same probabilities from the tables; the first is 0 if logarithms are needed."""
    shrink = 1.0 / WIDE_RATIO
    wide = weight * bin_mass(low * shrink, high * shrink, width * shrink)
    return (1.0 - weight) * bin_mass(low, high, width) if wide > 0.0 else 0.0, wide


@kernel
def draw_mixture(rng: Stream, rows: Rows, noise: Noise) -> None:
    """For a scale mixture: the component with the latent value integrated out, then the value."""
    tables, weight = noise.tables, noise.value[WEIGHT]
    sharp = 1.0 / narrow_sd(weight)
    for i in range(len(rows.latent)):
        scale = tables.kinds[rows.kind[i], 2]
        low, high, width = bin_around(rows, tables, i, rows.fitted[i], scale * sharp)
        narrow, wide = components(low, high, width, weight)
        if narrow == 0.0:
            narrow, wide = log_components(low, high, width, weight)
            narrow, wide = math.exp(min(narrow - wide, 300.0)), 1.0
        rows.sharpness[i] = sharp / WIDE_RATIO if uniform(rng) * (narrow + wide) < wide else sharp
        _draw(rng, rows, tables, i, rows.fitted[i], scale * rows.sharpness[i])
