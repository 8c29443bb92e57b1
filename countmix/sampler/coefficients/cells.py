"""Rows with the same design row form a cell, so products with X cost a cell and not a row."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from countmix.design.arrays import Arrays
from countmix.design.data.distinct import distinct
from countmix.native.numerics.sparse import Sparse


class Cells(NamedTuple):
    """The distinct rows of X, and the distinct pairs of them that are neighbours in a series."""

    matrix: Sparse
    of_row: np.ndarray
    later: np.ndarray  # Each pair's two cells.
    earlier: np.ndarray
    pair_of_row: np.ndarray  # The pair of a row and the one before it; empty without AR(1).
    diagonal: np.ndarray  # The row likelihood, summed by cell and by pair.
    gradient: np.ndarray
    off_diagonal: np.ndarray
    change: np.ndarray  # What the last update of the rows added to each cell's predictor.


def membership(index: np.ndarray, size: int) -> sparse.csr_array:
    """The matrix with a one in column `index[i]` of each row i."""
    rows = len(index)
    return sparse.csr_array((np.ones(rows), index, np.arange(rows + 1)), shape=(rows, size))


def index_cells(arrays: Arrays) -> Cells:
    """Index the cells and their pairs."""
    size = arrays.cells.shape[0]
    later = earlier = pair_of_row = np.zeros(0, int)
    if arrays.residual.lags is not None:
        cell = arrays.cell.astype(np.int64)
        before = np.where(np.isfinite(arrays.residual.lags), np.roll(cell, 1), cell)
        first, pair_of_row = distinct(cell * size + before)
        later, earlier = cell[first], before[first]
    return Cells(
        matrix=arrays.compressed_cells,
        of_row=arrays.short_cell,
        later=later.astype(np.uint32),
        earlier=earlier.astype(np.uint32),
        pair_of_row=pair_of_row.astype(np.uint32),
        diagonal=np.zeros(size),
        gradient=np.zeros(size),
        off_diagonal=np.zeros(len(later)),
        change=np.zeros(size),
    )
