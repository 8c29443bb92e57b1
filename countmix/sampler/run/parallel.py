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
from countmix.sampler.run.chain import Run, run_chain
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


def sample(
    arrays: Arrays,
    run: Run,
    cores: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> dict[str, np.ndarray]:
    """All chains' draws by name, one chain after another."""
    done = [0] * run.chains

    def report(chain: int, sweeps: int) -> None:
        done[chain] += sweeps
        raise_if_stopped()

    if executor is None:
        jobs = [
            partial(run_chain, arrays, run, chain, partial(report, chain))
            for chain in range(run.chains)
        ]
        with (
            _announcing(progress),
            progress_bar(run.chains * run.sweeps, progress, "sweeps") as show,
        ):
            chains = _on_threads(jobs, cores, lambda _: show(sum(done)))
    else:
        jobs = [partial(run_chain, arrays, run, chain) for chain in range(run.chains)]
        chains = _run_jobs(jobs, "chains", cores, progress, executor)
    for chain in chains:
        if isinstance(chain, BaseException):
            raise chain
    return {name: _join([chain.pop(name) for chain in chains]) for name in list(chains[0])}


def _join(parts: list[np.ndarray]) -> np.ndarray:
    """Concatenate, giving empty atoms to the chains that needed fewer."""
    shape = np.max([part.shape for part in parts], axis=0)
    padding = ([(0, int(gap)) for gap in shape - part.shape] for part in parts)
    padded = [np.pad(p, pad) if np.any(pad) else p for p, pad in zip(parts, padding, strict=True)]
    return np.concatenate(padded)
