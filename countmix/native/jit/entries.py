"""Entry points: machine code that reads a frame of arguments and calls one kernel with them.

All have one C signature, so compiled code can call any of them by its address.
"""

from __future__ import annotations

import ctypes
import marshal
from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba import types
from numba.core import registry
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from countmix.native.jit import cache
from countmix.native.jit.arguments import numba_type, unpack
from countmix.native.jit.compiler import WORD
from countmix.native.jit.internals import internal
from countmix.native.threads import in_turn, raise_if_stopped

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_rewrites": True}
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)


@intrinsic
def enter(typing: Any, entry: Any, frame: Any) -> Any:
    """Call the entry point at an address, from a kernel. Returns 0 if it failed."""

    def generate(context: Any, build: Any, signature: Any, args: Any) -> Any:
        function = build.inttoptr(args[0], ir.FunctionType(WORD, [WORD]).as_pointer())
        return build.call(function, [args[1]])

    return types.int64(types.int64, types.int64), generate


@intrinsic
def fail_if(typing: Any, failed: Any) -> Any:
    """End a kernel, and those that called it, with an exception. Kernels cannot use `raise`."""

    def generate(context: Any, build: Any, signature: Any, args: Any) -> Any:
        with build.if_then(args[0], likely=False):
            context.call_conv.return_user_exc(build, RuntimeError, ("an invoked step failed",))
        return context.get_dummy_value()

    return types.none(types.boolean), generate


def _entry_template(frame: int) -> int:
    KERNEL(*unpack(frame, ARGUMENTS))  # type: ignore[name-defined]  # noqa: F821
    return 1  # An exception makes the C wrapper return 0 instead.


class EntryPoint(NamedTuple):
    """The machine code of a kernel, for one layout of its arguments."""

    address: int
    run: Callable[[int], int]
    library: Any  # Keeps the machine code alive.


_entry_points: dict[tuple, EntryPoint] = {}


def _compile(function: Callable, layout: Any, name: str) -> tuple[Any, str]:
    names = {"KERNEL": function, "ARGUMENTS": numba_type(layout), "unpack": unpack}
    entry = FunctionType(_entry_template.__code__, {"__name__": __name__, **names})
    entry.__qualname__ = name
    compiled = numba.cfunc("int64(int64)", **_OPTIONS)(entry)
    return internal(compiled, "_library"), compiled.native_name


def _load_or_compile(function: Callable, layout: Any) -> EntryPoint:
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
    return EntryPoint(address, _SIGNATURE(address), library)


def entry_point(function: Callable, layout: Any) -> EntryPoint:
    """From memory, or else from the cache on disk, or else newly compiled."""
    key = function, layout
    if entry := _entry_points.get(key):
        return entry
    with in_turn(), global_compiler_lock:
        raise_if_stopped()
        if key not in _entry_points:  # Another thread may have made it meanwhile.
            _entry_points[key] = _load_or_compile(function, layout)
    return _entry_points[key]
