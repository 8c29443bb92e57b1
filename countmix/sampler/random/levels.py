"""Integrating one factor's effects and atoms out of the coefficients' likelihood.

For level j, with its rows of the effects' columns Z, let `A = Z'W Z`, `F = Z'W X` and
`b = Z'g + A u[j]`, where u[j] is the effect that eta holds now. The log likelihood of a change d in
beta, and of new effects x[j], is

    r'd - d'G d / 2 + sum over j of (u[j]'F d + (b - F d)'x[j] - x[j]'A x[j] / 2).

Integrating level j's deviation out, with K and w as in `random.evidence` for `R = S`, gives

    G -= (K F)'(K F),     r += F'u[j] - (K F)'w,

and leaves its atom the cross term `F - (K A)'(K F)`. Each occupied atom then goes the same way,
with its members' sums and B in place of S, but with no term in u[j]: that is counted already.
The labels, S, B and the other factors are held throughout.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from countmix.design.arrays import Arrays, Grouping
from countmix.native.jit.compiler import inlined, kernel, unsigned
from countmix.native.numerics.algebra import copy, fill
from countmix.native.numerics.sparse import Sparse, add_row, compress
from countmix.sampler.coefficients.cells import Cells, membership
from countmix.sampler.coefficients.row_likelihood import RowLikelihood
from countmix.sampler.coefficients.system import System
from countmix.sampler.random.effects import Effects, FactorEvidence
from countmix.sampler.random.evidence import Conditional, clear, condition, pass_to_centre, pool


class Levels(NamedTuple):
    """Where a factor's levels are among the rows."""

    of_row: np.ndarray
    values: np.ndarray  # Z: rows by effects.
    rows: np.ndarray  # Row numbers, level by level.
    start: np.ndarray  # Where each level begins in `rows`.
    in_rows: np.ndarray  # The effects that the linear predictor holds now.


class Cross(NamedTuple):
    """The cross terms F between effects and coefficients."""

    pattern: Sparse  # The columns of X that each level's rows touch, in rising order.
    level: np.ndarray  # F, by effect and entry of `pattern`.
    atom: np.ndarray  # The sum of its members' cross terms, by slot, effect and column.
    scattered: np.ndarray  # One level's F over all columns, while it is summed; otherwise zero.
    gained: np.ndarray  # K F of the unit that is being integrated out.
    all_columns: np.ndarray


def index_levels(grouping: Grouping) -> Levels:
    """Sort the rows by level."""
    start = np.append(0, np.bincount(grouping.level, minlength=grouping.levels).cumsum())
    return Levels(
        of_row=grouping.short_level,
        values=np.ascontiguousarray(grouping.values),
        rows=grouping.rows_by_level,
        start=start.astype(np.uint32),
        in_rows=np.zeros((grouping.levels, grouping.values.shape[1])),
    )


def prepare_cross(arrays: Arrays, grouping: Grouping, slots: int) -> Cross:
    """Find the columns of each level."""
    cells, columns = arrays.cells.shape
    size = grouping.values.shape[1]
    cells_of_level = membership(grouping.level, grouping.levels).T @ membership(arrays.cell, cells)
    marks = arrays.cells.copy()
    marks.data[:] = 1.0
    pattern = compress(sparse.csr_array(cells_of_level) @ marks)
    return Cross(
        pattern=pattern._replace(value=np.zeros(0)),
        level=np.zeros((size, len(pattern.column))),
        atom=np.zeros((slots, size, columns)),
        scattered=np.zeros((size, columns)),
        gained=np.zeros((size, columns)),
        all_columns=np.arange(columns, dtype=np.uint32),
    )


@kernel
def gather(
    likelihood: RowLikelihood, cells: Cells, levels: Levels, cross: Cross, evidence: FactorEvidence
) -> None:
    """Set each level's A, b and F.

    W must be zero between rows of different levels; `row_likelihood.decouple` can make it so.
    """
    size = len(evidence.conditional.dims)
    last = len(levels.rows) - 1
    values = levels.values
    own = evidence.effects
    clear(own)
    for j in range(len(levels.in_rows)):
        for place in range(levels.start[j], levels.start[j + 1]):
            i = levels.rows[place]
            back = unsigned(max(np.int64(i) - 1, 0))
            ahead = unsigned(min(np.int64(i) + 1, last))
            for a in range(size):
                weighted = likelihood.diagonal[i] * values[i, a]  # (W Z)[i, a].
                weighted += likelihood.off_diagonal[i] * values[back, a]
                weighted += likelihood.off_diagonal[i + np.uint32(1)] * values[ahead, a]
                add_row(cross.scattered[a], weighted, cells.matrix, cells.of_row[i])
                own.linear[j, a] += likelihood.gradient[i] * values[i, a]
                for b in range(size):
                    own.precision[j, a, b] += weighted * values[i, b]
        for a in range(size):
            for b in range(size):
                own.linear[j, a] += own.precision[j, a, b] * levels.in_rows[j, b]
            for k in range(cross.pattern.start[j], cross.pattern.start[j + 1]):
                cross.level[a, k] = cross.scattered[a, cross.pattern.column[k]]
                cross.scattered[a, cross.pattern.column[k]] = 0.0


