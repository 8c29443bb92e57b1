"""Keeping draws."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.design.arrays import Arrays
from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import copy
from countmix.sampler.predictor import LinearPredictor
from countmix.sampler.run.sampler import Sampler

_MOST_LEVEL_VALUES = 32_000_000


def level_stride(arrays: Arrays, total_draws: int) -> int:
    """Keep the effects of single levels at every so many draws, to bound their memory.

    It is a power of two, so a longer run needs only draws that a shorter one kept.
    """
    groupings = arrays.groupings + (arrays.zero.arrays.groupings if arrays.zero else [])
    values = sum(g.levels * g.values.shape[1] for g in groupings)
    least = max(1, math.ceil(values * total_draws / _MOST_LEVEL_VALUES))
    return 1 << (least - 1).bit_length()


@kernel
def _keep(source: np.ndarray, kept: np.ndarray, every: int, clock: np.ndarray) -> None:
    if clock[0] % every == 0:
        copy(kept[clock[0] // every], source)
    clock[0] += 1


def keeping(values: np.ndarray, draws: int, every: int, wait: int = 0) -> tuple[np.ndarray, Call]:
    """An array for the draws, and the kernel that adds one at every so many of its calls.

    It first lets `wait` calls pass, which must be fewer than `every`.
    """
    kept = np.zeros((draws, *values.shape), values.dtype)
    flat = kept.reshape(draws, values.size)
    return kept, Call(_keep, values.reshape(-1), flat, every, np.full(1, -wait, np.int64))


class _Source(NamedTuple):
    values: np.ndarray
    stride: int = 1


def _sources(sampler: Sampler, stride: int) -> dict[str, _Source]:
    sources = _predictor_sources(sampler.predictor, stride)
    if sampler.zero_predictor:
        own = _predictor_sources(sampler.zero_predictor, stride)
        sources |= {f"zero/{name}": source for name, source in own.items()}
    return sources | {"parameters": _Source(sampler.parameters)}


def _predictor_sources(predictor: LinearPredictor, stride: int) -> dict[str, _Source]:
    sources = {"coefficients": _Source(predictor.system.value)}
    for own in predictor.blocks:
        sources[f"hyper/{own.block.name}"] = _Source(own.smooth.value)
    for factor in predictor.factors:
        name = factor.grouping.name
        sources[f"tail/{name}"] = _Source(factor.tail)
        for field in ("atom", "weight", "size", "spread"):
            sources[f"{field}/{name}"] = _Source(getattr(factor.effects, field))
        for field in ("value", "label"):
            sources[f"{field}/{name}"] = _Source(getattr(factor.effects, field), stride)
    return sources


def recorders(
    sampler: Sampler, draws: int, thin: int, stride: int, first: int = 0
) -> tuple[dict[str, np.ndarray], list[Call]]:
    """Arrays for a chain's draws from `first` up to `draws`, and the kernels that fill them."""
    kept = {}
    calls = []
    for name, (values, every) in _sources(sampler, stride).items():
        wait = -first % every
        count = len(range(first + wait, draws, every))
        kept[name], call = keeping(values, count, every * thin, wait * thin)
        calls.append(call)
    return kept, calls
