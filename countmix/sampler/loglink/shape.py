"""Two steps for the parameters x that have no gradient: rho, and the power and the noise's shape.

Both move along `loglink.path`, with d = 0. The entries of t are the changes in x's summaries, and in
the smooth parameters m that `loglink.sketch` holds to suit x.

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

from countmix.native.jit.calls import invoke
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import add_scaled, copy, fill
from countmix.native.numerics.random import Stream, uniform
from countmix.native.numerics.slicing import Slicer, add_to_sums, along_ellipse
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
    note_start,
    note_trial,
)
from countmix.sampler.run.tally import Tally, blank_tally

_ROWS_A_SKETCHED_STEP = 40  # More rows make a narrower ridge, and pay for more steps along it.
_SKETCHED_STEPS = (12, 80)


class Shape(NamedTuple):
    """The state of both steps."""

    path: Path
    chain: SketchedChain
    averaging: Averaging
    sketched_steps: int
    first_terms: np.ndarray
    first_likelihood: np.ndarray  # The path's log density less `log p(x)`, at the start.
    tally: Tally  # Since the sketch was fitted.
    learning: np.ndarray  # One integer: whether trials are kept.
    notebook: Notebook
    tuning: Slicer  # Of the slice step.


def prepare_shape(state: LogLinkState, following: Following, averaged: Surrogate | None) -> Shape:
    """With a flat sketch. Offers are averaged over the effects of any such surrogate's factor."""
    chain = prepare_chain(state.parameters)
    steps = np.clip(state.observations / _ROWS_A_SKETCHED_STEP, *_SKETCHED_STEPS)
    path = prepare_path(state, following, None)
    return Shape(
        path=path,
        averaging=prepare_averaging(state.rng, path, averaged) if averaged else no_averaging(),
        chain=chain,
        sketched_steps=int(steps),
        first_terms=np.zeros(len(chain.terms)),
        first_likelihood=np.zeros(1),
        tally=blank_tally(),
        learning=np.zeros(1, np.int64),
        notebook=blank_notebook(chain.sketch, state),
        tuning=wide_slicer(state.parameters),
    )


@kernel
def _set_change(step: Shape) -> None:
    """t, from the first shape to the one that was last set."""
    chain, start, change = step.chain, step.first_terms, step.path.change.parameters
    following, places = chain.sketch.parameters, chain.parameters.summary_places
    fill(change, 0.0)
    for k in range(len(chain.terms)):
        add_scaled(change, chain.terms[k] - start[k], following[k], 0, following.shape[1])
    for c in range(len(places)):  # The first terms are the summaries.
        change[places[c]] = chain.terms[c] - start[c]


@kernel
def begin(step: Shape) -> float:
    """Start from the current state, and return `_exact_density` there."""
    aim(step.path)
    total = current_log_density(step.path)
    if step.learning[0]:
        note_start(step.notebook, step.path)
    read_point(step.chain)
    prior, jacobian = set_point(step.chain.point, step.chain)
    copy(step.first_terms, step.chain.terms)
    step.first_likelihood[0] = total - prior
    return total + jacobian


@kernel
def _exact_density(point: np.ndarray, step: Shape) -> float:
    chain = step.chain
    prior, jacobian = set_point(point, chain)
    _set_change(step)
    total = log_density(step.path, step.learning[0])
    if step.learning[0]:
        gain = total - prior - step.first_likelihood[0]
        note_trial(step.notebook, step.path, step.first_terms, chain.terms, gain)
    return total + jacobian


@kernel
def averaged_density(step: Shape) -> float:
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
    gain = -begin(step)
    gain -= advance(rng, step.chain, step.sketched_steps)
    gain += averaged_density(step)
    is_accepted = math.log(uniform(rng)) < gain
    step.tally.offers[0] += 1.0
    if is_accepted:
        step.tally.accepted[0] += 1.0
        commit(step.path)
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
        step.learning[0] = 0
    along_ellipse(rng, step.tuning, _exact_density, step, step.chain.point, begin(step))
    commit(step.path)
    step.learning[0] = learning
