"""Kernels: plain functions that compiled code can call. They cannot allocate, or use `raise`.

Nor can they hold a closure, a comprehension or a `with` block: see `passes.py`.

numba would optimise each function, and make machine code of it, again inside every caller. Here a
kernel is only translated, once for each set of argument types, and the entry point that uses it
(see `entries.py`) is linked and optimised as a whole. That makes the first fit far quicker.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import compiler, config, cpu, registry
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

from countmix.native.jit.internals import override
from countmix.native.jit.interpreter import INTERPRETED, interpreted
from countmix.native.jit.packs import FLOATS, INTEGERS
from countmix.native.jit.passes import Translator, kernel_library

Function = TypeVar("Function", bound=Callable[..., Any])


class Translation(NamedTuple):
    """A kernel in LLVM's code, for one set of argument types."""

    signature: Any
    descriptor: Any
    library: Any


# For each kernel, what gives its translation for a tuple of types.
translators: dict[Callable, Callable[[tuple], Translation]] = {}
# For the library of each translated kernel, those of the kernels that it calls.
_callees: dict[Any, list] = {}


@cache
def _typing_context() -> Any:
    """A view of numba's that remembers its answers, as each `+` is tried against dozens of forms."""
    shared = registry.cpu_target.typing_context
    remembered = cache(lambda function, given: shared.resolve_function_type(function, given, {}))

    def resolve(function: Any, given: Any, keywords: Any) -> Any:
        if keywords:
            return shared.resolve_function_type(function, given, keywords)
        return remembered(function, tuple(given))

    view = copy.copy(shared)
    override(view, resolve_function_type=resolve)
    return view


def _translate(function: Callable, given: tuple, fastmath: set[str], inline: bool) -> Translation:
    flags = compiler.Flags()
    override(
        flags,
        no_compile=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        no_rewrites=True,
        nrt=False,
        error_model="numpy",
        boundscheck=bool(config.BOUNDSCHECK),
        fastmath=cpu.FastMathOptions(fastmath),
        forceinline=inline,
    )
    library = kernel_library(function.__name__)
    _callees[library] = []
    contexts = _typing_context(), registry.cpu_target.target_context
    result = compiler.compile_extra(
        *contexts, function, given, None, flags, {}, library=library, pipeline_class=Translator
    )
    return Translation(result.signature, result.fndesc, library)


def callers_first(root: Any) -> list:
    """A library and all that it reaches, in link order: the linker drops what is not yet called."""
    finished: dict[Any, None] = {}

    def visit(library: Any) -> None:
        if library not in finished:
            for callee in _callees[library]:
                visit(callee)
            finished[library] = None

    visit(root)
    return list(reversed(finished))


def _register(function: Function, fastmath: set[str], inline: bool) -> Function:
    if INTERPRETED:
        return cast(Function, interpreted(function))
    translated = cache(lambda arguments: _translate(function, arguments, fastmath, inline))
    translators[function] = translated

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple, keywords: dict) -> Any:
            return translated(tuple(map(types.unliteral, arguments))).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, build: Any, signature: Any, values: Any) -> Any:
        callee = translated(signature.args)
        caller = context.active_code_library
        if caller in _callees:
            _callees[caller].append(callee.library)
        else:
            context.add_linking_libs(callers_first(callee.library))
        return context.call_internal(build, callee.descriptor, signature, values)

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


def bitcast(context: Any, build: Any, signature: Any, args: Any) -> Any:
    """Write the code of an intrinsic that gives its argument's bits another type."""
    return build.bitcast(args[0], context.get_value_type(signature.return_type))


@intrinsic
def _float_bits(typing: Any, value: Any) -> Any:
    return INTEGERS(FLOATS) if value == FLOATS else types.int64(types.float64), bitcast


@intrinsic
def _float_from_bits(typing: Any, bits: Any) -> Any:
    return FLOATS(INTEGERS) if bits == INTEGERS else types.float64(types.int64), bitcast


@intrinsic
def _address_of(typing: Any, array: Any) -> Any:
    def generate(context: Any, build: Any, signature: Any, args: Any) -> Any:
        return build.ptrtoint(context.make_array(array)(context, build, args[0]).data, WORD)

    return types.int64(array), generate


def _either(compiled: Any, plain: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return plain if INTERPRETED else compiled


# An unsigned index spares numba its test for counting from the end.
unsigned = _either(np.uint64, lambda index: int(index) % 2**64)
# Arithmetic that mixes unsigned and signed integers would give floats.
signed = _either(np.int64, int)
# The IEEE 754 bits of a float, as an integer.
float_bits = _either(_float_bits, lambda value: int(np.float64(value).view(np.int64)))
# The float with these bits.
float_from_bits = _either(_float_from_bits, lambda bits: np.int64(bits).view(np.float64))
# The address of an array's first element.
address_of = _either(_address_of, lambda array: array.ctypes.data)
