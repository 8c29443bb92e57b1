"""Running tasks on threads or on the user's executor, with progress and a prompt Ctrl-C."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from countmix.design.arrays import Arrays
from countmix.native.jit.calls import announcing_compilation
from countmix.native.threads import StoppedError, Worker, in_turn, out_of_turn, raise_if_stopped
from countmix.sampler.run.chain import Draws, Leg, Recipe, Run, run_chain, run_chain_elsewhere
from countmix.sampler.run.paused import Paused
from countmix.sampler.run.progress import progress_bar

_POLL_SECONDS = 0.05


def available_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@out_of_turn()
def _on_executor(executor: Any, jobs: Sequence[Callable], show: Callable[[int], None]) -> list:
    if not hasattr(executor, "submit"):
        raise TypeError("executor must be a concurrent.futures executor or a Dask client.")
    # Dask would otherwise hash each task's data, and share results between fits that look alike.
    options = {"pure": False} if hasattr(executor, "scheduler_info") else {}
    futures = []
    try:
        for job in jobs:
            futures.append(executor.submit(job, **options))
        while (done := sum(future.done() for future in futures)) < len(futures):
            show(done)
            time.sleep(_POLL_SECONDS)
    except BaseException:
        for future in futures:
            future.cancel()
        raise
    return [_outcome(future.result) for future in futures]


def _outcome(job: Callable) -> Any:
    try:
        return job()
    except Exception as error:
        return error


@out_of_turn()
def _on_threads(jobs: Sequence[Callable], cores: int | None, show: Callable[[int], None]) -> list:
    outcomes: dict[int, Any] = {}
    waiting = iter(range(len(jobs)))
    stop = threading.Event()

    def work() -> None:
        for k in waiting:
            try:
                raise_if_stopped()
                outcomes[k] = _outcome(jobs[k])
            except StoppedError as error:
                outcomes[k] = error

    threads = [Worker(work, stop) for _ in range(min(cores or available_cores(), len(jobs)))]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            while thread.is_alive():
                thread.join(_POLL_SECONDS)
                show(len(outcomes))
    finally:
        stop.set()
    raise_if_stopped()
    return [outcomes[k] for k in range(len(jobs))]


def _run_in_turn(function: Callable, *arguments: Any) -> Any:
    with in_turn():
        return function(*arguments)


def run_tasks(
    function: Callable,
    tasks: Sequence[tuple],
    unit: str,
    cores: int | None,
    progress: bool | None,
    executor: Any,
) -> list:
    """Each task's result in order, or the exception that it raised.

    Tasks that share a process take turns, except while they `sample`.
    """
    jobs = [partial(_run_in_turn, function, *task) for task in tasks]
    return _run_jobs(jobs, unit, cores, progress, executor)


def _run_jobs(
    jobs: Sequence[Callable], unit: str, cores: int | None, progress: bool | None, executor: Any
) -> list:
    with _announcing(progress), progress_bar(len(jobs), progress, unit) as show:
        if executor is None:
            return _on_threads(jobs, cores, show)
        return _on_executor(executor, jobs, show)


def _announcing(progress: bool | None) -> Any:
    return nullcontext() if progress is False else announcing_compilation()


def _chains_on_threads(
    leg: Leg,
    chains: Sequence,
    sweeps: int,
    cores: int | None,
    progress: bool | None,
) -> list:
    done = [0] * len(chains)

    def report(chain: int, more: int) -> None:
        done[chain] += more
        raise_if_stopped()

    jobs = [partial(run_chain, leg, k, chain, partial(report, k)) for k, chain in enumerate(chains)]
    with _announcing(progress), progress_bar(len(chains) * sweeps, progress, "sweeps") as show:
        return _on_threads(jobs, cores, lambda _: show(sum(done)))


def sample(
    start: Arrays | Paused,
    run: Run,
    cores: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
    more_may_follow: bool = False,
) -> tuple[Draws, Paused]:
    """New draws by name, one chain after another, until each chain has `run.draws` in all."""
    began = time.monotonic()
    chains: Sequence[Any]
    if isinstance(start, Paused):
        arrays = start.arrays
        chains = start.chains if executor is None else start.snapshots().chains
        began -= start.seconds
    else:
        arrays = start
        chains = [None] * run.chains
    leg = Leg(arrays, run, more_may_follow)
    if executor is None:
        sweeps = run.sweeps
        if isinstance(start, Paused) and not isinstance(chains[0], Recipe):
            sweeps = (run.draws - start.recipes[0].drawn) * run.thin
        outcomes = _chains_on_threads(leg, chains, sweeps, cores, progress)
    else:
        jobs = [partial(run_chain_elsewhere, leg, k, one) for k, one in enumerate(chains)]
        outcomes = _run_jobs(jobs, "chains", cores, progress, executor)
    for outcome in outcomes:
        if isinstance(outcome, BaseException):
            raise outcome
    chains, parts = zip(*outcomes, strict=True)
    draws = {name: _join([part.pop(name) for part in parts]) for name in list(parts[0])}
    recipes = [Recipe(int(room), run.draws) for room in draws.pop("room")]
    needs_atoms = bool(draws.pop("needs_atoms").any())
    return draws, Paused(arrays, chains, recipes, needs_atoms, time.monotonic() - began)


def _join(parts: list[np.ndarray]) -> np.ndarray:
    """Concatenate, giving empty atoms to the chains that needed fewer."""
    if all(part.shape == parts[0].shape for part in parts):
        return np.concatenate(parts)
    shape = np.max([part.shape for part in parts], axis=0)
    return np.concatenate(
        [np.pad(part, [(0, gap) for gap in shape - part.shape]) for part in parts]
    )
