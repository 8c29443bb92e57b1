"""Warm-up: choosing and tuning the moves that this posterior needs. Nothing adapts afterwards."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from countmix.native.calls import Program, run
from countmix.native.slicing import Slicer, retune, slicer
from countmix.sampler import holding, noise, survey, walls
from countmix.sampler.marginal import Path
from countmix.sampler.survey import Approximation, Survey
from countmix.sampler.sweep import Sweep

_WINDOW_ENDS = (0.04, 0.1, 0.22, 0.5, 1.0)
_CLUSTERS_FROM = 0.1
_SHORTEST_WINDOW = 12
_STATES_SURVEYED = 6
# Shares of information, as in `Survey.share`, below which a move is added.
_HELD_ROW = 0.15
_SILENT_LEVEL = 0.5
_SLOW_NOISE = 0.6
_SLOW_DIRECTION = 0.25
_MOST_DIRECTIONS = 6
_TYPICAL_DEPTH = 2.5  # Of a held row below its threshold, in sds.
_STIFF = 8.0
_ALSO_HELD = (0.35,)
_ALWAYS_MOVED = 3


class Warmup:
    """Runs a sweep in windows, and rebuilds it after each."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, residual = sweep, sweep.arrays.residual
        self.noiseless = residual.kind == "none"
        self.free = noise.sampled(sweep.arrays)
        self.rows = len(residual.counts)
        self.is_weight = self.free == len(sweep.noise.value) + noise.WEIGHT
        self.noise_tuning = slicer(np.where(self.is_weight, 0.15, min(0.2, 2 / math.sqrt(self.rows))))
        self.needs_marginal = not set(residual.densities) <= {"sd", "rho"}
        if self.needs_marginal:
            self._add_noise_move(survey.blank(self.rows, len(self.free)))

    def run(self, sweeps: int, advance: Callable[[Program, int], None]) -> None:
        """`advance(program, times)` runs sweeps, and may report progress or raise to stop."""
        done = 0
        for end in _WINDOW_ENDS:
            length = round(end * sweeps) - done
            if length < _SHORTEST_WINDOW and end < 1:
                continue
            program, seen = Program(self.sweep.steps()), survey.blank(self.rows, len(self.free))
            states = []
            for times in np.diff(np.linspace(0, length, 2 * _STATES_SURVEYED + 1).round()):
                self._cool(done / max(sweeps, 1))
                advance(program, int(times))
                done += int(times)
                states.append(self.sweep.system.value.copy())
                if len(states) > _STATES_SURVEYED:
                    self._survey(seen)
            self._adapt(seen, np.mean(states[_STATES_SURVEYED:], axis=0))
            for factor in self.sweep.factors if end >= _CLUSTERS_FROM else []:
                factor.allow_clusters(self.sweep.rows)
        self._cool(1.0)

    def _cool(self, progress: float) -> None:
        """Without noise, shrink the sd slowly: that draws the curve into every bin."""
        if self.noiseless:
            state, arrays, share = self.sweep.noise, self.sweep.arrays, min(progress / 0.4, 1.0)
            state.value[0] = share * math.log(noise.jitter(arrays)) + (1 - share) * math.log(0.3 * arrays.scale)
            run(noise.refresh, state)

    def _survey(self, seen: Survey) -> None:
        sweep = self.sweep
        run(survey.measure_share, sweep.rows, sweep.noise, seen)
        seen.fitted[:] += sweep.rows.fitted
        seen.noise[:] += sweep.noise.value[self.free]
        if not self.noiseless:
            run(survey.measure_curvature, sweep.rows, sweep.noise, self.free, seen, np.zeros(self.rows))

    def _adapt(self, seen: Survey, mean: np.ndarray) -> None:
        sweep = self.sweep
        for tuning in [*sweep.slicers(), self.noise_tuning]:
            retune(tuning)
        walls.retune(sweep.order_walls, self._bounces(sweep.order_walls))
        share = seen.share / seen.states[0] * (not self.noiseless)
        for factor in sweep.factors:
            level = factor.grouping.level
            quiet = np.bincount(level, share - _SILENT_LEVEL) < 0
            factor.silent = np.flatnonzero(quiet).astype(np.uint32)
        if self.noiseless:
            self._hold(np.ones(self.rows, bool))
            return
        sweep.marginals = []
        if self.needs_marginal or share.mean() < _SLOW_NOISE:
            self._add_noise_move(seen)
        if len(mean):
            self._add_coefficient_moves(seen, mean)

    def _approximation(self, weight: np.ndarray) -> Approximation:
        return Approximation(self.sweep.arrays, self.sweep.system, self.sweep.factors, weight)

    def _add_noise_move(self, seen: Survey) -> None:
        sweep, states = self.sweep, max(seen.states[0], 1)
        information, fitted = np.maximum(seen.information, 0) / states, seen.fitted / states
        # The weight roams far where it has no effect, so nothing should follow it.
        push = seen.mixed.T / states * ~self.is_weight
        centred = fitted - information @ fitted / (information.sum() + 1e-300)
        growth = centred @ push / (information @ centred**2 + 0.1 * self.rows)
        directions, pulls = self._approximation(information).respond(push - np.outer(information * fitted, growth))
        path = Path(self.free, directions[:0], directions, growth, seen.noise / states)
        sweep.marginals.append(sweep.prepare_marginal(path, pulls, self.noise_tuning))

    def _add_coefficient_moves(self, seen: Survey, mean: np.ndarray) -> None:
        sweep, share, full = self.sweep, seen.share / seen.states[0], seen.precision / seen.states[0]
        known = share * full if sweep.serial else np.maximum(seen.information, 0) / seen.states[0]
        if np.all(known > _SLOW_DIRECTION * full):
            return
        observed, augmented = self._approximation(known), self._approximation(full)
        crossed, directions = survey.slowness(observed.precisions[0], augmented.precisions[0])
        slow = directions[:, crossed < _SLOW_DIRECTION]
        held = (share < _HELD_ROW) & bool(slow.size)
        self._hold(held, *[(share < x) & (slow.shape[1] > _ALWAYS_MOVED) for x in _ALSO_HELD])
        # Along a direction, the nearest wall is about one over the sum of the rows' hazards away.
        cell, steps = sweep.arrays.cell, np.abs(sweep.arrays.cells @ slow)
        hazard = np.bincount(cell, held * share * np.sqrt(full) / _TYPICAL_DEPTH) @ steps
        stiffness = hazard**2 + np.bincount(cell, ~held * full) @ steps**2
        if len(stiffness) > _ALWAYS_MOVED:
            slow = slow[:, stiffness > _STIFF][:, :_MOST_DIRECTIONS]
        if slow.size:
            dual, tuning = slow.T @ observed.precisions[0], slicer(np.ones(slow.shape[1]))
            tuning.mean[:], tuning.ellipses[0] = dual @ mean, 1 + slow.shape[1] // 2
            _, pulls = observed.respond(np.zeros((self.rows, slow.shape[1])), slow)
            path = Path(self.free[:0], dual, slow.T, *np.zeros((2, slow.shape[1])))
            sweep.marginals.append(sweep.prepare_marginal(path, pulls, tuning))

    def _hold(self, *masks: np.ndarray) -> None:
        sweep, before = self.sweep, self.sweep.held
        sweep.held = [holding.prepare(sweep.arrays, sweep.order, mask) for mask in masks if mask.any()]
        for (_, old), (_, new) in zip(before, sweep.held, strict=False):
            new.travel[:] = old.travel
            walls.retune(new, self._bounces(new))

    def _bounces(self, within: walls.Walls) -> float:
        """As many as cost about one sweep, and never very few."""
        work = len(within.matrix.value) + 4 * len(within.up) + len(self.sweep.system.value) ** 2 / 4
        return max((300_000 + 50 * self.rows) / max(work, 1), 300 if self.noiseless else 30)
