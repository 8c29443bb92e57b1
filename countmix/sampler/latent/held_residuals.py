"""Holding the residuals of uninformative rows, so that their latent values move with beta.

A zero far below its threshold says almost nothing, yet its latent value pins the coefficients as
firmly as any count. So for such rows the state is taken to be the residual `z - eta`, whose density
does not involve beta. The row then only asks that `eta + residual` stay in its bin, which is a
linear constraint. The other rows keep their latent values and their Gaussian likelihood; under
AR(1), that is conditional on the held residuals beside them. As a held residual does not change,
this only sets its entry of g, and its row and column of W, to zero. The change of variable is a
shift, with a Jacobian of one. Warm-up fixes which rows are held, so that does not depend on the
state.

A held row whose bin has a finite width also gets a pseudo-observation `v ~ N(eta, width^2)` (Murray
and Adams, 2010). That leaves the posterior alone, and slows trajectories to about a bin's width.
It is drawn anew in each step, and gives the row `W = 1 / width^2` and `g = (v - eta) / width^2`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import fill
from countmix.native.numerics.random import Stream, normal
from countmix.native.numerics.slicing import retune
from countmix.sampler.coefficients.cells import Cells
from countmix.sampler.coefficients.constraints import Constraints, constraints_of
from countmix.sampler.coefficients.row_likelihood import RowLikelihood
from countmix.sampler.coefficients.truncated_hmc import Travel
from countmix.sampler.gibbs import coefficient_calls
from countmix.sampler.latent.noise import Noise, Rows, bin_around
from countmix.sampler.latent.state import LatentState
from countmix.sampler.run.step import Step
from countmix.sampler.smooths.blocks import PenalisedBlock


class Held(NamedTuple):
    """The held rows. Those of one cell (a distinct row of X) share a constraint."""

    row: np.ndarray
    constraint: np.ndarray  # Each one's row of C, where those of monotone splines come first.


@kernel
def hold(
    rng: Stream,
    rows: Rows,
    noise: Noise,
    likelihood: RowLikelihood,
    held: Held,
    constraints: Constraints,
) -> None:
    """Replace the likelihood of the held rows by constraints and pseudo-observations.

    A cell's eta can fall by `down` and rise by `up` before one of its held rows leaves its bin.
    The bounds of monotone splines are cleared too, and `coefficient_calls` measures them again.
    """
    fill(constraints.down, math.inf)
    fill(constraints.up, math.inf)
    for k in range(len(held.row)):
        i, own = held.row[k], held.constraint[k]
        # The bin's edges less z, so low <= 0 <= high but for rounding.
        low, high, width = bin_around(rows, noise, i, rows.latent[i], 1.0)
        constraints.down[own] = min(constraints.down[own], max(-low, 0.0))
        constraints.up[own] = min(constraints.up[own], max(high, 0.0))
        likelihood.off_diagonal[i] = likelihood.off_diagonal[i + 1] = 0.0
        likelihood.diagonal[i] = likelihood.gradient[i] = 0.0
        if width < math.inf:
            likelihood.diagonal[i] = 1.0 / (width * width)
            likelihood.gradient[i] = normal(rng) / width


@kernel
def carry_latent(rows: Rows, cells: Cells, held: Held) -> None:
    """Move the held latent values by the change in eta, which `update_rows` left in `cells`."""
    for i in held.row:
        rows.latent[i] += cells.change[cells.of_row[i]]


class DrawHoldingResiduals(Step):
    """Target: `p(hyperparameters of the blocks, beta | residuals in the mask, other z, effects)`.

    The noise's parameters and mixture components are held too. Each block takes the slice step of
    `smooths.smoothness`, within the constraints. Given those hyperparameters beta is a truncated
    Gaussian, which `coefficients.truncated_hmc` samples. Nothing is left stale.
    """

    def __init__(
        self,
        state: LatentState,
        mask: np.ndarray,
        blocks: Sequence[PenalisedBlock],
        travel: Travel,
    ) -> None:
        self.state = state
        self.blocks = blocks
        self.travel = travel
        order = state.predictor.order_matrix
        cells, constraint = np.unique(state.arrays.cell[mask], return_inverse=True)
        self.held = Held(
            row=np.flatnonzero(mask).astype(np.uint32),
            constraint=(constraint + order.shape[0]).astype(np.uint32),
        )
        self.constraints = constraints_of(order, state.arrays.cells[cells])

    def calls(self) -> list[Call]:
        state, predictor = self.state, self.state.predictor
        own = (self.held, self.constraints)
        return [
            state.weigh(),
            Call(hold, state.rng, state.rows, state.noise, predictor.likelihood, *own),
            predictor.assemble(),
            *coefficient_calls(predictor, self.blocks, self.constraints, self.travel),
            predictor.update_rows(),
            Call(carry_latent, state.rows, predictor.cells, self.held),
        ]

    def retune(self) -> None:
        for block in self.blocks:
            retune(block.smooth.tuning)
