"""Handing freed memory back to the system."""

from __future__ import annotations

import ctypes
import sys

_FEWEST_ROWS = 100_000


def release_freed(rows: int) -> None:
    """After dropping arrays of this many rows. glibc would keep them, in a pool for each thread."""
    if rows >= _FEWEST_ROWS and sys.platform == "linux":
        trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
        if trim:
            trim(0)
