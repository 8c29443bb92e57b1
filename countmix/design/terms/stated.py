"""Priors that the user states, which are for coefficients as they are printed.

Default priors are for standardised columns, whose coefficients are mixtures of the printed ones.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np


def as_printed(transform: np.ndarray, names: Sequence[str], stated: Collection[str]) -> np.ndarray:
    """Rows that take standardised coefficients to those that the priors are for.

    The row of a stated name gives the printed coefficient, over its unit.
    """
    rows = np.eye(len(names))
    for j, name in enumerate(names):
        if name in stated:
            rows[j] = transform[j] / transform[j, j]
    return rows
