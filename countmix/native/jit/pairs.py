"""Pairs: two packs in single precision, which fill the registers of one, and cost as much.

They have the operations of a pack of floats. When kernels are interpreted, a pair is an array of two.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from countmix.native.jit.compiler import bitcast
from countmix.native.jit.interpreter import INTERPRETED
from countmix.native.jit.packs import FLOATS, PACK, PAIRS, applied, shuffled

Pair: TypeAlias = Any
_SINGLES = ir.VectorType(ir.FloatType(), PACK)
_BITS = ir.VectorType(ir.IntType(32), 2 * PACK)
_EXPONENT_BIAS, _MANTISSA_BITS = 127, 23


@intrinsic
def _paired(typing: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, build: Any, signature: Any, packs: Any) -> Any:
        left, right = (build.fptrunc(pack, _SINGLES) for pack in packs)
        return shuffled(build, left, right, list(range(2 * PACK)))

    return PAIRS(FLOATS, FLOATS), generate


@intrinsic
def _sum_of_pair(typing: Any, pair: Any) -> Any:
    def generate(context: Any, build: Any, signature: Any, values: Any) -> Any:
        both = values[0]
        halves = [shuffled(build, both, both, list(range(at, at + PACK))) for at in (0, PACK)]
        return build.fpext(build.fadd(*halves), context.get_value_type(FLOATS))

    return FLOATS(PAIRS), generate


@intrinsic
def _nearest_whole(typing: Any, pair: Any) -> Any:
    return PAIRS(PAIRS), lambda _, build, __, values: applied(build, "rint", values[0])


@intrinsic
def _power_of_two(typing: Any, pair: Any) -> Any:
    def generate(context: Any, build: Any, signature: Any, values: Any) -> Any:
        exponent = build.add(build.fptosi(values[0], _BITS), _BITS([_EXPONENT_BIAS] * _BITS.count))
        bits = build.shl(exponent, _BITS([_MANTISSA_BITS] * _BITS.count))
        return build.bitcast(bits, values[0].type)

    return PAIRS(PAIRS), generate


@intrinsic
def _as_pack(typing: Any, pair: Any) -> Any:
    return FLOATS(PAIRS), bitcast


@intrinsic
def _as_pair(typing: Any, pack: Any) -> Any:
    return PAIRS(FLOATS), bitcast


# `as_pack(pair)` has a pair's bits, so that it can be stored. `as_pair` is its inverse.
as_pack: Any = (lambda pair: pair.view(np.float64)[0]) if INTERPRETED else _as_pack
as_pair: Any = (lambda pack: np.array([pack]).view(np.float32)) if INTERPRETED else _as_pair
# `paired(first, second)` rounds two packs of floats into a pair.
paired: Any = (lambda *packs: np.array(packs, np.float32)) if INTERPRETED else _paired
# `sum_of_pair(pair)` adds its two packs, and gives a pack of floats.
sum_of_pair: Any = (lambda pair: np.float64(pair.sum())) if INTERPRETED else _sum_of_pair
# `nearest_whole(pair)` rounds to whole numbers.
nearest_whole: Any = np.rint if INTERPRETED else _nearest_whole
# `power_of_two(pair)` is 2 to the power of whole numbers from -126 to 127.
power_of_two: Any = np.exp2 if INTERPRETED else _power_of_two
