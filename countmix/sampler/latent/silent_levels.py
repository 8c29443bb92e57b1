"""Freeing the levels whose counts say little, in turns with their distribution."""

from __future__ import annotations

import numpy as np

from countmix.native.jit.calls import Call
from countmix.sampler.latent.level_proposals import prepare_offers, propose_levels, weigh_levels
from countmix.sampler.latent.level_slides import prepare_slides, slide_levels
from countmix.sampler.latent.state import LatentState
from countmix.sampler.random.effects import draw_atoms, has_spread, observe_effects
from countmix.sampler.random.factor import MOST_TURNS, Factor
from countmix.sampler.random.labels import draw_sticks
from countmix.sampler.random.scales import draw_spread
from countmix.sampler.run.step import Step


class FreeSilentLevels(Step):
    """Target: `p(these levels' labels and effects | y, all else)`, without their latent values.

    Many such levels pin the distribution that they are drawn from. So its spread, atoms and weights
    are drawn given the effects, in turns with the levels. Their latent values are left stale.

    Under AR(1) or without noise, their residuals are held instead, and nothing is left stale.
    """

    def __init__(self, state: LatentState, factor: Factor, silent: np.ndarray) -> None:
        self.state = state
        self.factor = factor
        self.silent = silent

    def calls(self) -> list[Call]:
        state, factor = self.state, self.factor
        shared = (state.rng, state.rows, state.noise, factor.levels, factor.effects)
        if state.serial or state.noiseless:
            start = []
            free = Call(slide_levels, *shared, prepare_slides(factor.effects, self.silent))
        else:
            offers = prepare_offers(factor.levels, self.silent)
            start = [Call(weigh_levels, state.rows, state.noise, offers)]
            free = Call(propose_levels, *shared, offers)
        turns = round(MOST_TURNS * len(self.silent) / factor.grouping.levels)
        return [*start, free, *[*self._distribution(), free] * turns]

    def _distribution(self) -> list[Call]:
        rng, factor = self.state.rng, self.factor
        effects, scales = factor.effects, factor.scales
        size = len(effects.dims)
        calls = []
        if has_spread(effects):
            calls.append(
                Call(draw_spread, rng, scales, effects, np.zeros(size), scales.value.copy())
            )
        if has_spread(effects) and factor.clustered:
            calls.append(Call(observe_effects, effects, factor.evidence, np.zeros((size, size))))
            calls.append(Call(draw_atoms, rng, effects, factor.evidence))
        if factor.clustered:
            calls.append(Call(draw_sticks, rng, effects, factor.tail))
        return calls
