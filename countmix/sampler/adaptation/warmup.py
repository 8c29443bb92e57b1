"""Warm-up: choosing and tuning the moves that this posterior needs. Nothing adapts afterwards."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from countmix.native.jit.calls import Call, Program, run
from countmix.native.numerics.slicing import retune, slicer
from countmix.sampler.adaptation import information as survey
from countmix.sampler.adaptation.information import Approximation, Survey
from countmix.sampler.coefficients import truncated_hmc as walls
from countmix.sampler.latent import held_residuals as holding
from countmix.sampler.latent import noise
from countmix.sampler.latent.marginal import Path
from countmix.sampler.latent.sweep import Sweep

_WINDOW_ENDS = (0.04, 0.1, 0.22, 0.5, 1.0)
_CLUSTERS_FROM = 0.1
_SHORTEST_WINDOW = 12
_SWEEPS_A_SURVEY = 12
# Shares of information, as in `Survey.share`, below which a move is added.
_HELD_ROW = 0.15
_HELD_AGAIN = 0.35
_SILENT_LEVEL = 0.5
_SLOW_NOISE = 0.6
_COARSE, _NOISE_TURNS = 0.9, 3
_SLOW_DIRECTION = 0.4
_FEW_DIRECTIONS, _MOST_DIRECTIONS = 3, 6
_TYPICAL_DEPTH = 2.5  # Of a held row below its threshold, in sds.
_STIFF = 8.0  # Sliding then crosses an eighth of the posterior's variance.


class Warmup:
    """Runs a sweep in windows, and rebuilds it after each."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, residual = sweep, sweep.arrays.residual
        self.noiseless = residual.kind == "none"
        self.free = noise.sampled(sweep.arrays)
        self.rows = len(residual.counts)
        is_shape = self.free >= len(sweep.noise.value) + noise.WEIGHT
        self.noise_tuning = slicer(np.where(is_shape, 0.15, min(0.2, 2 / math.sqrt(self.rows))))
        self.needs_marginal = not set(residual.densities) <= {"sd", "rho"}
        if self.needs_marginal:
            nothing = survey.blank(self.rows, len(self.free))
            self._add_noise_move(nothing, self._approximation(nothing.information))

    def run(self, sweeps: int, advance: Callable[[Program, int], None]) -> None:
        """`advance(program, times)` runs sweeps, and may report progress or raise to stop."""
        done, sweep = 0, self.sweep
        for end in _WINDOW_ENDS:
            length = round(end * sweeps) - done
            if length < _SHORTEST_WINDOW and end < 1:
                continue
            program, seen = Program(sweep.steps()), survey.blank(self.rows, len(self.free))
            look, states = Call(survey.measure, sweep.rows, sweep.noise, self.free, seen), []
            looks = int(np.clip(length // _SWEEPS_A_SURVEY, 4, 20))
            for part, times in enumerate(np.diff(np.linspace(0, length, looks + 5).round())):
                self._cool(done / max(sweeps, 1))
                advance(program, int(times))
                done += int(times)
                if part >= 4:
                    states.append(sweep.system.value.copy())
                    look()
            for sums in seen:
                sums /= looks
            self._adapt(seen, np.mean(states, axis=0))
            for factor in sweep.factors if end >= _CLUSTERS_FROM else []:
                factor.allow_clusters(sweep.rows)
        self._cool(1.0)

    def _cool(self, progress: float) -> None:
        """Without noise, shrink the sd slowly: that draws the curve into every bin."""
        if self.noiseless:
            state, arrays, share = self.sweep.noise, self.sweep.arrays, min(progress / 0.4, 1.0)
            state.value[0] = share * math.log(noise.jitter(arrays)) + (1 - share) * math.log(
                0.3 * arrays.scale
            )
            run(noise.refresh, state)

    def _adapt(self, seen: Survey, mean: np.ndarray) -> None:
        sweep = self.sweep
        for tuning in [*sweep.slicers(), self.noise_tuning]:
            retune(tuning)
        walls.retune(sweep.order_walls, self._bounces(sweep.order_walls))
        for factor in sweep.factors:
            quiet = (
                np.bincount(
                    factor.grouping.level, seen.share * (not self.noiseless) - _SILENT_LEVEL
                )
                < 0
            )
            factor.silent = np.flatnonzero(quiet).astype(np.uint32)
        if self.noiseless:
            self._hold(np.ones(self.rows, bool))
            return
        sweep.marginals, observed = [], None
        np.maximum(seen.information, 0, out=seen.information)
        if self.needs_marginal or seen.share.mean() < _SLOW_NOISE:
            self._add_noise_move(seen, observed := self._approximation(seen.information))
        # rho is learned from products of latent values, so it feels coarse bins most.
        coarse = sweep.serial and not sweep.marginals and seen.share.mean() < _COARSE
        sweep.noise_turns = _NOISE_TURNS if coarse else 1
        known = seen.share * seen.precision if sweep.serial else seen.information
        if not len(mean) or np.all(known > _SLOW_DIRECTION * seen.precision):
            self._hold()
        else:
            self._add_coefficient_moves(
                seen, mean, self._approximation(known) if sweep.serial or not observed else observed
            )

    def _approximation(self, weight: np.ndarray) -> Approximation:
        return Approximation(self.sweep.arrays, self.sweep.system, self.sweep.factors, weight)

    def _add_noise_move(self, seen: Survey, observed: Approximation) -> None:
        information, fitted, push = seen.information, seen.fitted, seen.mixed.T
        centred = fitted - information @ fitted / (information.sum() + 1e-300)
        growth = centred @ push / (information @ centred**2 + 0.1 * self.rows)
        directions, pulls = observed.respond(push - np.outer(information * fitted, growth))
        path = Path(self.free, directions[:0], directions, growth, seen.noise)
        self.sweep.marginals.append(self.sweep.prepare_marginal(path, pulls, self.noise_tuning))
        if "shift" in self.sweep.arrays.residual.densities:
            self._add_shape_move(observed)

    def _add_shape_move(self, observed: Approximation) -> None:
        """Wide, untuned steps: the shift's range grows as the weight falls, so no tuning suits both."""
        sweep, zeros = self.sweep, np.zeros(2)
        still = np.zeros((len(sweep.system.value), 2))
        directions, pulls = observed.respond(np.zeros((self.rows, 2)), still)
        free = len(sweep.noise.value) + np.array([noise.WEIGHT, noise.SHIFT])
        path = Path(free, directions[:0], directions, zeros, zeros)
        sweep.marginals.append(sweep.prepare_marginal(path, pulls, slicer(np.ones(2))))

    def _add_coefficient_moves(
        self, seen: Survey, mean: np.ndarray, observed: Approximation
    ) -> None:
        sweep, share, full = self.sweep, seen.share, seen.precision
        crossed, directions = survey.slowness(
            observed.precisions[0], self._approximation(full).precisions[0]
        )
        slow = directions[:, crossed < _SLOW_DIRECTION]
        held, many = (share < _HELD_ROW) & bool(slow.size), slow.shape[1] > _FEW_DIRECTIONS
        self._hold(held, (share < _HELD_AGAIN) & many)
        if many:  # Along a direction, the nearest wall is about one over the sum of hazards away.
            cell, steps = sweep.arrays.cell, np.abs(sweep.arrays.cells @ slow)
            hazard = np.bincount(cell, held * share * np.sqrt(full) / _TYPICAL_DEPTH) @ steps
            stiffness = hazard**2 + np.bincount(cell, ~held * full) @ steps**2
            slow = slow[:, stiffness > _STIFF][:, :_MOST_DIRECTIONS]
        if size := slow.shape[1]:
            dual, tuning = slow.T @ observed.precisions[0], slicer(np.ones(size))
            tuning.mean[:], tuning.ellipses[0] = dual @ mean, 1 + size // 2
            _, pulls = observed.respond(np.zeros((self.rows, size)), slow)
            path = Path(self.free[:0], dual, slow.T, np.zeros(size), np.zeros(size))
            sweep.marginals.append(sweep.prepare_marginal(path, pulls, tuning))

    def _hold(self, *masks: np.ndarray) -> None:
        sweep, before = self.sweep, self.sweep.held
        sweep.held = [
            holding.prepare(sweep.arrays, sweep.order, mask) for mask in masks if mask.any()
        ]
        for (_, old), (_, new) in zip(before, sweep.held, strict=False):
            new.travel[:] = old.travel
            walls.retune(new, self._bounces(new))

    def _bounces(self, within: walls.Walls) -> float:
        """As many as cost about one sweep, and never very few."""
        work = len(within.matrix.value) + 4 * len(within.up) + len(self.sweep.system.value) ** 2 / 4
        return max((300_000 + 50 * self.rows) / max(work, 1), 300 if self.noiseless else 30)
