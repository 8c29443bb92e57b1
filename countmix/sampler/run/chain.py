"""Running one chain, and going on with it."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from countmix.design.arrays import Arrays
from countmix.errors import DataError
from countmix.native.jit.calls import Program
from countmix.native.memory import release_freed
from countmix.native.numerics.algebra import one_blas_thread
from countmix.sampler.adaptation.latent import LatentSampler
from countmix.sampler.adaptation.loglink import LogLinkSampler
from countmix.sampler.run.record import level_stride, recorders
from countmix.sampler.run.snapshot import Snapshot
from countmix.sampler.run.step import calls_of

_BATCH_SECONDS = 0.05
HEAVIEST_TAIL = 1e-3
_MOST_ROOM = 16
_MOST_HELD_BYTES = 2**30
_ROWS_TO_MEASURE = (
    200_000  # Over all chains. Measuring takes milliseconds, which small fits would feel.
)

Draws = dict[str, np.ndarray]
Report = Callable[[int], None]  # Takes the sweeps since its last call.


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

    def __init__(self, report: Report) -> None:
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


class Recipe(NamedTuple):
    """With the run and the chain's number, this is enough to make a chain again."""

    room: int
    drawn: int


class Chain:
    """A sampler that is warmed up, and that can always go on from its last draw."""

    def __init__(self, arrays: Arrays, run: Run, number: int, room: int, report: Report) -> None:
        kind = LogLinkSampler if arrays.residual.family else LatentSampler
        self._arrays = arrays
        self._room = room
        seed = np.random.SeedSequence(run.seed, spawn_key=(number,))
        try:
            self._sampler = kind(arrays, seed, room)
            self._sampler.warm_up(run.warmup, _Batches(report))
        except np.linalg.LinAlgError as error:
            raise DataError(
                "Warm-up failed, as a few rows outweigh the rest by more than floating point can "
                f"hold. Look for extreme counts (the largest is {arrays.residual.counts.max():.3g}), "
                "exposures, weights or predictors, and for a prior that is far too tight or wide."
            ) from error
        release_freed(len(arrays.cell))
        self._sweep = calls_of(self._sampler.steps())
        self._drawn = 0
        self._tail_sums: dict[str, float] = {}

    @property
    def needs_atoms(self) -> bool:
        """Whether the last atom has held too much weight, and there could be more of them."""
        heaviest = max(self._tail_sums.values(), default=0.0) / self._drawn
        return heaviest > HEAVIEST_TAIL and self._room < _MOST_ROOM

    def draw(self, run: Run, report: Report) -> Draws:
        """The draws that are still lacking of `run.draws`, and the tallies since warm-up."""
        sampler = self._sampler
        stride = level_stride(self._arrays, run.draws * run.chains)
        kept, keeping = recorders(sampler, run.draws, run.thin, stride, self._drawn)
        _Batches(report)(Program(self._sweep + keeping), (run.draws - self._drawn) * run.thin)
        self._drawn = run.draws
        for name, values in kept.items():
            if name.startswith("tail/"):
                self._tail_sums[name] = self._tail_sums.get(name, 0.0) + values.sum()
        for name, values in sampler.by_name(kept.pop("parameters")).items():
            kept[f"parameter/{name}"] = values
        own = {"stride": stride, "room": self._room, "needs_atoms": self.needs_atoms}
        tallies = sampler.tallies() | own
        return kept | {name: np.array([value]) for name, value in tallies.items()}


def _start(arrays: Arrays, run: Run, number: int, report: Report) -> tuple[Chain, Draws]:
    """It starts again with more atoms if they were too few."""
    room = 1
    while True:
        chain = Chain(arrays, run, number, room, report)
        draws = chain.draw(run, report)
        if not chain.needs_atoms:
            return chain, draws
        del chain, draws  # Before their successors take as much memory.
        report(-run.sweeps)
        room *= 4


def _going_on(
    arrays: Arrays, run: Run, number: int, paused: Chain | Snapshot | Recipe, report: Report
) -> tuple[Chain, Draws]:
    if isinstance(paused, Recipe):
        chain = Chain(arrays, run, number, paused.room, report)
        chain.draw(replace(run, draws=paused.drawn), report)
    else:
        chain = paused.restore(arrays) if isinstance(paused, Snapshot) else paused
    return chain, chain.draw(run, report)


def is_surely_held(arrays: Arrays, run: Run) -> bool:
    """Whether the chains are small enough to be kept after any stretch of sampling."""
    return run.chains * len(arrays.cell) < _ROWS_TO_MEASURE


def _is_too_large(chain: Chain, arrays: Arrays, run: Run) -> bool:
    """Whether so many chains of this size are more than results should hold."""
    if is_surely_held(arrays, run):
        return False
    return run.chains * Snapshot.of(chain, arrays).size > _MOST_HELD_BYTES


class Leg(NamedTuple):
    """One stretch of sampling, until each chain has `run.draws`."""

    arrays: Arrays
    run: Run
    more_may_follow: bool  # Chains are then held, however large.


def run_chain(
    leg: Leg, number: int, paused: Chain | Snapshot | Recipe | None, report: Report
) -> tuple[Chain | Recipe, Draws]:
    """Start a chain, or go on with a paused one, which is used up if it is a `Chain`."""
    arrays = leg.arrays
    with one_blas_thread():
        if paused is None:
            chain, draws = _start(arrays, leg.run, number, report)
        else:
            chain, draws = _going_on(arrays, leg.run, number, paused, report)
    if not leg.more_may_follow and _is_too_large(chain, arrays, leg.run):
        del chain
        release_freed(len(arrays.cell))
        return Recipe(int(draws["room"][0]), leg.run.draws), draws
    return chain, draws


def run_chain_elsewhere(
    leg: Leg, number: int, paused: Chain | Snapshot | Recipe | None
) -> tuple[Snapshot | Recipe, Draws]:
    """As `run_chain`, with a result that can pass between processes, as `paused` then must."""
    chain, draws = run_chain(leg, number, paused, lambda _: None)
    return Snapshot.of(chain, leg.arrays) if isinstance(chain, Chain) else chain, draws
