"""Each kind of penalised block, and one such block in one chain."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from countmix.design.arrays import Block, ProcessBlock, SplineBlock, TensorBlock
from countmix.native.jit.calls import Call, run
from countmix.sampler.coefficients.system import System
from countmix.sampler.smooths import process, spline, tensor
from countmix.sampler.smooths.smoothness import BlockPrecision, install, start_smooth


class BlockPrior(NamedTuple):
    """`build(prepare(block), precision)` is a kernel that fills in a `BlockPrecision`."""

    prepare: Callable
    build: Callable
    rivals_noise: bool  # Whether it can have a coefficient for each row, and stand in for noise.


BLOCK_PRIORS: dict[type, BlockPrior] = {
    SplineBlock: BlockPrior(spline.prepare, spline.build, rivals_noise=False),
    TensorBlock: BlockPrior(tensor.prepare, tensor.build, rivals_noise=False),
    ProcessBlock: BlockPrior(process.prepare, process.build, rivals_noise=True),
}


def precision_builder(block: Block) -> tuple[BlockPrecision, Call]:
    """A block's precision, and the call that builds it for its `hyper`."""
    prior = BLOCK_PRIORS[type(block)]
    precision = BlockPrecision(
        hyper=block.typical.copy(),
        matrix=np.zeros((block.size, block.size)),
        half_log_determinant=np.zeros(1),
    )
    return precision, Call(prior.build, prior.prepare(block), precision)


class PenalisedBlock:
    """A block whose columns begin at `at`, and its state `smooth`, with its prior installed."""

    def __init__(
        self, block: Block, at: int, fixed: int, system: System, generator: np.random.Generator
    ) -> None:
        self.block = block
        self.rivals_noise = BLOCK_PRIORS[type(block)].rivals_noise
        precision, build = precision_builder(block)
        self.smooth = start_smooth(block, precision, build.handle, at, fixed, system, generator)
        precision.hyper[:] = self.smooth.value
        build()
        run(install, self.smooth, system)
