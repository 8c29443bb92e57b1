"""How many effects follow the shape x beyond a straight line.

Hundreds of effects that each miss their new place by a little would together refuse any jump
between distant shapes. So each also takes a Newton step, from a state that depends on x alone:
warm-up's mean predictor and a reference theta, moved along `loglink.path` by t(x). With g the rows'
slopes there, and the prior variance v and the precision A of an effect from warm-up,

    bend(x) = (v Z'g - U't) / (1 + v A),

and the effects move by the change in that. It is still a translation, and has no Jacobian.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call, Handle, Program, invoke
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import fill
from countmix.sampler.loglink.parameters import can_bend
from countmix.sampler.loglink.path import Following, Path, place
from countmix.sampler.loglink.rows import evaluate
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.random.levels import Levels


class FactorBend(NamedTuple):
    """One factor, whose levels have one effect each."""

    levels: Levels
    precision: np.ndarray  # A, by level.
    variance: np.ndarray  # v is its first entry.
    directions: np.ndarray  # U. Its last row is for the change in the bend.
    bend: np.ndarray  # At the shape that was last tried.


class Bends(NamedTuple):
    """`trial` and `current` hold every factor's bend, one after another."""

    anchor: np.ndarray
    reference: np.ndarray  # theta at t = 0.
    reference_terms: np.ndarray  # The sketch's terms there.
    variances: np.ndarray  # v, by factor.
    trial: np.ndarray
    current: np.ndarray
    is_stale: np.ndarray  # One integer: whether `current` must be found again.
    find: Handle
    pass_on: Handle


@kernel
def _find_bend(own: FactorBend, t: np.ndarray, curvature: np.ndarray, slope: np.ndarray) -> None:
    """Given curvatures, it takes from the slopes what it answers, so that the next factor does not."""
    levels, variance = own.levels, own.variance[0]
    for j in range(len(own.bend)):
        total = 0.0
        for at in range(levels.start[j], levels.start[j + 1]):
            total += slope[levels.rows[at]] * levels.values[levels.rows[at], 0]
        total *= variance
        for c in range(len(t) - 1):
            total -= t[c] * own.directions[c, j]
        total /= 1.0 + variance * own.precision[j, 0, 0]
        own.bend[j] = total if abs(total) < math.inf else 0.0
    for i in range(len(curvature)):
        slope[i] -= curvature[i] * levels.values[i, 0] * own.bend[levels.of_row[i]]


@kernel
def _pass_on(own: FactorBend, current: np.ndarray) -> None:
    for j in range(len(current)):
        own.directions[len(own.directions) - 1, j] = own.bend[j] - current[j]


def prepare_bends(state: LogLinkState, following: Following, path: Path, terms: int) -> Bends:
    """For the factors that can bend, if `Parameters.bends` says that any should."""
    quadratic = state.surrogates[0].quadratic
    chosen = [
        (own.factor, own.level_precision)
        for own in state.surrogates
        if state.parameters.bends and own.factor and can_bend(own.factor.grouping)
    ]
    trial, current = np.zeros((2, sum(factor.grouping.levels for factor, _ in chosen)))
    variances = np.zeros(len(state.predictor.factors))
    find, pass_on = [], []
    start = 0
    for factor, precision in chosen:
        part = slice(start, start + factor.grouping.levels)
        start = part.stop
        k = state.predictor.factors.index(factor)
        own = FactorBend(
            levels=factor.levels,
            precision=precision,
            variance=variances[k:],
            directions=following.effects[k],
            bend=trial[part],
        )
        is_last = factor is chosen[-1][0]
        rows = (
            quadratic.at_anchor.diagonal[: 0 if is_last else None],
            state.likelihood.outputs.slopes.mean,
        )
        find.append(Call(_find_bend, own, path.change.parameters, *rows))
        pass_on.append(Call(_pass_on, own, current[part]))
    return Bends(
        anchor=quadratic.anchor,
        reference=np.zeros(len(state.parameters.value)),
        reference_terms=np.zeros(terms),
        variances=variances,
        trial=trial,
        current=current,
        is_stale=np.ones(1, np.int64),
        find=Program(find).handle,
        pass_on=Program(pass_on).handle,
    )


@kernel
def find_bends(bends: Bends, path: Path) -> None:
    """Set `trial`, given x in theta and t(x) in the path. The rest of theta and the effects move."""
    likelihood, parameters = path.likelihood, path.likelihood.parameters
    place(path)
    for c in parameters.smooth:
        parameters.value[c] = bends.reference[c] + path.change.parameters[c]
    trial = likelihood.trial.log_mean
    for i in range(len(trial)):
        trial[i] += bends.anchor[i] - likelihood.current.log_mean[i]
    if evaluate(likelihood, 1) > -math.inf:
        invoke(bends.find)
    else:
        fill(bends.trial, 0.0)
