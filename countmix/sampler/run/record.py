"""Keeping draws."""

from __future__ import annotations

import numpy as np

from countmix.design.arrays import Arrays
from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import copy
from countmix.sampler.latent.sweep import Sweep

_MOST_LEVEL_VALUES = 20_000_000


def level_stride(arrays: Arrays, total_draws: int) -> int:
    """Keep the effects of single levels at every so many draws, to bound their memory."""
    values = sum(g.levels * g.values.shape[1] for g in arrays.groupings)
    return max(1, -(-values * total_draws // _MOST_LEVEL_VALUES))


@kernel
def _keep(source: np.ndarray, kept: np.ndarray, every: int, clock: np.ndarray) -> None:
    if clock[0] % every == 0:
        copy(kept[clock[0] // every], source)
    clock[0] += 1


def recorders(
    sweep: Sweep, draws: int, thin: int, stride: int
) -> tuple[dict[str, np.ndarray], list[Call]]:
    """Arrays for the draws, and the steps that fill them."""
    sources = {"coefficients": (sweep.system.value, 1), "noise": (sweep.noise.value, 1)}
    for block, (_, _, smooth) in zip(sweep.arrays.blocks, sweep.smooths, strict=True):
        sources[f"hyper/{block.name}"] = (smooth.value, 1)
    for factor in sweep.factors:
        name, effects = factor.grouping.name, factor.effects
        sources[f"tail/{name}"] = (factor.tail, 1)
        for field in ("atom", "weight", "size", "spread", "value", "label"):
            every = stride if field in ("value", "label") else 1
            sources[f"{field}/{name}"] = (getattr(effects, field), every)
    kept, calls = {}, []
    for name, (source, every) in sources.items():
        kept[name] = np.zeros((-(-draws // every), *source.shape), source.dtype)
        flat = kept[name].reshape(len(kept[name]), source.size)
        calls.append(Call(_keep, source.reshape(-1), flat, every * thin, np.zeros(1, np.int64)))
    return kept, calls
