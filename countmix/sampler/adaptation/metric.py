"""The tuning of one linear predictor under the log link: its surrogate and its metric.

Let H be the curvature of the log posterior in theta, and M its mixed derivatives with eta. The
Gaussian approximation's response to M gives the directions D and U in which beta and the effects
follow theta, and so a response E of eta. Along those paths the curvature is `H - M E`. Its block
for the smooth parameters gives their mass, the Newton step of `loglink.sketch_fit`, and the Gaussian
likelihood of `loglink.tails`. The shape's rows of M come from `loglink.trials`.
"""

from __future__ import annotations

import numpy as np

from countmix.design.arrays import Arrays, ProcessBlock
from countmix.native.jit.calls import Call
from countmix.native.numerics.densities import Q, T
from countmix.sampler.adaptation.approximation import Approximation
from countmix.sampler.adaptation.curvature import Curvatures, clear, measure, prepare_look, to_means
from countmix.sampler.loglink.sweep import Sweep
from countmix.sampler.loglink.trials import set_mixed

_LEAST_CURVATURE = 0.25
_LEAST_SHARE = 1e-13  # Of the largest curvature. Less would be lost to rounding.
_RESTRAINING_SHARE, _MOST_RESTRAINT = 0.01, 0.03
_VALUES_AT_ONCE = 500_000  # This bounds the memory that many rows take.
_WIDE_BINS = 0.3  # The mean probability of a count from which rho gets a step of its own.
_SHARE_OF_PEAK = 0.4  # Of a Student prior's greatest curvature, which is added to the mass.


def _positive(curvature: np.ndarray) -> np.ndarray:
    sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    least = max(_LEAST_CURVATURE, _LEAST_SHARE * np.abs(sizes).max(initial=0.0))
    return (axes * np.maximum(np.abs(sizes), least)) @ axes.T


def _restrained(curvature: np.ndarray) -> np.ndarray:
    """Each row's curvature W becomes `W + min(share * mean(W), most)`, in finding D and U.

    A group of zeros has next to no curvature, so noise in M would send its mean far up. Any D and U
    leave the posterior as it is, so this changes only the mixing.
    """
    return curvature + min(_RESTRAINING_SHARE * curvature.mean(), _MOST_RESTRAINT)


def _process_columns(arrays: Arrays) -> np.ndarray:
    """A direction that suits a Gaussian process at one length-scale is too rough at a longer one."""
    widths = [block.size * block.copies for block in arrays.blocks]
    is_process = np.array([isinstance(block, ProcessBlock) for block in arrays.blocks], bool)
    return np.flatnonzero(np.repeat(is_process, np.array(widths, int)))


class Looks:
    """`look` takes one look at the state, and `apply` tunes the sweep by all since it last did."""

    def __init__(self, sweep: Sweep) -> None:
        self.state = state = sweep.state
        self.sweep = sweep
        own = prepare_look(len(state.predictor.fitted), state.parameters)
        self.sums = own.sums
        self.look = Call(measure, state.likelihood, state.series, own)

    def apply(self, looks: int) -> None:
        """After this many looks."""
        state = self.state
        to_means(self.sums, looks)
        for surrogate in state.surrogates:
            surrogate.set(self.sums.log_mean, self.sums.rows)
        if shape := self.sweep.shape:
            set_mixed(
                shape.shape.notebook.secants, state.parameters.summary_places, self.sums.mixed
            )
        if len(state.parameters.value):
            self._set_metric(self.sums)
        for step in self.sweep.noise:
            step.with_rho = np.exp(state.likelihood.current.log_probability).mean() > _WIDE_BINS
        clear(self.sums)

    def _set_following(self, seen: Curvatures) -> np.ndarray:
        """Sets D and U, and returns M E. Discrete effects cannot follow; with constraints, nothing does."""
        predictor, following = self.state.predictor, self.sweep.following
        arrays = predictor.arrays
        size, rows = seen.mixed.shape
        explained = np.zeros((size, size))
        if predictor.order.ordered:
            return explained
        precision = _restrained(seen.rows.diagonal)
        approximation = Approximation(predictor, precision, _process_columns(arrays))
        together = max(_VALUES_AT_ONCE // rows, 1)
        for start in range(0, size, together):
            some = slice(start, min(start + together, size))
            coefficients, pulls = approximation.respond(seen.mixed[some].T.astype(float))
            following.coefficients[some] = coefficients
            response = (arrays.cells @ coefficients.T)[arrays.cell]
            parts = zip(
                predictor.factors, approximation.parts, pulls, following.effects, strict=True
            )
            for factor, part, pull, directions in parts:
                if not factor.discrete:
                    moves = part.covariance @ pull.linear.reshape(len(coefficients), -1).T
                    directions[some] = moves.T
                    response += part.design @ moves
            explained[:, some] = [by_row @ response for by_row in seen.mixed]
        return explained

    def _set_metric(self, seen: Curvatures) -> None:
        parameters, sweep = self.state.parameters, self.sweep
        student = parameters.student
        plain = np.setdiff1d(parameters.smooth, student)
        order = np.concatenate([plain, student])
        size = len(parameters.value)
        curvature = seen.parameters - self._set_following(seen)[:size, :size]
        # A Student prior's curvature changes too much between looks to be measured by them.
        curvature[student, student] -= seen.prior_curvature[student]
        curvature[np.ix_(order, order)] = _positive(curvature[np.ix_(order, order)])
        peaks = 2 * parameters.densities[order, T] * parameters.densities[order, Q]
        mass = curvature[np.ix_(order, order)] + np.diag(_SHARE_OF_PEAK * peaks)
        sweep.root[:, order] = np.linalg.inv(np.linalg.cholesky(mass))
        sweep.newton[np.ix_(plain, plain)] = np.linalg.inv(curvature[np.ix_(plain, plain)])
        if sweep.tails:
            tails = sweep.tails.tails
            tails.directions[:, plain] = -(curvature[student] @ sweep.newton)[:, plain]
            tails.precision[:] = tails.directions @ curvature @ tails.directions.T
            slope = tails.directions @ seen.slope - seen.prior_slope[student]
            tails.linear[:] = slope + tails.precision @ seen.theta[student]
