"""How many turns each part of a sweep takes, so that a few draws are worth an independent one.

The last window of warm-up keeps a trace of what each part moves. A part whose slowest quantity has
the autocorrelation time tau then takes `(tau / its target)^1.25` turns a sweep, up to five; or, if
its steps can work harder in another way, another number.
"""

from __future__ import annotations

import numpy as np

from countmix.native.jit.calls import Call
from countmix.sampler.loglink.sweep import Part
from countmix.sampler.run.record import keeping

_MOST_TURNS = 5
_POWER = 1.25  # A short trace underrates a long time most.
_CAUTION = 1.5
_SHORTEST_TRACE = 100
_MOST_LAGS = 20


def autocorrelation_times(trace: np.ndarray) -> np.ndarray:
    """Of each column's ranks, summing pairs of lags while they are positive (Geyer, 1992)."""
    ranks = trace.argsort(axis=0).argsort(axis=0) - (len(trace) - 1) / 2
    products = [np.sum(ranks[lag:] * ranks[: len(ranks) - lag], 0) for lag in range(_MOST_LAGS)]
    correlations = np.array(products) / products[0]
    pairs = correlations[::2] + correlations[1::2]
    return 2 * np.sum(pairs * np.cumprod(pairs > 0, axis=0), axis=0) - 1


class Trace:
    """Of one part, over this many sweeps."""

    def __init__(self, part: Part, sweeps: int) -> None:
        self.part = part
        self.calls: list[Call] = []
        self._kept = []
        for watched in part.watched:
            kept, keep = keeping(watched.values, sweeps, every=1)
            self._kept.append(kept)
            self.calls += [*watched.updates, keep]

    def set_turns(self, is_skewed: bool = False) -> None:
        """After those sweeps. A skewed posterior has slow regions that they may have missed."""
        trace = np.hstack(self._kept)
        taken, self.part.turns = self.part.turns, 1
        if len(trace) >= _SHORTEST_TRACE and trace.size:
            slowest = taken * autocorrelation_times(trace).max()  # At one turn a sweep.
            slowest = max(slowest, 0) * (_CAUTION if is_skewed else 1)
            fewest = self.part.fewest_if_skewed if is_skewed else self.part.fewest_turns
            times = float(np.clip((slowest / self.part.target_time) ** _POWER, fewest, _MOST_TURNS))
            needed = [step.work_harder(times) for step in self.part.steps]
            self.part.turns = min(needed) if times >= 1 else max(needed)  # Any may refuse to skip.
