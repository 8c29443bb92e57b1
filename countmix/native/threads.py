"""What threads must agree on: whose turn it is, and when to stop.

pandas, scipy, ArviZ and numba all enter `warnings.catch_warnings`, which swaps the filters of the
whole process. Two threads that overlap there leave each other's filters behind, and later warnings
are lost. So threads take turns at everything but sampling, which is where the time goes.
"""

from __future__ import annotations

import inspect
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

_turn = threading.RLock()


def _release() -> bool:
    with suppress(RuntimeError):  # This thread does not hold it.
        _turn.release()
        return True
    return False


@contextmanager
def in_turn() -> Iterator[None]:
    """Run while no other thread is in its turn. Turns nest, and this is also a decorator."""
    try:
        _turn.acquire()
        yield
    finally:
        _release()


@contextmanager
def out_of_turn() -> Iterator[None]:
    """Let other threads have their turns, while this one waits for them."""
    depth = 0
    while _release():
        depth += 1
    yield
    for _ in range(depth):  # Not after an exception: Ctrl-C must not wait for a compilation.
        _turn.acquire()


class _CachedInTurn(cached_property):
    """Takes the turn first, since Python 3.11 computes a cached property under a lock of its own."""

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        with in_turn():
            return super().__get__(instance, owner)


def taking_turns(cls: Class) -> Class:
    """Run a class's public methods and properties in turn, with those that it inherits."""
    for name in dir(cls):
        if name.startswith("_"):
            continue
        member = inspect.getattr_static(cls, name)
        if isinstance(member, cached_property):
            cached = _CachedInTurn(member.func)
            cached.__set_name__(cls, name)
            setattr(cls, name, cached)
        elif isinstance(member, property) and member.fget:
            setattr(cls, name, member.getter(in_turn()(member.fget)))
        elif inspect.isfunction(member):
            setattr(cls, name, in_turn()(member))
    return cls


def _renew_turn() -> None:
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    # A child would inherit the compiler's locks without the thread that can release them.
    os.register_at_fork(
        before=lambda: _turn.acquire(), after_in_parent=_release, after_in_child=_renew_turn
    )


class StoppedError(BaseException):
    """Ends a thread whose job was interrupted."""


class Worker(threading.Thread):
    """A daemon, so that Ctrl-C need not wait for a kernel that is compiling."""

    def __init__(self, target: Callable[[], None], stop: threading.Event) -> None:
        super().__init__(target=target, daemon=True)
        self.stops = [stop, *_stops()]


def _stops() -> list[threading.Event]:
    return getattr(threading.current_thread(), "stops", [])


def raise_if_stopped() -> None:
    """End a `Worker` whose job, or any job that it is part of, was interrupted."""
    if any(stop.is_set() for stop in _stops()):
        raise StoppedError
