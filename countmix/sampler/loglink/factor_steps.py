"""The steps of one factor under the log link, and of two that are nested."""

from __future__ import annotations

from countmix.native.jit.calls import Call
from countmix.sampler.loglink.centred import DrawGivenEffects
from countmix.sampler.loglink.discrete import DrawDiscreteClusters
from countmix.sampler.loglink.levels import DrawLevels
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.loglink.surrogate import Surrogate
from countmix.sampler.loglink.whitened import DrawWhitenedScales
from countmix.sampler.random.nested import Interweave
from countmix.sampler.random.nested_coefficients import draw_level_coefficients, find_level_columns
from countmix.sampler.run.schedule import at_rate
from countmix.sampler.run.step import Step, calls_of

_SLOW, VERY_SLOW = 2.0, 2.5  # In turns.
_FEW_LEVELS = 100  # Their sd follows the partition too slowly for warm-up to see; turns are cheap.
_OUTER_RATE = 0.4  # Interweaving draws that factor's effects and scales too.


class DrawFactor(Step):
    """Target: `p(one factor | all else)`. Its levels' surrogate is found once for all its steps."""

    def __init__(self, state: LogLinkState, surrogate: Surrogate) -> None:
        factor = surrogate.factor
        assert factor
        self.surrogate = surrogate
        self.factor = factor
        self.rate = 1.0
        self.levels = DrawLevels(state, factor)
        self.scales = DrawWhitenedScales(state, factor)
        self.centred = DrawGivenEffects(state.rng, factor)
        if sum(grouping.levels for grouping in state.arrays.groupings) <= _FEW_LEVELS:
            self.centred.turns = 2
        self.discrete = DrawDiscreteClusters(state, factor)

    def calls(self) -> list[Call]:
        has_deviations = not (self.factor.discrete and self.factor.clustered)
        distribution = self.centred if has_deviations else self.discrete
        calls = self.surrogate.level_calls() + calls_of([self.levels, distribution, self.scales])
        return at_rate(calls, self.rate)

    def retune(self) -> None:
        self.scales.retune()

    def be_thorough(self) -> None:
        """Run every step in every turn, and the clusters' more often where that is cheap."""
        self.rate = 1.0
        self.centred.turns = max(self.centred.turns, self.factor.cluster_turns)
        self.scales.may_skip = False

    def work_harder(self, times: float) -> float:
        """What was spared may be what is slow."""
        if times >= _SLOW:
            self.be_thorough()
        if times >= VERY_SLOW:
            self.scales.spare = False
        return times


class TradeWithLevels(Step):
    """`Interweave` with the outer labels held, then `DrawLevels` for the inner factor, then it again.

    The trade holds the inner totals, so a second one gains nothing until they are drawn again. Last
    comes any step of `random.nested_coefficients`.
    """

    def __init__(
        self, state: LogLinkState, interweaving: Interweave, inner: DrawFactor, outer: DrawFactor
    ) -> None:
        outer.rate = _OUTER_RATE
        interweaving.with_clusters = False
        self.state = state
        self.interweaving = interweaving
        self.inner = inner
        groupings = outer.factor.grouping, inner.factor.grouping
        parent = interweaving.nesting.parent
        self.columns = find_level_columns(state.predictor.arrays, *groupings, parent)

    def calls(self) -> list[Call]:
        trade = self.interweaving.calls()
        calls = [*trade, *self.inner.surrogate.level_calls(), *self.inner.levels.calls(), *trade]
        if self.columns:
            given = (*self.interweaving.parts, self.state.predictor.system)
            calls.append(Call(draw_level_coefficients, self.state.rng, self.columns, *given))
        return calls
