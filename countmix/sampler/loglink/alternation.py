"""The shape of the noise, in turns with the effects of levels that have many.

A level's curve takes up much of its rows' residuals, and their skewness and tails are all that the
shape is learnt from. Given the effects it then moves only a part of its posterior's width. New
effects cost a tenth of a factor's other steps, so they alone come between the shape's steps.
"""

from __future__ import annotations

from countmix.native.jit.calls import Call
from countmix.sampler.loglink.levels import DrawLevels
from countmix.sampler.loglink.shape_step import DrawShape
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.loglink.surrogate import Surrogate
from countmix.sampler.random.factor import Factor
from countmix.sampler.run.schedule import Group
from countmix.sampler.run.step import Step

_LEAST_EFFECTS = 3  # For each level.
_LEAST_SHARE = 0.1  # All of a factor's effects, over the rows.
_CYCLES = 4
_SLICE_RATE = 2.0
_TRIALS_WITH_SLICES = 300
_FEWEST_TURNS_IF_LARGE, _MOST_TURNS = 4, 6


def _hides_residuals(factor: Factor) -> bool:
    rows, size = factor.grouping.values.shape
    is_large = size >= _LEAST_EFFECTS and factor.effects.value.size >= _LEAST_SHARE * rows
    return is_large and not factor.discrete


class AlternateWithLevels(Group):
    """The steps of `DrawShape` and `DrawLevels`, with their targets. It leaves nothing stale."""

    def __init__(self, state: LogLinkState, shape: DrawShape, surrogates: list[Surrogate]) -> None:
        super().__init__([shape])
        # The effects hold the shape so tightly that short moves do more than offers from afar.
        shape.usual_slice_rate = _SLICE_RATE
        # Their trials are so many that the sketch would remember only the last few sweeps.
        shape.most_trials_with_slices[0] = _TRIALS_WITH_SLICES
        self.shape = shape
        self.levels = {own: DrawLevels(state, own.factor) for own in surrogates if own.factor}

    def calls(self) -> list[Call]:
        cycle = self.shape.calls()
        for surrogate, levels in self.levels.items():
            cycle += surrogate.level_calls() + levels.calls()
        return cycle * _CYCLES

    def work_harder(self, times: float) -> float:
        """The shape may have a second mode, which warm-up's short trace sees little or nothing of.

        On large data a visit to it lasts about 100 cycles, so a sweep must hold many.
        """
        fewest = _FEWEST_TURNS_IF_LARGE if self.shape.is_large else 1
        return min(max(2 * times, fewest), _MOST_TURNS)


def with_levels(state: LogLinkState, shape: DrawShape) -> Step:
    """The shape's step, alone unless a factor has that many effects."""
    large = [own for own in state.surrogates if own.factor and _hides_residuals(own.factor)]
    return AlternateWithLevels(state, shape, large) if large else shape
