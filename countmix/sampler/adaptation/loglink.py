"""The log link's sampler, and its warm-up."""

from __future__ import annotations

import numpy as np

from countmix.design.arrays import Arrays
from countmix.native.jit.arguments import remembering_tuples
from countmix.native.jit.calls import Call, Program
from countmix.native.memory import release_freed
from countmix.native.threads import in_turn
from countmix.sampler.adaptation.metric import Looks
from countmix.sampler.adaptation.turns import Trace
from countmix.sampler.adaptation.windows import Stretch, Window, windows
from countmix.sampler.loglink.observed import has_extra_zeros
from countmix.sampler.loglink.parameters import by_name
from countmix.sampler.loglink.rows import refresh
from countmix.sampler.loglink.start import start_near_posterior, start_zero_part
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.loglink.sweep import Sweep
from countmix.sampler.loglink.zeros import ZeroState
from countmix.sampler.run.sampler import Advance, Sampler
from countmix.sampler.run.step import Step, calls_of

_FIRST_LOOK = Window([Stretch(0, 0.0, ends_in_a_look=True)], looks=1, clusters_follow=False)


class LogLinkSampler(Sampler):
    """The steps of `loglink.sweep`, for the counts and then for any zero part."""

    @in_turn()
    def __init__(self, arrays: Arrays, seed: np.random.SeedSequence, room: int = 1) -> None:
        self.state = LogLinkState(arrays, seed, room)
        self.predictor = self.state.predictor
        self.parameters = self.state.parameters.value
        with remembering_tuples():
            self.sweep = Sweep(self.state)
        self.sweeps = [self.sweep]
        self.zero = ZeroState(self.state, seed.spawn(1)[0]) if arrays.zero else None
        start_near_posterior(self.state)
        if self.zero:
            self.zero_predictor = self.zero.predictor
            self.sweeps.append(Sweep(self.zero))
            start_zero_part(self.zero, has_extra_zeros(arrays))
            Program(calls_of([self.zero.leaving, self.zero.entering]))()

    def steps(self) -> list[Step]:
        if not self.zero:
            return self.sweep.steps
        return [*self.sweep.steps, self.zero.entering, *self.sweeps[1].steps, self.zero.leaving]

    @remembering_tuples()
    def warm_up(self, sweeps: int, advance: Advance) -> None:
        self._set_adapting(True)
        seen = [Looks(sweep) for sweep in self.sweeps]
        *first, last = _FIRST_LOOK, *windows(sweeps)
        for window in first:
            self._adapt(window, advance, seen, [])
            has_settled = window.clusters_follow  # Both wait for the first tenth of warm-up.
            for sweep in self.sweeps if has_settled else []:
                sweep.spare_turns()
        length = sum(stretch.sweeps for stretch in last.stretches)
        traces = [Trace(part, length) for sweep in self.sweeps for part in sweep.parts]
        self._adapt(last, advance, seen, [call for trace in traces for call in trace.calls])
        for trace in traces:
            trace.set_turns(self.sweep.is_skewed)
        self._set_adapting(False)
        for sweep in self.sweeps:
            sweep.state.predictor.system.failures[0] = 0

    def allow_clusters(self) -> None:
        """A discrete process then replaces its effects by atoms, so l must be found again."""
        self.predictor.allow_clusters()
        Call(refresh, self.state.likelihood, 0)()

    def _set_adapting(self, adapting: bool) -> None:
        for step in self.steps():
            step.set_adapting(adapting)

    def _adapt(
        self, window: Window, advance: Advance, seen: list[Looks], tracing: list[Call]
    ) -> None:
        steps = self.steps()
        program = Program(calls_of(steps) + tracing if window is not _FIRST_LOOK else [])
        for stretch in window.stretches:
            advance(program, stretch.sweeps)
            for step in steps if stretch.sweeps else []:
                step.learn(stretch.sweeps)
            if stretch.ends_in_a_look:
                for own in seen:
                    own.look()
        for step in self.steps():
            step.retune()
        with in_turn():  # So that only one chain at a time holds its large temporary arrays.
            for own in seen:
                own.apply(window.looks)
            release_freed(len(self.predictor.fitted))
        if window.clusters_follow:
            self.allow_clusters()

    def by_name(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        return by_name(self.state.arrays.residual, draws)

    def tallies(self) -> dict[str, float]:
        paces = [move.pace for move in self.sweep.moves]
        shares = [pace.abandoned[0] / max(pace.trajectories[0], 1) for pace in paces]
        return {
            "failures": sum(sweep.state.predictor.system.failures[0] for sweep in self.sweeps),
            "abandoned": max(shares, default=0.0),
            "strain": 0.0,
        }
