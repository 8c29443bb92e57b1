"""The blocked Gibbs steps for a linear predictor whose rows have a Gaussian likelihood."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.numerics.slicing import retune
from countmix.sampler.coefficients.constraints import Constraints
from countmix.sampler.coefficients.row_likelihood import decouple
from countmix.sampler.coefficients.system import draw_coefficients
from countmix.sampler.coefficients.truncated_hmc import Travel, draw_within, prepare_trajectory
from countmix.sampler.predictor import LinearPredictor
from countmix.sampler.random import levels
from countmix.sampler.random.factor import Factor
from countmix.sampler.run.step import Step
from countmix.sampler.smooths.blocks import PenalisedBlock
from countmix.sampler.smooths.smoothness import draw_hyperparameters


def coefficient_calls(
    predictor: LinearPredictor,
    blocks: Sequence[PenalisedBlock],
    constraints: Constraints,
    travel: Travel,
) -> list[Call]:
    """Given G and r: these blocks' hyperparameters, and then all of beta."""
    rng, system = predictor.rng, predictor.system
    calls = predictor.measure_order(constraints)
    for block in blocks:
        calls.append(Call(draw_hyperparameters, rng, block.smooth, system, constraints))
    if not len(constraints.up):
        return [*calls, Call(draw_coefficients, rng, system, np.zeros(len(system.value)))]
    trajectory = prepare_trajectory(system, constraints, travel)
    return [*calls, Call(draw_within, rng, system, constraints, trajectory)]


class DrawCoefficients(Step):
    """Target: `p(hyperparameters of the blocks, beta | effects)`. It leaves nothing stale.

    `weigh` sets the rows' Gaussian likelihood at the current predictor.
    """

    def __init__(
        self, predictor: LinearPredictor, weigh: Call, blocks: Sequence[PenalisedBlock]
    ) -> None:
        self.predictor = predictor
        self.weigh = weigh
        self.blocks = blocks

    def calls(self) -> list[Call]:
        predictor = self.predictor
        return [self.weigh, predictor.assemble(), *self._draws(), predictor.update_rows()]

    def _draws(self) -> list[Call]:
        predictor = self.predictor
        return coefficient_calls(predictor, self.blocks, predictor.order, predictor.order_travel)

    def retune(self) -> None:
        for block in self.blocks:
            retune(block.smooth.tuning)


class DrawWithFactor(DrawCoefficients):
    """Target: `p(hyperparameters of the blocks, beta, one factor | the other factors)`.

    The hyperparameters and beta are drawn with the factor's effects and atoms integrated out, so
    they do not wait on each other. The factor's own steps follow, and leave nothing stale.
    """

    def __init__(
        self,
        predictor: LinearPredictor,
        weigh: Call,
        blocks: Sequence[PenalisedBlock],
        factor: Factor,
    ) -> None:
        super().__init__(predictor, weigh, blocks)
        self.factor = factor

    def calls(self) -> list[Call]:
        predictor, factor = self.predictor, self.factor
        rng, system, likelihood = predictor.rng, predictor.system, predictor.likelihood
        index, cross, evidence = factor.levels, factor.cross, factor.evidence
        cut = [Call(decouple, rng, likelihood, index.of_row)] if factor.cuts_series else []
        return [
            self.weigh,
            *cut,
            predictor.assemble(),
            Call(levels.gather, likelihood, predictor.cells, index, cross, evidence),
            Call(levels.eliminate, index, cross, factor.effects, evidence, system),
            *self._draws(),
            Call(levels.follow_coefficients, cross, evidence, system.pending),
            *factor.gibbs_calls(rng, system),
            predictor.update_rows(),
            Call(levels.update_rows, predictor.fitted, index, factor.effects),
        ]

    def retune(self) -> None:
        super().retune()
        retune(self.factor.scales.tuning)


def gibbs_steps(
    predictor: LinearPredictor, weigh: Call, blocks: Sequence[PenalisedBlock]
) -> list[Step]:
    """One pass over beta and every factor. The blocks' hyperparameters are drawn once.

    A factor that is crossed with the series needs auxiliary values that pin beta, so where all are
    such, beta also gets a step without them.
    """
    steps: list[Step] = []
    if all(factor.cuts_series for factor in predictor.factors):
        steps.append(DrawCoefficients(predictor, weigh, blocks))
    for factor in predictor.factors:
        steps.append(DrawWithFactor(predictor, weigh, [] if steps else blocks, factor))
    return [*steps, *predictor.interweavings]
