"""How a Metropolis step has fared."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Tally(NamedTuple):
    """Each is one number, which the step's kernel adds to."""

    offers: np.ndarray
    accepted: np.ndarray

    def take(self) -> float:
        """The share accepted. Counting then starts again."""
        share = float(self.accepted[0] / self.offers[0])
        self.offers[0] = 0.0
        self.accepted[0] = 0.0
        return share


def blank_tally() -> Tally:
    """Of no offers."""
    return Tally(offers=np.zeros(1), accepted=np.zeros(1))
