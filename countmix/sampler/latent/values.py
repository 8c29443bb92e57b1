"""Gibbs step: each latent value, from a normal truncated to its count's bin."""

from __future__ import annotations

import math

import numpy as np

from countmix.native.jit.calls import Call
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
    Mixture,
    Noise,
    Rows,
    bin_around,
    inverse_narrow_sd,
    inverse_sd,
    mixture_of,
    standardised,
)
from countmix.sampler.latent.state import LatentState
from countmix.sampler.run.step import Step

WIDE_MASS = SPARE  # A batch's spare fields hold `MASS` and `BELOW` for the wide component.
_WIDE_BELOW = SPARE + SIZE


@inlined
def given_neighbours(rows: Rows, noise: Noise, i: int) -> tuple[float, float]:
    """The mean of a latent value given all others, and one over its sd.

    With correlations c to the row before and d to the row after, e[i] has the precision
    `1 / (1 - c^2) + 1 / (1 - d^2) - 1`, and its mean times that is
    `e[i - 1] c / (1 - c^2) + e[i + 1] d / (1 - d^2)`.
    """
    lags = noise.lags
    back, ahead = rows.lag[i], rows.lag[unsigned(i + 1)]
    before = standardised(rows, noise, unsigned(max(i - 1, 0)))
    after = standardised(rows, noise, unsigned(min(i + 1, len(rows.latent) - 1)))
    pull = lags.pull[back] * before + lags.pull[ahead] * after
    precision = lags.precision[back] + lags.precision[ahead] - 1.0
    scale = inverse_sd(rows, noise, unsigned(i))
    centre = rows.fitted[i] + rows.offset[i]
    return centre + pull / (precision * scale), scale * math.sqrt(precision)


@inlined
def _load(rows: Rows, noise: Noise, k: int, i: int, centre: float, scale: float) -> None:
    put(noise.batch, k, bin_around(rows, noise, i, centre, scale))
    noise.batch[CENTRE + k] = centre
    noise.batch[SCALE + k] = scale


@kernel
def _draw(
    rng: Stream, batch: np.ndarray, latent: np.ndarray, start: int, step: int, size: int
) -> None:
    """By inversion, for a batch that has been measured."""
    for k in range(size):
        batch[POINT + k] = uniform(rng)
    place(batch, size)
    for k in range(size):
        latent[unsigned(start + step * k)] = batch[CENTRE + k] + batch[POINT + k] / batch[SCALE + k]


@kernel
def draw_independent(rng: Stream, rows: Rows, noise: Noise) -> None:
    """`z[i] ~ N(eta[i], s[i]^2)` within its bin."""
    for start in range(0, len(rows.latent), SIZE):
        size = min(SIZE, len(rows.latent) - start)
        for k in range(size):
            i = unsigned(start + k)
            _load(rows, noise, k, i, rows.fitted[i], inverse_narrow_sd(rows, noise, i))
        measure(noise.batch, size, 0.0, 1.0)
        _draw(rng, noise.batch, rows.latent, start, 1, size)


@kernel
def draw_serial(rng: Stream, rows: Rows, noise: Noise) -> None:
    """From `given_neighbours`. Every other row is independent given the rest, so those form a batch."""
    for stretch in range(0, len(rows.latent), 2 * SIZE):
        for start in range(stretch, stretch + 2):
            size = min(SIZE, (len(rows.latent) - start + 1) // 2)
            for k in range(size):
                centre, scale = given_neighbours(rows, noise, start + 2 * k)
                _load(rows, noise, k, unsigned(start + 2 * k), centre, scale)
            measure(noise.batch, size, 0.0, 1.0)
            _draw(rng, noise.batch, rows.latent, start, 2, size)


@kernel
def measure_components(batch: np.ndarray, size: int, mixture: Mixture) -> None:
    """Measure bins, given in narrow sds, under both components."""
    measure(batch, size, mixture.wide_mean, mixture.wide_sharpness)
    for k in range(size):
        batch[WIDE_MASS + k] = batch[MASS + k]
        batch[_WIDE_BELOW + k] = batch[BELOW + k]
    measure(batch, size, mixture.narrow_mean, 1.0)


@kernel
def log_components(batch: np.ndarray, k: int, mixture: Mixture) -> tuple[float, float]:
    """The log probabilities of a bin jointly with the narrow and with the wide component."""
    narrow = math.log1p(-mixture.weight) + log_mass(batch, k, mixture.narrow_mean, 1.0)
    wide = math.log(mixture.weight) + log_mass(batch, k, mixture.wide_mean, mixture.wide_sharpness)
    return narrow, wide


@inlined
def _is_wide(rng: Stream, batch: np.ndarray, k: int, mixture: Mixture) -> bool:
    narrow = (1.0 - mixture.weight) * batch[MASS + k]
    wide = mixture.weight * batch[WIDE_MASS + k]
    if min(narrow, wide) == 0.0:
        log_narrow, log_wide = log_components(batch, k, mixture)
        narrow, wide = math.exp(min(log_narrow - log_wide, 300.0)), 1.0
    return uniform(rng) * (narrow + wide) < wide


@kernel
def draw_mixture(rng: Stream, rows: Rows, noise: Noise) -> None:
    """The component, with odds of its weight times the bin's mass under it; then z given that."""
    batch = noise.batch
    mixture = mixture_of(noise)
    for start in range(0, len(rows.latent), SIZE):
        size = min(SIZE, len(rows.latent) - start)
        for k in range(size):
            i = unsigned(start + k)
            _load(rows, noise, k, i, rows.fitted[i], inverse_narrow_sd(rows, noise, i))
        measure_components(batch, size, mixture)
        for k in range(size):
            mean, sharpness = mixture.narrow_mean, 1.0
            if _is_wide(rng, batch, k, mixture):
                mean, sharpness = mixture.wide_mean, mixture.wide_sharpness
                batch[MASS + k] = batch[WIDE_MASS + k]
                batch[BELOW + k] = batch[_WIDE_BELOW + k]
            offset = mean / batch[SCALE + k]
            rows.sharpness[start + k] = sharpness
            rows.offset[start + k] = offset
            batch[CENTRE + k] += offset
            for field in (LOW, HIGH):
                batch[field + k] = sharpness * (batch[field + k] - mean)
            for field in (WIDTH, SCALE):
                batch[field + k] *= sharpness
        _draw(rng, batch, rows.latent, start, 1, size)


class DrawLatentValues(Step):
    """Target: `p(z, components | y, eta, noise)`. It renews whatever a marginal step left stale."""

    def __init__(self, state: LatentState) -> None:
        self.state = state

    def calls(self) -> list[Call]:
        state = self.state
        draw = draw_serial if state.serial else draw_mixture if state.mixed else draw_independent
        return [Call(draw, state.rng, state.rows, state.noise)]
