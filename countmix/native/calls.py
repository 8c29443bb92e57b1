"""Compile kernels one at a time and run lists of them without Python in between.

A kernel is a plain function of arrays, numbers and named tuples of those. `Call` binds one to its
arguments by writing their addresses into a frame, and compiles an entry point that reads the frame.
All entry points share one C signature, so a `Program` can loop over any list of calls without the
GIL, while only the kernels in that list are ever compiled.
"""

from __future__ import annotations

import hashlib
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import event
from numba.extending import intrinsic

from countmix.native.compiler import WORD, kernel
from countmix.native.frames import numba_type, pack, unpack

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_rewrites": True}
_compiling = threading.Lock()


@intrinsic
def _enter(typing: Any, entry: Any, frame: Any) -> Any:
    def generate(context: Any, build: Any, signature: Any, args: Any) -> Any:
        function = build.inttoptr(args[0], ir.FunctionType(WORD, [WORD]).as_pointer())
        return build.call(function, [args[1]])

    return types.int64(types.int64, types.int64), generate


def _entry_template(frame: int) -> int:
    KERNEL(*unpack(frame, ARGUMENTS))  # type: ignore[name-defined]  # noqa: F821
    return 1  # An exception makes the C wrapper return 0 instead.


@cache
def _source_digest() -> bytes:
    # numba watches one file for each cached function, and would miss a change in its callees.
    digest = hashlib.sha256(f"{numba.config.BOUNDSCHECK}".encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        if (
            b"native.compiler import" in (source := path.read_bytes())
            or path.parent.name == "native"
        ):
            digest.update(source)
    return digest.digest()


@cache
def _entry_point(function: Callable, layout: Any) -> Any:
    names = {"KERNEL": function, "ARGUMENTS": numba_type(layout), "unpack": unpack}
    entry = FunctionType(_entry_template.__code__, {"__name__": __name__, **names})
    digest = hashlib.sha256(_source_digest() + f"{function.__module__}{layout}".encode())
    entry.__qualname__ = f"{function.__name__}_{digest.hexdigest()[:16]}"
    ours = function.__module__.startswith("countmix.")
    try:
        return numba.cfunc("int64(int64)", cache=ours, **_OPTIONS)(entry)
    except (RuntimeError, OSError):  # No cache folder can be written.
        return numba.cfunc("int64(int64)", **_OPTIONS)(entry)


class Call:
    """A kernel bound to its arguments. Arrays are shared, so their contents may change later."""

    def __init__(self, function: Callable, *arguments: Any) -> None:
        words: list[int] = []
        layout = pack(arguments, words)
        self.function = function
        self.arguments = arguments  # Keeps the arrays alive.
        self.frame = np.array(words, np.int64)
        with _compiling:
            self.entry = _entry_point(function, layout)

    def __call__(self) -> None:
        if not self.entry.ctypes(self.frame.ctypes.data):
            raise RuntimeError(f"the compiled step {self.function.__name__} failed")


def run(function: Callable, *arguments: Any) -> None:
    """Run a kernel once."""
    Call(function, *arguments)()


@kernel
def _repeat(table: np.ndarray, control: np.ndarray) -> None:
    for _ in range(control[0]):
        for step in range(len(table)):
            if _enter(table[step, 0], table[step, 1]) == 0:
                control[1] = step
                return


class Program:
    """Calls that run in order, any number of times, without the GIL."""

    def __init__(self, calls: Sequence[Call]) -> None:
        self.calls = list(calls)
        self._control = np.zeros(2, np.int64)  # How many times, and the step that failed.
        table = np.array([(c.entry.address, c.frame.ctypes.data) for c in calls], np.int64)
        self._run = Call(_repeat, table.reshape(-1, 2), self._control)

    def __call__(self, times: int = 1) -> None:
        self._control[:] = times, -1
        self._run()
        if (failed := self._control[1]) >= 0:
            raise RuntimeError(f"the compiled step {self.calls[failed].function.__name__} failed")


class _Announcer(event.Listener):
    said = False

    def on_start(self, _: Any) -> None:
        if not _Announcer.said:
            _Announcer.said = True
            print("countmix: compiling the sampler; later fits reuse it.", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Say, once in a process, that a kernel was not found in the cache."""
    with event.install_listener("numba:run_pass", _Announcer()):
        yield
