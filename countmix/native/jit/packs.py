"""Packs: `PACK` numbers that a kernel treats as one, and that stay in SIMD registers.

They are for loops whose sums run across packs, which the compiler would keep in memory. A pack of
floats has `+ - * / < <= >`, `abs`, `min` and `max`, in which a plain number stands for a pack of copies.
One of their bits has `+ - * << >>`. A comparison cannot be the condition of an `if`: use `where`.
When kernels are interpreted, a pack is one number.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

from countmix.native.jit.interpreter import INTERPRETED

PACK = 1 if INTERPRETED else 8
Pack: TypeAlias = Any
_VECTOR = types.Array(types.float64, 1, "C")  # All that packs are loaded from or stored in.


class PackType(types.Type):
    """Its elements are floats, integers or booleans."""

    def __init__(self, element: Any, size: int = PACK) -> None:
        self.element = element
        self.size = size
        super().__init__(f"Pack_{element}_{size}")

    def unify(self, context: Any, other: Any) -> Any:
        """numba calls this for a variable that starts as a number, as a sum does."""
        return self if isinstance(other, types.Number) else None


FLOATS, INTEGERS = PackType(types.float64), PackType(types.int64)
PAIRS = PackType(types.float32, 2 * PACK)  # See `pairs.py`.


@register_model(PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: PackType) -> None:
        element = manager.lookup(kind.element).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.size))


def shuffled(build: Any, first: Any, second: Any, places: Sequence[int]) -> Any:
    """Write the code that picks these entries from two vectors, end to end."""
    return build.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(places))(places))


def repeated(build: Any, number: Any, size: int) -> Any:
    """Write the code that fills a vector with copies of a number."""
    blank = ir.VectorType(number.type, size)(ir.Undefined)
    first = build.insert_element(blank, number, ir.IntType(32)(0))
    return shuffled(build, first, blank, [0] * size)


def applied(build: Any, name: str, value: Any) -> Any:
    """Write the code that applies one of LLVM's functions to a vector of floats."""
    kind = value.type
    symbol = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(build.module, ir.FunctionType(kind, [kind]), symbol)
    return build.call(function, [value])


@lower_cast(types.Number, PackType)
def _copies(context: Any, build: Any, given: Any, kind: PackType, value: Any) -> Any:
    return repeated(build, context.cast(build, value, given, kind.element), kind.size)


def _pack_among(kinds: Any) -> PackType | None:
    return next((kind for kind in kinds if isinstance(kind, PackType)), None)


def _define(function: Callable, emit: Callable, compares: bool = False) -> None:
    """`emit` takes a builder, whether the packs are of floats, and their values."""

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple, keywords: dict) -> Any:
            kind = _pack_among(arguments)
            if kind is None:
                return None
            result = PackType(types.boolean, kind.size) if compares else kind
            return result(*[kind] * len(arguments))

    def lower(context: Any, build: Any, signature: Any, values: Any) -> Any:
        return emit(build, signature.args[0] != INTEGERS, *values)

    infer_global(function)(Typing)
    lower_builtin(function, PackType)(lower)
    lower_builtin(function, PackType, PackType)(lower)


def _arithmetic(of_floats: str | None, of_integers: str | None) -> Callable:
    def emit(build: Any, are_floats: bool, *values: Any) -> Any:
        if are_floats:
            return getattr(build, str(of_floats))(*values, flags=["contract"])
        return getattr(build, str(of_integers))(*values)

    return emit


def _comparison(symbol: str) -> Callable:
    return lambda build, _, left, right: build.fcmp_ordered(symbol, left, right)


def _second_if(symbol: str) -> Callable:
    return lambda build, _, first, second: build.select(
        build.fcmp_ordered(symbol, second, first), second, first
    )


def _define_all() -> None:
    for name, instructions in {
        "add": ("fadd", "add"),
        "iadd": ("fadd", "add"),
        "sub": ("fsub", "sub"),
        "isub": ("fsub", "sub"),
        "mul": ("fmul", "mul"),
        "truediv": ("fdiv", None),
        "neg": ("fneg", "neg"),
        "lshift": (None, "shl"),
        "rshift": (None, "ashr"),
    }.items():
        _define(getattr(operator, name), _arithmetic(*instructions))
    for name, symbol in {"lt": "<", "le": "<=", "gt": ">"}.items():
        _define(getattr(operator, name), _comparison(symbol), compares=True)
    _define(min, _second_if("<"))
    _define(max, _second_if(">"))
    _define(abs, lambda build, _, value: applied(build, "fabs", value))


_define_all()


@intrinsic
def _where(typing: Any, condition: Any, chosen: Any, other: Any) -> Any:
    kind = types.float64
    if isinstance(condition, PackType):
        kind = FLOATS if condition.size == PACK else PAIRS
    return kind(condition, kind, kind), lambda _, build, __, values: build.select(*values)


def _address(context: Any, build: Any, kind: Any, array: Any, start: Any) -> Any:
    first = build.gep(context.make_array(kind)(context, build, array).data, [start])
    return build.bitcast(first, context.get_value_type(FLOATS).as_pointer())


@intrinsic
def _load(typing: Any, array: Any, start: Any) -> Any:
    def generate(context: Any, build: Any, signature: Any, values: Any) -> Any:
        return build.load(_address(context, build, array, *values), align=8)

    return (FLOATS(array, types.int64), generate) if array == _VECTOR else None


@intrinsic
def _store(typing: Any, array: Any, start: Any, pack: Any) -> Any:
    def generate(context: Any, build: Any, signature: Any, values: Any) -> None:
        *place, stored = values
        build.store(stored, _address(context, build, array, *place), align=8)

    return (types.none(array, types.int64, FLOATS), generate) if array == _VECTOR else None


def _plain_where(condition: Any, chosen: Any, other: Any) -> Any:
    return np.where(condition, chosen, other)[()]


# `where(condition, chosen, other)` chooses between floats. It takes plain numbers too.
where: Any = _plain_where if INTERPRETED else _where
# `load(array, start)` is the pack of floats from that place on. No bound is checked.
load: Any = operator.getitem if INTERPRETED else _load
# `store(array, start, pack)` writes one there.
store: Any = operator.setitem if INTERPRETED else _store
