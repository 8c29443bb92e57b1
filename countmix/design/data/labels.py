"""The levels of a factor, frozen."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from countmix.errors import DataError, few

_MANY_LEVELS = 10
_PADDED = re.compile(r"0*(\d+(?:\.\d+)?)")
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = (
    r"\d{4}[-/]\d\d?|(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){1,2})(?:[t ].*)?"
    rf"|(?:\d\d?[-/. ]*)?{_MONTH}[-/., ]*\d.*"
)
_SIGN = r"(?:[a-z]{0,2}[$€£¥₹]|%|‰|usd|eur|gbp|chf)"
_AMOUNT = r"[-+]?\.?\d[\d.,'\s]*"
_DECORATED = (
    rf"[-+(]?(?:{_SIGN}\s*{_AMOUNT}|{_AMOUNT}{_SIGN})\)?"
    r"|[-+]?\d{1,3}(?:[,.'\s]\d{3})*(?:[.,]\d+)?"
)


def _sort_key(label: Any) -> tuple:
    return (0, label, "") if isinstance(label, Real) else (1, 0, str(label))


def loose(label: Any) -> str:
    """What is left of a label without its type, letter case, outer spaces and leading zeros."""
    whole = isinstance(label, float) and label.is_integer()
    text = str(int(label) if whole else label).strip().casefold()
    return number[1].removesuffix(".0") if (number := _PADDED.fullmatch(text)) else text


def levels_of(
    name: str, values: pd.Series, notes: list[str], order: Sequence | None = None
) -> pd.Index:
    """The levels in use: in the given order, a categorical's own order, or else sorted."""
    if order is None and isinstance(values.dtype, pd.CategoricalDtype):
        order = values.cat.categories
    try:
        seen = pd.Index(
            np.asarray(values.unique()) if order is not None else values.unique(),
            tupleize_cols=False,
        )
    except TypeError:
        raise DataError(
            f"{name} holds values, such as lists, that cannot serve as labels."
        ) from None
    if order is not None:
        given = pd.Index(order, tupleize_cols=False).unique()
        if len(missing := seen[~seen.isin(given)]):
            raise DataError(f"{name} has values that its levels= leaves out: {few(missing)}.")
        levels = given[given.isin(seen)]
    elif seen.inferred_type.startswith("mixed"):
        levels = pd.Index(sorted(seen, key=_sort_key), dtype=object, tupleize_cols=False)
    else:
        levels = seen.sort_values()
    if levels.dtype.kind == "O":
        alike = defaultdict(list)
        for level in levels:
            alike[loose(level)].append(level)
        if twins := [group for group in alike.values() if len(group) > 1]:
            notes.append(
                f"{name} has labels that differ only by letter case, outer spaces, leading zeros "
                f"or type, and are kept apart: {few(twins)}."
            )
    return levels


def check_text_factor(name: str, values: pd.Series, levels: pd.Index, notes: list[str]) -> None:
    """Object to text that was probably not meant as a factor."""
    if levels.dtype.kind != "O" or isinstance(values.dtype, pd.CategoricalDtype) or len(levels) < 3:
        return
    texts = pd.Series(levels.astype(str), dtype=object).str.strip().str.lower()
    numbers = pd.to_numeric(texts.str.replace(",", "."), errors="coerce")
    many = len(levels) > min(20, len(values) / 2) or (numbers.dropna() % 1 != 0).any()
    if numbers.notna().mean() > 0.8 and many:
        raise DataError(
            f"{name} holds numbers stored as text ({few(levels)}), which would make a factor with "
            f"{len(levels)} levels. Convert it with pandas.to_numeric, or write "
            f"C({name}) for a factor."
        )
    if len(levels) <= min(_MANY_LEVELS, len(values) / 2):
        return
    for pattern, what, mend in [
        (_DATE, "dates", "Convert it with pandas.to_datetime"),
        (_DECORATED, "numbers", "Remove any signs and separators and use pandas.to_numeric"),
    ]:
        if texts.str.fullmatch(pattern).mean() > 0.8:
            notes.append(
                f"{name} holds {what} stored as text ({few(levels)}), and became a factor with "
                f"{len(levels)} levels. {mend}, or write C({name}) for a factor."
            )
            return


def positions(levels: pd.Index, values: Any) -> np.ndarray:
    """Each value's place among the levels, or -1. Equal numbers match whatever their type."""
    codes, seen = pd.factorize(pd.Series(values))
    place = {level: k for k, level in enumerate(levels.tolist())}
    return np.array([*(place.get(value, -1) for value in seen.tolist()), -1], np.int64)[codes]


class Groups:
    """The combinations of one or more factors that occur."""

    def __init__(
        self, names: Sequence[str], columns: Sequence[pd.Series], notes: list[str]
    ) -> None:
        self.names = list(names)
        self.parts = [levels_of(*pair, notes) for pair in zip(names, columns, strict=True)]
        codes = self._codes(columns)
        self.combinations = codes.unique().sort_values()

    def _codes(self, columns: Sequence[pd.Series]) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays(
            [positions(*pair) for pair in zip(self.parts, columns, strict=True)]
        )

    def __len__(self) -> int:
        return len(self.combinations)

    @property
    def labels(self) -> pd.Index:
        """One label for each combination."""
        parts = [part[self.combinations.get_level_values(k)] for k, part in enumerate(self.parts)]
        joined = (
            parts[0]
            if len(parts) == 1
            else [":".join(map(str, row)) for row in zip(*parts, strict=True)]
        )
        return pd.Index(joined, name=":".join(self.names), tupleize_cols=False)

    def find(self, columns: Sequence[pd.Series]) -> np.ndarray:
        """Each row's combination. Those that are new are numbered -1, -2, and so on."""
        found = self.combinations.get_indexer(self._codes(columns)).astype(np.int64)
        if (new := found < 0).any():
            codes = np.column_stack([pd.factorize(values[new])[0] for values in columns])
            found[new] = -1 - np.unique(codes, axis=0, return_inverse=True)[1].ravel()
        return found
