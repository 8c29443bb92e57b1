"""Judging an offered shape with one factor's effects nearly integrated out (Neal, 2011, ensembles).

Curves take up much of their rows' residuals, from whose tails the shape is learnt. So at any one
value of the effects, a distant shape looks far worse than it is. Here the offer moves level j's
effect from `v[0] - d` to `v[0] + d`, and further candidates v[m] are drawn from r, the surrogate's
posterior for that level halfway along the path. Either end would find the same r, and r does not
depend on v[0], since the surrogate's A is exactly `Z'W Z`. At each end,

    w[m] = likelihood(v[m] -+ d) prior(v[m] -+ d) / r(v[m]),

and the log acceptance ratio gains the change in the sum over levels of `log(sum of w / w[0])`.
Then, at the end where the chain is, each level takes a candidate with the odds w.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call, Handle, Program, invoke
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import copy, dot
from countmix.native.numerics.quick import exp_below_zero
from countmix.native.numerics.random import Stream, choice
from countmix.sampler.loglink.path import Path, differentiate, place_values
from countmix.sampler.loglink.rows import Likelihood, Rows, adopt, evaluate
from countmix.sampler.loglink.surrogate import Surrogate
from countmix.sampler.random.effects import Effects, FactorEvidence, condition_on_atom
from countmix.sampler.random.evidence import draw_deviation, log_likelihood, whiten
from countmix.sampler.random.levels import Levels

CANDIDATES = 8  # With the current effect.
_START, _END = range(2)


class Candidates(NamedTuple):
    """Candidate 0 is the current effect."""

    moves: np.ndarray  # v[m] - v[0], by (candidate, level, effect).
    row_moves: np.ndarray  # Their part in the predictor, by (candidate, row).
    log_weights: np.ndarray  # log(w / w[0]), by (end, level, candidate).
    odds: np.ndarray  # Of one level's candidates.
    half_step: np.ndarray  # inv(S) d, of one level.
    vector: np.ndarray


class Ensemble(NamedTuple):
    """One factor on the shape's path."""

    likelihood: Likelihood
    levels: Levels
    effects: Effects
    evidence: FactorEvidence
    candidates: Candidates
    first_theta: np.ndarray
    offered_theta: np.ndarray
    offered: Rows
    middle_log_mean: np.ndarray
    middle_effects: np.ndarray  # v[0].
    set_evidence: Handle  # The surrogate's, there.


class Averaging(NamedTuple):
    """What the shape's steps see of an ensemble. Without one, its calls do nothing."""

    weigh: Handle  # After an offer is evaluated. It restores theta and the trial rows.
    preview: Handle  # Next, for warm-up: the path's gradient at candidates of the offer's end.
    choose: Handle  # After the offer is accepted or refused.
    gain: np.ndarray  # One number: what `weigh` adds to the log acceptance ratio.
    is_accepted: np.ndarray  # One integer, for `choose`.
    size: int  # The number of candidates.


@kernel
def _draw_candidates(rng: Stream, step: Ensemble) -> None:
    """Set the moves, and all of each log weight but the likelihood."""
    effects, own, middle = step.effects, step.candidates, step.middle_effects
    dims, surrogate = effects.dims, step.evidence.effects
    for j in range(len(effects.label)):
        label = effects.label[j]
        condition_on_atom(effects, step.evidence, j, effects.atom, label)
        for a in range(len(dims)):
            own.half_step[a] = effects.value[j, a] - middle[j, a]
        whiten(dims, effects.spread, own.half_step)
        current = log_likelihood(dims, surrogate, j, middle, j)
        for m in range(1, len(own.moves)):
            moves = own.moves[m]
            draw_deviation(rng, step.evidence.conditional, 1.0, moves, j)
            for a in range(len(dims)):
                moves[j, a] += effects.atom[label, a]
            common = current - log_likelihood(dims, surrogate, j, moves, j)
            for a in range(len(dims)):
                moves[j, a] -= middle[j, a]
                own.vector[a] = moves[j, a]
            whiten(dims, effects.spread, own.vector)
            tilt = dot(own.vector, own.half_step, 0, len(dims))  # All that is left of the priors.
            own.log_weights[_START, j, m] = common + tilt
            own.log_weights[_END, j, m] = common - tilt
    levels = step.levels
    for m in range(1, len(own.moves)):
        for i in range(len(levels.of_row)):
            total = 0.0
            for a in range(len(dims)):
                total += levels.values[i, a] * own.moves[m, levels.of_row[i], a]
            own.row_moves[m, i] = total


@inlined
def _set_odds(odds: np.ndarray, log_weights: np.ndarray) -> float:
    """The weights over their largest. Returns the log of their sum."""
    best = total = 0.0
    for m in range(len(odds)):
        best = log_weights[m] if log_weights[m] > best else best
    for m in range(len(odds)):
        odds[m] = exp_below_zero(log_weights[m] - best)
        total += odds[m]
    return best + math.log(total)


