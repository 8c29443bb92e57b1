"""A reversible chain for the shape x that reads only the sketch, and so costs no pass over the rows.

A bounded parameter moves on the probit scale, since its posterior often piles up at a bound. With d
the depth of the sketch's s below its usual height, and a heat h that is 1 except in probes, the target is

    sqrt(h) log p(x) + log Jacobian - (nu log(1 + h d / nu) if d > 0, or else h d).

Its tails are heavier than s, so that offers reach what the sketch underrates. s is cut off at its peak.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import copy, dot
from countmix.native.numerics.densities import CENTRE, HIGH, LOW, Q, log_prior
from countmix.native.numerics.normal import cdf, quantile
from countmix.native.numerics.quick import log
from countmix.native.numerics.random import Stream, normal, uniform
from countmix.native.numerics.slicing import Slicer, add_to_sums, along_ellipse, slicer
from countmix.sampler.loglink.parameters import Parameters, summarise
from countmix.sampler.loglink.sketch import Sketch, fill_terms, flat_sketch

_NU = 7.0
_DEEPEST = 1e300
_ELLIPSE_SHARE = 0.4
_WIDEST_STRIDE, _NARROWEST_STRIDE = 2.0, 0.35


class SketchedChain(NamedTuple):
    """It writes x into theta."""

    parameters: Parameters
    sketch: Sketch
    point: np.ndarray  # x, or its probit.
    trial: np.ndarray
    terms: np.ndarray  # The sketch's, at the point that was last set.
    heat: np.ndarray  # One number.
    tuning: Slicer


def wide_slicer(parameters: Parameters) -> Slicer:
    """About as wide as the prior."""
    priors = parameters.densities[parameters.sliced]
    tuning = slicer(np.maximum(2 * priors[:, Q], 1.0) ** -0.5)
    tuning.mean[:] = np.where(priors[:, HIGH] < math.inf, 0.0, priors[:, CENTRE])
    return tuning


def prepare_chain(parameters: Parameters) -> SketchedChain:
    """With a flat sketch."""
    sketch = flat_sketch(parameters)
    return SketchedChain(
        parameters=parameters,
        sketch=sketch,
        point=np.zeros(len(parameters.sliced)),
        trial=np.zeros(len(parameters.sliced)),
        terms=np.zeros(len(sketch.likelihood)),
        heat=np.ones(1),
        tuning=wide_slicer(parameters),
    )


@inlined
def _bounds(parameters: Parameters, c: int) -> tuple[float, float]:
    densities = parameters.densities[parameters.sliced[c]]
    return densities[LOW], densities[HIGH]


@kernel
def coordinate(parameters: Parameters, c: int, x: float) -> float:
    """That of entry c of x in a point, or NaN outside the bounds."""
    low, high = _bounds(parameters, c)
    if high == math.inf:
        return x
    return quantile((x - low) / (high - low)) if low < x < high else math.nan


@kernel
def read_point(chain: SketchedChain) -> None:
    """From theta."""
    parameters = chain.parameters
    for c in range(len(chain.point)):
        chain.point[c] = coordinate(parameters, c, parameters.value[parameters.sliced[c]])


@kernel
def set_summaries(point: np.ndarray, parameters: Parameters) -> None:
    """Set x and z."""
    for c in range(len(point)):
        low, high = _bounds(parameters, c)
        x = low + (high - low) * cdf(point[c]) if high < math.inf else point[c]
        parameters.value[parameters.sliced[c]] = x
    summarise(parameters)


@kernel
def _set_terms(point: np.ndarray, chain: SketchedChain) -> tuple[float, float]:
    """The rest of `set_point`, after `set_summaries`."""
    parameters = chain.parameters
    fill_terms(parameters.summary, chain.terms)
    prior = jacobian = 0.0
    for c in range(len(point)):
        at = parameters.sliced[c]
        prior += log_prior(parameters.densities, at, parameters.value[at])
        if parameters.densities[at, HIGH] < math.inf:
            jacobian -= 0.5 * point[c] * point[c]
    return prior, jacobian


@kernel
def set_point(point: np.ndarray, chain: SketchedChain) -> tuple[float, float]:
    """Set x and the terms. Returns `log p(x)`, and the log Jacobian of x in the point."""
    set_summaries(point, chain.parameters)
    return _set_terms(point, chain)


@kernel
def _target(point: np.ndarray, chain: SketchedChain) -> float:
    """After `set_summaries`."""
    prior, jacobian = _set_terms(point, chain)
    height = dot(chain.sketch.likelihood, chain.terms, 0, len(chain.terms))
    depth = chain.heat[0] * (chain.sketch.usual[0] - min(height, chain.sketch.peak[0]))
    softened = _NU * log(1.0 + min(depth, _DEEPEST) / _NU) if depth > 0.0 else depth
    return math.sqrt(chain.heat[0]) * prior + jacobian - softened


@kernel
def sketched_density(point: np.ndarray, chain: SketchedChain) -> float:
    """The chain's log target."""
    set_summaries(point, chain.parameters)
    return _target(point, chain)


@inlined
def off_ridge(chain: SketchedChain) -> float:
    """How far the first entry of x is above the top of the ridge, at the summaries last set.

    It is not a number, and is not read, where the sketch has no ridge.
    """
    across, summary = chain.sketch.across, chain.parameters.summary
    return (across[len(summary)] + dot(across, summary, 0, len(summary))) / across[0]


@inlined
def _stride(rng: Stream, chain: SketchedChain, current: float, distance: float) -> float:
    """A normal random walk of a random size, by Metropolis' rule.

    With the power and skewed noise, the power keeps this distance from the ridge instead. That is a
    shear in x, whose Jacobian on the probit scale is `exp((new^2 - old^2) / 2)`.
    """
    parameters, point, trial = chain.parameters, chain.point, chain.trial
    sheared = len(point) == 3 and chain.sketch.across[0] != 0.0
    size = _NARROWEST_STRIDE + (_WIDEST_STRIDE - _NARROWEST_STRIDE) * uniform(rng)
    for c in range(len(point)):
        trial[c] = point[c] + (0.0 if sheared and c == 0 else size * normal(rng))
    set_summaries(trial, parameters)
    jacobian = 0.0
    if sheared:
        power = parameters.summary[0] + distance - off_ridge(chain)
        parameters.summary[0] = parameters.value[parameters.sliced[0]] = power
        trial[0] = coordinate(parameters, 0, power)
        jacobian = 0.5 * (trial[0] * trial[0] - point[0] * point[0])
        if math.isnan(jacobian):
            return current
    offered = _target(trial, chain)
    if not uniform(rng) < math.exp(offered - current + jacobian):
        return current
    copy(point, trial)
    return offered


@kernel
def advance(rng: Stream, chain: SketchedChain, steps: int) -> float:
    """Move the point, and return the change in the log target. x and the terms are left stale.

    Each step is of a random kind, so that the whole run is reversible.
    """
    first = current = sketched_density(chain.point, chain)
    distance = off_ridge(chain)
    for _ in range(steps):
        if uniform(rng) < _ELLIPSE_SHARE:
            current = along_ellipse(
                rng, chain.tuning, sketched_density, chain, chain.point, current
            )
            distance = off_ridge(chain)
            add_to_sums(chain.tuning, chain.point)
        else:
            current = _stride(rng, chain, current, distance)
    return current - first
