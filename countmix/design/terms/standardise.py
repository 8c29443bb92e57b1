"""Columns of unit size, so that neither priors nor rounding error depend on a predictor's unit.

A column with a quantity in it loses its least-squares fit on its margins: the earlier columns that
use no other variables and are zero wherever its labels make it zero. So `x` is centred, `x:g` is
centred within its level, and `x^2` is made orthogonal to `x`. Factor columns stay as they are.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg, sparse

from countmix.design.evaluation.rows import Frame
from countmix.design.terms.aliases import Alias, find_aliases
from countmix.design.terms.linear import Linear
from countmix.errors import few

_LOST_TO_ROUNDING = 1e-13
_ALIASED = 1e-10


@dataclass(frozen=True)
class Standard:
    """`matrix` is the raw columns times `transform`, which also takes coefficients back to raw."""

    matrix: sparse.csc_array
    transform: np.ndarray
    constant: np.ndarray | None  # Raw coefficients that give a column of ones.
    aliases: list[Alias] = field(default_factory=list)  # Among all raw columns, then the covered.


def _constant(linear: Linear, raw: sparse.csc_array) -> np.ndarray | None:
    owner = np.array(linear.owner, int)[linear.kept]
    for term in dict.fromkeys(owner):
        total = raw @ (owner == term)
        if total[0] != 0 and np.all(total == total[0]):
            return (owner == term) / total[0]
    return None


def _standardise(linear: Linear, rows: Frame, centre: bool) -> Standard:
    raw = linear.training[:, linear.kept]
    size = len(linear.kept)
    constant = _constant(linear, raw)
    transform = np.eye(size)
    numeric = [linear.is_numeric(column) for column in linear.kept.tolist()]
    if not any(numeric):
        return Standard(raw, transform, constant)
    support = linear.support(rows)[:, linear.kept] if linear.levels else None
    variables = [set(rows.namespace.columns(linear.terms[linear.owner[k]])) for k in linear.kept]
    everywhere = np.arange(len(rows))
    where = [
        everywhere
        if support is None
        else support.indices[support.indptr[j] : support.indptr[j + 1]]
        for j in range(size)
    ]
    done = [raw[:, [j]] for j in range(size)]
    for j in np.flatnonzero(numeric):
        inside = np.zeros(len(rows), bool)
        inside[where[j]] = True
        values = done[j].toarray()[inside, 0]
        # The intercept is left to `constant`, which also stands for a full set of levels.
        margins = [
            i
            for i in range(j * centre)
            if variables[i] and variables[i] <= variables[j] and inside[where[i]].all()
        ]
        others = [done[i].toarray()[inside, 0] for i in margins]
        sources = [transform[:, i] for i in margins]
        if centre and constant is not None and not constant[j] and inside.all():
            others = [*others, np.ones(len(rows))]
            sources = [*sources, constant]
        largest = np.abs(values).max(initial=0)
        frequency = None if rows.frequency is None else rows.frequency[inside]
        root = np.ones(len(values)) if frequency is None else np.sqrt(frequency)
        for _ in range(
            2 if others and len(values) else 0
        ):  # The second pass removes rounding error.
            fit = np.linalg.lstsq(
                root[:, None] * np.column_stack(others), root * values, rcond=1e-9
            )[0]
            for other, source, coefficient in zip(others, sources, fit, strict=True):
                values = values - coefficient * other
                transform[:, j] = transform[:, j] - coefficient * source
        spread = 0.0
        if largest:
            spread = largest * np.sqrt(np.average((values / largest) ** 2, weights=frequency))
        scale = 1 / spread if spread > max(_LOST_TO_ROUNDING * largest, 1e-100) else 0.0
        transform[:, j] *= scale
        done[j] = sparse.csc_array(
            (values * scale, np.flatnonzero(inside), [0, len(values)]), (len(rows), 1)
        )
    return Standard(sparse.csc_array(sparse.hstack(done)), transform, constant)


def independent(gram: np.ndarray) -> np.ndarray:
    """Which columns are not combinations of earlier ones."""
    factor = np.zeros_like(gram)
    keep = np.zeros(len(gram), bool)
    for j in range(len(gram)):
        left = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if left[0] > _ALIASED * gram[j, j]:
            factor[j:, j] = left / np.sqrt(left[0])
            keep[j] = True
    return keep


def _aliases(
    linear: Linear, standard: Standard, covered: sparse.sparray | None, free: np.ndarray
) -> list[Alias]:
    """`free` lists the columns of `covered` that repeat no others."""
    others = sparse.csc_array((standard.matrix.shape[0], 0) if covered is None else covered)
    return find_aliases(
        sparse.csc_array(sparse.hstack([linear.training, others])),
        np.concatenate([linear.kept, len(linear.all_names) + free]),
        sparse.csc_array(sparse.hstack([standard.matrix, others[:, free]])),
        linalg.block_diag(standard.transform, np.eye(len(free))),
    )


def standardise(
    linear: Linear, rows: Frame, covered: sparse.sparray | None = None, centre: bool = True
) -> Standard:
    """Also drops, with a note, columns that add nothing to earlier ones and to `covered`."""
    standard = _standardise(linear, rows, centre)
    size = len(linear.kept)
    both = (
        standard.matrix
        if covered is None
        else sparse.csc_array(sparse.hstack([standard.matrix, covered]))
    )
    labels = (
        [j for j in range(size) if not linear.is_numeric(linear.kept[j])]
        if covered is not None
        else []
    )
    order = np.array(list(dict.fromkeys([*labels, *range(size, both.shape[1]), *range(size)])), int)
    keep = np.zeros(both.shape[1], bool)
    keep[order] = independent((both.T @ both).toarray()[np.ix_(order, order)])
    if not keep[:size].all():
        dropped = few(np.array(linear.names)[~keep[:size]].tolist(), 10)
        rows.notes.append(
            f"Dropped columns that are empty or repeat other terms (aliased): {dropped}."
        )
        linear.kept = linear.kept[keep[:size]]
        standard = _standardise(linear, rows, centre)
    if not keep.all():
        aliases = _aliases(linear, standard, covered, np.flatnonzero(keep[size:]))
        standard = replace(standard, aliases=aliases)
    del linear.training
    return standard
