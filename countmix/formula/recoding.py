"""Coding more rows as formulaic coded the first, without its cost of milliseconds a call.

It serves terms of single numbers and of factors with the default contrasts. Each block of their
columns has one entry a row.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class Part(NamedTuple):
    """A factor in a block of columns."""

    name: str
    drops_first: bool


def can_recode(values: Mapping[str, Any]) -> bool:
    """For the values of `engine.code`."""
    return all(
        value[1] is None if isinstance(value, tuple) else isinstance(value, np.ndarray)
        for value in values.values()
    )


def recode(
    blocks: Sequence[Sequence[Part]], values: Mapping[str, Any], rows: int
) -> sparse.csr_array:
    """Within a block, the first factor's levels vary fastest."""
    entries = np.ones((len(blocks), rows))
    places = np.zeros((len(blocks), rows), np.int64)
    columns = 0
    for block, entry, place in zip(blocks, entries, places, strict=True):
        width = 1
        for part in block:
            value = values[part.name]
            if isinstance(value, tuple):
                level = value[0].codes.astype(np.int64) - part.drops_first
                entry[level < 0] = 0.0
                place += width * level
                width *= len(value[0].categories) - part.drops_first
            else:
                entry *= value
        place += columns
        columns += width
    present = entries.T != 0
    starts = np.append(0, np.cumsum(present.sum(axis=1)))
    index = np.int32 if starts[-1] < 2**31 else np.int64
    stored = (entries.T[present], places.T[present].astype(index), starts.astype(index))
    return sparse.csr_array(stored, shape=(rows, columns))
