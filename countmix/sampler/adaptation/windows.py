"""The schedule of warm-up: windows that grow, each with a few looks at the state."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_ENDS = (0.04, 0.1, 0.22, 0.5, 1.0)
_CLUSTERS_FROM = 0.1
_SHORTEST = 12
_SWEEPS_A_LOOK = 12
_UNSEEN_STRETCHES = 4  # The chain first settles under its new tuning.


class Stretch(NamedTuple):
    """Some sweeps in a row."""

    sweeps: int
    progress: float  # The share of warm-up that is done at its start.
    ends_in_a_look: bool


class Window(NamedTuple):
    """Sweeps under one tuning."""

    stretches: list[Stretch]
    looks: int
    clusters_follow: bool


def windows(sweeps: int) -> Iterator[Window]:
    """A window that would be too short to learn from joins the next."""
    done = 0
    for end in _ENDS:
        length = round(end * sweeps) - done
        if length < _SHORTEST and end < 1:
            continue
        looks = int(np.clip(length // _SWEEPS_A_LOOK, 4, 20))
        edges = np.linspace(0, length, looks + _UNSEEN_STRETCHES + 1).round()
        stretches = []
        for part, size in enumerate(np.diff(edges).astype(int).tolist()):
            stretches.append(Stretch(size, done / max(sweeps, 1), part >= _UNSEEN_STRETCHES))
            done += size
        yield Window(stretches, looks, clusters_follow=end >= _CLUSTERS_FROM)
