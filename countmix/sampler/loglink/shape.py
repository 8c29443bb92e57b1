"""Two steps for the parameters x that have no gradient: rho, and the power and the noise's shape.

Both move along `loglink.path`, with d = 0. The entries of t are the changes in x's summaries, and in
the smooth parameters m that `loglink.sketch` holds to suit x. Many effects also follow by
`loglink.bends`.

Each new x needs a new table of locations, so the usual step tries only one: the end of a run of
`loglink.sketched_chain` (the surrogate transition method; Liu, 2001). Its log acceptance ratio is

    change in the path's log density - change in that chain's log target.

Beside subjects' curves, `loglink.ensemble` adds to that ratio, and then redraws the curves.

The other is an elliptical slice step on the path's own density, which a poor sketch cannot stop.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call, Handle, Program, invoke
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import add_scaled, copy, fill
from countmix.native.numerics.random import Stream, uniform
from countmix.native.numerics.slicing import Slicer, add_to_sums, along_ellipse
from countmix.sampler.loglink.bends import Bends, find_bends, prepare_bends
from countmix.sampler.loglink.ensemble import Averaging, no_averaging, prepare_averaging
from countmix.sampler.loglink.path import (
    Following,
    Path,
    aim,
    commit,
    current_log_density,
    go_back,
    log_density,
    prepare_path,
)
from countmix.sampler.loglink.sketched_chain import (
    SketchedChain,
    advance,
    prepare_chain,
    read_point,
    set_point,
    wide_slicer,
)
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.loglink.surrogate import Surrogate
from countmix.sampler.loglink.trials import (
    Notebook,
    amend_trial,
    blank_notebook,
    hold_means,
    note_start,
    note_trial,
)
from countmix.sampler.run.tally import Tally, blank_tally

_ROWS_A_SKETCHED_STEP = 40  # More rows make a narrower ridge, and pay for more steps along it.
_SKETCHED_STEPS = (12, 80)
NOTHING, TRIALS, WITH_SECANTS = range(3)  # What warm-up keeps. The last takes one more evaluation.


class Shape(NamedTuple):
    """The state of both steps."""

    path: Path
    chain: SketchedChain
    bends: Bends
    find_bends: Handle
    averaging: Averaging
    sketched_steps: int
    first_terms: np.ndarray
    first_likelihood: np.ndarray  # The path's log density less `log p(x)`, at the start.
    tally: Tally  # Since the sketch was fitted.
    learning: np.ndarray  # One integer: what is kept of each trial.
    notebook: Notebook
    tuning: Slicer  # Of the slice step.


def prepare_shape(state: LogLinkState, following: Following, averaged: Surrogate | None) -> Shape:
    """With a flat sketch. Offers are averaged over the effects of any such surrogate's factor."""
    chain = prepare_chain(state.parameters, state.observations)
    steps = np.clip(state.observations / _ROWS_A_SKETCHED_STEP, *_SKETCHED_STEPS)
    path = prepare_path(state, following, None)
    bends = prepare_bends(state, following, path, len(chain.terms))
    finding = [Call(find_bends, bends, path)] if state.parameters.bends else []
    return Shape(
        path=path,
        bends=bends,
        find_bends=Program(finding).handle,
        averaging=prepare_averaging(state.rng, path, averaged) if averaged else no_averaging(),
        chain=chain,
        sketched_steps=int(steps),
        first_terms=np.zeros(len(chain.terms)),
        first_likelihood=np.zeros(1),
        tally=blank_tally(),
        learning=np.full(1, NOTHING),
        notebook=blank_notebook(chain.sketch, state),
        tuning=wide_slicer(state.parameters),
    )


@kernel
def _set_change(step: Shape, start: np.ndarray) -> None:
    """t, from the shape with these terms to the one that was last set."""
    chain, change = step.chain, step.path.change.parameters
    following = chain.sketch.parameters
    fill(change, 0.0)
    for k in range(len(chain.terms)):
        add_scaled(change, chain.terms[k] - start[k], following[k], 0, following.shape[1])
    for c in range(len(chain.point)):  # The first terms are the summaries.
        change[chain.parameters.sliced[c]] = chain.terms[c] - start[c]


