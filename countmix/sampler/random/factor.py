"""One grouping factor in one chain: its state, and the order of the kernels that draw it."""

from __future__ import annotations

import numpy as np

from countmix.design.arrays import Arrays, Grouping
from countmix.native.jit.calls import Call, run
from countmix.native.numerics.random import Stream
from countmix.sampler.coefficients.system import System
from countmix.sampler.random import effects as state
from countmix.sampler.random.between import draw_between, prepare_between
from countmix.sampler.random.labels import draw_labels, draw_sticks
from countmix.sampler.random.levels import index_levels, prepare_cross, update_rows
from countmix.sampler.random.scales import draw_scales, start_scales
from countmix.sampler.random.split_merge import prepare_proposal, split_or_merge

MOST_TURNS = 4
_ROWS_A_LEVEL_STEP = 3  # The budget for extra turns of the clusters.
_MOST_LEVEL_STEPS = 500


class Factor:
    """Holds the arrays that the factor's kernels share. Effects are normal until `allow_clusters`."""

    def __init__(
        self, arrays: Arrays, grouping: Grouping, room: int, generator: np.random.Generator
    ) -> None:
        self.grouping = grouping
        self.clustered = False
        self.discrete = grouping.distribution == "dp"
        slots = state.slots_for(grouping) * (1 if grouping.distribution == "normal" else room)
        self.effects = state.start_effects(grouping, slots)
        sds = arrays.scale * np.asarray(generator.uniform(0.2, 0.8, grouping.values.shape[1]))
        self.scales = start_scales(grouping, "normal", sds, self.effects)
        self._first_clusters = int(generator.integers(1, 4)) + (4 if self.discrete else 0)
        self.evidence = state.no_factor_evidence(self.effects)
        self.levels = index_levels(grouping)
        self.cross = prepare_cross(arrays, grouping, slots)
        self.tail = np.zeros(1)  # The weight of the last stick.
        self._between = prepare_between(arrays, grouping, slots) if self.discrete else None
        lags = arrays.residual.lags
        changes = grouping.level != np.roll(grouping.level, 1)
        self.cuts_series = lags is not None and bool(np.any(changes & np.isfinite(lags)))

    def allow_clusters(self, fitted: np.ndarray) -> None:
        """Clusters that formed before the coefficients had settled could stand in for them."""
        distribution = self.grouping.distribution
        if distribution == "normal" or self.clustered:
            return
        self.clustered = True
        state.partition(self.effects, self._first_clusters, self.discrete)
        sds = np.linalg.norm(self.effects.spread, axis=1)
        self.scales = start_scales(self.grouping, distribution, sds, self.effects)
        run(update_rows, fitted, self.levels, self.effects)

    @property
    def cluster_turns(self) -> int:
        """Clusters form slowly, and a turn reads no rows: with few levels, more are nearly free."""
        budget = min(len(self.grouping.level) // _ROWS_A_LEVEL_STEP, _MOST_LEVEL_STEPS)
        return int(np.clip(budget // self.grouping.levels, 1, MOST_TURNS))

    def cluster_calls(self, rng: Stream) -> list[Call]:
        """The partition, atoms, labels and weights, given `evidence.members`."""
        effects, evidence = self.effects, self.evidence
        return [
            Call(split_or_merge, rng, effects, evidence, prepare_proposal(effects)),
            Call(state.draw_atoms, rng, effects, evidence),
            Call(draw_labels, rng, effects, evidence, np.zeros(len(effects.size))),
            Call(draw_sticks, rng, effects, self.tail),
        ]

    def gibbs_calls(self, rng: Stream, system: System | None = None) -> list[Call]:
        """All of the factor, given `evidence.effects`. With `system`, beta may move as well."""
        effects, evidence = self.effects, self.evidence
        calls = [Call(draw_scales, rng, self.scales, effects, evidence)]
        if self.clustered:
            calls = (calls + self.cluster_calls(rng)) * self.cluster_turns
        if self.clustered and self._between and system:
            calls.append(Call(draw_between, rng, self._between, effects, evidence, system))
        return [*calls, Call(state.draw_effects, rng, effects, evidence)]

    def labelled_calls(self, rng: Stream) -> list[Call]:
        """The same, but with the labels held."""
        effects, evidence = self.effects, self.evidence
        atoms = [Call(state.draw_atoms, rng, effects, evidence)] if self.clustered else []
        scales = Call(draw_scales, rng, self.scales, effects, evidence)
        return [scales, *atoms, Call(state.draw_effects, rng, effects, evidence)]
