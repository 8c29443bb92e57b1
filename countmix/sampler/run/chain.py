"""Running one chain."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from countmix.design.arrays import Arrays
from countmix.native.jit.calls import Program
from countmix.native.numerics.algebra import one_blas_thread
from countmix.sampler.adaptation.warmup import Warmup
from countmix.sampler.latent.sweep import Sweep
from countmix.sampler.run.record import level_stride, recorders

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
        self.report, self.size = report, 1

    def __call__(self, program: Program, times: int) -> None:
        while times > 0:
            batch, start = min(times, self.size), time.perf_counter()
            program(batch)
            pace = (time.perf_counter() - start + 1e-9) / batch
            self.size = max(1, min(int(_BATCH_SECONDS / pace), 4 * self.size))
            self.report(batch)
            times -= batch


def truncated(kept: dict[str, np.ndarray]) -> list[str]:
    """The factors whose stick-breaking ran out of atoms."""
    tails = {name[5:]: values for name, values in kept.items() if name.startswith("tail/")}
    return [name for name, tail in tails.items() if tail.mean() > HEAVIEST_TAIL]


def run_chain(
    arrays: Arrays, run: Run, chain: int, report: Callable[[int], None] = lambda _: None
) -> dict[str, np.ndarray]:
    """The chain's draws by name. It starts again with more atoms if they were too few."""
    seed, room = np.random.SeedSequence(run.seed, spawn_key=(chain,)), 1
    stride = min(level_stride(arrays, run.draws * run.chains), run.draws)
    with one_blas_thread():
        while True:
            sweep, advance = Sweep(arrays, seed, room), _Batches(report)
            Warmup(sweep).run(run.warmup, advance)
            sweep.system.failures[0] = 0
            kept, keeping = recorders(sweep, run.draws, run.thin, stride)
            advance(Program(sweep.steps() + keeping), run.draws * run.thin)
            if room >= _MOST_ROOM or not truncated(kept):
                break
            report(-run.sweeps)
            room *= 4
    rows, tables = sweep.rows, sweep.noise.tables
    strain = np.abs(rows.latent - rows.fitted) * tables.kinds[rows.kind, 2]
    extra = {"failures": sweep.system.failures[0], "strain": strain.max(), "stride": stride}
    return kept | {name: np.array([value]) for name, value in extra.items()}
