"""The steps of one sweep under the log link, in their order."""

from __future__ import annotations

import numpy as np

from countmix.native.jit.calls import Call
from countmix.sampler.loglink.centred import DrawGivenEffects
from countmix.sampler.loglink.discrete import DrawDiscreteClusters
from countmix.sampler.loglink.hamiltonian import MoveCoefficients
from countmix.sampler.loglink.levels import DrawLevels
from countmix.sampler.loglink.monotone import DrawMonotoneSd
from countmix.sampler.loglink.noise import DrawNoise
from countmix.sampler.loglink.path import no_following, prepare_path
from countmix.sampler.loglink.shape import DrawShape
from countmix.sampler.loglink.smoothness import DrawSmoothness
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.loglink.surrogate import Surrogate
from countmix.sampler.loglink.whitened import DrawWhitenedScales
from countmix.sampler.run.step import Step, calls_of


class DrawFactor(Step):
    """Target: `p(one factor | all else)`. Its levels' surrogate is found once for all its steps."""

    def __init__(self, state: LogLinkState, surrogate: Surrogate) -> None:
        factor = surrogate.factor
        assert factor
        self.surrogate = surrogate
        self.factor = factor
        self.levels = DrawLevels(state, factor)
        self.scales = DrawWhitenedScales(state, factor)
        self.centred = DrawGivenEffects(state.rng, factor)
        self.discrete = DrawDiscreteClusters(state, factor)

    def calls(self) -> list[Call]:
        has_deviations = not (self.factor.discrete and self.factor.clustered)
        distribution = self.centred if has_deviations else self.discrete
        return self.surrogate.level_calls() + calls_of([self.levels, distribution, self.scales])

    def retune(self) -> None:
        self.scales.retune()


class Sweep:
    """Warm-up writes `following`, `root` and `directions`, which the steps read."""

    def __init__(self, state: LogLinkState) -> None:
        predictor, parameters = state.predictor, state.parameters
        identity = np.eye(len(parameters.value))
        self.following = no_following(state)
        self.root = 0.1 * identity[parameters.smooth]  # See `loglink.hamiltonian`.
        self.directions = identity[parameters.sliced]  # See `loglink.shape`.
        self.moves = [
            MoveCoefficients(state, surrogate, self.following, self.root)
            for surrogate in (
                state.surrogates if len(predictor.system.value) + len(self.root) else []
            )
        ]
        self.noise = [DrawNoise(state)] if state.serial else []
        shape = [DrawShape(state, self.following, self.directions)] if len(self.directions) else []
        smoothness = [
            DrawSmoothness(state, state.surrogates[0], self.moves[0].hamiltonian.path, block.smooth)
            for block in predictor.blocks
        ]
        monotone = [
            DrawMonotoneSd(state.rng, own.smooth, prepare_path(state, self.following, None))
            for own in predictor.blocks
            if own.block.order
        ]
        factors = [
            DrawFactor(state, surrogate) for surrogate in state.surrogates if surrogate.factor
        ]
        self.steps: list[Step] = [
            *self.moves,
            *shape,
            *smoothness,
            *monotone,
            *factors,
            *predictor.interweavings,
            *self.noise,
        ]
