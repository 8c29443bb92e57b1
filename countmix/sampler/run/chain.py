"""Running one chain."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from countmix.design.arrays import Arrays
from countmix.native.jit.calls import Program
from countmix.native.numerics.algebra import one_blas_thread
from countmix.sampler.adaptation.latent import LatentSampler
from countmix.sampler.adaptation.loglink import LogLinkSampler
from countmix.sampler.run.record import level_stride, recorders
from countmix.sampler.run.step import calls_of

_BATCH_SECONDS = 0.05
HEAVIEST_TAIL = 1e-3
_MOST_ROOM = 16


@dataclass(frozen=True)
class Run:
    """How long to sample, and from which seed."""

    draws: int
    warmup: int
    chains: int
    thin: int
    seed: int

    @property
    def sweeps(self) -> int:
        """In one chain."""
        return self.warmup + self.draws * self.thin


class _Batches:
    """Returns to Python often enough to report progress and to be stopped."""

    def __init__(self, report: Callable[[int], None]) -> None:
        self.report = report
        self.size = 1

    def __call__(self, program: Program, times: int) -> None:
        while times > 0:
            batch = min(times, self.size)
            start = time.perf_counter()
            program(batch)
            pace = (time.perf_counter() - start + 1e-9) / batch
            self.size = max(1, min(int(_BATCH_SECONDS / pace), 4 * self.size))
            self.report(batch)
            times -= batch


def _ran_out_of_atoms(kept: dict[str, np.ndarray]) -> bool:
    tails = [values for name, values in kept.items() if name.startswith("tail/")]
    return any(tail.mean() > HEAVIEST_TAIL for tail in tails)


def run_chain(
    arrays: Arrays, run: Run, chain: int, report: Callable[[int], None] = lambda _: None
) -> dict[str, np.ndarray]:
    """The chain's draws by name. It starts again with more atoms if they were too few."""
    seed = np.random.SeedSequence(run.seed, spawn_key=(chain,))
    stride = min(level_stride(arrays, run.draws * run.chains), run.draws)
    kind = LogLinkSampler if arrays.residual.family else LatentSampler
    room = 1
    with one_blas_thread():
        while True:
            sampler = kind(arrays, seed, room)
            advance = _Batches(report)
            sampler.warm_up(run.warmup, advance)
            kept, keeping = recorders(sampler, run.draws, run.thin, stride)
            advance(Program(calls_of(sampler.steps()) + keeping), run.draws * run.thin)
            if room >= _MOST_ROOM or not _ran_out_of_atoms(kept):
                break
            report(-run.sweeps)
            room *= 4
    for name, values in sampler.by_name(kept.pop("parameters")).items():
        kept[f"parameter/{name}"] = values
    tallies = sampler.tallies() | {"stride": stride}
    return kept | {name: np.array([value]) for name, value in tallies.items()}
