"""Steps that run in only some sweeps. A clock decides which, whatever the state."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from countmix.native.jit.calls import Call, Handle, Program, invoke
from countmix.native.jit.compiler import kernel
from countmix.sampler.run.step import Step, calls_of


@kernel
def when_due(calls: Handle, rate: float, clock: np.ndarray) -> None:
    """Advance the clock, and run the calls each time that it passes 1."""
    clock[0] += rate
    if clock[0] >= 1.0:
        clock[0] -= 1.0
        invoke(calls)


def at_rate(calls: list[Call], rate: float) -> list[Call]:
    """One sweep's kernels, for running these calls so many times a sweep."""
    whole, fraction = divmod(rate, 1)
    due = (
        [Call(when_due, Program(calls).handle, fraction, np.zeros(1))] if fraction and calls else []
    )
    return calls * int(whole) + due


class Group(Step):
    """Several steps that adapt as one."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self.steps = steps

    def calls(self) -> list[Call]:
        return calls_of(self.steps)

    def set_adapting(self, adapting: bool) -> None:
        for step in self.steps:
            step.set_adapting(adapting)

    def learn(self, sweeps: int) -> None:
        for step in self.steps:
            step.learn(sweeps)

    def retune(self) -> None:
        for step in self.steps:
            step.retune()

    def work_harder(self, times: float) -> float:
        return min([step.work_harder(times) for step in self.steps])


class Sometimes(Group):
    """In this share of sweeps."""

    def __init__(self, steps: Sequence[Step], share: float) -> None:
        super().__init__(steps)
        self.share = share

    def calls(self) -> list[Call]:
        return at_rate(calls_of(self.steps), self.share)


class InRotation(Group):
    """One of them in each turn."""

    def __init__(self, steps: Sequence[Step]) -> None:
        super().__init__(steps)
        # All turns share the clocks, or each turn of a sweep would take the same step.
        self._clocks = [np.array([(k + 0.5) / len(steps)]) for k in range(len(steps))]

    def calls(self) -> list[Call]:
        if len(self.steps) == 1:
            return self.steps[0].calls()
        return [
            Call(when_due, Program(step.calls()).handle, 1 / len(self.steps), clock)
            for step, clock in zip(self.steps, self._clocks, strict=True)
        ]

    def work_harder(self, times: float) -> float:
        """First each gets its turn in every sweep."""
        if times < 1:
            return max(step.work_harder(times) for step in self.steps)
        turns = min(times, len(self.steps))
        return turns * super().work_harder(times / turns)
