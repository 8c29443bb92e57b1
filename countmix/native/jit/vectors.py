"""SIMD that numba does not find by itself, because it runs across an array's entries and not a loop."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from countmix.native.jit.compiler import WORD
from countmix.native.jit.interpreter import INTERPRETED

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_LANES = ir.VectorType(ir.IntType(32), WIDTH)


class _Builder:
    """Instructions on vectors of `WIDTH` numbers."""

    def __init__(self, build: Any) -> None:
        self.build = build

    def address(self, data: Any, offset: Any) -> Any:
        return self.build.bitcast(self.build.gep(data, [offset]), _VECTOR.as_pointer())

    def load(self, data: Any, offset: Any) -> Any:
        return self.build.load(self.address(data, offset), align=8)

    def transposed(self, rows: list) -> list:
        """Each round swaps the blocks off the diagonal, at one size."""
        rows = list(rows)
        for size in (4, 2, 1):
            kept = [k + (WIDTH - size if k & size else 0) for k in range(WIDTH)]
            masks = _LANES(kept), _LANES([k + size for k in kept])
            for low in (k for k in range(WIDTH) if not k & size):
                pair = rows[low], rows[low + size]
                rows[low], rows[low + size] = (self.build.shuffle_vector(*pair, m) for m in masks)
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
    def generate(context: Any, build: Any, signature: Any, args: Any) -> None:
        def data(kind: Any, array: Any) -> Any:
            return context.make_array(kind)(context, build, array).data

        simd = _Builder(build)
        table, indexes, us, vs = map(data, signature.args[:4], args[:4])
        first = args[4]
        chosen = (build.load(build.gep(indexes, [build.add(first, WORD(k))])) for k in range(WIDTH))
        starts = [build.mul(build.zext(index, WORD), WORD(16)) for index in chosen]
        at_u, at_v = simd.load(us, first), simd.load(vs, first)
        along_u = []
        for half in (0, WIDTH):
            c = simd.transposed([simd.load(table, build.add(at, WORD(half))) for at in starts])
            along_u += [simd.cubic(c[:4], at_u), simd.cubic(c[4:], at_u)]
        values, slopes = map(list, zip(*along_u, strict=True))
        value, by_v = simd.cubic(values, at_v)
        by_u, _ = simd.cubic(slopes, at_v)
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