@kernel
def _weigh_end(step: Ensemble, end: int, theta: np.ndarray, rows: Rows) -> float:
    """Add the likelihood to one end's log weights. Returns the sum of `log(sum of w / w[0])`."""
    levels, own, trial = step.levels, step.candidates, step.likelihood.trial
    log_weights = own.log_weights[end]
    copy(step.likelihood.parameters.value, theta)
    for m in range(1, len(own.moves)):
        row_moves = own.row_moves[m]
        for i in range(len(row_moves)):
            trial.log_mean[i] = rows.log_mean[i] + row_moves[i]
        evaluate(step.likelihood, 0)
        for j in range(len(log_weights)):
            gain = 0.0
            for at in range(levels.start[j], levels.start[j + 1]):
                i = levels.rows[at]
                gain += trial.log_probability[i] - rows.log_probability[i]
            log_weights[j, m] += gain
    total = 0.0
    for j in range(len(log_weights)):
        total += _set_odds(own.odds, log_weights[j])
    return total


@inlined
def _copy_rows(to: Rows, source: Rows) -> None:
    copy(to.log_mean, source.log_mean)
    copy(to.log_probability, source.log_probability)
    to.total[0] = source.total[0]


@kernel
def weigh(rng: Stream, step: Ensemble, gain: np.ndarray) -> None:
    """See `Averaging`."""
    likelihood, effects = step.likelihood, step.effects
    current, trial = likelihood.current, likelihood.trial
    _copy_rows(step.offered, trial)
    copy(step.offered_theta, likelihood.parameters.value)
    for i in range(len(trial.log_mean)):
        step.middle_log_mean[i] = 0.5 * (current.log_mean[i] + trial.log_mean[i])
    for j in range(len(effects.label)):
        for a in range(len(effects.dims)):
            step.middle_effects[j, a] = 0.5 * (step.levels.in_rows[j, a] + effects.value[j, a])
    invoke(step.set_evidence)
    _draw_candidates(rng, step)
    gain[0] = -_weigh_end(step, _START, step.first_theta, current)
    gain[0] += _weigh_end(step, _END, step.offered_theta, step.offered)
    _copy_rows(trial, step.offered)


@kernel
def _take_candidates(rng: Stream, step: Ensemble, end: int) -> None:
    """Move the effects and the trial predictor, which must be at this end."""
    effects, own, levels = step.effects, step.candidates, step.levels
    log_mean = step.likelihood.trial.log_mean
    for j in range(len(effects.label)):
        _set_odds(own.odds, own.log_weights[end, j])
        m = choice(rng, own.odds, len(own.odds))
        for a in range(len(effects.dims)):
            effects.value[j, a] += own.moves[m, j, a]
        for at in range(levels.start[j], levels.start[j + 1]):
            log_mean[levels.rows[at]] += own.row_moves[m, levels.rows[at]]


@kernel
def choose(rng: Stream, step: Ensemble, is_accepted: np.ndarray) -> None:
    """See `Averaging`."""
    likelihood = step.likelihood
    copy(likelihood.trial.log_mean, likelihood.current.log_mean)
    _take_candidates(rng, step, _END if is_accepted[0] else _START)
    evaluate(likelihood, 0)
    copy(step.levels.in_rows, step.effects.value)
    adopt(likelihood)


@kernel
def preview(rng: Stream, step: Ensemble, path: Path) -> None:
    """See `Averaging`."""
    place_values(path)  # `differentiate` adds to what this sets.
    _take_candidates(rng, step, _END)
    evaluate(step.likelihood, 1)
    differentiate(path)
    place_values(path)
    _copy_rows(step.likelihood.trial, step.offered)


def no_averaging() -> Averaging:
    """An offer is then judged at the current effects alone."""
    nothing = Program([]).handle
    return Averaging(nothing, nothing, nothing, np.zeros(1), np.zeros(1, np.int64), size=1)


def prepare_averaging(rng: Stream, path: Path, surrogate: Surrogate) -> Averaging:
    """Over this surrogate's factor, which must have deviations. The rows must be independent."""
    factor, likelihood = surrogate.factor, path.likelihood
    assert factor
    levels, size = factor.effects.value.shape
    rows = len(likelihood.current.log_mean)
    middle_log_mean, middle_effects = np.zeros(rows), np.zeros((levels, size))
    step = Ensemble(
        likelihood=likelihood,
        levels=factor.levels,
        effects=factor.effects,
        evidence=factor.evidence,
        candidates=Candidates(
            moves=np.zeros((CANDIDATES, levels, size)),
            row_moves=np.zeros((CANDIDATES, rows)),
            log_weights=np.zeros((2, levels, CANDIDATES)),
            odds=np.zeros(CANDIDATES),
            half_step=np.zeros(size),
            vector=np.zeros(size),
        ),
        first_theta=path.parameter_origin,
        offered_theta=np.zeros_like(path.parameter_origin),
        offered=Rows(*map(np.zeros_like, likelihood.current)),
        middle_log_mean=middle_log_mean,
        middle_effects=middle_effects,
        set_evidence=Program(surrogate.calls_at(middle_log_mean, middle_effects)).handle,
    )
    blank = no_averaging()
    return blank._replace(
        weigh=Call(weigh, rng, step, blank.gain).handle,
        preview=Call(preview, rng, step, path).handle,
        choose=Call(choose, rng, step, blank.is_accepted).handle,
        size=CANDIDATES,
    )
