"""Gibbs step: all fixed and smooth coefficients in one Gaussian block.

Rows with the same design row form a cell. The rows are passed over once to sum their weights, and
the cross-products are then formed from the cells.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from countmix.design.arrays import Arrays
from countmix.design.data.distinct import distinct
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
from countmix.native.numerics.sparse import Sparse, add_outer, add_row, compress, multiply
from countmix.sampler.coefficients.row_likelihood import Weights
from countmix.sampler.latent.noise import Rows


class Cells(NamedTuple):
    """The distinct design rows, and the distinct pairs of them that are neighbours in a series."""

    matrix: Sparse
    of_row: np.ndarray
    pairs: np.ndarray
    pair_of_row: np.ndarray
    sums: np.ndarray  # Weight and gradient by cell.
    pair_sums: np.ndarray


class System(NamedTuple):
    """The coefficients, their Gaussian prior, and their likelihood at the current value."""

    value: np.ndarray
    moved: np.ndarray  # The change that the rows have not seen yet.
    prior: np.ndarray
    firm: np.ndarray  # The part of the prior precision that depends on no sampled sd.
    firm_rank: int
    prior_pull: np.ndarray  # Prior precision times prior mean.
    gram: np.ndarray
    score: np.ndarray
    factor: Envelope
    work: np.ndarray
    failures: np.ndarray


def membership(index: np.ndarray, size: int) -> sparse.csr_array:
    """The matrix with a one in column `index[i]` of each row i."""
    rows = len(index)
    return sparse.csr_array((np.ones(rows), index, np.arange(rows + 1)), shape=(rows, size))


def gather_cells(arrays: Arrays) -> Cells:
    """Index the cells and their pairs."""
    cell, size = arrays.cell.astype(np.int64), arrays.cells.shape[0]
    pairs, pair = np.zeros((0, 2)), np.zeros(0)
    if arrays.residual.lags is not None:
        before = np.where(np.isfinite(arrays.residual.lags), np.roll(cell, 1), cell)
        first, pair = distinct(cell * size + before)
        pairs = np.column_stack([cell[first], before[first]])
    indices = (index.astype(np.uint32) for index in (cell, pairs, pair))
    return Cells(compress(arrays.cells), *indices, np.zeros((2, size)), np.zeros(len(pairs)))  # type: ignore[call-arg]


def start(arrays: Arrays, cells: Cells, patterns: list[Sparse], dense: bool) -> System:
    """A system with room for the fill from cells, pairs and the levels in `patterns`, or for any."""
    size, fixed = arrays.cells.shape[1], len(arrays.fixed_mean)
    first = np.arange(size)
    first[size - fixed :] = size - fixed
    at = 0
    for block in arrays.blocks:
        for _ in range(block.copies):
            first[at : at + block.size], at = at, at + block.size
    for matrix in [cells.matrix, *patterns]:
        lengths = np.diff(matrix.start)
        least = np.where(lengths > 0, np.append(matrix.column, size)[matrix.start[:-1]], size)
        if matrix is cells.matrix:
            for a, b in (cells.pairs.T, cells.pairs.T[::-1]):
                np.minimum.at(least, a, least[b])
        np.minimum.at(first, matrix.column, np.repeat(least, lengths))
    prior, pull = np.zeros((size, size)), np.zeros(size)
    prior[at:, at:] = np.tril(arrays.fixed_precision)
    pull[at:] = arrays.fixed_precision @ arrays.fixed_mean
    value = np.concatenate([np.zeros(at), arrays.fixed_mean])
    firm = np.tril(
        linalg.block_diag(
            *(b.base for b in arrays.blocks for _ in range(b.copies)), prior[at:, at:]
        )
    )
    firm_rank = size - sum(block.rank * block.copies for block in arrays.blocks)
    factor = envelope((np.arange(size) >= first[:, None]) | dense)
    return System(
        value,
        np.zeros(size),
        prior,
        firm,
        firm_rank,
        pull,
        np.zeros((size, size)),
        np.zeros(size),
        factor,
        np.zeros((5, size)),
        np.zeros(1, np.int64),
    )


@kernel
def assemble(weights: Weights, cells: Cells, system: System) -> None:
    """The likelihood of the coefficients, given all random effects."""
    matrix, gram = cells.matrix, system.gram
    weight, gradient = cells.sums[0], cells.sums[1]
    fill(cells.sums, 0.0)
    fill(cells.pair_sums, 0.0)
    fill(system.score, 0.0)
    for i in range(len(gram)):
        fill(gram[i, system.factor.first[i] : i + 1], 0.0)
    for i in range(len(cells.of_row)):
        weight[cells.of_row[i]] += weights.diagonal[i]
        gradient[cells.of_row[i]] += weights.gradient[i]
    for i in range(len(cells.pair_of_row)):
        cells.pair_sums[cells.pair_of_row[i]] += weights.link[i]
    for pair in range(len(cells.pairs)):
        a, b, link = cells.pairs[pair, 0], cells.pairs[pair, 1], cells.pair_sums[pair]
        for k in range(matrix.start[a], matrix.start[a + 1]):
            i, scale = matrix.column[k], link * matrix.value[k]
            for other in range(matrix.start[b], matrix.start[b + 1]):
                j = matrix.column[other]
                gram[max(i, j), min(i, j)] += scale * matrix.value[other] * (1.0 + (i == j))
    for cell in range(len(weight)):
        if weight[cell] != 0.0:
            add_outer(gram, weight[cell], matrix, cell)
        add_row(system.score, gradient[cell], matrix, cell)


@kernel
def factorise(system: System, whitened: np.ndarray) -> bool:
    """Factorise the posterior precision, and whiten the way from the value to the posterior mean."""
    factor = system.factor
    for i in range(len(factor.first)):
        for j in range(unsigned(0 if factor.dense else factor.first[i]), unsigned(i + 1)):
            factor.values[i, j] = system.gram[i, j] + system.prior[i, j]
    if math.isnan(cholesky(factor)):
        system.failures[0] += 1
        return False
    multiply_symmetric(system.prior, factor.first, system.value, whitened)
    for i in range(len(whitened)):
        whitened[i] = system.score[i] + system.prior_pull[i] - whitened[i]
    solve_lower(factor, whitened)
    return True


@kernel
def move(system: System, change: np.ndarray) -> None:
    """Add to the coefficients."""
    add_scaled(system.value, 1.0, change, 0, len(change))
    add_scaled(system.moved, 1.0, change, 0, len(change))


@kernel
def draw_coefficients(rng: Stream, system: System) -> None:
    """Draw from the Gaussian posterior."""
    change = system.work[0]
    if factorise(system, change):
        for i in range(len(change)):
            change[i] += normal(rng)
        solve_upper(system.factor, change)
        move(system, change)


@kernel
def update_rows(rows: Rows, cells: Cells, system: System) -> None:
    """Pass the change in the coefficients on to the linear predictor."""
    change = cells.sums[0]
    multiply(cells.matrix, system.moved, change)
    fill(system.moved, 0.0)
    for i in range(len(rows.fitted)):
        rows.fitted[i] += change[cells.of_row[i]]
