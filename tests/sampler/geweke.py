"""Geweke's (2004) joint-distribution test.

Sweeps alternate with fresh counts drawn from the model. If every step is right, the parameters then
follow their prior. The moves that warm-up might choose are all forced on, in random directions.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

import countmix as cm
from countmix.design.assemble import assemble
from countmix.native.jit.calls import Program
from countmix.posterior.draws.prior import raw_prior
from countmix.sampler.run.record import recorders
from countmix.sampler.run.step import calls_of
from tests.sampler.forced_latent import ROWS, UPPER, forced_latent_sampler
from tests.sampler.forced_loglink import forced_log_link_sampler
from tests.sampler.moving import idle_steps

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
        elif name.startswith("nbinom("):
            priors[name] = p.LogNormal(1.5, 0.6)
        elif isinstance(prior, p.StudentT):
            priors[name] = p.StudentT(4, 0, 0.2)
        elif isinstance(prior, p.Normal):
            priors[name] = p.Normal(0.5 * (name == "Intercept"), 0.35)
    return priors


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
            if raw["coefficients"].size:
                found[f"{name} with b{a}"] = value[..., a].mean(axis=1) * raw["coefficients"][:, -1]
            found |= {f"{name} spread{a}{b}": spread[:, a, b] for b in range(a + 1)}
            if spread.any():
                found[f"{name} white{a}"] = (value - own)[..., a].std(axis=1) / spread[:, a, a]
    if arrays.zero:
        own = {name.removeprefix("zero/"): x for name, x in raw.items() if name.startswith("zero/")}
        own["parameter/dispersion"] = np.zeros((0, 0))
        found |= {f"zero {name}": x for name, x in statistics(own, arrays.zero.arrays).items()}
        found["both intercepts"] = own["coefficients"][:, 0] * raw["coefficients"][:, at]
    return found


def prior_statistics(arrays, size, rng):
    raw = raw_prior(replace(arrays, zero=None), size, rng)
    if arrays.zero:
        raw |= {f"zero/{name}": x for name, x in raw_prior(arrays.zero.arrays, size, rng).items()}
    return statistics(raw, arrays)


@dataclass
class Case:
    formula: str
    options: dict = field(default_factory=dict)
    moves: bool = True
    retunes: bool = True

    def arrays(self):
        options = {"upper": UPPER, **self.options}
        priors = narrow_priors(cm.CountMix.from_formula(self.formula, frame(), **options))
        options["priors"] = priors | options.get("priors", {})
        return assemble(cm.CountMix.from_formula(self.formula, frame(), **options)._design)

    def start(self, arrays, seed):
        """The sampler, and the calls that draw fresh counts for it."""
        forced = forced_log_link_sampler if arrays.residual.family else forced_latent_sampler
        return forced(arrays, seed, self.moves)

    def idle_steps(self):
        """Of the sweep that `z_scores` last ran."""
        return idle_steps(self.sampler, self.sweep, self.fresh_counts)

    def z_scores(self, draws, seed=0, plant=lambda sampler, calls: calls):
        """How far the chain's share below each prior quantile is from the prior's, in its errors."""
        arrays = self.arrays()
        sampler, self.fresh_counts = self.start(arrays, seed)
        self.sampler, self.sweep = sampler, plant(sampler, calls_of(sampler.steps()))
        calls = [*self.sweep, *self.fresh_counts]
        Program(calls)(1000)
        kept, keeping = recorders(sampler, draws, 1, 1)
        # Half of the run slices along lines, and half along the ellipses that tuning brings.
        Program(calls + keeping)(draws // 2)
        for step in sampler.steps() if self.retunes else []:
            step.retune()
        Program(calls + keeping)(draws - draws // 2)
        kept |= {f"parameter/{name}": x for name, x in sampler.by_name(kept["parameters"]).items()}
        self.drift = _drift(sampler.predictor)
        if sampler.zero_predictor:
            self.drift += _drift(sampler.zero_predictor)
        prior = prior_statistics(arrays, draws // 4, np.random.default_rng(seed))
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
    if predictor.arrays.residual.family:
        fitted += np.log(predictor.arrays.residual.exposure)
    return np.abs(fitted - predictor.fitted).max()
