"""The log link's sampler: after each window of warm-up it renews the surrogate and the metric.

Let H be the curvature of the log posterior in theta, and M its mixed derivatives with eta. The
Gaussian approximation's response to M gives the directions D and U in which beta and the effects
follow theta, and so a response E of eta. Along those paths the curvature is `H - M E`. Its block
for the smooth parameters is their mass, and its regression of them on the others gives J.
"""

from __future__ import annotations

import numpy as np

from countmix.design.arrays import Arrays
from countmix.native.jit.calls import Call, Program
from countmix.sampler.adaptation.approximation import Approximation
from countmix.sampler.adaptation.curvature import Curvatures, measure, prepare_look, to_means
from countmix.sampler.adaptation.turns import Trace
from countmix.sampler.adaptation.windows import Stretch, Window, windows
from countmix.sampler.loglink.parameters import by_name
from countmix.sampler.loglink.rows import refresh
from countmix.sampler.loglink.start import start_near_posterior
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.loglink.sweep import Sweep
from countmix.sampler.run.sampler import Advance, Sampler
from countmix.sampler.run.step import Step, calls_of

_LEAST_CURVATURE = 0.25
_WIDE_BINS = 0.3  # The mean probability of a count from which rho gets a step of its own.
_FIRST_LOOK = Window([Stretch(0, 0.0, ends_in_a_look=True)], looks=1, clusters_follow=False)


class LogLinkSampler(Sampler):
    """The steps of `loglink.sweep`."""

    def __init__(self, arrays: Arrays, seed: np.random.SeedSequence, room: int = 1) -> None:
        self.state = LogLinkState(arrays, seed, room)
        self.predictor = self.state.predictor
        self.parameters = self.state.parameters.value
        self.sweep = Sweep(self.state)
        start_near_posterior(self.state)

    def steps(self) -> list[Step]:
        return self.sweep.steps

    def warm_up(self, sweeps: int, advance: Advance) -> None:
        self._set_adapting(True)
        *first, last = _FIRST_LOOK, *windows(sweeps)
        for window in first:
            self._adapt(window, advance, [])
        length = sum(stretch.sweeps for stretch in last.stretches)
        traces = [Trace(part, length) for part in self.sweep.parts]
        self._adapt(last, advance, [call for trace in traces for call in trace.calls])
        for trace in traces:
            trace.set_turns()
        self._set_adapting(False)
        self.predictor.system.failures[0] = 0

    def allow_clusters(self) -> None:
        """A discrete process then replaces its effects by atoms, so l must be found again."""
        self.predictor.allow_clusters()
        Call(refresh, self.state.likelihood, 0)()

    def _set_adapting(self, adapting: bool) -> None:
        for move in self.sweep.moves:
            move.pace.adapting[0] = adapting

    def _adapt(self, window: Window, advance: Advance, tracing: list[Call]) -> None:
        state = self.state
        program = Program(calls_of(self.steps()) + tracing if window is not _FIRST_LOOK else [])
        look = prepare_look(len(self.predictor.fitted), len(self.parameters))
        add_state = Call(measure, state.likelihood, state.series, look)
        for stretch in window.stretches:
            advance(program, stretch.sweeps)
            if stretch.ends_in_a_look:
                add_state()
        to_means(look.sums, window.looks)
        for step in self.steps():
            step.retune()
        for surrogate in state.surrogates:
            surrogate.set(look.sums.log_mean, look.sums.rows)
        if len(self.parameters):
            self._set_metric(look.sums)
        for step in self.sweep.noise:
            step.with_rho = np.exp(state.likelihood.current.log_probability).mean() > _WIDE_BINS
        if window.clusters_follow:
            self.allow_clusters()

    def _set_following(self, seen: Curvatures) -> np.ndarray:
        """Sets D and U, and returns E. Discrete effects cannot follow, and with constraints none do."""
        predictor, following = self.predictor, self.sweep.following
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

    def by_name(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        return by_name(self.state.arrays.residual, draws)

    def tallies(self) -> dict[str, float]:
        paces = [move.pace for move in self.sweep.moves]
        shares = [pace.abandoned[0] / max(pace.trajectories[0], 1) for pace in paces]
        return {
            "failures": self.predictor.system.failures[0],
            "abandoned": max(shares, default=0.0),
            "strain": 0.0,
        }
