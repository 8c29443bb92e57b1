"""What the design, prediction, reports and storage may ask of a model's family."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from countmix.families.distribution import Distribution
from countmix.priors import Density, Normal, Prior


class Range(NamedTuple):
    """The values that a parameter's draws may take, ends included."""

    low: float = -math.inf
    high: float = math.inf


POSITIVE = Range(low=1e-300)
MOST_COMPONENTS = 2_000  # Of unknown effects together, in a family that crosses them.


@dataclass(frozen=True)
class Parameter:
    """A scalar that is sampled."""

    name: str  # In summaries, `draws` and `priors`.
    key: str  # Among the posterior's arrays and the sampler's densities.
    default_prior: Prior
    valid: Range
    # From its prior to the density on the scale that it is sampled on.
    density: Callable[[Any], Density] = lambda prior: prior._density()
    # From that scale back to its own. The spread parameter is sampled as its logarithm.
    natural: Callable[[np.ndarray], np.ndarray] = lambda sampled: sampled


class Meaning(NamedTuple):
    """What a saved fit records of its family. Loading refuses a file if these have changed."""

    names: list[str]
    numbers: list[float]


class Family(ABC):
    """A kind of count distribution, with whatever it learned from the fit's counts."""

    # The rough mean and sd of the linear predictor, which the other terms scale their priors by.
    centre: float
    scale: float

    repeats_row_effects: bool  # Whether `(1|row)` only repeats its own noise, and is dropped.
    components = 1  # The values that its distribution holds for a draw and row; this sizes chunks.
    crosses_effects = True  # Whether each unknown effect multiplies those by its own components.
    tame_mean = 1.0  # A draw of an expected count up to this is never cut as wild.

    title: str  # Of the summary.
    parameters_title: str  # Of the summary's table of its parameters.
    scale_name: str  # The coefficients' scale in a word or two, for a table of several fits.
    axis_label: str  # That scale on a plot.

    @abstractmethod
    def distribution(
        self,
        linear: np.ndarray,
        exposure: np.ndarray,
        dispersion: np.ndarray,
        draws: Mapping[str, np.ndarray],
    ) -> Distribution:
        """The distribution of some rows' counts at some draws.

        Args:
            linear: The linear predictor by (draw, row), without the exposure.
            exposure: One value a row, or one for all rows.
            dispersion: The centred dispersion columns, by (row, column); one row may serve for all.
            draws: Each array that `stored` names, by draw; and under "dispersion" the coefficients
                of those columns, by (draw, column).
        """

    def components_with(self, effects: Sequence[int]) -> int:
        """`components`, once unknown effects with this many components each are added."""
        return min(math.prod(effects), MOST_COMPONENTS) * self.components

    def spread_parameter(self) -> Parameter | None:
        """The parameter whose logarithm the dispersion terms add to, if there is one."""
        return None

    def shape_parameters(self) -> list[Parameter]:
        """Its other parameters, in the order that they are printed."""
        return []

    def log_exposure_prior(self) -> Normal | None:
        """The prior of the default dispersion term, log exposure; None if it has no such term."""
        return None

    @property
    def has_likelihood(self) -> bool:
        """False if the linear predictor fixes the count, so that each probability is 0 or 1."""
        return True

    def predictor_bounds(
        self, counts: np.ndarray, exposure: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each count is possible only if `low <= linear predictor < high`."""
        return np.full(len(counts), -np.inf), np.full(len(counts), np.inf)

    @abstractmethod
    def sampler_constants(self) -> dict[str, Any]:
        """The fields of the sampler's `Residual` that describe the family, by name."""

    @abstractmethod
    def header(self, series: str) -> dict[str, str]:
        """Its lines in the summary's header, by label. `series` describes any AR(1) term."""

    @abstractmethod
    def coefficient_note(self, has_exposure: bool) -> str:
        """A sentence on how to read the coefficients."""

    def stored(self) -> dict[str, Range]:
        """The arrays, of one value a draw, that a posterior and a saved fit must hold for it."""
        parameters = [self.spread_parameter(), *self.shape_parameters()]
        return {parameter.key: parameter.valid for parameter in parameters if parameter}

    @abstractmethod
    def meaning(self) -> Meaning:
        """Its kind and its constants. For a released family these must never change."""
