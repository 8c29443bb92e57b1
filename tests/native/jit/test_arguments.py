from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pytest

from countmix.native.jit.arguments import pack, remembering_tuples
from countmix.native.jit.calls import Call, run
from countmix.native.jit.compiler import kernel


class Inner(NamedTuple):
    cube: np.ndarray
    scale: float


class Outer(NamedTuple):
    count: int
    inner: Inner
    pair: tuple
    last: float


@kernel
def store(out, value):
    out[0] = value


@kernel
def last_of_each(out, arrays):
    flags, small, index, signed, wide, single, empty = arrays
    out[0], out[1], out[2] = flags[1, 1], small[1, 1], index[1, 1]
    out[3], out[4], out[5], out[6] = signed[1, 1], wide[1, 1], single[1, 1], len(empty)


@kernel
def read_nested(out, outer):
    vector, number = outer.pair
    out[0] = outer.count
    out[1] = outer.inner.cube[1, 0, 2] * outer.inner.scale
    out[2] = vector[-1] + number
    out[3] = outer.last


@pytest.mark.parametrize(
    "value",
    [2.5, np.float32(2.5), np.float16(-0.75), np.longdouble(0.5), Fraction(1, 4), -np.inf, np.nan],
)
def test_every_real_arrives_as_a_float(value):
    out = np.zeros(1)
    run(store, out, value)
    np.testing.assert_equal(out[0], float(value))


@pytest.mark.parametrize("value", [2**63 - 1, -(2**63), np.uint32(7), np.int8(-3), True, np.True_])
def test_every_integer_arrives_exactly(value):
    out = np.zeros(1, np.int64)
    run(store, out, value)
    assert out[0] == int(value)


def test_arrays_of_each_element_type():
    kinds = [bool, np.uint16, np.uint32, np.int64, np.uint64, np.float32]
    arrays = [np.array([[0, 0], [0, k + 1]]).astype(kind) for k, kind in enumerate(kinds)]
    out = np.ones(7)
    run(last_of_each, out, (*arrays, np.zeros(0)))
    assert out.tolist() == [1, 2, 3, 4, 5, 6, 0]


def test_a_view_is_packed_as_its_own_address_and_shape():
    view, words = np.zeros((5, 3))[2:], []
    view.flags.writeable = False
    pack(view, words)
    assert words == [view.ctypes.data, 3, 3]


def test_nested_records_share_their_arrays():
    cube, out = np.arange(24.0).reshape(2, 3, 4), np.zeros(4)
    call = Call(read_nested, out, Outer(3, Inner(cube, 0.5), (np.arange(5), 10), -1.5))
    call()
    assert out.tolist() == [3, 7, 14, -1.5]
    cube *= 2
    call()
    assert out[1] == 14


@pytest.mark.parametrize(
    ("value", "error", "message"),
    [
        ("3", TypeError, "not str"),
        (None, TypeError, "not NoneType"),
        ([1.0], TypeError, "not list"),
        (np.complex128(1j), TypeError, "not complex128"),
        (Decimal("1.5"), TypeError, "not Decimal"),
        (2**63, OverflowError, "64-bit"),
        (np.zeros(2, object), TypeError, "not of object"),
        (np.zeros(2, np.dtype(float).newbyteorder()), TypeError, "native"),
        (np.zeros(4)[::2], ValueError, "contiguous"),
        (np.array(1.0), ValueError, "one axis"),
    ],
)
def test_other_arguments_are_refused(value, error, message):
    with pytest.raises(error, match=message):
        Call(store, np.zeros(1), Inner(np.zeros(1), value))


def test_remembered_tuples_are_packed_as_fresh_ones_are():
    shared = Inner(np.zeros((2, 3, 4)), 0.5)

    def frames():
        """Each outer tuple dies at once, so that the next could take its id."""
        for count in range(5):
            words = []
            layout = pack(Outer(count, shared, (shared, count / 2), 1.0), words)
            yield layout, words

    with remembering_tuples():
        remembered = list(frames())
    assert remembered == list(frames())
