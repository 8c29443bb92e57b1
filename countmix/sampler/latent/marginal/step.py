"""The order of a marginal move's kernels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.numerics.slicing import Slicer, retune
from countmix.priors import Density
from countmix.sampler.latent.marginal import followers
from countmix.sampler.latent.marginal.path import (
    Path,
    aim,
    draw_independent,
    draw_serial,
    prepare_move,
)
from countmix.sampler.latent.state import LatentState
from countmix.sampler.random.levels import update_rows
from countmix.sampler.run.step import Step


class MarginalMove(Step):
    """Target: that of `marginal.path`, with the latent values integrated out.

    Without AR(1) it leaves them stale, so `DrawLatentValues` must come before any step that reads
    them. Under AR(1) their quantiles are held instead: they must be current, and it keeps them so.
    `pulls` holds A and p of `marginal.followers` for each factor.
    """

    def __init__(
        self,
        state: LatentState,
        path: Path,
        pulls: Sequence[tuple[np.ndarray, np.ndarray]],
        tuning: Slicer,
    ) -> None:
        self.state = state
        factors = state.predictor.factors
        blocks = state.arrays.blocks
        densities = [density for block in blocks for density in block.densities[: block.sds]]
        densities += [density for factor in factors for density in factor.grouping.sd_densities]
        table = np.reshape(densities, (-1, len(Density._fields)))
        by_cell = (state.arrays.cells @ path.directions.T).T
        self.move = prepare_move(path, by_cell, state.rows, table, tuning)
        self.followers = [
            followers.prepare_follower(factor.effects, *pull)
            for factor, pull in zip(factors, pulls, strict=True)
        ]

    def calls(self) -> list[Call]:
        state, predictor, move = self.state, self.state.predictor, self.move
        system = predictor.system
        before = [Call(aim, move, state.rows, state.noise, predictor.cells, system)]
        after = []
        at = 0
        for penalised in predictor.blocks:
            smooth = penalised.smooth
            sds = penalised.block.sds
            before.append(Call(followers.aim_smooth, smooth, move.log_sds, at, sds))
            after.append(Call(followers.follow_smooth, smooth, system, move.log_f, sds))
            at += sds
        for factor, follower in zip(predictor.factors, self.followers, strict=True):
            own = (follower, factor.levels, factor.effects)
            given = (factor.evidence, factor.scales)
            before.append(Call(followers.aim_factor, state.rng, *own, *given, move, at))
            before.append(Call(update_rows, predictor.fitted, factor.levels, factor.effects))
            after.append(Call(followers.follow_factor, *own, factor.scales, move))
            at += len(factor.grouping.sd_densities)
        draw = draw_serial if state.serial else draw_independent
        return [
            *before,
            *predictor.measure_order(predictor.order),
            Call(draw, state.rng, move, state.rows, state.noise, system, predictor.order),
            *after,
        ]

    def retune(self) -> None:
        retune(self.move.tuning)
