"""Numbers that arrive as labels, because a Stata or SPSS file names some of their values."""

from __future__ import annotations

import re
from numbers import Real

import pandas as pd

_NO_ANSWER = re.compile(
    r"refus|declin|missing|unknown|don.?t know|do not know|no answer|no response"
    r"|not (?:applicable|answered|asked|known|stated)|\b(?:n/?a|dk)\b",
    re.IGNORECASE,
)
AS_NUMBERS = "Set any codes for missing values to NaN and convert it with pandas.to_numeric"
_FEWEST_NUMBERS = 3
# The most levels that are taken for a factor that the user made, such as the months.
_MOST_AS_IMPORTED = 12
_MOST_OTHERWISE = 20


def word_labels(values: pd.Series) -> list[str]:
    """The labels in use that do not spell a number."""
    texts = pd.Series([label for label in values.unique() if isinstance(label, str)], dtype=object)
    return texts[pd.to_numeric(texts, errors="coerce").isna()].tolist()


def is_labelled_number(values: pd.Series) -> bool:
    """Whether a column of labels is probably a quantity."""
    if values.dtype != object and not isinstance(values.dtype, pd.CategoricalDtype):
        return False
    try:
        labels = values.unique()
    except TypeError:  # It holds lists.
        return False
    words = word_labels(values)
    numbers = sum(isinstance(label, Real) for label in labels)
    numerals = sum(isinstance(label, str) for label in labels) - len(words)
    if numbers + numerals < _FEWEST_NUMBERS:
        return False
    if any(map(_NO_ANSWER.search, words)):
        return True
    if values.dtype == object or numbers < _FEWEST_NUMBERS:
        return False
    if any(not re.search(r"\d", word) for word in words):  # A "3+" marks a factor that was meant.
        return True
    # pandas reads Stata's as ordered, and SPSS holds every number as a float.
    as_imported = values.cat.ordered or values.cat.categories.dtype.kind in "fO"
    return numbers > (_MOST_AS_IMPORTED if as_imported else _MOST_OTHERWISE)
