"""Kernels: plain functions that compiled code can call. They cannot allocate.

numba would optimise each function, and make machine code of it, again inside every caller. Here a
kernel is only translated, once for each set of argument types, and the entry point that uses it
(see `native.jit.calls`) is optimised as a whole. That makes the first fit several times quicker.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from types import MethodType
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import compiler, config, cpu, registry
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

Function = TypeVar("Function", bound=Callable[..., Any])


def _skip_machine_code(library: Any) -> None:
    library._finalized = True


def _translate(function: Callable, arguments: tuple, fastmath: set[str], inline: bool) -> Any:
    target, flags = registry.cpu_target, compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
    flags.nrt, flags.error_model = False, "numpy"
    flags.boundscheck = bool(config.BOUNDSCHECK)
    flags.fastmath, flags.forceinline = cpu.FastMathOptions(fastmath), inline
    library = target.target_context.codegen().create_library(function.__name__)
    library._optimize_final_module = lambda: None
    library._finalize_final_module = MethodType(_skip_machine_code, library)
    contexts = target.typing_context, target.target_context
    return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library=library)


def _register(function: Function, fastmath: set[str], inline: bool) -> Function:
    translated = cache(lambda arguments: _translate(function, arguments, fastmath, inline))

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple, keywords: dict) -> Any:
            return translated(tuple(map(types.unliteral, arguments))).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, build: Any, signature: Any, values: Any) -> Any:
        callee = translated(signature.args)
        context.add_linking_libs([callee.library])
        return context.call_internal(build, callee.fndesc, signature, values)

    infer_global(function, types.Function(Typing))
    return function


def kernel(function: Function) -> Function:
    """Make a function callable from compiled code, with positional arguments."""
    return _register(function, {"contract"}, inline=False)


def inlined(function: Function) -> Function:
    """A kernel that is small and hot enough to be copied into its callers."""
    return _register(function, {"contract"}, inline=True)


def vectorised(function: Function) -> Function:
    """An inlined kernel whose sums may be reordered, which lets them use SIMD."""
    return _register(function, {"contract", "reassoc"}, inline=True)


WORD = ir.IntType(64)
# An unsigned index spares numba its test for counting from the end.
unsigned: Callable[[Any], int] = np.uint64  # type: ignore[assignment]


@intrinsic
def float_bits(typing: Any, value: Any) -> Any:
    """The IEEE 754 bits of a float, as an integer."""
    return types.int64(types.float64), lambda _, build, __, args: build.bitcast(args[0], WORD)


@intrinsic
def address_of(typing: Any, array: Any) -> Any:
    """The address of an array's first element."""

    def generate(context: Any, build: Any, signature: Any, args: Any) -> Any:
        return build.ptrtoint(context.make_array(array)(context, build, args[0]).data, WORD)

    return types.int64(array), generate
