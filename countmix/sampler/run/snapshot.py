"""A copy of any state that kernels work on, which may be restored in another process.

Ordinary pickling would part arrays that share memory, and keep addresses that mean nothing
afterwards. Here views stay views, calls are bound anew, and the model's data is left out. Snapshots
pass only between the processes of one fit, and are never written to a file.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from countmix.native.jit.calls import Call, Handle, Program

_CACHE_LINE = 64


class _Memory(NamedTuple):
    """The bytes behind one or more arrays."""

    content: np.ndarray
    past_line: int  # How far they start from a cache line, which some scratch is laid out for.

    def copy(self) -> np.ndarray:
        spare = np.empty(len(self.content) + _CACHE_LINE, np.uint8)
        start = (self.past_line - spare.ctypes.data) % _CACHE_LINE
        copied = spare[start : start + len(self.content)]
        copied[:] = self.content
        return copied


class _Reference(NamedTuple):
    """An entry in one of the lists "data", "functions" and "memories"."""

    among: str
    position: int


def _parts(data: Any) -> Iterator[Any]:
    """The objects that make up the data, in an order that is the same in every process."""
    if isinstance(data, list):
        for member in data:
            yield from _parts(member)
    elif isinstance(data, np.ndarray):
        yield data
    elif sparse.issparse(data):
        yield from (data, data.data, data.indices, data.indptr)
    elif is_dataclass(data):
        yield data
        for field in fields(data):
            yield from _parts(getattr(data, field.name))


def _owner(array: np.ndarray) -> np.ndarray:
    """The array that this one is a view of, or itself."""
    behind: Any = array
    while (behind := getattr(behind, "base", None)) is not None:
        if isinstance(behind, np.ndarray):
            array = behind
    return array


def _view(memory: np.ndarray, offset: int, shape: tuple, dtype: Any, strides: tuple) -> np.ndarray:
    return np.ndarray(shape, dtype, memory, offset, strides)


def _handle(calls: tuple[Call, ...]) -> Handle:
    return Program(calls).handle


class _Writer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, data: Any) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.functions: list[FunctionType] = []
        self.memories: list[_Memory] = []
        parts = list(_parts(data))
        self._known = {id(part): _Reference("data", k) for k, part in enumerate(parts)}
        self._owners = {
            id(part): _Reference("data", k)
            for k, part in enumerate(parts)
            if isinstance(part, np.ndarray) and part.flags.c_contiguous
        }
        self._alive: list[np.ndarray] = []  # So that no other object takes an owner's id.

    def persistent_id(self, value: Any) -> tuple | None:
        if type(value) is _Reference:
            return tuple(value)
        if type(value) is FunctionType and id(value) not in self._known:
            self._known[id(value)] = _Reference("functions", len(self.functions))
            self.functions.append(value)
        known = self._known.get(id(value))
        return tuple(known) if known else None

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Call):
            return Call, (value.function, *value.arguments)
        if isinstance(value, Handle):
            return _handle, (value.calls,)
        if type(value) is np.ndarray and value.size and not value.dtype.hasobject:
            owner = _owner(value)
            offset = value.ctypes.data - owner.ctypes.data
            return _view, (self._memory(owner), offset, value.shape, value.dtype, value.strides)
        return NotImplemented

    def _memory(self, owner: np.ndarray) -> _Reference:
        if id(owner) not in self._owners:
            self._owners[id(owner)] = _Reference("memories", len(self.memories))
            self._alive.append(owner)
            content = owner.ravel("K").view(np.uint8)
            self.memories.append(_Memory(content, owner.ctypes.data % _CACHE_LINE))
        return self._owners[id(owner)]


class _Reader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, lists: dict[str, list]) -> None:
        super().__init__(file)
        self._lists = lists

    def persistent_load(self, reference: tuple) -> Any:
        among, position = reference
        return self._lists[among][position]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """It borrows the memory of its original, which must not run again."""

    structure: bytes
    functions: list[FunctionType]
    memories: list[_Memory]

    @classmethod
    def of(cls, state: Any, data: Any) -> Snapshot:
        """`data` is a dataclass that the state refers to, and never changes."""
        file = io.BytesIO()
        writer = _Writer(file, data)
        writer.dump(state)
        return cls(file.getvalue(), writer.functions, writer.memories)

    @property
    def size(self) -> int:
        """The bytes of its arrays."""
        return sum(len(memory.content) for memory in self.memories)

    def restore(self, data: Any) -> Any:
        """A state with memory of its own, which refers to this data or copy of it."""
        lists: dict[str, list] = {
            "data": list(_parts(data)),
            "functions": self.functions,
            "memories": [memory.copy() for memory in self.memories],
        }
        return _Reader(io.BytesIO(self.structure), lists).load()
