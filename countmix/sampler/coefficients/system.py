"""All fixed and smooth coefficients beta, as one Gaussian block.

With the prior `N(m, inv(P))` and the likelihood `exp(r'd - d'G d / 2)` of a change d,

    beta + d ~ N(beta + inv(G + P) (r + P m - P beta), inv(G + P)).

Symmetric matrices hold only their lower triangle.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from countmix.design.arrays import Arrays
from countmix.native.jit.compiler import kernel, unsigned
from countmix.native.numerics.algebra import (
    Envelope,
    add_scaled,
    cholesky,
    envelope,
    fill,
    multiply_symmetric,
    solve_lower,
    solve_upper,
)
from countmix.native.numerics.random import Stream, normal
from countmix.native.numerics.sparse import Sparse, add_outer, add_row, multiply
from countmix.sampler.coefficients.cells import Cells
from countmix.sampler.coefficients.row_likelihood import RowLikelihood


class System(NamedTuple):
    """The coefficients, their Gaussian prior, and their likelihood at the current value."""

    value: np.ndarray  # beta.
    pending: np.ndarray  # The change in beta that the rows' predictor has not seen yet.
    prior_precision: np.ndarray  # P.
    prior_linear: np.ndarray  # P m.
    constant_precision: np.ndarray  # The part of P that depends on no sampled sd.
    constant_rank: int
    gram: np.ndarray  # G.
    score: np.ndarray  # r.
    root: Envelope  # L, with L L' = G + P, after `factorise`.
    failures: np.ndarray  # How many steps were skipped for a matrix that was singular to rounding.


def _first_columns(arrays: Arrays, cells: Cells, patterns: list[Sparse]) -> np.ndarray:
    """For each row of G + P, the first column that a block, cell, pair or level can fill."""
    size = arrays.cells.shape[1]
    widths = [block.size for block in arrays.blocks for _ in range(block.copies)]
    widths.append(len(arrays.fixed_mean))
    first = np.repeat(np.cumsum(widths) - widths, widths)
    for matrix in [cells.matrix, *patterns]:
        lengths = np.diff(matrix.start)
        least = np.where(lengths > 0, np.append(matrix.column, size)[matrix.start[:-1]], size)
        if matrix is cells.matrix:
            np.minimum.at(least, cells.later, least[cells.earlier])
            np.minimum.at(least, cells.earlier, least[cells.later])
        np.minimum.at(first, matrix.column, np.repeat(least, lengths))
    return first


def start_system(arrays: Arrays, cells: Cells, patterns: list[Sparse], dense: bool) -> System:
    """At the prior mean. `patterns` are the columns of each level that will be integrated out."""
    size = arrays.cells.shape[1]
    penalised = size - len(arrays.fixed_mean)
    zeros = np.zeros(penalised)
    bases = [block.base for block in arrays.blocks for _ in range(block.copies)]
    prior_precision = np.zeros((size, size))
    prior_precision[penalised:, penalised:] = np.tril(arrays.fixed_precision)
    first = _first_columns(arrays, cells, patterns)
    return System(
        value=np.concatenate([zeros, arrays.fixed_mean]),
        pending=np.zeros(size),
        prior_precision=prior_precision,
        prior_linear=np.concatenate([zeros, arrays.fixed_precision @ arrays.fixed_mean]),
        constant_precision=np.tril(linalg.block_diag(*bases, arrays.fixed_precision)),
        constant_rank=size - sum(block.rank * block.copies for block in arrays.blocks),
        gram=np.zeros((size, size)),
        score=np.zeros(size),
        root=envelope((np.arange(size) >= first[:, None]) | dense),
        failures=np.zeros(1, np.int64),
    )


@kernel
def assemble(likelihood: RowLikelihood, cells: Cells, system: System) -> None:
    """Set `G = X'W X` and `r = X'g`: the likelihood of beta given all random effects."""
    matrix = cells.matrix
    gram = system.gram
    fill(cells.diagonal, 0.0)
    fill(cells.gradient, 0.0)
    fill(cells.off_diagonal, 0.0)
    fill(system.score, 0.0)
    for i in range(len(gram)):
        fill(gram[i, system.root.first[i] : i + 1], 0.0)
    for i in range(len(cells.of_row)):
        cells.diagonal[cells.of_row[i]] += likelihood.diagonal[i]
        cells.gradient[cells.of_row[i]] += likelihood.gradient[i]
    for i in range(len(cells.pair_of_row)):
        cells.off_diagonal[cells.pair_of_row[i]] += likelihood.off_diagonal[i]
    for pair in range(len(cells.later)):  # Each adds w (a b' + b a'), for its design rows a and b.
        later, earlier = cells.later[pair], cells.earlier[pair]
        for k in range(matrix.start[later], matrix.start[later + 1]):
            i = matrix.column[k]
            scale = cells.off_diagonal[pair] * matrix.value[k]
            for other in range(matrix.start[earlier], matrix.start[earlier + 1]):
                j = matrix.column[other]
                gram[max(i, j), min(i, j)] += scale * matrix.value[other] * (2.0 if i == j else 1.0)
    for cell in range(len(cells.diagonal)):
        if cells.diagonal[cell] != 0.0:
            add_outer(gram, cells.diagonal[cell], matrix, cell)
        add_row(system.score, cells.gradient[cell], matrix, cell)


@kernel
def multiply_prior(system: System, vector: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to P times a vector."""
    multiply_symmetric(system.prior_precision, system.root.first, vector, out)


@kernel
def factorise(system: System, whitened: np.ndarray) -> bool:
    """Set L, and `whitened = inv(L) (r + P m - P beta)`. False, and counted, if L does not exist."""
    root = system.root
    for i in range(len(root.first)):
        for j in range(unsigned(0 if root.dense else root.first[i]), unsigned(i + 1)):
            root.values[i, j] = system.gram[i, j] + system.prior_precision[i, j]
    if math.isnan(cholesky(root)):
        system.failures[0] += 1
        return False
    multiply_prior(system, system.value, whitened)
    for i in range(len(whitened)):
        whitened[i] = system.score[i] + system.prior_linear[i] - whitened[i]
    solve_lower(root, whitened)
    return True


@kernel
def move(system: System, change: np.ndarray) -> None:
    """Add to beta. The rows' predictor is stale until `update_rows`."""
    add_scaled(system.value, 1.0, change, 0, len(change))
    add_scaled(system.pending, 1.0, change, 0, len(change))


@kernel
def draw_coefficients(rng: Stream, system: System, change: np.ndarray) -> None:
    """Gibbs step: `d = inv(L') (whitened + e)` for standard normal e. Leaves r and the rows stale."""
    if factorise(system, change):
        for i in range(len(change)):
            change[i] += normal(rng)
        solve_upper(system.root, change)
        move(system, change)


@kernel
def update_rows(fitted: np.ndarray, cells: Cells, system: System) -> None:
    """Pass the pending change in beta on to the linear predictor."""
    multiply(cells.matrix, system.pending, cells.change)
    fill(system.pending, 0.0)
    for i in range(len(fitted)):
        fitted[i] += cells.change[cells.of_row[i]]
