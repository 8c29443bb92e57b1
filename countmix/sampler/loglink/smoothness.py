"""A penalised block's hyperparameters h under the log link.

`smooths.smoothness` moves h with the block's whitened coefficients held, under a Gaussian
likelihood. Here that is the surrogate q, with one factor integrated out, whose effects follow the
coefficients. All whitened values are standard normal under q whatever h is, so the target is

    that step's log density + l(eta) - q(eta),      at the eta that h implies.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import copy
from countmix.native.numerics.random import Stream
from countmix.native.numerics.slicing import retune, slice_step
from countmix.sampler.coefficients.constraints import Constraints, measure_order
from countmix.sampler.coefficients.row_likelihood import RowLikelihood
from countmix.sampler.loglink.path import Path, aim, commit, place
from countmix.sampler.loglink.rows import evaluate
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.loglink.surrogate import Surrogate, surrogate_gain
from countmix.sampler.run.step import Step
from countmix.sampler.smooths.smoothness import Smooth, begin, log_density_following


class Smoothness(NamedTuple):
    """The step's state."""

    smooth: Smooth
    path: Path
    order: Constraints
    surrogate: RowLikelihood


@kernel
def _target(h: np.ndarray, step: Smoothness) -> float:
    path, likelihood = step.path, step.path.likelihood
    total = log_density_following(h, step.smooth, path.system, step.order, 1.0)
    if not total > -math.inf:
        return -math.inf
    copy(path.change.coefficients, step.smooth.change)
    place(path)
    gain = surrogate_gain(step.surrogate, likelihood.current.log_mean, likelihood.trial.log_mean)
    return total + evaluate(likelihood, 0) - gain


@kernel
def draw_smoothness(rng: Stream, step: Smoothness) -> None:
    """One slice step."""
    path, smooth = step.path, step.smooth
    current = begin(smooth, path.system) + path.likelihood.current.total[0]
    if not math.isnan(current):
        measure_order(path.system, step.order)
        aim(path)
        slice_step(rng, smooth.tuning, _target, step, smooth.value, current)
        commit(path)


class DrawSmoothness(Step):
    """Target: `p(h | whitened coefficients and effects, all else)`. It leaves nothing stale."""

    def __init__(
        self, state: LogLinkState, surrogate: Surrogate, path: Path, smooth: Smooth
    ) -> None:
        self.rng = state.rng
        self.surrogate = surrogate
        self.step = Smoothness(
            smooth=smooth,
            path=path,
            order=state.predictor.order,
            surrogate=surrogate.quadratic.here,
        )

    def calls(self) -> list[Call]:
        draw = Call(draw_smoothness, self.rng, self.step)
        return [*self.surrogate.system_calls(with_score=True), draw]

    def retune(self) -> None:
        retune(self.step.smooth.tuning)
