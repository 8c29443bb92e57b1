"""Metropolis steps for each level's label and effect, which every level accepts on its own.

Let f be the level's part of l, and q that of the surrogate. One of three proposals is chosen, with
chances that do not depend on the label or the effect.

    Proposal                                          Log acceptance ratio
    from their conditional under q, given the sticks  change in f - change in q
    from their prior                                  change in f
    a random walk of the effect, scaled by q          change in f + change in log prior

The first is nearly a Gibbs step, and often holds the label. The others reach the tails that a
Gaussian misses, such as the long one of a level with only zeros. Under AR(1), f includes the ratios
that join the level's rows to their neighbours, so levels are judged in turn.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.quick import exp_below_zero
from countmix.native.numerics.random import Stream, choice, normal, uniform
from countmix.sampler.loglink.copula import Series, log_ratio
from countmix.sampler.loglink.rows import Likelihood, evaluate
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.random.effects import (
    Effects,
    FactorEvidence,
    centre_on_atom,
    draw_fresh,
    has_atoms,
    has_spread,
    relabel,
)
from countmix.sampler.random.evidence import (
    condition,
    draw_deviation,
    log_likelihood,
    pass_to_centre,
    whiten,
)
from countmix.sampler.random.factor import Factor
from countmix.sampler.random.levels import Levels
from countmix.sampler.run.step import Step

_WALK_SHARE = 0.08
_MOST_PRIOR_SHARE = 0.3  # For a level that the data says nothing of.
_RELABEL_SHARE = 0.35  # Of the first kind of proposal. `loglink.centred` draws labels too.
_WALK_SIZE = 2.0  # In sds, over the root of the number of effects.


class Offers(NamedTuple):
    """`effects.value` holds the offered effects, and `levels.in_rows` the current ones."""

    label: np.ndarray
    log_ratio: np.ndarray  # All of it but the change in f.
    odds: np.ndarray  # Of one level's labels.
    vector: np.ndarray  # Of one level.


@kernel
def set_trial(likelihood: Likelihood, levels: Levels, effects: Effects) -> None:
    """The trial predictor, with this factor's effects in place of those in the rows."""
    fitted, trial = likelihood.current.log_mean, likelihood.trial.log_mean
    for i in range(len(trial)):
        j = levels.of_row[i]
        total = fitted[i]
        for a in range(len(effects.dims)):
            total += levels.values[i, a] * (effects.value[j, a] - levels.in_rows[j, a])
        trial[i] = total


@inlined
def _draw_label(
    rng: Stream, effects: Effects, evidence: FactorEvidence, j: int, odds: np.ndarray
) -> int:
    """After `condition`: with odds of the weight times the level's likelihood of the atom."""
    pass_to_centre(evidence.conditional, evidence.effects, j, evidence.members)
    best = -math.inf
    for k in range(len(odds)):
        odds[k] = log_likelihood(effects.dims, evidence.members, j, effects.atom, k)
        best = max(best, odds[k])
    for k in range(len(odds)):
        odds[k] = effects.weight[k] * exp_below_zero(odds[k] - best)
    return choice(rng, odds, len(odds))


@inlined
def _squared_deviation(effects: Effects, j: int, vector: np.ndarray) -> float:
    for a in range(len(effects.dims)):
        vector[a] = effects.value[j, a] - effects.atom[effects.label[j], a]
    return whiten(effects.dims, effects.spread, vector)


