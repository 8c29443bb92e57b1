"""Compile kernels one at a time and run lists of them without Python in between.

A kernel is a plain function of arrays, numbers and named tuples of those. `Call` binds one to its
arguments by writing their addresses into a frame, and compiles an entry point that reads the frame.
All entry points share one C signature, so a `Program` can loop over any list of calls without the
GIL, while only the kernels in that list are ever compiled.
"""

from __future__ import annotations

import ctypes
import marshal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import FunctionType
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import event, registry
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from countmix.native.jit import cache
from countmix.native.jit.arguments import numba_type, pack, unpack
from countmix.native.jit.compiler import WORD, kernel
from countmix.native.threads import in_turn, raise_if_stopped

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_rewrites": True}
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)


@intrinsic
def _enter(typing: Any, entry: Any, frame: Any) -> Any:
    def generate(context: Any, build: Any, signature: Any, args: Any) -> Any:
        function = build.inttoptr(args[0], ir.FunctionType(WORD, [WORD]).as_pointer())
        return build.call(function, [args[1]])

    return types.int64(types.int64, types.int64), generate


def _entry_template(frame: int) -> int:
    KERNEL(*unpack(frame, ARGUMENTS))  # type: ignore[name-defined]  # noqa: F821
    return 1  # An exception makes the C wrapper return 0 instead.


class _EntryPoint(NamedTuple):
    address: int
    run: Callable[[int], int]
    library: Any  # Keeps the machine code alive.


_entry_points: dict[tuple, _EntryPoint] = {}


def _compile(function: Callable, layout: Any, name: str) -> tuple[Any, str]:
    names = {"KERNEL": function, "ARGUMENTS": numba_type(layout), "unpack": unpack}
    entry = FunctionType(_entry_template.__code__, {"__name__": __name__, **names})
    entry.__qualname__ = name
    compiled = numba.cfunc("int64(int64)", **_OPTIONS)(entry)
    return compiled._library, compiled.native_name


def _load_or_compile(function: Callable, layout: Any) -> _EntryPoint:
    key = cache.key(function, layout)
    if key and (stored := cache.read(key)):
        code, symbol = marshal.loads(stored)
        context = registry.cpu_target.target_context
        context.refresh()  # Defines the symbols of numba's runtime.
        library = context.codegen().unserialize_library(code)
    else:
        library, symbol = _compile(function, layout, key or function.__name__)
        if key and not library.has_dynamic_globals:  # Those are addresses in this process.
            cache.write(key, marshal.dumps((library.serialize_using_object_code(), symbol)))
    address = library.get_pointer_to_function(symbol)
    return _EntryPoint(address, _SIGNATURE(address), library)


def _entry_point(function: Callable, layout: Any) -> _EntryPoint:
    if (function, layout) not in _entry_points:
        with in_turn(), global_compiler_lock:
            raise_if_stopped()
            if (function, layout) not in _entry_points:
                _entry_points[function, layout] = _load_or_compile(function, layout)
    return _entry_points[function, layout]


class Call:
    """A kernel bound to its arguments. Arrays are shared, so their contents may change later."""

    def __init__(self, function: Callable, *arguments: Any) -> None:
        words: list[int] = []
        layout = pack(arguments, words)
        self.function = function
        self.arguments = arguments  # Keeps the arrays alive.
        self.frame = np.array(words, np.int64)
        self.entry = _entry_point(function, layout)

    def __call__(self) -> None:
        if not self.entry.run(self.frame.ctypes.data):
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
