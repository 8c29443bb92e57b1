"""The null space of a design, which says what the data can estimate.

A column that is a combination of others in the fit's rows has no coefficient of its own. A new row
can be predicted only if it keeps to the same combination.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

_SHARE_OF_RANGE = 1e-8
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Alias:
    """The fit's rows times `combination` are zero, to within `slack`."""

    combination: np.ndarray
    slack: float

    def broken_by(self, columns: sparse.csc_array) -> np.ndarray:
        """Which rows depart from it."""
        used = np.flatnonzero(self.combination)
        part = columns[:, used]
        combination = self.combination[used]
        return np.abs(part @ combination) > self.slack + _ROUNDING * (
            abs(part) @ np.abs(combination)
        )


def find_aliases(
    columns: sparse.csc_array, kept: np.ndarray, basis: sparse.csc_array, transform: np.ndarray
) -> list[Alias]:
    """One for each column that is not `kept`. `basis` is the kept columns times `transform`."""
    gram = linalg.lu_factor((basis.T @ basis).toarray()) if len(kept) else None
    aliases = []
    for dropped in np.setdiff1d(np.arange(columns.shape[1]), kept):
        values = columns[:, [dropped]].toarray()[:, 0]
        combination = np.zeros(columns.shape[1])
        combination[dropped] = -1.0
        slack = 0.0
        if values.any():
            fit = linalg.lu_solve(gram, basis.T @ values)
            fit += linalg.lu_solve(gram, basis.T @ (values - basis @ fit))  # For rounding error.
            combination[kept] = transform @ fit
            slack = 10 * np.abs(columns @ combination).max() + _SHARE_OF_RANGE * np.ptp(values)
        aliases.append(Alias(combination, slack))
    return aliases


def estimable(aliases: list[Alias], columns: sparse.sparray) -> np.ndarray:
    """Which rows keep to every alias."""
    by_column = sparse.csc_array(columns)
    found = np.ones(columns.shape[0], bool)
    for alias in aliases:
        found &= ~alias.broken_by(by_column)
    return found