@kernel
def propose(rng: Stream, effects: Effects, evidence: FactorEvidence, offers: Offers) -> None:
    """An offer for every level, from `evidence.effects`."""
    dims, conditional = effects.dims, evidence.conditional
    for j in range(len(effects.label)):
        shrinkage = condition(conditional, evidence.effects, j, effects.spread)
        kind = uniform(rng)
        label = effects.label[j] + 0
        ratio = 0.0
        if kind < _MOST_PRIOR_SHARE * shrinkage * shrinkage:
            label = draw_fresh(rng, effects, effects.value[j])
        elif kind > 1.0 - _WALK_SHARE and has_spread(effects):
            ratio = 0.5 * _squared_deviation(effects, j, offers.vector)
            for a in range(len(dims)):
                white = _WALK_SIZE / math.sqrt(len(dims)) * normal(rng)
                for b in range(len(dims)):
                    effects.value[j, b] += conditional.gain[a, b] * white
            ratio -= 0.5 * _squared_deviation(effects, j, offers.vector)
        else:
            ratio = log_likelihood(dims, evidence.effects, j, effects.value, j)
            if has_atoms(effects) and (not has_spread(effects) or uniform(rng) < _RELABEL_SHARE):
                label = _draw_label(rng, effects, evidence, j, offers.odds)
            centre_on_atom(evidence, j, effects.atom, label)
            draw_deviation(rng, conditional, 1.0, effects.value, j)
            for a in range(len(dims)):
                effects.value[j, a] += effects.atom[label, a]
            ratio -= log_likelihood(dims, evidence.effects, j, effects.value, j)
        offers.label[j] = label
        offers.log_ratio[j] = ratio


@inlined
def _own_ratios(series: Series, noise: np.ndarray, levels: Levels, j: int) -> float:
    """The log ratios that involve level j's noise, each once."""
    total = 0.0
    for at in range(levels.start[j], levels.start[j + 1]):
        i = levels.rows[at] + 0  # Signed, for the row before.
        total += log_ratio(series, noise, i)
        if i + 1 < len(noise) and levels.of_row[i + 1] != j:
            total += log_ratio(series, noise, i + 1)
    return total


@inlined
def _swap_noise(likelihood: Likelihood, levels: Levels, j: int) -> None:
    current, trial = likelihood.current.noise, likelihood.trial.noise
    for at in range(levels.start[j], levels.start[j + 1]):
        i = levels.rows[at]
        current[i], trial[i] = trial[i], current[i]


@kernel
def judge(
    rng: Stream,
    likelihood: Likelihood,
    series: Series,
    levels: Levels,
    effects: Effects,
    offers: Offers,
) -> None:
    """Evaluate all offers at once, and then accept or refuse each."""
    current, trial = likelihood.current, likelihood.trial
    serial = len(current.noise) > 0
    set_trial(likelihood, levels, effects)
    evaluate(likelihood, 0)
    for j in range(len(effects.label)):
        gain = 0.0
        for at in range(levels.start[j], levels.start[j + 1]):
            i = levels.rows[at]
            gain += trial.log_probability[i] - current.log_probability[i]
        if serial:
            gain -= _own_ratios(series, current.noise, levels, j)
            _swap_noise(likelihood, levels, j)
            gain += _own_ratios(series, current.noise, levels, j)
        if uniform(rng) < exp_below_zero(gain + offers.log_ratio[j]):
            current.total[0] += gain
            relabel(effects, j, offers.label[j])
            for a in range(len(effects.dims)):
                levels.in_rows[j, a] = effects.value[j, a]
            for at in range(levels.start[j], levels.start[j + 1]):
                i = levels.rows[at]
                current.log_mean[i] = trial.log_mean[i]
                current.log_probability[i] = trial.log_probability[i]
        else:
            for a in range(len(effects.dims)):
                effects.value[j, a] = levels.in_rows[j, a]
            if serial:
                _swap_noise(likelihood, levels, j)


class DrawLevels(Step):
    """Target: `p(labels, effects | sticks, atoms, scales, all else)`. It leaves nothing stale.

    The factor's `evidence.effects` must hold the surrogate.
    """

    def __init__(self, state: LogLinkState, factor: Factor) -> None:
        levels, size = factor.effects.value.shape
        offers = Offers(
            label=np.zeros(levels, np.int64),
            log_ratio=np.zeros(levels),
            odds=np.zeros(len(factor.effects.size)),
            vector=np.zeros(size),
        )
        rows = (state.likelihood, state.series, factor.levels)
        self._calls = [
            Call(propose, state.rng, factor.effects, factor.evidence, offers),
            Call(judge, state.rng, *rows, factor.effects, offers),
        ]

    def calls(self) -> list[Call]:
        return self._calls
