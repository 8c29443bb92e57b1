"""Symmetric positive definite systems, stored in the lower triangle.

`first[i]` is the column of row i's first non-zero entry. A Cholesky factor keeps that envelope, so
banded and block-diagonal matrices cost little. Large dense ones go to LAPACK.
"""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from countmix.native.jit.compiler import address_of, inlined, kernel, unsigned, vectorised
from countmix.native.jit.lapack import lapack_routine
from countmix.native.jit.packs import PACK, load, store

_POTRF = lapack_routine("dpotrf", arguments=5)
_POTRI = lapack_routine("dpotri", arguments=5)
_TRIANGLE, _ORDER, _STATUS = range(3)  # The entries of `Envelope.lapack`.
_INT_BYTES = 4
_CACHED = 1024  # So many entries of a vector stay in the nearest cache while others pass by.


class Envelope(NamedTuple):
    """A matrix that can be factorised in place."""

    values: np.ndarray  # Square; only the lower triangle is read.
    first: np.ndarray  # The column of each row's first non-zero entry.
    dense: int  # Whether LAPACK factorises it.
    lapack: np.ndarray  # The arguments that LAPACK takes by address.


def envelope(pattern: np.ndarray) -> Envelope:
    """A zero matrix, whose non-zero entries will lie within a symmetric boolean pattern."""
    size = len(pattern)
    first = (pattern | np.eye(size, dtype=bool)).argmax(axis=1) if size else np.zeros(0, int)
    operations = np.sum((np.arange(size) - first) ** 2.0)  # About size^3 / 3 for a full matrix.
    lapack = np.zeros(3, np.int32)
    # Our lower triangle is Fortran's upper. The letter is in every byte, for either byte order.
    lapack[_TRIANGLE] = int.from_bytes(b"UUUU")
    lapack[_ORDER] = size
    return Envelope(
        values=np.zeros((size, size)),
        first=first.astype(np.int64),
        dense=int(size > 40 and operations > size**3 / 12),
        lapack=lapack,
    )


@inlined
def _call_lapack(routine: Callable, matrix: Envelope) -> bool:
    """Apply a routine to the matrix in place, and say whether it succeeded."""
    start = address_of(matrix.lapack)
    triangle = start + _INT_BYTES * _TRIANGLE
    order = start + _INT_BYTES * _ORDER
    status = start + _INT_BYTES * _STATUS
    routine(triangle, order, address_of(matrix.values), order, status)
    return matrix.lapack[_STATUS] == 0


@vectorised
def dot(a: np.ndarray, b: np.ndarray, start: int, stop: int) -> float:
    """The inner product of a stretch of two vectors."""
    total = 0.0
    for k in range(unsigned(start), unsigned(stop)):
        total += a[k] * b[k]
    return total


@inlined
def add_scaled(to: np.ndarray, scale: float, vector: np.ndarray, start: int, stop: int) -> None:
    """Add a multiple of a stretch of one vector to another."""
    for k in range(unsigned(start), unsigned(stop)):
        to[k] += scale * vector[k]


@kernel
def add_combination(to: np.ndarray, scales: np.ndarray, vectors: np.ndarray) -> None:
    """Add a multiple of each row of `vectors`. Two packs of sums stay in registers."""
    whole = len(to) - len(to) % (2 * PACK)
    for start in range(0, whole, 2 * PACK):
        first = load(to, start)
        second = load(to, start + PACK)
        for k in range(len(vectors)):
            first += scales[k] * load(vectors[k], start)
            second += scales[k] * load(vectors[k], start + PACK)
        store(to, start, first)
        store(to, start + PACK, second)
    for k in range(len(vectors)):
        add_scaled(to, scales[k], vectors[k], whole, len(to))


@kernel
def add_products(to: np.ndarray, vectors: np.ndarray, other: np.ndarray) -> None:
    """Add to entry k the inner product of row k with another vector."""
    for start in range(0, len(other), _CACHED):
        for k in range(len(vectors)):
            to[k] += dot(vectors[k], other, start, min(start + _CACHED, len(other)))


@inlined
def fill(array: np.ndarray, value: float) -> None:
    """Set every entry."""
    flat = array.flat
    for k in range(array.size):
        flat[k] = value


@inlined
def copy(to: np.ndarray, source: np.ndarray) -> None:
    """Copy the entries of an array into another of at least its size."""
    to_flat, source_flat = to.flat, source.flat
    for k in range(source.size):
        to_flat[k] = source_flat[k]


@kernel
def copy_scaled(to: np.ndarray, scale: float, source: np.ndarray) -> None:
    """As `copy`, times a number."""
    to_flat, source_flat = to.flat, source.flat
    for k in range(source.size):
        to_flat[k] = scale * source_flat[k]


@kernel
def cholesky(matrix: Envelope) -> float:
    """Factorise in place. Returns half the log determinant, or NaN if not positive definite."""
    values = matrix.values
    first = matrix.first
    if matrix.dense:
        if not _call_lapack(_POTRF, matrix):
            return math.nan
    else:
        for i in range(len(first)):
            row = values[i]
            for j in range(first[i], i):
                row[j] = (row[j] - dot(row, values[j], max(first[i], first[j]), j)) / values[j, j]
            pivot = row[i] - dot(row, row, first[i], i)
            if not pivot > 0.0:
                return math.nan
            row[i] = math.sqrt(pivot)
    total = 0.0
    for i in range(len(first)):
        total += math.log(values[i, i])
    return total


@kernel
def invert(factor: Envelope) -> None:
    """Turn a full Cholesky factor into the lower triangle of the inverse matrix."""
    _call_lapack(_POTRI, factor)


@kernel
def solve_lower(factor: Envelope, x: np.ndarray) -> None:
    """Overwrite x with inv(L) x."""
    for i in range(len(factor.first)):
        x[i] = (x[i] - dot(factor.values[i], x, factor.first[i], i)) / factor.values[i, i]


@kernel
def solve_upper(factor: Envelope, x: np.ndarray) -> None:
    """Overwrite x with inv(L') x."""
    for i in range(len(factor.first) - 1, -1, -1):
        x[i] /= factor.values[i, i]
        add_scaled(x, -x[i], factor.values[i], factor.first[i], i)


@kernel
def multiply_symmetric(
    lower: np.ndarray, first: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """Set `out` to A x, given the lower triangle of A."""
    for i in range(len(first)):
        out[i] = dot(lower[i], x, first[i], i + 1)
        add_scaled(out, x[i], lower[i], first[i], i)


_blas = cache(ThreadpoolController)
_blas_lock = threading.Lock()
_blas_limits: list = []


def _renew_blas_lock() -> None:
    global _blas_lock
    _blas_lock = threading.Lock()


if hasattr(os, "register_at_fork"):  # The thread that held the lock is not in the child.
    os.register_at_fork(after_in_child=_renew_blas_lock)


@contextmanager
def _changing_blas() -> Iterator[None]:
    # Recent threadpoolctl ignores all threads but the first to set a limit, until that one leaves
    # a `with` block. An empty block hands control back, so that any thread can make the next change.
    with _blas_lock, _blas().select(user_api=[]).limit():
        yield


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS from competing with the chains, and its rounding from depending on the machine."""
    with _changing_blas():
        _blas_limits.append(_blas().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _changing_blas():  # Last in, first out, whichever thread leaves first.
            _blas_limits.pop().restore_original_limits()
