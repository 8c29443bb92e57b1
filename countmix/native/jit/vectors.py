"""SIMD that numba does not find by itself, because it runs across an array's entries and not a loop."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from countmix.native.jit.compiler import WORD
from countmix.native.jit.interpreter import INTERPRETED

_FOUR = ir.VectorType(ir.DoubleType(), 4)
_INDEX = ir.IntType(32)


def _plain_cubics(coefficients: np.ndarray, x: float) -> tuple[tuple, tuple]:
    c = np.reshape(coefficients, (4, 4))
    upper = c[2] + x * c[3]
    middle = c[1] + x * upper
    return tuple(c[0] + x * middle), tuple(middle + x * (upper + x * c[3]))


@intrinsic
def _compiled_cubics(typing: Any, coefficients: Any, x: Any) -> Any:
    four = types.UniTuple(types.float64, 4)
    result = types.UniTuple(four, 2)

    def generate(context: Any, build: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(coefficients)(context, build, args[0]).data
        rows = build.bitcast(data, _FOUR.as_pointer())
        c = [build.load(build.gep(rows, [WORD(power)]), align=8) for power in range(4)]
        repeated = _FOUR(ir.Undefined)
        for k in range(4):
            repeated = build.insert_element(repeated, args[1], _INDEX(k))

        def step(base: Any, rate: Any) -> Any:
            product = build.fmul(repeated, rate, flags=["contract"])
            return build.fadd(base, product, flags=["contract"])

        def as_tuple(vector: Any) -> Any:
            entries = [build.extract_element(vector, _INDEX(k)) for k in range(4)]
            return context.make_tuple(build, four, entries)

        upper = step(c[2], c[3])
        middle = step(c[1], upper)
        values, slopes = step(c[0], middle), step(middle, step(upper, c[3]))
        return context.make_tuple(build, result, [as_tuple(values), as_tuple(slopes)])

    return result(coefficients, types.float64), generate


# The values and the slopes at x of four cubics. That of `x^j` in cubic i is at `4 j + i`.
four_cubics: Any = _plain_cubics if INTERPRETED else _compiled_cubics
