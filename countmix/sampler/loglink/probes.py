"""Shapes that warm-up tries only to learn from them. The state does not change.

A heated probe is the end of a run of `loglink.sketched_chain` on a flatter target. A scattered one
has any weight and shift that the sketch does not rule out, and a power near the ridge. Thousands of
rows can favour a shape that its prior, and so even a heated chain, would hardly ever try.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import copy, dot
from countmix.native.numerics.densities import CENTRE
from countmix.native.numerics.normal import quantile
from countmix.native.numerics.random import Stream, normal, uniform
from countmix.sampler.loglink.path import go_back
from countmix.sampler.loglink.shape import Shape, averaged_density, begin
from countmix.sampler.loglink.sketched_chain import (
    SketchedChain,
    advance,
    coordinate,
    off_ridge,
    set_point,
    set_summaries,
)

_MOST_TRIES = 20
_ROOT_POWER = (
    0.4  # The weight's cube root is this power of a uniform, so the weight is nearly even.
)
_SHIFT_REACH = 4.0  # On either side of its prior's centre.
# Each probe rules out what is deeper than this over a uniform. A few thus go where the sketch sees no
# hope, or an early error there would never be found.
_LEAST_DEPTH = 12.0
_LEAST_POWER = 0.02


class Errand(NamedTuple):
    """What `wander` is to do. Each is one number."""

    heat: np.ndarray
    steps: np.ndarray  # Of the sketched chain, before any probe.
    heated: np.ndarray
    scattered: np.ndarray


def blank_errand() -> Errand:
    """Nothing to do."""
    return Errand(np.ones(1), *np.zeros((3, 1), np.int64))


@kernel
def scatter(rng: Stream, chain: SketchedChain, usual_prior: float) -> None:
    """Move the point, whose last entries are the weight and shift, unless every try is ruled out."""
    parameters, sketch, trial = chain.parameters, chain.sketch, chain.trial
    shift = len(trial) - 1
    weight = shift - 1
    centre = parameters.densities[parameters.sliced[shift], CENTRE]
    deepest = _LEAST_DEPTH / uniform(rng)
    for _ in range(_MOST_TRIES):
        copy(trial, chain.point)
        trial[weight] = quantile(uniform(rng) ** _ROOT_POWER)
        trial[shift] = centre + _SHIFT_REACH * (2.0 * uniform(rng) - 1.0)
        if weight > 0 and sketch.across[0] != 0.0:  # The power is sampled, and has a ridge.
            set_summaries(trial, parameters)
            power = parameters.summary[0] - off_ridge(chain) + normal(rng) / sketch.across[0]
            trial[0] = coordinate(parameters, 0, max(power, _LEAST_POWER))
        prior, _ = set_point(trial, chain)
        height = dot(sketch.likelihood, chain.terms, 0, len(chain.terms))
        if sketch.usual[0] + usual_prior - height - prior < deepest:
            copy(chain.point, trial)
            return


@kernel
def wander(rng: Stream, step: Shape, errand: Errand) -> None:
    """Run the sketched chain, and then try each probe."""
    chain, learning = step.chain, step.learning[0]
    step.learning[0] = 1
    begin(step)
    prior, _ = set_point(chain.point, chain)
    chain.heat[0] = errand.heat[0]
    advance(rng, chain, errand.steps[0])
    for probe in range(errand.heated[0] + errand.scattered[0]):
        if probe < errand.heated[0]:
            advance(rng, chain, step.sketched_steps)
        else:
            scatter(rng, chain, prior)
        averaged_density(step)
    chain.heat[0] = 1.0
    step.learning[0] = learning
    go_back(step.path)
