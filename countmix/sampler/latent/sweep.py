"""One chain's state, and the steps of a sweep in their order."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from countmix.design.arrays import Arrays, ProcessBlock, SplineBlock
from countmix.native.jit.calls import Call, run
from countmix.native.numerics.random import stream
from countmix.native.numerics.slicing import Slicer
from countmix.sampler.coefficients import row_likelihood as weights
from countmix.sampler.coefficients import system as coefficients
from countmix.sampler.coefficients import truncated_hmc as walls
from countmix.sampler.latent import held_residuals as holding
from countmix.sampler.latent import marginal, noise, nugget, variance
from countmix.sampler.latent import marginal_effects as follow
from countmix.sampler.latent import values as latent
from countmix.sampler.random import levels, nested
from countmix.sampler.random.factor import Factor
from countmix.sampler.smooths import process, smoothness, spline

# Each module has `prepare`, `precision` and `update`, and perhaps `update_with_noise`.
BLOCK_STEPS: dict[type, Any] = {SplineBlock: spline, ProcessBlock: process}


class Marginal(NamedTuple):
    """A marginal move, and how each factor follows it."""

    move: marginal.Move
    followers: list[follow.Follower]


class Sweep:
    """Warm-up decides on `held`, `marginals`, `noise_turns` and each factor's `silent` levels."""

    def __init__(self, arrays: Arrays, seed: np.random.SeedSequence, room: int = 1) -> None:
        self.arrays, self.rng = arrays, stream(seed)
        generator = np.random.Generator(np.random.PCG64(seed))
        self.serial = arrays.residual.lags is not None
        self.rows, self.noise = noise.start(arrays, generator)
        self.variance = variance.prepare(self.rows, self.noise)
        self.weights = weights.prepare(len(arrays.cell))
        self.cells = coefficients.gather_cells(arrays)
        # The largest factor comes first: the smooths' updates integrate it out.
        self.factors = [Factor(arrays, grouping, room, generator) for grouping in arrays.groupings]
        self.factors.sort(key=lambda factor: (factor.cuts_series, -factor.grouping.levels))
        dense = any(grouping.distribution != "normal" for grouping in arrays.groupings)
        self.system = coefficients.start(
            arrays, self.cells, [f.cross.pattern for f in self.factors], dense
        )
        self.smooths, at = [], 0
        for block in arrays.blocks:
            steps = BLOCK_STEPS[type(block)]
            smooth = smoothness.start(block, at, len(arrays.fixed_mean), self.system, generator)
            kind = steps.prepare(block)
            run(steps.precision, smooth.value, kind, smooth.precision)
            run(smoothness.install, smooth, self.system)
            self.smooths.append((steps, kind, smooth))
            at += block.size * block.copies
        self.rows.fitted[:] = (arrays.cells @ self.system.value)[arrays.cell]
        self.nuggets = {
            k: nugget.prepare(smooth, len(arrays.cell))
            for k, (steps, _, smooth) in enumerate(self.smooths)
            if hasattr(steps, "update_with_noise") and arrays.residual.kind != "none"
        }
        self.order = walls.order_constraints(arrays)
        self.order_walls = walls.prepare(self.order)
        self.nestings = [
            (nesting, inner, outer)
            for outer, inner in itertools.permutations(self.factors, 2)
            if (nesting := nested.prepare(outer.grouping, inner.grouping))
        ]
        self.held: list[tuple[holding.Held, walls.Walls]] = []
        self.marginals: list[Marginal] = []
        self.noise_turns = 1

    def slicers(self) -> list[Slicer]:
        """The slice samplers that warm-up tunes from their own draws."""
        smooths = [smooth.tuning for _, _, smooth in self.smooths]
        smooths += [joint.tuning for joint in self.nuggets.values()]
        return [self.variance.tuning, *smooths, *(factor.scales.tuning for factor in self.factors)]

    def steps(self) -> list[Call]:
        """One sweep."""
        calls = [call for move in self.marginals for call in self._marginal(move)]
        # Labels of silent levels, their atoms and the curves beneath them each wait on the others.
        tangled = len(self.held) > 1 and any(f.clustered and len(f.silent) for f in self.factors)
        return calls + self._blocks() * (2 if tangled else 1)

    def _blocks(self) -> list[Call]:
        calls, noisy = [], self.arrays.residual.kind != "none"
        for factor in self.factors:
            calls += factor.silent_steps(self.rng, self.rows, self.noise, noisy and not self.serial)
        sds = Call(variance.draw_variance, self.rng, self.rows, self.noise, self.variance)
        calls += [self._latent(), sds] * self.noise_turns if noisy else [self._latent()]
        calls += self._nuggets()
        if all(factor.cuts_series for factor in self.factors):
            calls += [*self._likelihood(), *self._coefficients(self.order_walls, smooths=True)]
            calls.append(Call(coefficients.update_rows, self.rows, self.cells, self.system))
        for factor in self.factors:
            calls += self._factor(
                factor, smooths=factor is self.factors[0] and not factor.cuts_series
            )
        for nesting, inner, outer in self.nestings:
            pair = (inner.effects, inner.levels, outer.effects, outer.levels)
            calls.append(
                Call(nested.gather_totals, nesting, inner.effects, outer.effects, outer.data)
            )
            calls.append(
                Call(
                    nested.trade_variance,
                    self.rng,
                    nesting,
                    inner.effects,
                    inner.scales,
                    outer.effects,
                    outer.scales,
                    outer.data,
                )
            )
            calls += [*outer.steps(self.rng), Call(nested.restore_totals, nesting, *pair)]
        return calls + self._held()

    def _order(self, within: walls.Walls) -> list[Call]:
        return [Call(walls.measure_order, self.system, within)] if within.ordered else []

    def prepare_marginal(self, path: marginal.Path, pulls: list[tuple], tuning: Slicer) -> Marginal:
        """`pulls` holds, for each factor, its levels' information and how the path pulls on them."""
        densities = [block.densities[0] for block in self.arrays.blocks]
        densities += [
            density for factor in self.factors for density in factor.grouping.sd_densities
        ]
        cells = (self.arrays.cells @ path.directions.T).T
        move = marginal.prepare(path, cells, self.rows, np.reshape(densities, (-1, 8)), tuning)
        return Marginal(
            move,
            [follow.prepare(f.effects, *pull) for f, pull in zip(self.factors, pulls, strict=True)],
        )

    def _marginal(self, marginal_move: Marginal) -> list[Call]:
        move, followers = marginal_move
        before, after = (
            [Call(marginal.aim, move, self.rows, self.noise, self.cells, self.system)],
            [],
        )
        for at, (_, _, smooth) in enumerate(self.smooths):
            before.append(Call(smoothness.lend_sd, smooth, move.log_sds, at))
            after.append(Call(smoothness.grow_sd, smooth, self.system, move.log_factor))
        at = len(self.smooths)
        for factor, way in zip(self.factors, followers, strict=True):
            shared = (way, factor.levels, factor.effects)
            before.append(Call(follow.aim, self.rng, *shared, factor.data, move, at))
            after.append(Call(follow.follow, *shared, factor.scales, move))
            before.append(
                Call(levels.update_rows, self.rows, factor.levels, factor.effects, factor.data.s)
            )
            at += len(factor.grouping.sd_densities)
        draw = marginal.draw_serial if self.serial else marginal.draw_independent
        step = Call(draw, self.rng, move, self.rows, self.noise, self.system, self.order_walls)
        return [*before, *self._order(self.order_walls), step, *after]

    def _latent(self) -> Call:
        draw = (
            latent.draw_mixture
            if "weight" in self.arrays.residual.densities
            else latent.draw_independent
        )
        return Call(latent.draw_serial if self.serial else draw, self.rng, self.rows, self.noise)

    def _likelihood(self, *adjustments: Call) -> list[Call]:
        weigh = weights.weigh_serial if self.serial else weights.weigh_independent
        return [
            Call(weigh, self.rows, self.noise, self.weights),
            *adjustments,
            Call(coefficients.assemble, self.weights, self.cells, self.system),
        ]

    def _nuggets(self) -> list[Call]:
        calls, shared = [], (self.system, self.order_walls)
        for k, joint in self.nuggets.items():
            (steps, kind, smooth), given = (
                self.smooths[k],
                (joint, self.rows, self.noise, self.weights),
            )
            calls += [
                *self._likelihood(),
                *self._order(self.order_walls),
                Call(steps.update_with_noise, self.rng, kind, smooth, *shared, given),
                Call(coefficients.update_rows, self.rows, self.cells, self.system),
            ]
        return calls

    def _coefficients(self, within: walls.Walls, smooths: bool) -> list[Call]:
        calls = self._order(within)
        for k, (steps, kind, smooth) in enumerate(self.smooths if smooths else []):
            if k not in self.nuggets or self.factors or within is not self.order_walls:
                calls.append(Call(steps.update, self.rng, kind, smooth, self.system, within))
        if len(within.up):
            return [*calls, Call(walls.draw_within, self.rng, self.system, within)]
        return [*calls, Call(coefficients.draw_coefficients, self.rng, self.system)]

    def _factor(self, factor: Factor, smooths: bool) -> list[Call]:
        index, effects, data = factor.levels, factor.effects, factor.data
        cut = (
            [Call(weights.decouple, self.rng, self.weights, index.of_row)]
            if factor.cuts_series
            else []
        )
        return [
            *self._likelihood(*cut),
            Call(levels.gather, self.weights, self.cells, index, factor.cross, data),
            Call(levels.eliminate, index, factor.cross, effects, data, self.system),
            *self._coefficients(self.order_walls, smooths),
            Call(levels.follow_coefficients, factor.cross, data, self.system),
            *factor.steps(self.rng, self.system),
            Call(coefficients.update_rows, self.rows, self.cells, self.system),
            Call(levels.update_rows, self.rows, index, effects, data.s),
        ]

    def _held(self) -> list[Call]:
        calls = []
        for turn, (held, within) in enumerate(self.held):
            hold = Call(holding.hold, self.rng, self.rows, self.noise, self.weights, held, within)
            calls += [
                *([self._latent()] if turn else []),  # New residuals move the walls.
                *self._likelihood(hold),
                *self._coefficients(within, smooths=not turn),
                Call(coefficients.update_rows, self.rows, self.cells, self.system),
                Call(holding.carry_latent, self.rows, self.cells, held),
            ]
        return calls
