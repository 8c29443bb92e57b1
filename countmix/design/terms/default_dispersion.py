"""The default dispersion columns, which let the noise's sd follow the fixed effects.

If the sd were tied to the mean alone, a group that is only more variable would look like a group
with another mean.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from countmix.design.evaluation.rows import Frame
from countmix.design.terms.fixed import Fixed
from countmix.formula.expression import Expression
from countmix.formula.terms import Term, term_name
from countmix.priors import StudentT

PRIOR_PER_SD = StudentT(2, 0, 0.03)
# Lighter tails keep an interaction from taking a few rows' sd to nothing, where chains stick.
INTERACTION_PRIOR_PER_SD = StudentT(8, 0, 0.05)
INDICATOR_SD = 0.5  # Whatever its share of ones, so that a rare level gets no huge prior.
_LEVEL_SD = INDICATOR_SD * 2**0.5  # Two levels then differ about as an indicator's values do.
MOST_COLUMNS = 30


@dataclass(frozen=True)
class _Columns:
    """Those of one fixed term."""

    term: Term
    names: list[str]
    sds: np.ndarray
    training: sparse.csc_array
    # Indicators of this factor's levels; or, if None, fixed-effect columns freed of their margins.
    factor: Expression | None
    places: np.ndarray  # Among those levels, or among the fixed effects.

    def where(self, keep: np.ndarray) -> _Columns:
        chosen = np.flatnonzero(keep)
        return replace(
            self,
            names=[self.names[j] for j in chosen],
            sds=self.sds[chosen],
            training=self.training[:, chosen],
            places=self.places[chosen],
        )


def _level_columns(fixed: Fixed, factor: Expression, rows: Frame) -> _Columns:
    """One for every level, so that none is the reference."""
    labels = fixed.linear.level_names(factor)
    ones = (np.ones(len(rows)), (np.arange(len(rows)), fixed.linear.codes(factor, rows)))
    return _Columns(
        term=(factor,),
        names=[f"dispersion({factor.name}[{label}])" for label in labels],
        sds=np.full(len(labels), _LEVEL_SD),
        training=sparse.csc_array(ones, shape=(len(rows), len(labels))),
        factor=factor,
        places=np.arange(len(labels)),
    )


def _sd(fixed: Fixed, raw: sparse.csc_array, place: int, rows: Frame) -> float:
    """In the data's units; zero for a constant. Any column of two values is an indicator."""
    values = raw[:, [place]].toarray()
    if np.all((values == values.min()) | (values == values.max())):
        return INDICATOR_SD * float(np.ptp(values))
    if fixed.linear.is_numeric(fixed.linear.kept[place]):
        return 1 / fixed.transform[place, place]
    centred = values[:, 0] - np.average(values[:, 0], weights=rows.frequency)
    return float(np.sqrt(np.average(centred**2, weights=rows.frequency)))


def _candidates(fixed: Fixed, rows: Frame) -> list[_Columns]:
    linear = fixed.linear
    raw = sparse.csc_array(linear.matrix(rows))
    owner = np.array(linear.owner, int)[linear.kept]
    found = []
    for position in dict.fromkeys(owner):
        term = linear.terms[position]
        places = np.flatnonzero(owner == position)
        if len(term) == 1 and term[0] in linear.levels:
            if len(linear.levels[term[0]]) >= 3:
                found.append(_level_columns(fixed, term[0], rows))
                continue
            places = places[-1:]  # Without an intercept there are two, which say the same.
        columns = _Columns(
            term=term,
            names=[f"dispersion({fixed.names[place]})" for place in places],
            sds=np.array([_sd(fixed, raw, place, rows) for place in places.tolist()]),
            training=fixed.training[:, places],
            factor=None,
            places=places,
        )
        found.append(columns.where(columns.sds > 0))
    return found


def _within_limit(candidates: list[_Columns]) -> set[str]:
    """The names of whole terms' columns: main effects before interactions, and small before large."""
    names: set[str] = set()
    for columns in sorted(candidates, key=lambda own: (len(own.term), len(own.names))):
        if len(names) + len(columns.names) <= MOST_COLUMNS:
            names.update(columns.names)
    return names


class DefaultDispersion:
    """`left_out` names the fixed terms that there was no room for.

    Args:
        fixed: The fixed effects.
        rows: The fit's rows.
        is_new: Given names and their columns, which the user's own terms do not supply.
        saved: The names of a saved fit's priors, which then say what there was room for.
    """

    def __init__(
        self,
        fixed: Fixed,
        rows: Frame,
        is_new: Callable[[list[str], sparse.csc_array], np.ndarray],
        saved: Collection[str],
    ) -> None:
        candidates = [
            own.where(is_new(own.names, own.training)) for own in _candidates(fixed, rows)
        ]
        candidates = [own for own in candidates if own.names]
        chosen = saved or _within_limit(candidates)
        self._fixed = fixed
        self._terms = [own for own in candidates if own.names[0] in chosen]
        self.left_out = [term_name(own.term) for own in candidates if own.names[0] not in chosen]
        self.names = [name for own in self._terms for name in own.names]
        self.sds = [float(sd) for own in self._terms for sd in own.sds]

    def matrix(self, rows: Frame, fixed_columns: sparse.csr_array | None) -> np.ndarray:
        """In the data's units. `fixed_columns` spares coding these rows' fixed effects again."""
        linear = self._fixed.linear
        transform = self._fixed.transform
        parts = [np.zeros((len(rows), 0))]
        for own in self._terms:
            if own.factor is not None:
                parts.append(linear.codes(own.factor, rows)[:, None] == own.places)
                continue
            if fixed_columns is None:
                fixed_columns = linear.matrix(rows)
            freed = transform[:, own.places] / transform[own.places, own.places]
            parts.append(fixed_columns @ freed)
        return np.hstack(parts)

    def default_priors(self) -> dict[str, StudentT]:
        """In the data's units."""
        found = {}
        for own in self._terms:
            prior = PRIOR_PER_SD if len(own.term) == 1 else INTERACTION_PRIOR_PER_SD
            for name, sd in zip(own.names, own.sds, strict=True):
                found[name] = replace(prior, scale=prior.scale / float(sd))
        return found
