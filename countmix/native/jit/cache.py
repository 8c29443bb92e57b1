"""Machine code kept between processes, in a folder of the user's.

An entry is named for everything that went into it, so clones, environments and the machines of a
cluster can share a folder. Whatever goes wrong here costs only a compilation.
"""

from __future__ import annotations

import hashlib
import os
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs
import scipy
from numba.core import registry

from countmix.native.jit.sources import Sources

_MOST_BYTES = 256 * 2**20
_SUFFIX = ".kernel"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_SOURCES = Sources(Path(__file__).parents[2])
_SETTINGS = (
    "BOUNDSCHECK",
    "DEBUGINFO_DEFAULT",
    "DEBUG_JIT",
    "DISABLE_INTEL_SVML",
    "ENABLE_AVX",
    "EXTEND_VARIABLE_LIFETIMES",
    "FULL_TRACEBACKS",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
    "USING_SVML",
)


def key(function: Callable, layout: Any) -> str | None:
    """The name of a kernel's entry; None if the package's source does not determine its code."""
    if function.__module__ not in _SOURCES or "<locals>" in function.__qualname__:
        return None
    ingredients = (
        function.__module__,
        function.__qualname__,
        layout,
        _SOURCES.digest(function.__module__, "countmix.native.jit.calls"),
        registry.cpu_target.target_context.codegen().magic_tuple(),  # System, CPU and features.
        sys.version,
        [library.__version__ for library in (numba, llvmlite, np, scipy)],
        [getattr(numba.config, name, None) for name in _SETTINGS],
    )
    return f"{function.__name__}_{hashlib.sha256(repr(ingredients).encode()).hexdigest()[:32]}"


def _folder() -> Path:
    if numba.config.CACHE_DIR:
        return Path(numba.config.CACHE_DIR, "countmix")
    with suppress(RuntimeError):
        folder = platformdirs.user_cache_path("countmix", appauthor=False)
        if folder.is_absolute():
            return folder
    raise FileNotFoundError("the user has no home folder")


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def read(name: str) -> bytes | None:
    """What was written under a name; None if it is missing or damaged."""
    try:
        path = _folder() / f"{name}{_SUFFIX}"
        stored = path.read_bytes()
    except OSError:
        return None
    content = stored[_CHECKSUM_BYTES:]
    if stored[:_CHECKSUM_BYTES] != _checksum(name, content):
        return None
    with suppress(OSError):
        os.utime(path)  # Pruning spares what was used last.
    return content


def write(name: str, content: bytes) -> None:
    """Keep an entry if the folder can be written. Readers see all of it or none."""
    with suppress(OSError):
        folder = _folder()
        folder.mkdir(parents=True, exist_ok=True)
        draft = folder / f"draft_{uuid.uuid4().hex}{_SUFFIX}"
        try:
            draft.write_bytes(_checksum(name, content) + content)
            draft.replace(folder / f"{name}{_SUFFIX}")
        finally:
            draft.unlink(missing_ok=True)
        _prune(folder)


def _prune(folder: Path) -> None:
    """Remove the entries that were used longest ago, until the rest are within the limit."""
    entries = {}
    for path in folder.glob(f"*{_SUFFIX}"):
        with suppress(OSError):  # Another process may be pruning too.
            entries[path] = path.stat()
    total = 0
    for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
        total += entries[path].st_size
        if total > _MOST_BYTES:
            with suppress(OSError):
                path.unlink()
