"""The steps of one sweep under the log link, in their order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.numerics.densities import T
from countmix.sampler.loglink.alternation import with_levels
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
from countmix.sampler.loglink.tails import WalkTails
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


@dataclass
class Part:
    """Steps that take their turns together."""

    steps: Sequence[Step]
    watched: list[np.ndarray]  # Vectors that they move; or a factor's effects, for their scatter.
    turns: int = 1


class Sweep:
    """Warm-up writes `following`, `root` and `directions`, which the steps read, and the turns."""

    def __init__(self, state: LogLinkState) -> None:
        self.state = state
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
        self.parts = []
        if self.moves:
            moved = [predictor.system.value, parameters.value[: len(parameters.columns)]]
            moved.append(parameters.value[parameters.zero :])
            has_tails = parameters.densities[:, T].any()
            tails = [WalkTails(state, self.following, self.root)] if has_tails else []
            self.parts.append(Part([*self.moves, *tails], moved))
        if len(self.directions):
            shape = DrawShape(state, self.following, self.directions)
            self.parts.append(Part([with_levels(state, shape)], [shape.shape.point]))
        for own in predictor.blocks:
            path = self.moves[0].hamiltonian.path
            steps: list[Step] = [DrawSmoothness(state, state.surrogates[0], path, own.smooth)]
            if own.block.order:
                path = prepare_path(state, self.following, None)
                steps.append(DrawMonotoneSd(state.rng, own.smooth, path))
            self.parts.append(Part(steps, [own.smooth.value]))
        if predictor.factors:
            factors = [
                DrawFactor(state, surrogate) for surrogate in state.surrogates if surrogate.factor
            ]
            effects = [factor.effects.value for factor in predictor.factors]
            self.parts.append(Part([*factors, *predictor.interweavings], effects))
        if self.noise:
            self.parts.append(Part(self.noise, [parameters.value[parameters.rho :][:1]]))

    @property
    def steps(self) -> list[Step]:
        """In rounds. A part joins as many as it has turns."""
        rounds = range(max((part.turns for part in self.parts), default=0))
        return [
            step for k in rounds for part in self.parts if k < part.turns for step in part.steps
        ]
