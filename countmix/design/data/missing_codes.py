"""Numbers such as 999 and -99 that stand for a missing value.

A value is suspect only if it is a customary code, lies at an end of its column, and is set apart
from the rest. Distances are in units of the spread of the nearest few distinct values, so a long
tail, or a predictor that repeats within groups, needs a wider gap.
"""

from __future__ import annotations

import re

import numpy as np

_HIGH_CODE = re.compile(r"9[7-9]|9{2,}[5-9]|9{2,}\.9+|8{2,}|7{2,}|6{3,}")
_LOW_CODE = re.compile(rf"-(?:[1-9]|{_HIGH_CODE.pattern})")
_NEIGHBOURS = 5
# The least gaps. A long code is seldom a real value, and so is one that many rows share.
_GAP_OF_SHORT_CODE = 6.0
_GAP_OF_LONG_CODE = 3.0
_GAP_OF_HEAP = 1.0
_HEAP = 3  # Times the rows of any neighbour.
# The rows that a scale's top answer needs, so as not to be the tail of a count.
_LEAST_SHARE_OF_ANSWER = 0.05
_FEWEST_OF_ANSWER = 20


def as_typed(value: float) -> str:
    """Without the error that Stata's single precision adds to 999.9."""
    return f"{value:.0f}" if value % 1 == 0 else f"{value:.7g}"


def _codes_at_end(values: np.ndarray, pattern: re.Pattern) -> int:
    """How many of the last values are customary codes."""
    count = 0
    while count < len(values) and pattern.fullmatch(as_typed(values[-1 - count])):
        count += 1
    return count


def _is_apart(values: np.ndarray, rows: np.ndarray, codes: int) -> bool:
    """Whether the last `codes` of these ascending values lie apart from the others."""
    near = slice(max(len(values) - codes - _NEIGHBOURS - 1, 0), -codes)
    neighbours, first = values[near], values[-codes]
    gap = first - neighbours[-1]
    if len(neighbours) == 1:
        return bool(abs(first) > 10 * max(abs(neighbours[0]), 1))
    if all(as_typed(value).endswith("9") for value in neighbours):  # Prices.
        return False
    gap /= np.mean(neighbours[1:] - neighbours[0])
    if abs(first) > 10 and rows[-codes:].sum() >= _HEAP * rows[near].max():
        return bool(gap > _GAP_OF_HEAP)
    return bool(gap > (_GAP_OF_LONG_CODE if abs(first) > 99 else _GAP_OF_SHORT_CODE))


def _apart_at_end(values: np.ndarray, rows: np.ndarray, most: int) -> int:
    """The largest number of last values, up to `most`, that lie apart."""
    sizes = range(min(most, len(values) - 1), 0, -1)
    return next((codes for codes in sizes if _is_apart(values, rows, codes)), 0)


def _nines_past_a_scale(values: np.ndarray, rows: np.ndarray) -> int:
    """A rare 9, and any 7 or 8, beside answers such as 0 and 1, or 1 to 5, that end abruptly."""
    answers = values[values < 7]
    codes = values[len(answers) :]
    if len(answers) < 2 or values[-1] != 9 or np.any(values % 1):
        return 0
    is_scale = answers[0] in (0, 1) and np.all(np.diff(answers) == 1)
    is_apart = codes[0] >= answers[-1] + 3
    at_top = rows[len(answers) - 1]
    is_abrupt = at_top >= max(_LEAST_SHARE_OF_ANSWER * rows.sum(), _FEWEST_OF_ANSWER)
    is_rare = rows[len(answers) :].sum() < at_top / 2  # A design's last dose or week is not.
    return len(codes) if is_scale and is_apart and is_abrupt and is_rare else 0


def _high_codes(values: np.ndarray, rows: np.ndarray) -> int:
    return _apart_at_end(values, rows, _codes_at_end(values, _HIGH_CODE))


def _low_codes(values: np.ndarray, rows: np.ndarray) -> int:
    """A code of one digit counts only where every other value is at least zero."""
    customary = _codes_at_end(values[::-1], _LOW_CODE)
    if customary and customary == np.sum(values < 0):
        # A -9 below an amount is a code however near it is; a signed scale would also have a -4.
        has_nines = any("9" in as_typed(value) for value in values[:customary])
        is_signed = np.isin(values, (-3, -4, -5, -6)).any()
        if has_nines and not is_signed and len(values) - customary > _NEIGHBOURS:
            return customary
    else:
        customary = min(customary, int(np.sum(values < -10)))
    return _apart_at_end(-values[::-1], rows[::-1], customary)


def far_codes(column: np.ndarray, frequency: np.ndarray | None, is_count: bool) -> np.ndarray:
    """The column's distinct values that look like codes. Among counts a 9 is ordinary."""
    lowest, highest = as_typed(column.min()), as_typed(column.max())
    if not (_LOW_CODE.fullmatch(lowest) or _HIGH_CODE.fullmatch(highest) or highest == "9"):
        return column[:0]
    values, place = np.unique(column, return_inverse=True)
    rows = np.bincount(place, frequency)
    # Codes at one end must not widen the spread by which those at the other are judged.
    start = min(_codes_at_end(values[::-1], _LOW_CODE), int(np.sum(values < -1)))
    high = _high_codes(values[start:], rows[start:])
    if not (high or is_count):
        high = _nines_past_a_scale(values[start:], rows[start:])
    stop = len(values) - high
    low = _low_codes(values[:stop], rows[:stop])
    return np.concatenate([values[:low], values[stop:]])
