"""What warm-up adds to the latent link's sweep, from the shares in `adaptation.information`.

A row's share is the part of its latent value's information on eta that its count keeps. The noise,
shape and coefficient moves are marginal moves (`latent.marginal.path`): of all sampled noise
parameters, of the mixture's weight and shift, and of combinations of beta. A noise turn draws the
latent values, and then the sd and rho.

    Addition              When
    noise move            the power, a dispersion term or a mixture is sampled; or mean share < 0.6
    shape move            the noise is skewed
    three noise turns     AR(1) without a noise move, and mean share < 0.9
    silent levels         a level's mean share < 0.5
    held residuals        a direction of beta is slow (a Gibbs step crosses under 0.4 of its
                          variance): rows with a share < 0.15; with over three such directions, a
                          second turn for rows with a share < 0.35
    coefficient move      for up to three slow directions; with more, for up to six of those that
                          holding leaves slow

Without noise every row is held and every level is silent. Each choice is a valid step whatever the
measurements were, so a poor one costs only time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from countmix.native.numerics.slicing import slicer
from countmix.sampler.adaptation.approximation import Approximation, slowness
from countmix.sampler.adaptation.information import Measurements, no_measurements
from countmix.sampler.coefficients.constraints import Constraints
from countmix.sampler.coefficients.truncated_hmc import longest_travel, retune_travel
from countmix.sampler.latent.held_residuals import DrawHoldingResiduals
from countmix.sampler.latent.marginal.path import Path
from countmix.sampler.latent.marginal.step import MarginalMove
from countmix.sampler.latent.noise import sampled
from countmix.sampler.latent.silent_levels import FreeSilentLevels
from countmix.sampler.latent.state import LatentState
from countmix.sampler.latent.sweep import Extras

_SLOW_NOISE = 0.6
_COARSE = 0.9
_NOISE_TURNS = 3
_SILENT_LEVEL = 0.5
_SLOW_DIRECTION = 0.4
_HELD_ROW = 0.15
_HELD_AGAIN = 0.35
_FEW_DIRECTIONS = 3
_MOST_DIRECTIONS = 6
_TYPICAL_DEPTH = 2.5  # Of a held row below its threshold, in sds.
_STIFF = 8.0  # A step with held residuals then crosses an eighth of the posterior's variance.


class Chooser:
    """Keeps the noise move's tuning from one window to the next."""

    def __init__(self, state: LatentState) -> None:
        residual = state.arrays.residual
        self.state = state
        self.rows = len(residual.counts)
        self.free = sampled(residual)
        is_shape = np.isin(self.free, [state.noise.at.weight_root, state.noise.at.shift])
        self.noise_tuning = slicer(np.where(is_shape, 0.15, min(0.2, 2 / math.sqrt(self.rows))))
        self.needs_noise_move = not set(residual.densities) <= {"sd", "rho"}

    def first(self) -> Extras:
        """Before anything is measured, nothing follows the noise."""
        if not self.needs_noise_move:
            return Extras()
        nothing = no_measurements(self.rows, len(self.free))
        return Extras(self._noise_moves(nothing, self._approximation(nothing.information)))

    def choose(self, seen: Measurements, mean: np.ndarray, before: Extras) -> Extras:
        """From a window's measurements, and its `mean` of beta."""
        state = self.state
        retune_travel(state.predictor.order_travel, self._bounces(state.predictor.order))
        if state.noiseless:
            held = self._held([np.ones(self.rows, bool)], before)
            return Extras(silent=self._silent(np.zeros(self.rows)), held=held)
        np.maximum(seen.information, 0, out=seen.information)
        marginal, observed = [], None
        if self.needs_noise_move or seen.share.mean() < _SLOW_NOISE:
            observed = self._approximation(seen.information)
            marginal = self._noise_moves(seen, observed)
        # rho is learned from products of latent values, so it feels coarse bins most.
        coarse = state.serial and not marginal and seen.share.mean() < _COARSE
        known = seen.share * seen.precision if state.serial else seen.information
        masks: list[np.ndarray] = []
        if len(mean) and not np.all(known > _SLOW_DIRECTION * seen.precision):
            if state.serial or not observed:
                observed = self._approximation(known)
            masks, slow = self._slow_directions(seen, observed)
            marginal += self._coefficient_moves(slow, mean, observed)
        return Extras(
            marginal=marginal,
            silent=self._silent(seen.share),
            held=self._held(masks, before),
            noise_turns=_NOISE_TURNS if coarse else 1,
        )

    def _approximation(self, precision: np.ndarray) -> Approximation:
        return Approximation(self.state.predictor, precision)

    def _silent(self, share: np.ndarray) -> list[FreeSilentLevels]:
        steps = []
        for factor in self.state.predictor.factors:
            silent = np.flatnonzero(np.bincount(factor.grouping.level, share - _SILENT_LEVEL) < 0)
            if len(silent):
                steps.append(FreeSilentLevels(self.state, factor, silent))
        return steps

    def _noise_moves(self, seen: Measurements, observed: Approximation) -> list[MarginalMove]:
        """A unit of a noise parameter moves a row's best predictor by `mixed / information`.

        Here `mixed` is the second derivative of its log likelihood in eta and that parameter.
        The growth is the slope of that on the predictor, in a ridge regression weighted by the
        information. The directions are the approximation's response to the rest.
        """
        information, fitted, push = seen.information, seen.fitted, seen.mixed.T
        centred = fitted - information @ fitted / (information.sum() + 1e-300)
        growth = centred @ push / (information @ centred**2 + 0.1 * self.rows)
        directions, pulls = observed.respond(push - np.outer(information * fitted, growth))
        path = Path(
            free=self.free,
            dual=directions[:0],
            directions=directions,
            growth=growth,
            anchor=seen.noise,
        )
        moves = [MarginalMove(self.state, path, pulls, self.noise_tuning)]
        if "shift" in self.state.arrays.residual.densities:
            moves.append(self._shape_move(observed))
        return moves

    def _shape_move(self, observed: Approximation) -> MarginalMove:
        """Wide, untuned steps: the shift's range grows as the weight falls, so no tuning suits both."""
        at = self.state.noise.at
        still = np.zeros((len(self.state.predictor.system.value), 2))
        directions, pulls = observed.respond(np.zeros((self.rows, 2)), still)
        path = Path(
            free=np.array([at.weight_root, at.shift]),
            dual=directions[:0],
            directions=directions,
            growth=np.zeros(2),
            anchor=np.zeros(2),
        )
        return MarginalMove(self.state, path, pulls, slicer(np.ones(2)))

    def _slow_directions(
        self, seen: Measurements, observed: Approximation
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The rows to hold in each turn, and the directions that need a move of their own."""
        arrays = self.state.arrays
        augmented = self._approximation(seen.precision)
        crossed, directions = slowness(observed.precisions[0], augmented.precisions[0])
        slow = directions[:, crossed < _SLOW_DIRECTION]
        held = seen.share < _HELD_ROW
        if slow.shape[1] <= _FEW_DIRECTIONS:
            return [held] if slow.size else [], slow
        # Along a direction, the nearest constraint is about one over the sum of hazards away.
        rises = np.abs(arrays.cells @ slow)
        hazards = held * seen.share * np.sqrt(seen.precision) / _TYPICAL_DEPTH
        stiffness = (np.bincount(arrays.cell, hazards) @ rises) ** 2
        stiffness += np.bincount(arrays.cell, ~held * seen.precision) @ rises**2
        return [held, seen.share < _HELD_AGAIN], slow[:, stiffness > _STIFF][:, :_MOST_DIRECTIONS]

    def _coefficient_moves(
        self, slow: np.ndarray, mean: np.ndarray, observed: Approximation
    ) -> list[MarginalMove]:
        """Along these directions beta is about standard normal, so the slicer starts tuned.

        They are orthonormal in the observed precision, which gives the path its `dual D = I`.
        """
        size = slow.shape[1]
        if not size:
            return []
        dual = slow.T @ observed.precisions[0]
        tuning = slicer(np.ones(size))
        tuning.mean[:] = dual @ mean
        tuning.ellipses[0] = 1 + size // 2
        _, pulls = observed.respond(np.zeros((self.rows, size)), slow)
        path = Path(
            free=self.free[:0],
            dual=dual,
            directions=slow.T,
            growth=np.zeros(size),
            anchor=np.zeros(size),
        )
        return [MarginalMove(self.state, path, pulls, tuning)]

    def _held(self, masks: Sequence[np.ndarray], before: Extras) -> list[DrawHoldingResiduals]:
        """Each turn takes over the travel of the same turn before. Only the first draws smoothness."""
        steps = []
        for turn, mask in enumerate(mask for mask in masks if mask.any()):
            travel = before.held[turn].travel if turn < len(before.held) else longest_travel()
            blocks = [] if turn else self.state.predictor.blocks
            steps.append(DrawHoldingResiduals(self.state, mask, blocks, travel))
            retune_travel(travel, self._bounces(steps[turn].constraints))
        return steps

    def _bounces(self, constraints: Constraints) -> float:
        """As many as cost about one sweep, and never very few."""
        columns = len(self.state.predictor.system.value)
        work = len(constraints.matrix.value) + 4 * len(constraints.up) + columns**2 / 4
        return max((300_000 + 50 * self.rows) / max(work, 1), 300 if self.state.noiseless else 30)
