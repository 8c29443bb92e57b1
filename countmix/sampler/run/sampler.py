"""What a chain needs of a link's sampler."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from countmix.native.jit.calls import Program
from countmix.sampler.predictor import LinearPredictor
from countmix.sampler.run.step import Step

Advance = Callable[[Program, int], None]  # Runs sweeps; it may report progress, or raise to stop.


class Sampler(ABC):
    """One chain's state and steps."""

    predictor: LinearPredictor
    zero_predictor: LinearPredictor | None = None  # The logit of a zero part.
    parameters: np.ndarray  # Those of the counts' distribution, as the steps hold them.

    @abstractmethod
    def warm_up(self, sweeps: int, advance: Advance) -> None:
        """Choose and tune the steps. Nothing adapts afterwards."""

    @abstractmethod
    def steps(self) -> list[Step]:
        """One sweep."""

    @abstractmethod
    def by_name(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        """Draws of `parameters`, as the arrays that a posterior holds."""

    @abstractmethod
    def tallies(self) -> dict[str, float]:
        """What went wrong since warm-up: `failures`, the share `abandoned`, and the last `strain`."""
