"""Sliding: hold the residuals of uninformative rows, so that their latent values move too.

A zero far below its threshold says almost nothing, yet its latent value pins the coefficients as
firmly as any count. With its residual held instead, the row only asks that it stay in its bin: a
wall. The other rows keep their latent values and their Gaussian likelihood.

Held rows with two edges also get a noisy pseudo-observation of their own predictor (Murray and
Adams, 2010). That leaves the posterior alone, and slows trajectories to about a bin's width.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from countmix.design.arrays import Arrays
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import fill
from countmix.native.numerics.random import Stream, normal
from countmix.sampler.coefficients import truncated_hmc as constraints
from countmix.sampler.coefficients.row_likelihood import Weights
from countmix.sampler.coefficients.system import Cells
from countmix.sampler.coefficients.truncated_hmc import Walls
from countmix.sampler.latent.noise import Noise, Rows, bin_around


class Held(NamedTuple):
    """The held rows, and the wall that each belongs to."""

    row: np.ndarray
    wall: np.ndarray


def prepare(arrays: Arrays, order: sparse.csr_array, mask: np.ndarray) -> tuple[Held, Walls]:
    """One wall for each cell that has a held row."""
    cells, wall = np.unique(arrays.cell[mask], return_inverse=True)
    held = Held(np.flatnonzero(mask).astype(np.uint32), (wall + order.shape[0]).astype(np.uint32))
    return held, constraints.prepare(order, arrays.cells[cells])


@kernel
def hold(rng: Stream, rows: Rows, noise: Noise, weights: Weights, held: Held, walls: Walls) -> None:
    """Replace the likelihood of the held rows by walls."""
    fill(walls.down, math.inf)
    fill(walls.up, math.inf)
    for k in range(len(held.row)):
        i, wall = held.row[k], held.wall[k]
        low, high, width = bin_around(rows, noise.tables, i, rows.latent[i], 1.0)
        walls.down[wall] = min(walls.down[wall], max(-low, 0.0))
        walls.up[wall] = min(walls.up[wall], max(high, 0.0))
        weights.link[i] = weights.link[i + 1] = 0.0
        weights.diagonal[i] = weights.gradient[i] = 0.0
        if width < math.inf:
            weights.diagonal[i] = 1.0 / (width * width)
            weights.gradient[i] = normal(rng) / width


@kernel
def carry_latent(rows: Rows, cells: Cells, held: Held) -> None:
    """Move the held latent values by what `update_rows` has just added to their predictors."""
    for i in held.row:
        rows.latent[i] += cells.sums[0, cells.of_row[i]]
