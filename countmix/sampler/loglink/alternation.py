"""The shape of the noise, in turns with the effects of levels that have many.

A level's curve takes up much of its rows' residuals, and their skewness and tails are all that the
shape is learnt from. Given the effects it then moves only a part of its posterior's width. So its
offers are averaged over the effects (`loglink.ensemble`), and the cheap steps of the factor come
between them: new effects, and the distribution given those.
"""

from __future__ import annotations

from countmix.native.jit.calls import Call
from countmix.sampler.loglink.factor_steps import DrawFactor
from countmix.sampler.loglink.shape_step import DrawShape
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.loglink.surrogate import Surrogate
from countmix.sampler.random.factor import Factor
from countmix.sampler.run.schedule import Group
from countmix.sampler.run.step import Step, calls_of

_LEAST_EFFECTS = 3  # For each level.
_LEAST_SHARE = 0.1  # All of a factor's effects, over the rows.
_CYCLES = 2
_SLICE_RATE = 1.0
_TRIALS_WITH_SLICES = 300
_FEWEST_TURNS_IF_LARGE, _MOST_TURNS = 3, 5


def _hides_residuals(factor: Factor) -> bool:
    rows, size = factor.grouping.values.shape
    is_large = size >= _LEAST_EFFECTS and factor.effects.value.size >= _LEAST_SHARE * rows
    return is_large and not factor.discrete


def _hiding(state: LogLinkState) -> list[Surrogate]:
    return [own for own in state.surrogates if own.factor and _hides_residuals(own.factor)]


def to_average_over(state: LogLinkState) -> Surrogate | None:
    """That of the factor with the most such effects. Under AR(1), levels are not independent."""
    hiding = [] if state.serial else _hiding(state)
    sizes = {own: own.factor.effects.value.size for own in hiding if own.factor}
    return max(sizes, key=sizes.__getitem__, default=None)


class AlternateWithLevels(Group):
    """`DrawShape`, `DrawLevels` and `DrawGivenEffects`, with their targets. It leaves nothing stale."""

    def __init__(self, state: LogLinkState, shape: DrawShape, surrogates: list[Surrogate]) -> None:
        super().__init__([shape])
        shape.usual_slice_rate = _SLICE_RATE
        # The slices' trials are so many that the sketch would remember only the last few sweeps.
        shape.most_trials_with_slices[0] = _TRIALS_WITH_SLICES
        self.shape = shape
        self.factors = [DrawFactor(state, own) for own in surrogates]

    def calls(self) -> list[Call]:
        cycle = self.shape.calls()
        for factor in self.factors:
            cycle += factor.surrogate.level_calls() + calls_of([factor.levels, factor.centred])
        return cycle * _CYCLES

    def work_harder(self, times: float) -> float:
        """The shape may have a second mode, which warm-up's short trace sees little or nothing of."""
        fewest = _FEWEST_TURNS_IF_LARGE if self.shape.is_large else 1
        return min(max(2 * times, fewest), _MOST_TURNS)


def with_levels(state: LogLinkState, shape: DrawShape) -> Step:
    """The shape's step, alone unless a factor has that many effects."""
    large = _hiding(state)
    return AlternateWithLevels(state, shape, large) if large else shape
