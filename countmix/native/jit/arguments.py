"""A kernel's arguments as a frame: 64-bit words that hold numbers, and arrays' addresses and shapes.

In compiled code a named tuple is one pointer into the frame. numba's own tuples are passed field
by field, which for a sampler's state means hundreds of arguments to every call.
"""

from __future__ import annotations

import ctypes
import hashlib
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, reduce
from numbers import Integral, Real
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_getattr_generic, models, register_model
from numba.np.numpy_support import as_dtype

from countmix.native.jit.compiler import WORD

_ELEMENTS = {np.dtype(code): code for code in "?bBhHiIqQfd"}
_FLOAT, _INTEGER = struct.Struct("d"), struct.Struct("q")
# In numpy's C interface, the address of an array's data comes straight after the object's header.
# Reading it there is ten times quicker than `array.ctypes.data`.
_DATA_OFFSET = object.__basicsize__
_word_at = ctypes.c_ssize_t.from_address


class Handle:
    """Calls that a kernel can `invoke`. Compiled code sees only the table, so all have one type."""

    def __init__(self, calls: tuple, table: np.ndarray) -> None:
        self.calls = calls  # Keeps alive the frames and arrays that the table points to.
        self.table = table


class _Packed(NamedTuple):
    value: tuple  # Kept, so that no other takes its id.
    words: list[int]
    layout: tuple


_remembered: ContextVar[dict[int, _Packed] | None] = ContextVar("remembered", default=None)


@contextmanager
def remembering_tuples() -> Iterator[None]:
    """Within this, each tuple is packed only once. It is then kept alive until the end."""
    token = _remembered.set({})
    try:
        yield
    finally:
        _remembered.reset(token)


def _pack_tuple(value: tuple, words: list[int]) -> tuple:
    remembered = _remembered.get()
    if remembered and (packed := remembered.get(id(value))):
        words += packed.words
        return packed.layout
    start = len(words)
    layout = getattr(value, "_fields", None), tuple([pack(member, words) for member in value])
    if remembered is not None:
        remembered[id(value)] = _Packed(value, words[start:], layout)
    return layout


def pack(value: Any, words: list[int]) -> Any:
    """Append a value to a frame and return its layout: a hashable description of its type.

    Integers and booleans become int64, and every other real number becomes float64.
    """
    if isinstance(value, np.ndarray):
        element = _ELEMENTS.get(value.dtype)
        if element is None:
            raise TypeError(f"kernels take arrays of native real numbers, not of {value.dtype}")
        if not (value.ndim and value.flags.c_contiguous):
            raise ValueError("kernels take contiguous arrays with at least one axis")
        words.append(_word_at(id(value) + _DATA_OFFSET).value)
        words += value.shape
        return element, value.ndim
    if isinstance(value, tuple):
        return _pack_tuple(value, words)
    if isinstance(value, Handle):
        return pack(value.table, words)
    if isinstance(value, (int, np.bool_, Integral)):
        if not -(2**63) <= int(value) < 2**63:
            raise OverflowError(f"kernels take signed 64-bit integers, and {value} is not one")
        words.append(int(value))
        return int
    if isinstance(value, (float, Real)):
        words += _INTEGER.unpack(_FLOAT.pack(value))
        return float
    raise TypeError(
        f"kernels take real numbers, arrays, handles and tuples of them, not {type(value).__name__}"
    )


class _Record(types.Type):
    """The type of a named tuple in a frame."""

    def __init__(self, layout: tuple) -> None:
        self.fields, layouts = layout
        self.members = [*map(numba_type, layouts)]
        super().__init__(f"Record_{hashlib.sha256(repr(layout).encode()).hexdigest()[:16]}")


@register_model(_Record)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Record) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


@infer_getattr
class _RecordFields(AttributeTemplate):
    key = _Record

    def generic_resolve(self, record: _Record, name: str) -> Any:
        return record.members[record.fields.index(name)] if name in record.fields else None


@lower_getattr_generic(_Record)
def _field(context: Any, build: Any, record: _Record, start: Any, name: str) -> Any:
    return _member(context, build, start, record.members, record.fields.index(name))


@cache
def numba_type(layout: Any) -> Any:
    """What compiled code sees for a layout."""
    if layout in (int, float):
        return types.int64 if layout is int else types.float64
    kind, detail = layout
    if isinstance(kind, str):
        return types.Array(numba.from_dtype(np.dtype(kind)), detail, "C")
    return _Record(layout) if kind else types.BaseTuple.from_types([*map(numba_type, detail)])


def _length(kind: Any) -> int:
    if isinstance(kind, _Record):
        return sum(map(_length, kind.members))
    if isinstance(kind, types.BaseTuple):
        return sum(map(_length, kind))
    return 1 + getattr(kind, "ndim", 0)


def _member(context: Any, build: Any, start: Any, members: Any, position: int) -> Any:
    offset = sum(map(_length, members[:position]))
    return _load(context, build, build.gep(start, [WORD(offset)]), members[position])


def _word(build: Any, start: Any, offset: int, kind: Any = WORD) -> Any:
    word = build.load(build.bitcast(build.gep(start, [WORD(offset)]), kind.as_pointer()))
    word.set_metadata("invariant.load", build.module.add_metadata([]))  # Lets loops hoist it.
    return word


def _load(context: Any, build: Any, start: Any, kind: Any) -> Any:
    if isinstance(kind, _Record):
        return start
    if isinstance(kind, types.BaseTuple):
        members = [_member(context, build, start, kind.types, k) for k in range(len(kind))]
        return context.make_tuple(build, kind, members)
    if not isinstance(kind, types.Array):
        return _word(build, start, 0, context.get_value_type(kind))
    shape = [_word(build, start, 1 + axis) for axis in range(kind.ndim)]
    element = context.get_data_type(kind.dtype)
    strides = [WORD(as_dtype(kind.dtype).itemsize)]
    for length in shape[:0:-1]:
        strides.insert(0, build.mul(strides[0], length))
    model = context.data_model_manager[kind]
    array = model.get_value_type()(None)
    fields = {
        "nitems": reduce(build.mul, shape),
        "itemsize": strides[-1],
        "data": _word(build, start, 0, element.as_pointer()),
    }
    for name, value in fields.items():
        array = build.insert_value(array, value, model.get_field_position(name))
    for name, values in (("shape", shape), ("strides", strides)):
        for axis, value in enumerate(values):
            array = build.insert_value(array, value, [model.get_field_position(name), axis])
    return array


def unpack(context: Any, build: Any, frame: Any, kinds: tuple) -> list:
    """Write the code that reads values of these types from the frame at an address."""
    start = build.inttoptr(frame, WORD.as_pointer())
    return [_member(context, build, start, kinds, position) for position in range(len(kinds))]
