"""The latent link's sampler for the joint-distribution test, and its model from the definition."""

import math

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.random import normal, uniform
from countmix.native.numerics.slicing import slicer
from countmix.sampler.adaptation.latent import LatentSampler
from countmix.sampler.coefficients.truncated_hmc import longest_travel
from countmix.sampler.latent import noise
from countmix.sampler.latent.held_residuals import DrawHoldingResiduals
from countmix.sampler.latent.marginal.path import Path
from countmix.sampler.latent.marginal.step import MarginalMove
from countmix.sampler.latent.silent_levels import FreeSilentLevels
from countmix.sampler.latent.sweep import Extras

UPPER = 4
ROWS = 12


@kernel
def redraw(rng, rows, noise, lags, exposure, dispersion, log_reference, ratio):
    """The model, written out from its definition."""
    value, at = noise.value, noise.at
    rho, power, shift = value[at.rho], value[at.power], value[at.shift]
    weight = 0.5 * value[at.weight_root] ** 3
    e = 0.0
    mean = weight * shift
    variance = 1.0 - weight + weight * (ratio**2 + shift**2) - mean**2
    for i in range(len(lags)):
        link = rho ** lags[i] if lags[i] < math.inf else 0.0
        e = link * e + math.sqrt(1.0 - link * link) * normal(rng)
        centre, own = (shift, ratio) if uniform(rng) < weight else (0.0, 1.0)
        log_sd = value[at.log_sd] - 0.5 * math.log(variance)
        for k in range(dispersion.shape[1]):
            log_sd += value[at.dispersion + k] * dispersion[i, k]
        rows.sharpness[i], rows.offset[i] = 1.0 / own, math.exp(log_sd) * (centre - mean)
        rows.latent[i] = rows.fitted[i] + rows.offset[i] + math.exp(log_sd) * own * e
        rows.bin[i] = 0
        for j in range(1, UPPER + 1):
            rate = math.log(j / exposure[i]) - log_reference
            edge = log_reference + (math.expm1(power * rate) / power if power else rate)
            rows.bin[i] += rows.latent[i] >= edge


def _random_move(state, free, size, rng):
    predictor = state.predictor
    directions = 0.3 * rng.normal(size=(len(free) + size, len(predictor.system.value)))
    dual = np.linalg.pinv(directions).T[len(free) :] if size else directions[:0]
    growth, anchor = 0.5 * rng.normal(size=(2, len(directions))) * (size == 0)
    pulls = [
        (
            np.tile(np.eye(effects), (levels, 1, 1)),
            rng.normal(size=(len(directions), levels, effects)),
        )
        for levels, effects in (factor.effects.value.shape for factor in predictor.factors)
    ]
    path = Path(free, dual, directions, growth, anchor)
    return MarginalMove(state, path, pulls, slicer(np.full(len(directions), 0.3)))


def _forced_extras(state, moves):
    rng, predictor = np.random.default_rng(1), state.predictor
    residual = state.arrays.residual
    free, extras = noise.sampled(residual), Extras()
    if not state.noiseless and (moves or set(residual.densities) - {"sd", "rho"}):
        extras.marginal.append(_random_move(state, free, 0, rng))
    if not moves:
        return extras
    masks = [np.ones(ROWS, bool)]
    if not state.noiseless:
        extras.marginal.append(
            _random_move(state, free[:0], min(2, len(predictor.system.value)), rng)
        )
        masks = [np.arange(ROWS) % 3 > 0, np.arange(ROWS) < 5]
    for mask, blocks in zip(masks, [predictor.blocks, []], strict=False):
        extras.held.append(DrawHoldingResiduals(state, mask, blocks, longest_travel()))
    for factor in predictor.factors:
        extras.silent.append(
            FreeSilentLevels(state, factor, np.arange(0, factor.grouping.levels, 2))
        )
    return extras


def forced_latent_sampler(arrays, seed, moves):
    """A sampler with clusters and every extra, and the call that draws fresh counts for it."""
    sampler = LatentSampler(arrays, np.random.SeedSequence(seed))
    state, residual = sampler.state, arrays.residual
    if state.noiseless:  # With its own tiny sd, no count would ever change.
        state.noise.value[state.noise.at.log_sd] = math.log(0.7)
        Call(noise.refresh, state.noise)()
    state.predictor.allow_clusters()
    sampler.extras = _forced_extras(state, moves)
    lags = np.full(ROWS, np.inf) if residual.lags is None else residual.lags
    columns = (lags, residual.exposure, np.ascontiguousarray(residual.dispersion))
    constants = (math.log(residual.reference), 1.5 if residual.kind == "skewed" else 2.0)
    return sampler, [Call(redraw, state.rng, state.rows, state.noise, *columns, *constants)]