@inlined
def _take_out(conditional: Conditional, cross: Cross, columns: np.ndarray, system: System) -> None:
    """`G -= (K F)'(K F)` and `r -= (K F)'w`, on these columns; G's lower triangle only."""
    for a in range(len(conditional.dims)):
        gained = cross.gained[a]
        for k in range(len(columns)):
            line = system.gram[columns[k]]
            system.score[columns[k]] -= gained[k] * conditional.white[a]
            for other in range(unsigned(k + 1)):
                line[columns[other]] -= gained[k] * gained[other]


@inlined
def _eliminate_deviations(
    levels: Levels, cross: Cross, effects: Effects, evidence: FactorEvidence, system: System
) -> None:
    conditional = evidence.conditional
    size = len(effects.dims)
    fill(cross.atom, 0.0)
    for j in range(len(effects.label)):
        begin = cross.pattern.start[j]
        columns = cross.pattern.column[begin : cross.pattern.start[j + 1]]
        label = effects.label[j]
        condition(conditional, evidence.effects, j, effects.spread)
        pass_to_centre(conditional, evidence.effects, j, evidence.members)
        for k in range(unsigned(len(columns))):
            for a in range(size):
                system.score[columns[k]] += cross.level[a, begin + k] * levels.in_rows[j, a]
                total = 0.0
                for b in range(size):
                    total += conditional.gain[a, b] * cross.level[b, begin + k]
                cross.gained[a, k] = total
            for a in range(size):
                total = cross.level[a, begin + k]
                for b in range(size):
                    total -= conditional.gain_precision[b, a] * cross.gained[b, k]
                cross.atom[label, a, columns[k]] += total
        _take_out(conditional, cross, columns, system)


@inlined
def _eliminate_atoms(
    cross: Cross, effects: Effects, evidence: FactorEvidence, system: System
) -> None:
    conditional = evidence.conditional
    size = len(effects.dims)
    pool(effects.dims, evidence.members, effects.label, evidence.atoms)
    for label in range(len(effects.size)):
        if effects.size[label] == 0:
            continue
        condition(conditional, evidence.atoms, label, effects.base)
        for column in range(len(cross.all_columns)):
            for a in range(size):
                total = 0.0
                for b in range(size):
                    total += conditional.gain[a, b] * cross.atom[label, b, column]
                cross.gained[a, column] = total
        _take_out(conditional, cross, cross.all_columns, system)


@kernel
def eliminate(
    levels: Levels, cross: Cross, effects: Effects, evidence: FactorEvidence, system: System
) -> None:
    """After `gather`: integrate this factor's effects and atoms out of G and r.

    Once beta is drawn from those, `follow_coefficients` and new atoms and effects must come next.
    """
    _eliminate_deviations(levels, cross, effects, evidence, system)
    if len(effects.size) > 1:
        _eliminate_atoms(cross, effects, evidence, system)


@kernel
def follow_coefficients(cross: Cross, evidence: FactorEvidence, change: np.ndarray) -> None:
    """`b -= F d`, for a change d in beta. Leaves `evidence.members` stale."""
    for j in range(len(evidence.effects.linear)):
        for a in range(len(evidence.conditional.dims)):
            total = 0.0
            for k in range(cross.pattern.start[j], cross.pattern.start[j + 1]):
                total += cross.level[a, k] * change[cross.pattern.column[k]]
            evidence.effects.linear[j, a] -= total


@kernel
def update_rows(fitted: np.ndarray, levels: Levels, effects: Effects) -> None:
    """Pass the change in the effects on to the linear predictor."""
    for i in range(len(fitted)):
        j = levels.of_row[i]
        for a in range(len(effects.dims)):
            fitted[i] += levels.values[i, a] * (effects.value[j, a] - levels.in_rows[j, a])
    copy(levels.in_rows, effects.value)
