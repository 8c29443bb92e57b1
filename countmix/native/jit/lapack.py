"""scipy's LAPACK routines, for kernels to call."""

from __future__ import annotations

import ctypes
from collections.abc import Callable

from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address

from countmix.native.jit.interpreter import INTERPRETED


def lapack_routine(name: str, arguments: int) -> Callable[..., None]:
    """A routine that takes the address of each of its arguments, as Fortran does."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    if INTERPRETED:
        return ctypes.CFUNCTYPE(None, *[ctypes.c_ssize_t] * arguments)(address)
    symbol = f"countmix_{name}"  # Cached code can hold a name, but not an address.
    add_symbol(symbol, address)
    return types.ExternalFunction(symbol, types.void(*[types.int64] * arguments))
