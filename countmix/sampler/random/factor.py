"""One grouping factor in one chain: its state, and the order of its steps."""

from __future__ import annotations

import numpy as np

from countmix.design.arrays import Arrays, Grouping
from countmix.native.jit.calls import Call, run
from countmix.native.numerics.random import Stream
from countmix.sampler.coefficients.system import System
from countmix.sampler.latent import level_proposals as jump
from countmix.sampler.latent import level_slides as slide
from countmix.sampler.latent.noise import Noise, Rows
from countmix.sampler.random import between, labels, levels, scales, split_merge, state

_MOST_TURNS = 4
_ROWS_A_LEVEL_STEP, _MOST_LEVEL_STEPS = 3, 500  # The budget for extra turns of the clusters.


class Factor:
    """Holds the arrays that the factor's kernels share. Effects are normal until `allow_clusters`."""

    def __init__(
        self, arrays: Arrays, grouping: Grouping, room: int, generator: np.random.Generator
    ) -> None:
        self.grouping = grouping
        self.clustered = False
        slots = state.slots_for(grouping) * (1 if grouping.distribution == "normal" else room)
        self.effects = state.start(grouping, slots)
        sds = arrays.scale * np.asarray(generator.uniform(0.2, 0.8, grouping.values.shape[1]))
        self.scales = scales.start(grouping, "normal", sds, self.effects)
        self._first_clusters = int(generator.integers(1, 4))
        self.data = state.likelihood(self.effects)
        self.levels = levels.index_levels(grouping)
        self.cross = levels.prepare_cross(arrays, grouping, slots)
        self.tail = np.zeros(1)
        self.silent = np.zeros(0, np.uint32)
        discrete = grouping.distribution == "dp"
        self.between = between.prepare(arrays, grouping, slots) if discrete else None
        lags = arrays.residual.lags
        changes = grouping.level != np.roll(grouping.level, 1)
        self.cuts_series = lags is not None and bool(np.any(changes & np.isfinite(lags)))

    def allow_clusters(self, rows: Rows) -> None:
        """Clusters that formed before the coefficients had settled could stand in for them."""
        distribution, effects = self.grouping.distribution, self.effects
        if distribution == "normal" or self.clustered:
            return
        self.clustered, discrete = True, distribution == "dp"
        state.partition(effects, self._first_clusters + 4 * discrete, discrete)
        self.scales = scales.start(
            self.grouping, distribution, np.linalg.norm(effects.spread, axis=1), effects
        )
        run(levels.update_rows, rows, self.levels, effects, self.data.s)

    def silent_steps(self, rng: Stream, rows: Rows, noise: Noise, independent: bool) -> list[Call]:
        """Free the `silent` levels. If they are many they pin the distribution, so it takes turns."""
        if not len(self.silent):
            return []
        shared, effects = (rng, rows, noise, self.levels, self.effects, self.data.s), self.effects
        if independent:
            jumps = jump.prepare(self.levels, self.silent)
            calls, free = (
                [Call(jump.weigh_levels, rows, noise, jumps)],
                Call(jump.jump_levels, *shared, jumps),
            )
        else:
            calls, free = [], Call(slide.slide_levels, *shared, self.silent)
        turn = []
        if effects.spread[0, 0] > 0:
            turn.append(
                Call(
                    scales.draw_spread,
                    rng,
                    self.scales,
                    effects,
                    self.data.s,
                    self.scales.value.copy(),
                )
            )
            if self.clustered:
                turn += [
                    Call(state.observe_effects, effects, self.data),
                    Call(state.draw_atoms, rng, effects, self.data),
                ]
        if self.clustered:
            turn.append(Call(labels.draw_sticks, rng, effects, self.tail))
        return [
            *calls,
            free,
            *[*turn, free] * round(_MOST_TURNS * len(self.silent) / self.grouping.levels),
        ]

    def steps(self, rng: Stream, system: System | None = None) -> list[Call]:
        """Update everything from `data.level`. With `system`, coefficients may move as well."""
        effects, data = self.effects, self.data
        calls = [Call(scales.draw_scales, rng, self.scales, effects, data)]
        if self.clustered:
            calls += [
                Call(split_merge.split_or_merge, rng, effects, data, split_merge.prepare(effects)),
                Call(state.draw_atoms, rng, effects, data),
                Call(labels.draw_labels, rng, effects, data, np.zeros(len(effects.size))),
                Call(labels.draw_sticks, rng, effects, self.tail),
            ]
            # Clusters form slowly, and a turn reads no rows: with few levels, more are nearly free.
            budget = min(len(self.grouping.level) // _ROWS_A_LEVEL_STEP, _MOST_LEVEL_STEPS)
            calls *= int(np.clip(budget // self.grouping.levels, 1, _MOST_TURNS))
        if self.clustered and self.between and system:
            calls.append(Call(between.draw_between, rng, self.between, effects, data, system))
        return [*calls, Call(state.draw_effects, rng, effects, data)]
