"""Entry points: machine code that reads a frame of arguments and calls one kernel with them.

All have one C signature, so compiled code can call any of them by its address.
"""

from __future__ import annotations

import ctypes
import gc
import itertools
import marshal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import config, registry
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from countmix.native.jit import cache
from countmix.native.jit.arguments import numba_type, unpack
from countmix.native.jit.compiler import WORD, callers_first, translators
from countmix.native.jit.passes import entry_library
from countmix.native.threads import in_turn, raise_if_stopped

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


class EntryPoint(NamedTuple):
    """The machine code of a kernel, for one layout of its arguments."""

    address: int
    run: Callable[[int], int]
    library: Any  # Keeps the machine code alive.


_entry_points: dict[tuple, EntryPoint] = {}
_serial_numbers = itertools.count()


@contextmanager
def _collecting_afterwards() -> Iterator[None]:
    """numba's scratch would outlive young collections, and so set off many of the whole heap."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _print_exception(context: Any, build: Any, status: Any) -> None:
    """Pass a kernel's exception to `sys.unraisablehook`."""
    python = context.get_python_api(build)
    lock = python.gil_ensure()
    context.call_conv.raise_error(build, python, status)
    python.err_write_unraisable(python.get_null_object())
    python.gil_release(lock)


@_collecting_afterwards()
def _compile(function: Callable, layout: Any, symbol: str) -> Any:
    """A library with a C function that takes a frame's address, and returns 0 if it failed."""
    kinds = tuple(numba_type(layout))
    kernel = translators[function](kinds)
    context = registry.cpu_target.target_context
    module = context.create_module(symbol)
    entry = ir.Function(module, ir.FunctionType(WORD, [WORD]), symbol)
    build = ir.IRBuilder(entry.append_basic_block())
    values = unpack(context, build, entry.args[0], kinds)
    status, _ = context.call_internal_no_propagate(
        build, kernel.descriptor, kernel.signature, values
    )
    if config.BOUNDSCHECK:  # Only for debugging, as this takes longer to compile than most kernels.
        with build.if_then(status.is_error, likely=False):
            _print_exception(context, build, status)
    build.ret(build.zext(status.is_ok, WORD))
    library = entry_library(symbol)
    library.add_ir_module(module)
    for callee in callers_first(kernel.library):
        library.add_linking_library(callee)
    library.finalize()
    return library


def _load_or_compile(function: Callable, layout: Any) -> EntryPoint:
    key = cache.key(function, layout)
    if key and (stored := cache.read(key)):
        code, symbol = marshal.loads(stored)
        context = registry.cpu_target.target_context
        context.refresh()  # Defines the symbols of numba's runtime.
        library = context.codegen().unserialize_library(code)
    else:
        symbol = key or f"countmix_entry_{next(_serial_numbers)}"
        library = _compile(function, layout, symbol)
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
