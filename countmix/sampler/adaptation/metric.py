"""The tuning of one linear predictor under the log link: its surrogate and its metric.

Let H be the curvature of the log posterior in theta, and M its mixed derivatives with eta. The
Gaussian approximation's response to M gives the directions D and U in which beta and the effects
follow theta, and so a response E of eta. Along those paths the curvature is `H - M E`. Its block
for the smooth parameters is their mass, and its regression of them on the others gives J.
"""

from __future__ import annotations

import numpy as np

from countmix.native.jit.calls import Call
from countmix.sampler.adaptation.approximation import Approximation
from countmix.sampler.adaptation.curvature import Curvatures, measure, prepare_look, to_means
from countmix.sampler.loglink.sweep import Sweep

_LEAST_CURVATURE = 0.25
_WIDE_BINS = 0.3  # The mean probability of a count from which rho gets a step of its own.


class Looks:
    """One window's looks at a state. `look` takes one, and `apply` tunes the sweep by them all."""

    def __init__(self, sweep: Sweep) -> None:
        self.state = state = sweep.state
        self.sweep = sweep
        own = prepare_look(len(state.predictor.fitted), len(state.parameters.value))
        self.sums = own.sums
        self.look = Call(measure, state.likelihood, state.series, own)

    def apply(self, looks: int) -> None:
        """After this many looks."""
        state = self.state
        to_means(self.sums, looks)
        for surrogate in state.surrogates:
            surrogate.set(self.sums.log_mean, self.sums.rows)
        if len(state.parameters.value):
            self._set_metric(self.sums)
        for step in self.sweep.noise:
            step.with_rho = np.exp(state.likelihood.current.log_probability).mean() > _WIDE_BINS

    def _set_following(self, seen: Curvatures) -> np.ndarray:
        """Sets D and U, and returns E. Discrete effects cannot follow, and with constraints none do."""
        predictor, following = self.state.predictor, self.sweep.following
        if predictor.order.ordered:
            return np.zeros(seen.mixed.T.shape)
        approximation = Approximation(predictor, seen.rows.diagonal)
        following.coefficients[:], pulls = approximation.respond(seen.mixed.T)
        response = (predictor.arrays.cells @ following.coefficients.T)[predictor.arrays.cell]
        parts = zip(predictor.factors, approximation.parts, pulls, following.effects, strict=True)
        for factor, part, pull, directions in parts:
            if not factor.discrete:
                directions[:] = (part.covariance @ pull.linear.reshape(len(directions), -1).T).T
                response += part.design @ directions.T
        return response

    def _set_metric(self, seen: Curvatures) -> None:
        smooth, sliced = self.state.parameters.smooth, self.state.parameters.sliced
        curvature = seen.parameters - seen.mixed @ self._set_following(seen)
        own = curvature[np.ix_(smooth, smooth)]
        sizes, axes = np.linalg.eigh((own + own.T) / 2)
        root = axes / np.sqrt(np.maximum(np.abs(sizes), _LEAST_CURVATURE))
        self.sweep.root[:, smooth] = root.T
        self.sweep.directions[:, smooth] = -curvature[np.ix_(sliced, smooth)] @ root @ root.T
