"""A factor's scales, with its whitened atoms and deviations held.

Under the surrogate q, an atom or a deviation is `K'(w + v)` for a standard normal v, with K and w
as in `random.evidence`: first each atom with its members' deviations integrated out, and then each
deviation given its atom. In terms of the scales x and all the v, the posterior is

    p(x) evidence(x) N(v; 0, I) exp(l(eta) - q(eta)),      at the eta that x and v imply.

Where q is exact, a slice step in x is the collapsed update of `random.scales`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import copy
from countmix.native.numerics.random import Stream
from countmix.native.numerics.slicing import retune, slice_step
from countmix.sampler.loglink.levels import set_trial
from countmix.sampler.loglink.rows import Likelihood, adopt, evaluate
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.random.effects import (
    Effects,
    FactorEvidence,
    condition_on_atom,
    has_atoms,
    has_spread,
)
from countmix.sampler.random.evidence import Conditional, condition, log_likelihood, whiten
from countmix.sampler.random.factor import Factor
from countmix.sampler.random.levels import Levels
from countmix.sampler.random.scales import Scales, log_density
from countmix.sampler.run.step import Step


class Whitened(NamedTuple):
    """A factor, with its v."""

    likelihood: Likelihood
    levels: Levels
    effects: Effects
    evidence: FactorEvidence
    scales: Scales
    atom: np.ndarray
    deviation: np.ndarray


def prepare_whitened(state: LogLinkState, factor: Factor) -> Whitened:
    """Before v is found."""
    return Whitened(
        likelihood=state.likelihood,
        levels=factor.levels,
        effects=factor.effects,
        evidence=factor.evidence,
        scales=factor.scales,
        atom=np.zeros_like(factor.effects.atom),
        deviation=np.zeros_like(factor.effects.value),
    )


@inlined
def _to_white(conditional: Conditional, prior_root: np.ndarray, vector: np.ndarray) -> None:
    """`v = M' inv(R) x - w`, in place."""
    size = len(conditional.dims)
    whiten(conditional.dims, prior_root, vector)
    for a in range(size):
        total = vector[a] / conditional.root[a, a]
        for b in range(a + 1, size):
            total += conditional.root[b, a] * vector[b]
        vector[a] = total - conditional.white[a]


@inlined
def _add_coloured(conditional: Conditional, white: np.ndarray, out: np.ndarray, j: int) -> None:
    """Add `K'(w + v)` to row j, with v from row j of `white`."""
    for a in range(len(conditional.dims)):
        for b in range(len(conditional.dims)):
            out[j, b] += conditional.gain[a, b] * (conditional.white[a] + white[j, a])


@kernel
def find_white(step: Whitened) -> None:
    """Set v from the atoms and effects. The evidence must be that of the current scales."""
    effects, evidence = step.effects, step.evidence
    for k in range(len(effects.atom) if has_atoms(effects) else 0):
        condition(evidence.conditional, evidence.atoms, k, effects.base)
        for a in range(len(effects.dims)):
            step.atom[k, a] = effects.atom[k, a]
        _to_white(evidence.conditional, effects.base, step.atom[k])
    for j in range(len(effects.label) if has_spread(effects) else 0):
        k = effects.label[j]
        condition_on_atom(effects, evidence, j, effects.atom, k)
        for a in range(len(effects.dims)):
            step.deviation[j, a] = effects.value[j, a] - effects.atom[k, a]
        _to_white(evidence.conditional, effects.spread, step.deviation[j])


@kernel
def colour(step: Whitened) -> None:
    """The inverse of `find_white`."""
    effects, evidence = step.effects, step.evidence
    for k in range(len(effects.atom) if has_atoms(effects) else 0):
        condition(evidence.conditional, evidence.atoms, k, effects.base)
        for a in range(len(effects.dims)):
            effects.atom[k, a] = 0.0
        _add_coloured(evidence.conditional, step.atom, effects.atom, k)
    for j in range(len(effects.label)):
        k = effects.label[j]
        condition_on_atom(effects, evidence, j, effects.atom, k)
        for a in range(len(effects.dims)):
            effects.value[j, a] = effects.atom[k, a]
        _add_coloured(evidence.conditional, step.deviation, effects.value, j)


@kernel
def surrogate_of_effects(step: Whitened) -> float:
    """q at `effects.value`, up to a constant."""
    total = 0.0
    for j in range(len(step.effects.label)):
        total += log_likelihood(step.effects.dims, step.evidence.effects, j, step.effects.value, j)
    return total


@kernel
def remainder(step: Whitened) -> float:
    """`l - q` at `effects.value`."""
    set_trial(step.likelihood, step.levels, step.effects)
    return evaluate(step.likelihood, 0) - surrogate_of_effects(step)


@kernel
def keep_effects(step: Whitened) -> None:
    """Make the effects that were last evaluated the chain's own."""
    copy(step.levels.in_rows, step.effects.value)
    adopt(step.likelihood)


@kernel
def _target(x: np.ndarray, step: Whitened) -> float:
    total = log_density(x, (step.scales, step.effects, step.evidence))
    if not total > -math.inf:
        return -math.inf
    colour(step)
    return total + remainder(step)


@kernel
def draw_whitened_scales(rng: Stream, step: Whitened) -> None:
    """One slice step in x."""
    scales = step.scales
    current = log_density(scales.value, (scales, step.effects, step.evidence))
    find_white(step)
    current += step.likelihood.current.total[0] - surrogate_of_effects(step)
    slice_step(rng, scales.tuning, _target, step, scales.value, current)
    keep_effects(step)


class DrawWhitenedScales(Step):
    """Target: `p(scales | v, labels, all else)`, as above. It leaves nothing stale.

    The factor's `evidence.effects` must hold the surrogate.
    """

    def __init__(self, state: LogLinkState, factor: Factor) -> None:
        self.state = state
        self.factor = factor

    def calls(self) -> list[Call]:
        whitened = prepare_whitened(self.state, self.factor)
        return [Call(draw_whitened_scales, self.state.rng, whitened)]

    def retune(self) -> None:
        retune(self.factor.scales.tuning)
