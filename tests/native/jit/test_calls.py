"""`test_interpreter.py` runs this file again as plain Python."""

import gc
import math
import weakref
from typing import NamedTuple

import numpy as np
import pytest

from countmix.native.jit import entries
from countmix.native.jit.calls import Call, Handle, Program, invoke, run
from countmix.native.jit.compiler import float_bits, kernel, unsigned
from countmix.native.numerics.algebra import cholesky, envelope
from countmix.native.numerics.random import stream, uniform


class Loop(NamedTuple):
    body: Handle
    times: int


@kernel
def append(number, digit):
    number[0] = 10 * number[0] + digit


@kernel
def fragile(broken):
    for _ in range(0, 1, 1 - broken[0]):  # A step of zero raises, even in compiled code.
        broken[0] = 0


@kernel
def loop(step, number):
    for _ in range(step.times):
        invoke(step.body)
        append(number, 9)


@kernel
def extremes(out, index, zero):
    nothing = 0.0
    out[0] = math.log(zero)
    out[1] = math.exp(1000.0 + zero)
    out[2] = 1.0 / nothing
    out[3] = math.sqrt(zero - 1.0)
    out[4] = (nothing - 8.0) ** 0.5
    out[5] = index[0] - 1
    out[6] = index[unsigned(1)] * index[1]
    out[7] = float_bits(1.0 + zero) >> 52
    out[8] = math.lgamma(zero)


@kernel
def uniforms(rng, out):
    for k in range(len(out)):
        out[k] = uniform(rng)


@kernel
def factorise(matrix, out):
    out[0] = cholesky(matrix)


def test_a_program_repeats_its_calls_in_order():
    number = np.zeros(1, np.int64)
    program = Program([Call(append, number, 1), Call(append, number, 2)])
    program(2)
    program(0)
    Program([])(3)
    assert number[0] == 1212


def test_handles_nest_and_share_one_compilation():
    number = np.zeros(1, np.int64)
    inner = Call(loop, Loop(Call(append, number, 1).handle, 2), number)
    compiled = len([key for key in entries._entry_points if key[0] is loop])
    run(loop, Loop(Program([inner, Call(append, number, 2)]).handle, 2), number)
    assert number[0] == 191929_191929
    assert len([key for key in entries._entry_points if key[0] is loop]) == compiled


def test_a_handle_keeps_its_arguments_alive_and_no_longer():
    number = np.zeros(1, np.int64)
    watched = weakref.ref(number)
    handle = Program([Call(append, number, 4)]).handle
    del number
    gc.collect()
    run(invoke, handle)
    assert watched()[0] == 4
    del handle
    assert watched() is None


def test_a_failure_names_the_step_and_stops_all_that_invoked_it():
    number, broken = np.zeros(1, np.int64), np.ones(1, np.int64)
    step = Call(fragile, broken)
    inner = Program([Call(append, number, 1), step, Call(append, number, 2)])
    outer = Program([Call(loop, Loop(inner.handle, 1), number), Call(append, number, 3)])
    for runner, where in [(step, ""), (inner, ""), (outer, ", inside loop")]:
        with pytest.raises(RuntimeError, match=f"^the compiled step fragile failed{where}$"):
            runner()
    assert number[0] == 11
    broken[0] = 0
    outer()
    assert number[0] == 11_1293


def test_arithmetic_follows_c_and_never_raises():
    out = np.zeros(9)
    run(extremes, out, np.array([0, 2**20], np.uint32), 0.0)
    np.testing.assert_equal(out, [-np.inf, np.inf, np.inf, np.nan, np.nan, -1, 2**40, 1023, np.inf])


def test_the_stream_wraps_around_as_numpys_does():
    out = np.zeros(50)
    run(uniforms, stream(1), out)
    assert out == pytest.approx(np.random.Generator(np.random.SFC64(1)).random(50), abs=1e-15)


def test_a_dense_matrix_goes_to_lapack():
    matrix, out = envelope(np.ones((50, 50), bool)), np.zeros(1)
    matrix.values[:] = np.eye(50) + 1
    run(factorise, matrix, out)
    assert matrix.dense
    assert out[0] == pytest.approx(0.5 * math.log(51))
