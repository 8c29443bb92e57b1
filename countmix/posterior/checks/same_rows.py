"""Pairing the rows of two fits, and saying why they cannot be paired."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from countmix.design.design import Design
from countmix.errors import DataError, few

_KEEP_THE_INDEX = (
    "Rows are paired by the index, or by position if it has duplicates. Fit both to the same "
    "frame, or give its rows distinct labels and keep those when sorting or merging."
)


@dataclass(frozen=True, eq=False)
class ScoredRows:
    """What tells one fit's rows from another's."""

    response: str
    index: pd.Index
    counts: np.ndarray
    columns: pd.DataFrame  # Those that the model uses.

    @classmethod
    def of(cls, design: Design) -> ScoredRows:
        """The rows that a design uses."""
        return cls(design.response.name, design.rows.index, design.counts, design.rows.data)


def _same_in_some_order(first: np.ndarray, second: np.ndarray) -> bool:
    return np.array_equal(np.sort(first), np.sort(second))


def _fingerprints(rows: ScoredRows, names: list[str]) -> np.ndarray:
    return pd.util.hash_pandas_object(rows.columns[names], index=False).to_numpy()


def _are_shuffled(own: ScoredRows, other: ScoredRows, order: np.ndarray) -> bool:
    """Rows with equal counts can change places, which only the fits' shared columns show."""
    if not np.array_equal(own.counts[order], other.counts):
        return _same_in_some_order(own.counts, other.counts)
    shared = [name for name in own.columns if name in other.columns]
    if not shared:
        return False
    mine, theirs = _fingerprints(own, shared), _fingerprints(other, shared)
    return _same_in_some_order(mine, theirs) and not np.array_equal(mine[order], theirs)


def _other_rows(own: ScoredRows, other: ScoredRows, names: tuple[Any, Any]) -> str:
    said = [f"They use other rows ({len(own.index)} and {len(other.index)})."]
    for name, rows, rest in zip(names, (own, other), (other, own), strict=True):
        if len(extra := rows.index[~rows.index.to_flat_index().isin(rest.index.to_flat_index())]):
            said.append(f"Only {name!r} has the rows labelled {few(extra)}.")
    said.append(
        "A fit drops each row with a missing value in a column that it uses, so drop the rows "
        "that either lacks from the data, and fit both again."
    )
    return " ".join(said)


def _by_label(own: pd.Index, other: pd.Index) -> np.ndarray | None:
    """Where each of the other's labels is; None unless both have the same labels."""
    if len(own) != len(other):
        return None
    if own.equals(other) or not (own.is_unique and other.is_unique):
        return np.arange(len(own))
    order = own.to_flat_index().get_indexer(other.to_flat_index())
    return order if order.min() >= 0 else None


def pair_rows(own: ScoredRows, other: ScoredRows, names: tuple[Any, Any]) -> np.ndarray:
    """The position in `own` of each row of `other`. `names` are their fits', for the error."""
    order = _by_label(own.index, other.index)
    has_same_counts = _same_in_some_order(own.counts, other.counts)
    if own.response != other.response and not has_same_counts:
        cause = f"Their responses are {own.response!r} and {other.response!r}."
    elif order is None and has_same_counts:
        cause = (
            f"They have the same counts under another index ({few(own.index, 3)} against "
            f"{few(other.index, 3)}). {_KEEP_THE_INDEX}"
        )
    elif order is None:
        cause = _other_rows(own, other, names)
    elif _are_shuffled(own, other, order):
        cause = f"They seem to have the same rows in another order. {_KEEP_THE_INDEX}"
    elif (differs := own.counts[order] != other.counts).any():
        cause = (
            f"The response {own.response!r} has other values in {differs.sum()} of the "
            f"{len(order)} rows: {few(other.index[differs])}."
        )
    else:
        return order
    raise DataError(
        f"{names[0]!r} and {names[1]!r} were fitted to different data, so their scores cannot be "
        f"compared. {cause}"
    )
