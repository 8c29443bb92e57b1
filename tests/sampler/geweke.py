"""Geweke's (2004) joint-distribution test.

Sweeps alternate with fresh counts drawn from the model. If every step is right, the parameters then
follow their prior. The moves that warm-up might choose are all forced on, in random directions.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import countmix as cm
from countmix.design.assemble import assemble
from countmix.native.jit.calls import Call, Program
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.random import normal, uniform
from countmix.native.numerics.slicing import slicer
from countmix.posterior.draws.prior import raw_prior
from countmix.sampler.adaptation.latent import LatentSampler
from countmix.sampler.coefficients.truncated_hmc import longest_travel
from countmix.sampler.latent import noise
from countmix.sampler.latent.held_residuals import DrawHoldingResiduals
from countmix.sampler.latent.marginal.path import Path
from countmix.sampler.latent.marginal.step import MarginalMove
from countmix.sampler.latent.silent_levels import FreeSilentLevels
from countmix.sampler.latent.sweep import Extras
from countmix.sampler.run.record import recorders
from countmix.sampler.run.step import calls_of

UPPER = 4
ROWS = 12
BATCHES = 40
LARGEST_Z = 5.0  # A t with 39 degrees of freedom passes this once in 80,000 statistics.


def frame():
    rng, row = np.random.default_rng(0), np.arange(ROWS)
    return pd.DataFrame(
        {
            "y": row % (UPPER + 1),
            "x": rng.normal(size=ROWS),
            "w": rng.normal(size=ROWS),
            "u": (row * 5) % 6,
            "g": row // 2,
            "outer": row // 4,
            "half": row // 6,
            "item": row % 3,
            "arm": (row // 2) % 2,
            "visit": [0, 1, 2, 4, 5, 8] * 2,
            "clock": np.cumsum(rng.uniform(0.5, 2, ROWS)),
            "days": rng.uniform(0.5, 2, ROWS),
        }
    )


def narrow_priors(model):
    """The test mixes well only if twelve rows say little beside the prior."""
    priors, p = {}, cm.priors
    for name, prior in model.priors.items():
        if name == "sd(residual)":
            priors[name] = p.LogNormal(0.8, 0.3)
        elif name.startswith("sd("):
            priors[name] = p.Gamma(4, 8)
        elif name in ("ar1(rho)", "transform(power)", "noise(weight)"):
            priors[name] = p.Beta(3, 4)
        elif name == "noise(shift)":
            priors[name] = p.Normal(-1.5, 1.0)
        elif isinstance(prior, p.Normal):
            priors[name] = p.Normal(0.5 * (name == "Intercept"), 0.35)
    return priors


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
    return sampler, Call(redraw, state.rng, state.rows, state.noise, *columns, *constants)


def statistics(raw, arrays):
    """The parameters, and functions of several that a wrong coupling would disturb."""
    found = {f"b{k}": x for k, x in enumerate(raw["coefficients"].T)}
    for name in arrays.residual.densities:
        if f"parameter/{name}" in raw:
            found[name] = raw[f"parameter/{name}"]
    found |= {f"dispersion{k}": x for k, x in enumerate(raw["parameter/dispersion"].T)}
    at = 0
    for block in arrays.blocks:
        hyper, own = raw[f"hyper/{block.name}"], raw["coefficients"][:, at : at + block.size]
        found |= {f"{block.name} hyper{k}": x for k, x in enumerate(hyper.T)}
        found[f"{block.name} bends"] = np.diff(own, 2).std(axis=1) / np.exp(hyper[:, 0])
        at += block.size * block.copies
    for name in (grouping.name for grouping in arrays.groupings):
        value, label, atom, spread, weight, size = (
            raw[f"{part}/{name}"] for part in ("value", "label", "atom", "spread", "weight", "size")
        )
        own = np.take_along_axis(atom, label[..., None].astype(int), axis=1)
        found[f"{name} clusters"] = np.count_nonzero(size, axis=1)
        found[f"{name} together"] = 1.0 * (label[:, 0] == label[:, 1])
        found[f"{name} heaviest"] = weight.max(axis=1)
        for a in range(value.shape[2]):
            found[f"{name} first{a}"], found[f"{name} last{a}"] = value[:, 0, a], value[:, -1, a]
            found[f"{name} sd{a}"] = value[..., a].std(axis=1)
            found[f"{name} atom{a}"] = own[:, 0, a]
            found[f"{name} mean{a}"] = np.sum(weight * atom[..., a], axis=1)
            found[f"{name} product{a}"] = value[:, 0, a] * value[:, 0, a - 1]
            found[f"{name} with b{a}"] = value[..., a].mean(axis=1) * raw["coefficients"][:, -1]
            found |= {f"{name} spread{a}{b}": spread[:, a, b] for b in range(a + 1)}
            if spread.any():
                found[f"{name} white{a}"] = (value - own)[..., a].std(axis=1) / spread[:, a, a]
    return found


@dataclass
class Case:
    formula: str
    options: dict = field(default_factory=dict)
    moves: bool = True

    def arrays(self):
        options = {"upper": UPPER, **self.options}
        priors = narrow_priors(cm.CountMix.from_formula(self.formula, frame(), **options))
        options["priors"] = priors | options.get("priors", {})
        return assemble(cm.CountMix.from_formula(self.formula, frame(), **options)._design)

    def z_scores(self, draws, seed=0, plant=lambda sampler, calls: calls):
        """How far the chain's share below each prior quantile is from the prior's, in its errors."""
        arrays = self.arrays()
        sampler, fresh_counts = forced_latent_sampler(arrays, seed, self.moves)
        calls = [*plant(sampler, calls_of(sampler.steps())), fresh_counts]
        Program(calls)(1000)
        kept, keeping = recorders(sampler, draws, 1, 1)
        # Half of the run slices along lines, and half along the ellipses that tuning brings.
        Program(calls + keeping)(draws // 2)
        for step in sampler.steps():
            step.retune()
        Program(calls + keeping)(draws - draws // 2)
        kept |= {f"parameter/{name}": x for name, x in sampler.by_name(kept["parameters"]).items()}
        self.drift = _drift(sampler.predictor)
        prior = statistics(raw_prior(arrays, draws // 4, np.random.default_rng(seed)), arrays)
        scores = {}
        for name, chain in statistics(kept, arrays).items():
            for cut in np.unique(np.quantile(prior[name], [0.1, 0.5, 0.9], method="lower")):
                if 0 < (share := np.mean(prior[name] <= cut)) < 1:
                    batches = (chain <= cut).reshape(BATCHES, -1).mean(axis=1)
                    variance = batches.var(ddof=1) / BATCHES + share * (1 - share) / len(
                        prior[name]
                    )
                    scores[f"{name} <= {cut:.2f}"] = (batches.mean() - share) / math.sqrt(variance)
        return pd.Series(scores).sort_values(key=abs, ascending=False)


def _drift(predictor):
    """The gap between the running linear predictor and the one that the parameters give."""
    fitted = (predictor.arrays.cells @ predictor.system.value)[predictor.arrays.cell]
    for factor in predictor.factors:
        fitted += np.sum(
            factor.grouping.values * factor.effects.value[factor.grouping.level], axis=1
        )
    return np.abs(fitted - predictor.fitted).max()
