"""The errors and warnings that users meet."""

from __future__ import annotations

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable
from itertools import islice
from types import FrameType
from typing import Any


class FormulaError(ValueError):
    """The formula cannot be read, or asks for something that the model does not have."""


class DataError(ValueError):
    """The data, or a saved fit, cannot be used as given."""


class DataWarning(UserWarning):
    """The data was usable only after a change, which the message states."""


class ConvergenceWarning(UserWarning):
    """The draws may not represent the posterior, or an approximation is too coarse."""


def caller() -> FrameType:
    """The innermost frame that is outside this package."""
    frame = sys._getframe(1)
    inside = ("countmix", "functools", "contextlib")
    while frame.f_back and str(frame.f_globals.get("__name__")).partition(".")[0] in inside:
        frame = frame.f_back
    return frame


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the user's own line."""
    outside, frame, depth = caller(), sys._getframe(), 1
    while frame is not outside and frame.f_back:
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def few(values: Iterable[Any], most: int = 5) -> str:
    """The first few values, for a message."""
    shown = [repr(v) if isinstance(v, str) else str(v) for v in islice(values, most + 1)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest known name, or lists some."""
    names = {str(other).lower(): str(other) for other in known}
    for near in difflib.get_close_matches(str(name).lower(), names, n=1):
        return f"Did you mean {names[near]!r}?"
    return f"Available: {few(names.values(), 12) or 'none'}."


def one_of(option: str, value: Any, allowed: Collection[Any]) -> None:
    """Refuse a value that an option does not take."""
    if not any(type(value) is type(other) and value == other for other in allowed):
        raise ValueError(f"{option} must be one of {few(allowed, 12)}, not {value!r}.")


def whole_number(option: str, value: Any, least: int, most: float = float("inf")) -> int:
    """An option's value as an integer within bounds."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value <= most:
        bounds = f"of at least {least}" if most == float("inf") else f"from {least} to {most:,}"
        raise ValueError(f"{option} must be a whole number {bounds}, not {value!r}.")
    return int(value)