@kernel
def _bend(step: Shape) -> None:
    """Find the bends of the shape that was last set."""
    _set_change(step, step.bends.reference_terms)
    invoke(step.find_bends)


@kernel
def _begin(step: Shape) -> float:
    """Start from the current state, and return `_exact_density` there."""
    parameters = step.chain.parameters
    aim(step.path)
    total = current_log_density(step.path)
    if step.learning[0]:
        note_start(step.notebook, step.path)
    read_point(step.chain)
    prior, jacobian = set_point(step.chain.point, step.chain)
    copy(step.first_terms, step.chain.terms)
    step.first_likelihood[0] = total - prior
    if parameters.bends and step.bends.is_stale[0]:
        _bend(step)
        copy(step.bends.current, step.bends.trial)
        step.bends.is_stale[0] = 0
    return total + jacobian


@kernel
def _commit(step: Shape) -> None:
    commit(step.path)
    copy(step.bends.current, step.bends.trial)


@kernel
def _exact_density(point: np.ndarray, step: Shape) -> float:
    chain, change = step.chain, step.path.change.parameters
    prior, jacobian = set_point(point, chain)
    if chain.parameters.bends:
        _bend(step)
        invoke(step.bends.pass_on)
    _set_change(step, step.first_terms)
    if chain.parameters.bends:
        change[len(change) - 1] = 1.0
    if step.learning[0] == WITH_SECANTS:
        hold_means(step.notebook, step.path)
    total = log_density(step.path, int(step.learning[0] > 0))
    if step.learning[0]:
        gain = total - prior - step.first_likelihood[0]
        note_trial(step.notebook, step.path, step.first_terms, chain.terms, gain)
    return total + jacobian


@kernel
def _averaged_density(step: Shape) -> float:
    """At the chain's point, with what `loglink.ensemble` adds.

    Only the prior of x makes a shape impossible, so it is then so for every candidate.
    """
    averaging = step.averaging
    total = _exact_density(step.chain.point, step)
    if averaging.size == 1 or not total > -math.inf:
        return total
    invoke(averaging.weigh)
    if step.learning[0]:
        invoke(averaging.preview)
        amend_trial(step.notebook.trials, step.path, averaging.gain[0], averaging.size)
    return total + averaging.gain[0]


@kernel
def offer_shape(rng: Stream, step: Shape) -> None:
    """One offer from the sketch."""
    gain = -_begin(step)
    gain -= advance(rng, step.chain, step.sketched_steps)
    gain += _averaged_density(step)
    is_accepted = math.log(uniform(rng)) < gain
    step.tally.offers[0] += 1.0
    if is_accepted:
        step.tally.accepted[0] += 1.0
        _commit(step)
    else:
        go_back(step.path)
        read_point(step.chain)
    if gain > -math.inf:
        step.averaging.is_accepted[0] = is_accepted
        invoke(step.averaging.choose)
    add_to_sums(step.tuning, step.chain.point)


@kernel
def slice_shape(rng: Stream, step: Shape, most_trials: np.ndarray) -> None:
    """One slice step. Warm-up keeps its trials only until it has that many in all."""
    learning = step.learning[0]
    if step.notebook.trials.number[0] > most_trials[0]:
        step.learning[0] = NOTHING
    along_ellipse(rng, step.tuning, _exact_density, step, step.chain.point, _begin(step))
    _commit(step)
    step.learning[0] = learning


class Errand(NamedTuple):
    """What `wander` is to do. Each is one number."""

    heat: np.ndarray
    steps: np.ndarray
    probes: np.ndarray


@kernel
def wander(rng: Stream, step: Shape, errand: Errand) -> None:
    """For warm-up: run the sketched chain, and then try some shapes. The state does not change."""
    learning = step.learning[0]
    step.learning[0] = WITH_SECANTS
    _begin(step)
    step.chain.heat[0] = errand.heat[0]
    advance(rng, step.chain, errand.steps[0])
    for _ in range(errand.probes[0]):
        advance(rng, step.chain, step.sketched_steps)
        _averaged_density(step)
    step.chain.heat[0] = 1.0
    step.learning[0] = learning
    go_back(step.path)
