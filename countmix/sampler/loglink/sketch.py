"""The sketch: a cheap picture of the likelihood, as a function of the shape x.

It has a log likelihood s, and the smooth parameters m that suit each shape. Both are linear in the
sketch's terms. In the summaries z of `LogLinear.summarise_shape`, s is nearly a concave quadratic,
even where x has a curved ridge or several modes. So the terms are:

1. each entry of z, and each product of two;
2. for skewed noise and many rows, Gaussian bumps over the weight and shift, to raise or lower the ridge;
3. each bump times the distance across the ridge, which move it sideways.

`loglink.sketch_fit` fits them. The sketch only guides proposals.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import kernel
from countmix.native.numerics.densities import CENTRE, HIGH, LOW
from countmix.native.numerics.elementary import exp
from countmix.sampler.loglink.parameters import Parameters

_FEWEST_FOR_BUMPS = 500  # Observations. With fewer, the quadratic is as good.
_BOUNDED_CENTRES = np.linspace(0.25, 0.97, 5)  # As shares of the range.
_UNBOUNDED_CENTRES = np.arange(-3.0, 4.0)  # From the prior's centre.


class Axis(NamedTuple):
    """One axis of the grid of bumps."""

    centres: np.ndarray
    spacing: float
    heights: np.ndarray  # At the last point.


class Sketch(NamedTuple):
    """Its coefficients, by term."""

    likelihood: np.ndarray
    parameters: np.ndarray  # By term and entry of theta; zero for those that do not follow.
    across: np.ndarray  # The distance across the ridge is `across[-1] + across[:-1]'z`, in sds.
    first: Axis  # Of the last two entries of x.
    second: Axis
    peak: np.ndarray  # One number: s at the best shapes that the chain has held.

    @property
    def size(self) -> int:
        """The number of summaries."""
        return len(self.across) - 1

    @property
    def quadratic_terms(self) -> int:
        """The number of terms before the bumps."""
        return self.size * (self.size + 3) // 2

    @property
    def bumps(self) -> int:
        """Their number."""
        return len(self.first.centres) * len(self.second.centres)


def _axis(prior: np.ndarray, has_bumps: bool) -> Axis:
    if prior[HIGH] < math.inf:
        centres = prior[LOW] + (prior[HIGH] - prior[LOW]) * _BOUNDED_CENTRES
    else:
        centres = prior[CENTRE] + _UNBOUNDED_CENTRES
    spacing = float(centres[1] - centres[0])
    centres = centres if has_bumps else np.zeros(0)
    return Axis(centres=centres, spacing=spacing, heights=np.zeros(len(centres)))


def flat_sketch(parameters: Parameters, observations: float) -> Sketch:
    """Offers then come from the prior, and nothing follows."""
    priors = parameters.densities[parameters.sliced]
    size = len(priors)
    has_bumps = bool(parameters.summarise_shape.calls) and observations >= _FEWEST_FOR_BUMPS
    first, second = (_axis(priors[max(size - back, 0)], has_bumps) for back in (2, 1))
    terms = size * (size + 3) // 2 + 2 * len(first.centres) * len(second.centres)
    return Sketch(
        likelihood=np.zeros(terms),
        parameters=np.zeros((terms, len(parameters.value))),
        across=np.zeros(size + 1),
        first=first,
        second=second,
        peak=np.zeros(1),
    )


@kernel
def _set_heights(axis: Axis, x: float) -> None:
    for k in range(len(axis.centres)):
        distance = (x - axis.centres[k]) / axis.spacing
        axis.heights[k] = exp(-0.7 * distance * distance)


@kernel
def fill_terms(sketch: Sketch, parameters: Parameters, terms: np.ndarray) -> None:
    """At theta, which must have been summarised."""
    sliced = parameters.sliced
    size = len(sliced)
    across = sketch.across[size]
    for a in range(size):
        terms[a] = parameters.summary[sliced[a]]
        across += sketch.across[a] * terms[a]
    at = size
    for a in range(size):
        for b in range(a, size):
            terms[at] = terms[a] * terms[b]
            at += 1
    bumps = (len(terms) - at) // 2
    _set_heights(sketch.first, parameters.value[sliced[max(size - 2, 0)]])
    _set_heights(sketch.second, parameters.value[sliced[size - 1]])
    for first in sketch.first.heights:
        for second in sketch.second.heights:
            terms[at] = first * second
            terms[at + bumps] = first * second * across
            at += 1
