"""The latent link's sampler: it runs a sweep in windows, and chooses its extras after each."""

from __future__ import annotations

import math

import numpy as np

from countmix.design.arrays import Arrays
from countmix.native.jit.calls import Call, Program, run
from countmix.sampler.adaptation.choices import Chooser
from countmix.sampler.adaptation.information import measure, no_measurements
from countmix.sampler.adaptation.windows import Window, windows
from countmix.sampler.latent import noise
from countmix.sampler.latent.state import LatentState
from countmix.sampler.latent.sweep import Sweep
from countmix.sampler.run.sampler import Advance, Sampler
from countmix.sampler.run.step import Step, calls_of

_COOLED_BY = 0.4  # The share of warm-up after which a model without noise has none.


class LatentSampler(Sampler):
    """A blocked Gibbs sampler on the latent values, with the extras of `adaptation.choices`."""

    def __init__(self, arrays: Arrays, seed: np.random.SeedSequence, room: int = 1) -> None:
        self.state = LatentState(arrays, seed, room)
        self.predictor = self.state.predictor
        self.parameters = self.state.noise.value
        self.sweep = Sweep(self.state)
        self.chooser = Chooser(self.state)
        self.extras = self.chooser.first()

    def steps(self) -> list[Step]:
        return self.sweep.steps(self.extras)

    def warm_up(self, sweeps: int, advance: Advance) -> None:
        for window in windows(sweeps):
            self._adapt(window, advance)
            if window.clusters_follow:
                self.predictor.allow_clusters()
        self._cool(1.0)
        self.predictor.system.failures[0] = 0

    def _adapt(self, window: Window, advance: Advance) -> None:
        state = self.state
        steps = self.steps()
        program = Program(calls_of(steps))
        seen = no_measurements(self.chooser.rows, len(self.chooser.free))
        look = Call(measure, state.rows, state.noise, self.chooser.free, seen)
        coefficients = []
        for stretch in window.stretches:
            self._cool(stretch.progress)
            advance(program, stretch.sweeps)
            if stretch.ends_in_a_look:
                coefficients.append(self.predictor.system.value.copy())
                look()
        for sums in seen:
            sums /= window.looks
        for step in steps:
            step.retune()
        self.extras = self.chooser.choose(seen, np.mean(coefficients, axis=0), self.extras)

    def _cool(self, progress: float) -> None:
        """Without noise, shrink the sd slowly: that draws the curve into every bin."""
        state = self.state
        if state.noiseless:
            share = min(progress / _COOLED_BY, 1.0)
            first, last = math.log(0.3 * state.arrays.scale), math.log(noise.jitter(state.arrays))
            state.noise.value[state.noise.at.log_sd] = share * last + (1 - share) * first
            run(noise.refresh, state.noise)

    def by_name(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        return noise.by_name(self.state.arrays.residual, draws)

    def tallies(self) -> dict[str, float]:
        state = self.state
        travels = [self.predictor.order_travel, *(step.travel for step in self.extras.held)]
        abandoned = max(travel.abandoned[0] / max(travel.paths[0], 1) for travel in travels)
        strain = 0.0
        if state.noiseless:  # How far the curve misses a bin, in sds of the jitter.
            rows = state.rows
            strain = np.max(
                np.abs(rows.latent - rows.fitted) * state.noise.kinds.inverse_sd[rows.kind]
            )
        return {
            "failures": self.predictor.system.failures[0],
            "abandoned": abandoned,
            "strain": strain,
        }
