"""Shorter LLVM code for what kernels do most: reading and writing one entry of an array.

numba's general code copies the array's description to the stack and back for each. LLVM removes all
of that, but writing, printing, parsing and removing it is much of the time that compiling takes.
"""

from __future__ import annotations

from functools import cache
from typing import Any

from numba import types
from numba.core import lowering, registry

from countmix.native.jit.internals import override


@cache
def _size_of(kind: Any) -> int:
    """numba asks for every variable's size, and would parse a module to answer each time."""
    return registry.cpu_target.target_context.get_abi_sizeof(kind)


class Lowering(lowering.Lower):
    """numba calls the public methods, in place of its own."""

    def init(self) -> None:
        """The context is this function's own copy."""
        super().init()
        override(self.context, get_abi_sizeof=_size_of)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        """`array[index]`."""
        if not self._is_one_entry(value, index):
            return super().lower_getitem(resty, expr, value, index, signature)
        element = self.typeof(value.name).dtype
        entry = self.context.unpack_value(self.builder, element, self._address(value, index))
        return self.context.cast(self.builder, entry, element, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        """`array[index] = value`."""
        if not self._is_one_entry(target_var, index_var):
            return super().lower_setitem(target_var, index_var, value_var, signature)
        element = self.typeof(target_var.name).dtype
        given = self.loadvar(value_var.name)
        entry = self.context.cast(self.builder, given, self.typeof(value_var.name), element)
        address = self._address(target_var, index_var)
        return self.context.pack_value(self.builder, element, entry, address)

    def _is_one_entry(self, array: Any, index: Any) -> bool:
        kind = self.typeof(array.name)
        if self.context.enable_boundscheck or not isinstance(kind, types.Array):
            return False
        index_kind = self.typeof(index.name)
        by_axis = index_kind if isinstance(index_kind, types.BaseTuple) else [index_kind]
        whole = all(isinstance(axis, types.Integer) for axis in by_axis)
        return whole and kind.layout == "C" and len(by_axis) == kind.ndim

    def _positions(self, index: Any) -> list[tuple]:
        """The value and the type of the index on each axis."""
        value = self.loadvar(index.name)
        kind = self.typeof(index.name)
        if not isinstance(kind, types.BaseTuple):
            return [(value, kind)]
        return [(self.builder.extract_value(value, axis), kind[axis]) for axis in range(len(kind))]

    def _address(self, array: Any, index: Any) -> Any:
        build = self.builder
        field = self.context.data_model_manager[self.typeof(array.name)].get_field_position
        description = self.loadvar(array.name)
        offset = None
        for axis, (given, kind) in enumerate(self._positions(index)):
            position = self.context.cast(build, given, kind, types.intp)
            length = build.extract_value(description, [field("shape"), axis])
            if kind.signed:
                from_end = build.icmp_signed("<", position, position.type(0))
                position = build.select(from_end, build.add(position, length), position)
            offset = build.add(build.mul(offset, length), position) if axis else position
        return build.gep(build.extract_value(description, field("data")), [offset])
