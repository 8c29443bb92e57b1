"""Finding repeated rows without sorting whole rows."""

from __future__ import annotations

import numpy as np
from scipy import sparse


def row_keys(matrix: np.ndarray | sparse.sparray) -> np.ndarray:
    """Two fixed random projections of each row, which agree only where rows agree to rounding."""
    first, second = np.random.default_rng(0).uniform(1, 2, (2, matrix.shape[1]))
    rows = sparse.csr_array(matrix)  # Dense products may round equal rows differently.
    return rows @ first + 1j * (rows @ second)


def distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct key first appears, in that order, and each key's rank in the list."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[inverse]
