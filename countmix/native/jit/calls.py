"""Bind kernels to their arguments, and run lists of them without Python in between.

A kernel is a plain function of arrays, numbers and named tuples of those. `Call` binds one to its
arguments by writing their addresses into a frame, and finds the entry point that reads the frame.
A `Program` loops over any list of calls without the GIL, and only the kernels in that list are ever
compiled. A kernel that is given the `handle` of either can run it with `invoke`.
"""

from __future__ import annotations

import sys
from bdb import BdbQuit
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba.core import event

from countmix.native.jit.arguments import Handle, pack
from countmix.native.jit.compiler import kernel
from countmix.native.jit.entries import enter, entry_point, fail_if
from countmix.native.jit.interpreter import INTERPRETED, as_compiled

__all__ = ["Call", "Handle", "Program", "announcing_compilation", "invoke", "run"]

_ENTRY, _FRAME, _FAILED = range(3)  # The columns of a handle's table, which has a row per call.


class StepError(RuntimeError):
    """A kernel raised an exception. `steps` names it, and then the kernels that invoked it."""

    def __init__(self, *steps: str) -> None:
        super().__init__(*steps)
        self.steps = [step for step in steps if step != _repeat.__name__] or steps

    def __str__(self) -> str:
        failed, *callers = self.steps
        return ", inside ".join([f"the compiled step {failed} failed", *callers])


class Call:
    """A kernel bound to its arguments. Arrays are shared, so their contents may change later."""

    def __init__(self, function: Callable, *arguments: Any) -> None:
        words: list[int] = []
        layout = pack(arguments, words)
        self.function = function
        self.arguments = arguments  # Keeps the arrays alive.
        self._frame = np.array(words, np.int64)
        self._frame_address = self._frame.ctypes.data
        self._entry = None if INTERPRETED else entry_point(function, layout)

    @property
    def handle(self) -> Handle:
        """What a kernel needs to `invoke` this call."""
        return _handle((self,))

    def __call__(self) -> None:
        if self._entry is None:
            self._interpret()
        elif not self._entry.run(self._frame_address):
            raise StepError(*self._failed_steps())

    def _interpret(self) -> None:
        try:
            with np.errstate(all="ignore"):
                self.function(*as_compiled(self.arguments))
        except BdbQuit:  # Leaving the debugger is no failure.
            raise
        except StepError as error:
            raise StepError(*error.steps, self.function.__name__) from error
        except Exception as error:
            raise StepError(self.function.__name__) from error

    def _failed_steps(self) -> list[str]:
        return [*_failed_within(self.arguments), self.function.__name__]


def _handle(calls: tuple[Call, ...]) -> Handle:
    table = np.zeros((len(calls), 3), np.int64)
    table[:, _ENTRY] = [call._entry.address if call._entry else 0 for call in calls]
    table[:, _FRAME] = [call._frame_address for call in calls]
    return Handle(calls, table)


def _failed_within(value: Any) -> list[str]:
    """The steps marked as failed in an argument's handles, innermost first. Clears the marks."""
    if isinstance(value, tuple):
        return [step for member in value for step in _failed_within(member)]
    if isinstance(value, Handle):
        for call, row in zip(value.calls, value.table, strict=True):
            if row[_FAILED]:
                row[_FAILED] = 0
                return call._failed_steps()
    return []


def run(function: Callable, *arguments: Any) -> None:
    """Run a kernel once."""
    Call(function, *arguments)()


if INTERPRETED:

    def invoke(handle: Handle) -> None:
        """Run a `Program` or `Call` once, from a kernel."""
        for call in handle.calls:
            call()

else:

    @kernel
    def invoke(handle: Handle) -> None:
        """Run a `Program` or `Call` once, from a kernel. A failure there ends that kernel too."""
        table: Any = handle
        for step in range(len(table)):
            failed = enter(table[step, _ENTRY], table[step, _FRAME]) == 0
            table[step, _FAILED] = failed
            fail_if(failed)


@kernel
def _repeat(handle: Handle, times: np.ndarray) -> None:
    for _ in range(times[0]):
        invoke(handle)


class Program:
    """Calls that run in order, any number of times, without the GIL."""

    def __init__(self, calls: Sequence[Call]) -> None:
        self.calls = list(calls)
        self.handle = _handle(tuple(self.calls))
        self._times = np.zeros(1, np.int64)
        self._run = Call(_repeat, self.handle, self._times)

    def __call__(self, times: int = 1) -> None:
        self._times[0] = times
        self._run()


class _Announcer(event.Listener):
    said = False

    def on_start(self, _: Any) -> None:
        if not _Announcer.said:
            _Announcer.said = True
            print("countmix: compiling the sampler; later fits reuse it.", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Say, once in a process, that a kernel was not found in the cache."""
    with event.install_listener("numba:run_pass", _Announcer()):
        yield
