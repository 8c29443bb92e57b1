"""The step that runs `loglink.shape`, and how warm-up teaches it its sketch."""

from __future__ import annotations

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.numerics.slicing import forget, retune
from countmix.sampler.loglink.path import Following
from countmix.sampler.loglink.probes import blank_errand, wander
from countmix.sampler.loglink.shape import offer_shape, prepare_shape, slice_shape
from countmix.sampler.loglink.sketch_fit import count_hopeless, refit
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.loglink.surrogate import Surrogate
from countmix.sampler.run.schedule import at_rate
from countmix.sampler.run.step import Step

_LARGE = 3000  # With more observations, the shape may have several modes that are far apart.
_HEATED, _HEATED_IF_SCATTERED, _SCATTERED = 3, 2, 5  # Probes, each time that it learns.
_KEPT_ONE_IN = 3  # Of the stretches between calls of `learn`, whose trials large data keeps.
_HEAT_POWERS = (0.3, 1.2)  # Some probes stay near the modes that are known, and some go far.
_EXPLORING_STEPS = 250
_EARLY_LESSONS = 16  # Until then, the chain's own offers are tryout enough.
_TRYOUTS, _MOST_FITS = 6, 4
_FEWEST_OFFERS, _MOST_OFFERS, _MOST_OFFERS_IF_LARGE = 20, 80, 40  # Between two fits of the sketch.
_GOOD_ACCEPTANCE, _FAIR_ACCEPTANCE, _POOR_ACCEPTANCE = 0.45, 0.3, 0.15
_SLICE_RATE, _SLICE_RATE_IF_LARGE, _SLICE_RATE_IF_POOR = 0.25, 0.07, 2.0
_SLICE_RATE_IF_GOOD = 0.12
_MOST_TURNS_IF_FAIR = 2.0  # On large data, the trace was mostly of a sketch that was still poor.
_MOST_TURNS_IF_GOOD = 1.4  # On small data, a slow trace is then mostly chance.
_FEWEST_TO_TUNE = 100
_WIDENING = 1.2  # A short window of slow draws misses the tails.


class DrawShape(Step):
    """Target: the posterior along the shape's path. Only the surrogate's evidence is left stale.

    Warm-up writes `newton`, which turns a gradient in theta into a step. Offers are averaged over the
    effects of the factor of `averaged`, which they then redraw.
    """

    def __init__(
        self,
        state: LogLinkState,
        following: Following,
        newton: np.ndarray,
        averaged: Surrogate | None = None,
    ) -> None:
        self.state = state
        self.newton = newton
        self.shape = prepare_shape(state, following, averaged)
        self.is_large = state.observations > _LARGE
        self.usual_slice_rate = _SLICE_RATE_IF_LARGE if self.is_large else _SLICE_RATE
        self.slice_rate = self.usual_slice_rate
        self._acceptances: list[float] = []
        self._lessons = 0  # Calls of `learn`.
        # More rows make larger errors, so probes go further.
        self._usual_heat = float(np.clip(0.35 * (250 / state.observations) ** 0.4, 0.05, 0.4))
        self._errand = blank_errand()
        self._offer = Call(offer_shape, state.rng, self.shape)
        self.most_trials_with_slices = np.full(1, np.inf)
        self._slice = Call(slice_shape, state.rng, self.shape, self.most_trials_with_slices)
        self._wander = Call(wander, state.rng, self.shape, self._errand)

    def calls(self) -> list[Call]:
        return [self._offer, *at_rate([self._slice], self.slice_rate)]

    def set_adapting(self, adapting: bool) -> None:
        self.shape.learning[0] = adapting

    @property
    def _acceptance(self) -> float:
        """The lower of those under the last two sketches."""
        return min(self._acceptances[-2:], default=0.0)

    def _send(self, heat: float, steps: int = 0, heated: int = 0, scattered: int = 0) -> None:
        self._errand.heat[0] = heat
        self._errand.steps[0] = steps
        self._errand.heated[0] = heated
        self._errand.scattered[0] = scattered
        self._wander()

    def _probe(self, sweeps: int) -> None:
        """Try shapes that would seldom be offered."""
        heat = self._usual_heat ** self.state.generator.uniform(*_HEAT_POWERS)
        scatters = self.state.parameters.has_detail and len(self._acceptances) > 1
        heated = min(_HEATED_IF_SCATTERED if scatters else _HEATED, 2 * sweeps)
        self._send(heat, heated=heated, scattered=_SCATTERED if scatters else 0)

    def _spare_trials(self) -> None:
        """Keeping an offer's trial more than doubles its cost, and it teaches less than a probe."""
        self._lessons += 1
        spares = self.is_large and self._acceptance > _FAIR_ACCEPTANCE
        self.shape.learning[0] = not spares or self._lessons % _KEPT_ONE_IN == 0

    def _refit(self) -> None:
        """A detailed sketch can have a false peak where no trial has been, so it is tried out."""
        chain, trials = self.shape.chain, self.shape.notebook.trials
        is_tried_out = self.state.parameters.has_detail and self._lessons > _EARLY_LESSONS
        tryouts = _TRYOUTS if is_tried_out else 0
        for _ in range(_MOST_FITS):
            refit(chain.sketch, trials, self.newton, len(chain.point), self.state.observations)
            forget(chain.tuning)
            self._send(heat=1.0, steps=_EXPLORING_STEPS, heated=tryouts)
            retune(chain.tuning)
            if count_hopeless(trials, tryouts) <= 1:
                return

    def learn(self, sweeps: int) -> None:
        """Refit the sketch now and then, and soon if its offers fail."""
        self._probe(sweeps)
        self._spare_trials()
        tally, chain = self.shape.tally, self.shape.chain
        is_fair = tally.accepted[0] > _FAIR_ACCEPTANCE * tally.offers[0]
        most = _MOST_OFFERS_IF_LARGE if self.is_large else _MOST_OFFERS
        if tally.offers[0] < (most if is_fair else _FEWEST_OFFERS):
            return
        self._acceptances.append(tally.take())
        self._refit()
        if is_fair and not self.shape.tuning.ellipses[0]:  # A slice as wide as the prior is slow.
            self.shape.tuning.mean[:] = chain.tuning.mean
            self.shape.tuning.root[:] = _WIDENING * chain.tuning.root

    def retune(self) -> None:
        tuning = self.shape.tuning
        if tuning.draws[0] >= _FEWEST_TO_TUNE:
            is_poor = max(self._acceptances[-3:], default=0.0) < _POOR_ACCEPTANCE
            self.slice_rate = _SLICE_RATE_IF_POOR if is_poor else self.usual_slice_rate
            if self.slice_rate == _SLICE_RATE and self._acceptance > _GOOD_ACCEPTANCE:
                self.slice_rate = _SLICE_RATE_IF_GOOD
            retune(tuning)
            tuning.root[:] *= _WIDENING
        forget(tuning)

    def work_harder(self, times: float) -> float:
        """With more offers, and no more slices unless the offers are poor."""
        if self.is_large and self._acceptance > _FAIR_ACCEPTANCE:
            times = min(times, _MOST_TURNS_IF_FAIR)
        if not self.is_large and self._acceptance > _GOOD_ACCEPTANCE:
            times = min(times, _MOST_TURNS_IF_GOOD)
        if self.slice_rate < 1:
            self.slice_rate /= times
        return times
