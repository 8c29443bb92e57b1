"""A factor's scales, with its whitened atoms and deviations held.

Under the surrogate q, an atom or a deviation is `K'(w + v)` for a standard normal v, with K and w
as in `random.evidence`: first each atom with its members' deviations integrated out, and then each
deviation given its atom. In terms of the scales x and all the v, the posterior is

    p(x) evidence(x) N(v; 0, I) exp(l(eta) - q(eta)),      at the eta that x and v imply.

Where q is exact, a slice step in x is the collapsed update of `random.scales`. So where q is good,
a reversible slice step on `p(x) evidence(x)` alone makes an offer, which takes one evaluation. Its
log acceptance ratio is the change in `l - q`. Where few are accepted, the whole target is sliced.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import copy
from countmix.native.numerics.random import Stream, uniform
from countmix.native.numerics.slicing import (
    add_to_sums,
    along_ellipse,
    along_line,
    retune,
    slice_step,
)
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
from countmix.sampler.random.scales import Scales, log_density, set_roots
from countmix.sampler.run.schedule import at_rate
from countmix.sampler.run.step import Step
from countmix.sampler.run.tally import Tally, blank_tally

_RELIABLE = 0.75
_RATE_IF_RELIABLE = 0.34  # The step given the effects then mixes well by itself.
_FEWEST_OFFERS = 20
_FAIR_ACCEPTANCE = 0.55


class Whitened(NamedTuple):
    """A factor, with its v."""

    likelihood: Likelihood
    levels: Levels
    effects: Effects
    evidence: FactorEvidence
    scales: Scales
    atom: np.ndarray
    deviation: np.ndarray
    before: np.ndarray  # x at the start of an offer.
    atom_before: np.ndarray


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
        before=np.zeros_like(factor.scales.value),
        atom_before=np.zeros_like(factor.effects.atom),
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


@kernel
def offer_whitened_scales(rng: Stream, step: Whitened, tally: Tally) -> None:
    """One offer. If it is refused, the evidence of members and atoms is stale; its readers rebuild it."""
    scales, effects = step.scales, step.effects
    given = (scales, effects, step.evidence)
    current = log_density(scales.value, given)
    find_white(step)
    copy(step.before, scales.value)
    copy(step.atom_before, effects.atom)
    gain = surrogate_of_effects(step) - step.likelihood.current.total[0]
    if scales.tuning.ellipses[0]:
        for _ in range(scales.tuning.ellipses[0]):
            current = along_ellipse(rng, scales.tuning, log_density, given, scales.value, current)
    else:  # A pass over all axes in order would not be reversible.
        axis = int(uniform(rng) * len(scales.value))
        along_line(rng, scales.tuning, log_density, given, scales.value, current, axis)
    colour(step)
    tally.offers[0] += 1.0
    if math.log(uniform(rng)) < gain + remainder(step):
        tally.accepted[0] += 1.0
        keep_effects(step)
    else:
        copy(scales.value, step.before)
        copy(effects.atom, step.atom_before)
        copy(effects.value, step.levels.in_rows)
        set_roots(scales.value, scales, effects)
    add_to_sums(scales.tuning, scales.value)


class DrawWhitenedScales(Step):
    """Target: `p(scales | v, labels, all else)`, as above. It leaves nothing stale.

    The factor's `evidence.effects` must hold the surrogate.
    """

    def __init__(self, state: LogLinkState, factor: Factor) -> None:
        self.state = state
        self.factor = factor
        self.tally = blank_tally()
        self.spare = True  # Whether to save evaluations.
        self.may_skip = True

    def _is_well_measured(self) -> bool:
        """Whether the counts say far more of most effects than their distribution does."""
        effects = self.factor.effects
        variance = np.sum(effects.spread**2, axis=1)
        signal = self.factor.evidence.effects.precision.diagonal(axis1=1, axis2=2) * variance
        return np.mean(signal / (1 + signal), axis=0).min() > _RELIABLE

    def calls(self) -> list[Call]:
        """The rate is chosen from the state, so this must not be called again once draws are kept."""
        rng, whitened = self.state.rng, prepare_whitened(self.state, self.factor)
        # Made even if it is not used: only some seeds need it, and a later fit should not compile.
        sliced = Call(draw_whitened_scales, rng, whitened)
        if not self.spare or self.factor.discrete:
            return [sliced]
        call = Call(offer_whitened_scales, rng, whitened, self.tally)
        skips = self.may_skip and self._is_well_measured()
        return at_rate([call], _RATE_IF_RELIABLE if skips else 1)

    def retune(self) -> None:
        tuning = self.factor.scales.tuning
        if self.tally.offers[0] >= _FEWEST_OFFERS:
            is_fair = self.tally.take() > _FAIR_ACCEPTANCE
            self.spare = is_fair or not tuning.ellipses[0]  # Before ellipses, q is still rough.
        retune(tuning)
