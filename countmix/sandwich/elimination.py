"""Solving the effects' sparse equations, in time that is linear in the rows.

The Cholesky factor of nested factors has no fill, but that of crossed ones is dense. So each chain of
nested factors is solved exactly, as the preconditioner of conjugate gradients. With one chain, the
first step is the answer.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from countmix.design.arrays import Grouping

_TOLERANCE = 1e-16  # Of the squared residual, relative to the first.
_MOST_STEPS = 2_000


def _is_within(inner: Grouping, outer: Grouping) -> bool:
    home = np.zeros(inner.levels, np.int64)
    home[inner.level] = outer.level
    return bool(np.all(home[inner.level] == outer.level))


def chains_of_effects(groupings: Sequence[Grouping]) -> np.ndarray:
    """For each effect of each level, the number of its factor's chain."""
    outermost: list[Grouping] = []
    chain = [0] * len(groupings)
    for k in sorted(range(len(groupings)), key=lambda k: -groupings[k].levels):
        holding = (c for c, inner in enumerate(outermost) if _is_within(inner, groupings[k]))
        chain[k] = next(holding, len(outermost))
        outermost[chain[k] : chain[k] + 1] = [groupings[k]]
    return np.repeat(chain, [own.levels * own.values.shape[1] for own in groupings])


def solve_effects(gram: sparse.csr_array, chain: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """`inv(gram) targets`, for each column."""
    entries = gram.tocoo()
    within = chain[entries.row] == chain[entries.col]
    places = (entries.row[within], entries.col[within])
    nested = sparse.csc_array((entries.data[within], places), gram.shape)
    precondition = splu(nested, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
    direction = precondition(targets)
    if within.all():
        return direction
    found = np.zeros_like(targets)
    residual = targets.copy()
    first = size = np.sum(residual * direction, axis=0)
    for _ in range(_MOST_STEPS):
        if np.all(size <= _TOLERANCE * first):
            return found
        image = gram @ direction
        length = size / np.maximum(np.sum(direction * image, axis=0), 1e-300)
        found += length * direction
        residual -= length * image
        turned = precondition(residual)
        before, size = size, np.sum(residual * turned, axis=0)
        direction = turned + size / np.maximum(before, 1e-300) * direction
    raise np.linalg.LinAlgError("The effects' equations are too ill-conditioned.")
