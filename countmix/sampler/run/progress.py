"""The progress bar, for terminals and notebooks."""

from __future__ import annotations

import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

_NOTEBOOK_SECONDS = 0.2  # Between updates, each of which is a message to the browser.
_PATIENCE_SECONDS = 2.0

Item = TypeVar("Item")


def _notebook_display() -> Callable[..., Any] | None:
    """IPython's `display`, in a running kernel. Spyder's console cannot update an output."""
    ipython = sys.modules.get("IPython")
    if ipython is None or "spyder_kernels" in sys.modules:
        return None
    return ipython.display.display if hasattr(ipython.get_ipython(), "kernel") else None


@contextmanager
def _notebook_bar(
    display: Callable[..., Any], total: int, unit: str, title: str
) -> Iterator[Callable[[int], None]]:
    """One output that is replaced, and at last emptied. It needs no widgets.

    A text bar would leave a line for each update in a notebook that is run and exported.
    """
    from tqdm import tqdm

    output = display({"text/plain": ""}, raw=True, display_id=True)
    start = time.monotonic()
    due = start

    def show(done: int) -> None:
        nonlocal due
        now = time.monotonic()
        if now >= due:
            due = now + _NOTEBOOK_SECONDS
            text = tqdm.format_meter(done, total, now - start, 80, title, unit=f" {unit}")
            output.update({"text/plain": text}, raw=True)

    try:
        yield show
    finally:
        output.update({"text/plain": ""}, raw=True)


@contextmanager
def progress_bar(
    total: int, progress: bool | None, unit: str, title: str = "Sampling"
) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the amount done. By default only people see the bar."""
    in_kernel = "ipykernel" in sys.modules
    if progress is None:
        progress = in_kernel or bool(sys.stderr and sys.stderr.isatty())
    if not progress:
        yield lambda _: None
    elif display := _notebook_display():
        with _notebook_bar(display, total, unit, title) as show:
            yield show
    else:
        from tqdm import tqdm

        output = sys.stdout if in_kernel else sys.stderr  # Consoles paint stderr as an error.
        with tqdm(total=total, desc=title, unit=f" {unit}", leave=False, file=output) as bar:
            yield lambda done: bar.update(done - bar.n)


def _is_part_of_a_job() -> bool:
    """A fold or one of many fits, which the job's own bar and its `progress` stand for."""
    in_child = multiprocessing.parent_process() is not None
    return in_child or threading.current_thread() is not threading.main_thread()


def with_bar(items: Sequence[Item], unit: str = "batches") -> Iterator[Item]:
    """The items in turn. If working through them takes long, people see a bar."""
    start = time.monotonic()
    done = 0
    while done < len(items) and time.monotonic() - start < _PATIENCE_SECONDS:
        yield items[done]
        done += 1
    if left := items[done:]:
        progress = False if _is_part_of_a_job() else None
        with progress_bar(len(left), progress, unit, "Computing") as show:
            for done, item in enumerate(left):
                show(done)
                yield item
