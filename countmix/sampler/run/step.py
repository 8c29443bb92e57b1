"""The interface of a step, so that a sweep is a list of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable

from countmix.native.jit.calls import Call


class Step(ABC):
    """A Markov transition that leaves the posterior unchanged.

    Its constructor prepares its arrays, `calls` runs it, and `retune` adapts it during warm-up.
    Its docstring gives its target, what it integrates out, and what it leaves stale.
    """

    @abstractmethod
    def calls(self) -> list[Call]:
        """The kernels of one transition, in order."""

    def set_adapting(self, adapting: bool) -> None:  # noqa: B027
        """Warm-up begins, or ends."""

    def learn(self, sweeps: int) -> None:  # noqa: B027
        """Adapt what cannot wait for `retune`. Warm-up calls it after each few sweeps."""

    def retune(self) -> None:  # noqa: B027
        """Adapt to the draws since the last call. With no new draws, it does nothing."""

    def work_harder(self, times: float) -> float:
        """Prepare to mix this many times as fast, and return the turns a sweep that that needs."""
        return times


def calls_of(steps: Iterable[Step]) -> list[Call]:
    """The kernels of steps, one step after another."""
    return [call for step in steps for call in step.calls()]
