"""The steps of one sweep under the log link, in their order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from countmix.sampler.loglink.alternation import to_average_over, with_levels
from countmix.sampler.loglink.factor_steps import VERY_SLOW, DrawFactor, TradeWithLevels
from countmix.sampler.loglink.hamiltonian import GAUSSIAN_STEP, MoveCoefficients
from countmix.sampler.loglink.monotone import DrawMonotoneSd
from countmix.sampler.loglink.noise import DrawNoise
from countmix.sampler.loglink.path import no_following, prepare_path
from countmix.sampler.loglink.shape_step import DrawShape
from countmix.sampler.loglink.smoothness import DrawSmoothness
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.loglink.tails import WalkTails
from countmix.sampler.loglink.watched import Watched, centred_coefficients, variances
from countmix.sampler.run.schedule import InRotation, Sometimes
from countmix.sampler.run.step import Step

_FACTORS_TIME = 5.5
_LONG_TAILS_TIME = 3.0  # A short trace misses those of smooths' sds and of Student priors.
_COEFFICIENTS_TIME = 3.5  # People publish their intervals.
_FEWEST_TURNS = 0.5
_LARGE = 3000  # Rows. With more, coefficients that mix well may skip sweeps.


@dataclass
class Part:
    """Steps that take their turns together."""

    steps: Sequence[Step]
    watched: Sequence[Watched]  # What they move.
    target_time: float = 4.0  # The autocorrelation time to bring the slowest of that down to.
    fewest_turns: float = 1
    fewest_if_skewed: float = 1
    turns: float = 1


class Sweep:
    """Warm-up writes `following`, `root` and `newton`, which the steps read, and the turns."""

    def __init__(self, state: LogLinkState) -> None:
        self.state = state
        predictor, parameters = state.predictor, state.parameters
        identity = np.eye(len(parameters.value))
        self.following = no_following(state)
        self.root = 0.1 * identity[parameters.smooth]  # See `loglink.hamiltonian`.
        self.newton = np.zeros_like(identity)  # See `loglink.shape_step`.
        self.moves = [
            MoveCoefficients(state, surrogate, self.following, self.root)
            for surrogate in (
                state.surrogates if len(predictor.system.value) + len(self.root) else []
            )
        ]
        self.noise = [DrawNoise(state)] if state.serial else []
        self.tails = WalkTails(state, self.following) if len(parameters.student) else None
        self.shape = (
            DrawShape(state, self.following, self.newton, to_average_over(state))
            if len(parameters.sliced)
            else None
        )
        self.parts = [*self._coefficient_parts(), *self._shape_parts(), *self._smooth_parts()]
        self.parts += self._factor_parts()
        if self.noise:
            self.parts.append(Part(self.noise, [Watched(parameters.value[parameters.rho :][:1])]))

    def _coefficient_parts(self) -> list[Part]:
        if not self.moves:
            return []
        parameters = self.state.parameters
        first = 1 if self.shape else 0  # The spread itself follows a shape, and is as slow as that.
        watched = [
            centred_coefficients(self.state.predictor),
            Watched(parameters.value[first : len(parameters.columns)]),
            Watched(parameters.value[parameters.zero :]),
        ]
        fewest = _FEWEST_TURNS if len(self.state.predictor.fitted) > _LARGE else 1
        parts = [Part([InRotation(self.moves)], watched, _COEFFICIENTS_TIME, fewest)]
        if self.tails:
            student = parameters.value[parameters.student[0] : parameters.student[-1] + 1]
            parts.append(Part([self.tails], [Watched(student)], _LONG_TAILS_TIME, _FEWEST_TURNS))
        return parts

    def _shape_parts(self) -> list[Part]:
        if not self.shape:
            return []
        parameters = self.state.parameters
        watched = Watched(parameters.value[parameters.sliced[0] : parameters.zero])
        return [Part([with_levels(self.state, self.shape)], [watched])]

    def _smooth_parts(self) -> list[Part]:
        state = self.state
        parts = []
        for own in state.predictor.blocks:
            path = self.moves[0].hamiltonian.path
            steps: list[Step] = [DrawSmoothness(state, state.surrogates[0], path, own.smooth)]
            if own.block.order:
                path = prepare_path(state, self.following, None)
                steps.append(DrawMonotoneSd(state.rng, own.smooth, path))
            parts.append(Part(steps, [Watched(own.smooth.value)], _LONG_TAILS_TIME))
        return parts

    def _factor_parts(self) -> list[Part]:
        state, predictor = self.state, self.state.predictor
        steps = {own.factor: DrawFactor(state, own) for own in state.surrogates if own.factor}
        nested = [
            TradeWithLevels(state, own, steps[own.inner], steps[own.outer])
            for own in predictor.interweavings
        ]
        watched = [variances(own.effects, own.grouping.sd_of_effect) for own in predictor.factors]
        part = Part([*steps.values(), *nested], watched, fewest_if_skewed=VERY_SLOW)
        if (
            predictor.blocks or state.serial
        ):  # Those cost so much more that sparing would gain little.
            for step in steps.values():
                step.be_thorough()
        else:
            part.target_time = _FACTORS_TIME
        return [part] if steps else []

    def spare_turns(self) -> None:
        """For the next window of warm-up: on large, nearly Gaussian data, the quickest parts skip sweeps."""
        spares = len(self.state.predictor.fitted) > _LARGE and not self.is_skewed
        for part in self.parts:
            part.turns = _FEWEST_TURNS if spares and part.fewest_turns <= _FEWEST_TURNS else 1

    @property
    def is_skewed(self) -> bool:
        """Whether the coefficients' tuned steps are too short for a nearly Gaussian posterior."""
        log_steps = [move.pace.log_step[0] for move in self.moves]
        return bool(log_steps) and math.exp(np.mean(log_steps)) < GAUSSIAN_STEP

    @property
    def steps(self) -> list[Step]:
        """In rounds. A part joins as many as it has turns, and the last perhaps only sometimes."""
        steps: list[Step] = []
        for done in range(math.ceil(max((part.turns for part in self.parts), default=0))):
            for part in self.parts:
                if part.turns >= done + 1:
                    steps += part.steps
                elif part.turns > done:
                    steps.append(Sometimes(part.steps, part.turns - done))
        return steps
