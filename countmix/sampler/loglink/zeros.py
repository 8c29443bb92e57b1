"""The zero part: a second linear predictor, the logit of pi, which takes the log link's own steps.

Given the counts' part, a row's log likelihood is `log(pi + (1 - pi) f(0))` for a zero and
`log(1 - pi)` otherwise. Under a hurdle f(0) is 0, and the two parts are independent.

Extra zeros trade against a lower mean, so there the logit's coefficients gamma also move with
the counts' steps, as the entries `x = L'(gamma - m)` of theta. Their prior precision is L L', so x
is standard normal. Two kernels pass the state between the parts.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from countmix.families.evaluation import Inputs, LogProbabilities
from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import add_scaled, copy, dot
from countmix.sampler.loglink.observed import ExtraZeros, has_extra_zeros, zero_term
from countmix.sampler.loglink.parameters import zero_prior_root
from countmix.sampler.loglink.rows import refresh
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.run.step import Step


class Shared(NamedTuple):
    """Both parts' views of the logit."""

    zeros: ExtraZeros
    columns: np.ndarray  # Those of x. There are none if gamma does not move with the counts.
    x: np.ndarray
    to_x: np.ndarray  # L'.
    from_x: np.ndarray  # Its inverse.
    prior_mean: np.ndarray
    gamma: np.ndarray
    logit: np.ndarray
    log_zero: np.ndarray  # log f(0), at the counts' own state.


@kernel
def chance_rows(
    counts: Inputs, log_zero: np.ndarray, logit: np.ndarray, out: LogProbabilities
) -> None:
    """The zero part's log likelihood, and its slope."""
    for i in range(len(logit)):
        is_zero = counts.counts[counts.count_of_row[i]] == 0.0
        out.value[i], out.slopes.mean[i], _ = zero_term(logit[i], log_zero[i], is_zero)


@kernel
def pass_to_zeros(shared: Shared) -> None:
    """After the counts' likelihood was evaluated at their own state."""
    copy(shared.log_zero, shared.zeros.log_zero)
    copy(shared.logit, shared.zeros.logit)
    for j in range(len(shared.x)):
        shared.gamma[j] = shared.prior_mean[j] + dot(shared.from_x[j], shared.x, 0, len(shared.x))


@kernel
def pass_to_counts(shared: Shared) -> None:
    """Set x, and the rest of the logit."""
    copy(shared.zeros.rest, shared.logit)
    for k in range(len(shared.x)):
        shared.x[k] = 0.0
        for j in range(len(shared.x)):
            shared.x[k] += shared.to_x[k, j] * (shared.gamma[j] - shared.prior_mean[j])
        add_scaled(shared.zeros.rest, -shared.x[k], shared.columns[k], 0, len(shared.logit))


class Pass(Step):
    """It moves nothing, and brings one part's likelihood up to date with the other's state."""

    def __init__(self, calls: list[Call]) -> None:
        self._calls = calls

    def calls(self) -> list[Call]:
        return self._calls


class ZeroState(LogLinkState):
    """`entering` goes before this part's steps, and `leaving` after them."""

    def __init__(self, counts: LogLinkState, seed: np.random.SeedSequence) -> None:
        part, residual = counts.arrays.zero, counts.arrays.residual
        assert part
        rows = len(residual.counts)
        self._count_inputs = counts.likelihood.inputs
        self._log_zero = np.full(rows, -np.inf)
        own = replace(
            residual,
            exposure=np.ones(rows),
            dispersion=np.zeros((rows, 0)),
            densities={},
            family=None,
        )
        super().__init__(replace(part.arrays, residual=own), seed, room=1)
        entering = [Call(refresh, self.likelihood, 0)]
        leaving = []
        if has_extra_zeros(counts.arrays):
            shared = self._share_with(counts)
            refresh_counts = Call(refresh, counts.likelihood, 0)
            entering = [refresh_counts, Call(pass_to_zeros, shared), *entering]
            leaving = [Call(pass_to_counts, shared), refresh_counts]
        self.entering = Pass(entering)
        self.leaving = Pass(leaving)

    def family_call(self, inputs: Inputs, out: LogProbabilities) -> Call:
        return Call(chance_rows, self._count_inputs, self._log_zero, inputs.log_mean, out)

    def _share_with(self, counts: LogLinkState) -> Shared:
        parameters = counts.parameters
        root = zero_prior_root(self.arrays)
        return Shared(
            zeros=counts.zeros,
            columns=parameters.zero_columns,
            x=parameters.value[parameters.zero :],
            to_x=np.ascontiguousarray(root.T),
            from_x=np.ascontiguousarray(np.linalg.inv(root.T)),
            prior_mean=self.arrays.fixed_mean,
            gamma=self.predictor.system.value,
            logit=self.predictor.fitted,
            log_zero=self._log_zero,
        )
