"""SIMD that numba does not find by itself, because it runs across an array's entries and not a loop."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from countmix.native.jit.compiler import WORD
from countmix.native.jit.interpreter import INTERPRETED
from countmix.native.jit.packs import repeated, shuffled

WIDTH = 4  # As many as a cubic has coefficients, so that they make a square to transpose.
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _Builder:
    """Instructions on vectors of `WIDTH` numbers."""

    def __init__(self, build: Any) -> None:
        self.build = build

    def address(self, data: Any, offset: Any) -> Any:
        return self.build.bitcast(self.build.gep(data, [offset]), _VECTOR.as_pointer())

    def load(self, data: Any, offset: Any) -> Any:
        return self.build.load(self.address(data, offset), align=8)

    def entry(self, data: Any, offset: Any) -> Any:
        return self.build.load(self.build.gep(data, [offset]))

    def transposed(self, rows: Sequence) -> list:
        """Each round swaps the blocks off the diagonal, at one size."""
        rows = list(rows)
        for size in (2, 1):
            kept = [k + (WIDTH - size if k & size else 0) for k in range(WIDTH)]
            masks = kept, [k + size for k in kept]
            for low in (k for k in range(WIDTH) if not k & size):
                pair = rows[low], rows[low + size]
                rows[low], rows[low + size] = (shuffled(self.build, *pair, m) for m in masks)
        return rows

    def cubic(self, c: list, x: Any) -> tuple[Any, Any]:
        """Its value and slope, by Horner's rule."""

        def step(base: Any, rate: Any) -> Any:
            product = self.build.fmul(x, rate, flags=["contract"])
            return self.build.fadd(base, product, flags=["contract"])

        upper = step(c[2], c[3])
        middle = step(c[1], upper)
        return step(c[0], middle), step(middle, step(upper, c[3]))


@intrinsic
def _compiled_bicubics(
    typing: Any, cells: Any, cell: Any, u: Any, v: Any, start: Any, outputs: Any
) -> Any:
    """Each place's v comes first. That leaves a cubic in u, and less to transpose."""

    def generate(context: Any, build: Any, signature: Any, args: Any) -> None:
        def data(kind: Any, array: Any) -> Any:
            return context.make_array(kind)(context, build, array).data

        simd = _Builder(build)
        table, indexes, us, vs = map(data, signature.args[:4], args[:4])
        first = args[4]
        along_v = []
        for k in range(WIDTH):
            place = build.add(first, WORD(k))
            corner = build.mul(build.zext(simd.entry(indexes, place), WORD), WORD(16))
            by_power = [simd.load(table, build.add(corner, WORD(4 * j))) for j in range(4)]
            at_v = repeated(build, simd.entry(vs, place), WIDTH)
            along_v.append(simd.cubic(by_power, at_v))
        values, slopes = map(simd.transposed, zip(*along_v, strict=True))
        at_u = simd.load(us, first)
        value, by_u = simd.cubic(values, at_u)
        by_v, _ = simd.cubic(slopes, at_u)
        for k, (kind, found) in enumerate(zip(outputs, (value, by_u, by_v), strict=False)):
            out = data(kind, build.extract_value(args[5], k))
            build.store(found, simd.address(out, first), align=8)

    return types.none(cells, cell, u, v, types.int64, outputs), generate


def _plain_bicubics(
    cells: np.ndarray, cell: np.ndarray, u: np.ndarray, v: np.ndarray, start: int, outputs: tuple
) -> None:
    part = slice(start, start + WIDTH)
    in_u, in_v = (np.vander(x[part], 4, increasing=True) for x in (u, v))
    by_u, by_v = (np.roll(powers, 1, axis=1) * np.arange(4) for powers in (in_u, in_v))
    c = cells[cell[part]].reshape(-1, 4, 4)
    for out, pair in zip(outputs, [(in_u, in_v), (by_u, in_v), (in_u, by_v)], strict=False):
        out[part] = np.einsum("kji,ki,kj->k", c, *pair)


# Evaluate row `cell[k]` of `cells` at `(u[k], v[k])`, for `WIDTH` values of k from `start` on. The
# coefficient of `u^i v^j` is at `4 j + i`. `outputs` takes the values, and perhaps both slopes.
bicubics: Any = _plain_bicubics if INTERPRETED else _compiled_bicubics
