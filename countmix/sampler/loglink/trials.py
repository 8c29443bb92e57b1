"""What warm-up keeps of each shape that is tried, to fit the sketch and what follows the shape."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call, Handle, Program, invoke
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import add_scaled, copy
from countmix.sampler.coefficients.row_likelihood import RowLikelihood
from countmix.sampler.loglink.path import Path, differentiate, log_density
from countmix.sampler.loglink.rows import Likelihood
from countmix.sampler.loglink.sketch import Sketch
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.random.effects import Effects
from countmix.sampler.random.levels import Levels

_REMEMBERED = 800
_FAIR_GAIN = 20.0
_MOST_FORGIVEN = 100.0
_KEPT_SHARE = 0.5
_RIDGE = 1e-4  # On the summaries' mean squared changes.


class Trials(NamedTuple):
    """The last trials. The arrays wrap around."""

    number: np.ndarray  # One integer: how many there have been.
    start: np.ndarray  # The sketch's terms at the chain's own shape.
    end: np.ndarray  # Those at the shape that was tried.
    gain: np.ndarray  # The change in log likelihood.
    cost: np.ndarray  # What that lost, on average, because the effects did not follow exactly.
    change: np.ndarray  # t, without the entries beyond theta.
    start_gradient: np.ndarray  # In t.
    end_gradient: np.ndarray


class Secants(NamedTuple):
    """Sums over fair trials, for a regression of the rows' slopes on the summaries z."""

    number: np.ndarray  # One number.
    parameters: np.ndarray  # Of the change in z times t, by summary and entry of t.
    slopes: np.ndarray  # Of the change in z times that in a row's slope, with its mean held.


class Notebook(NamedTuple):
    """Both records, and the state that the next trials start from."""

    trials: Trials
    secants: Secants
    start_slope: np.ndarray  # By row.
    start_gradient: np.ndarray
    curvature: RowLikelihood  # The surrogate's W.
    held_change: np.ndarray  # Scratch by row.
    cost: np.ndarray  # One number, which `add_costs` adds to.
    add_costs: Handle


@kernel
def _add_cost(
    slope: np.ndarray,
    start: np.ndarray,
    levels: Levels,
    precision: np.ndarray,
    effects: Effects,
    cost: np.ndarray,
) -> None:
    """Half of each effect's squared change in slope, over its precision."""
    for a in range(len(effects.dims)):
        variance = effects.spread[a, a] ** 2
        for j in range(len(precision)):
            change = 0.0
            for place in range(levels.start[j], levels.start[j + 1]):
                i = levels.rows[place]
                change += (slope[i] - start[i]) * levels.values[i, a]
            cost[0] += 0.5 * change * change * variance / (1.0 + variance * precision[j, a, a])


def blank_notebook(sketch: Sketch, state: LogLinkState) -> Notebook:
    """For this sketch."""
    rows = len(state.predictor.fitted)
    slopes = (state.likelihood.outputs.slopes.mean, np.zeros(rows))
    cost = np.zeros(1)
    add_costs = [
        Call(_add_cost, *slopes, own.factor.levels, own.level_precision, own.factor.effects, cost)
        for own in state.surrogates
        if own.factor
    ]
    terms, parameters = sketch.parameters.shape
    size = sketch.size
    trials = Trials(
        number=np.zeros(1, np.int64),
        start=np.zeros((_REMEMBERED, terms)),
        end=np.zeros((_REMEMBERED, terms)),
        gain=np.zeros(_REMEMBERED),
        cost=np.zeros(_REMEMBERED),
        change=np.zeros((_REMEMBERED, parameters)),
        start_gradient=np.zeros((_REMEMBERED, parameters)),
        end_gradient=np.zeros((_REMEMBERED, parameters)),
    )
    secants = Secants(
        number=np.zeros(1),
        parameters=np.zeros((size, state.parameters.path_size)),
        slopes=np.zeros((size, rows), np.float32),
    )
    return Notebook(
        trials=trials,
        secants=secants,
        start_slope=slopes[1],
        start_gradient=np.zeros(parameters),
        held_change=np.zeros(rows, np.float32),
        curvature=state.surrogates[0].quadratic.at_anchor,
        cost=cost,
        add_costs=Program(add_costs).handle,
    )


@kernel
def note_start(notebook: Notebook, path: Path) -> None:
    """Just after `aim`."""
    log_density(path, 1)
    differentiate(path)
    copy(notebook.start_slope, path.likelihood.outputs.slopes.mean)
    copy(notebook.start_gradient, path.gradient.parameters)


@kernel
def _find_held_change(notebook: Notebook, likelihood: Likelihood) -> None:
    """The change in each row's slope, less the part that the surrogate puts down to its mean."""
    held, curvature = notebook.held_change, notebook.curvature
    slope, start = likelihood.outputs.slopes.mean, notebook.start_slope
    trial, current = likelihood.trial.log_mean, likelihood.current.log_mean
    for i in range(len(held)):
        held[i] = slope[i] - start[i] + curvature.diagonal[i] * (trial[i] - current[i])
    for i in range(1, len(likelihood.current.noise)):  # Only AR(1) ties rows together.
        held[i] += curvature.off_diagonal[i] * (trial[i - 1] - current[i - 1])
        held[i - 1] += curvature.off_diagonal[i] * (trial[i] - current[i])


@kernel
def _add_secant(notebook: Notebook, path: Path) -> None:
    likelihood, secants, held = path.likelihood, notebook.secants, notebook.held_change
    change = path.change.parameters
    _find_held_change(notebook, likelihood)
    for c in range(len(secants.slopes)):
        distance = change[likelihood.parameters.summary_places[c]]
        add_scaled(secants.parameters[c], distance, change, 0, len(change))
        add_scaled(secants.slopes[c], distance, held, 0, len(held))
    secants.number[0] += 1.0


@kernel
def note_trial(
    notebook: Notebook, path: Path, start: np.ndarray, end: np.ndarray, gain: float
) -> None:
    """After `log_density` with slopes."""
    trials = notebook.trials
    at = trials.number[0] % len(trials.gain)
    differentiate(path)
    copy(trials.start[at], start)
    copy(trials.end[at], end)
    notebook.cost[0] = 0.0
    invoke(notebook.add_costs)
    trials.gain[at] = gain
    trials.cost[at] = notebook.cost[0]
    copy(trials.change[at], path.change.parameters[: trials.change.shape[1]])
    copy(trials.start_gradient[at], notebook.start_gradient)
    copy(trials.end_gradient[at], path.gradient.parameters)
    trials.number[0] += 1
    # What poor following lost is forgiven, or the shapes that most need better would never teach it.
    if -_FAIR_GAIN - min(notebook.cost[0], _MOST_FORGIVEN) < gain < _FAIR_GAIN:
        _add_secant(notebook, path)


@kernel
def amend_trial(trials: Trials, path: Path, gain: float, candidates: int) -> None:
    """The last one gains this from an average over so many values of the effects, and loses less."""
    at = (trials.number[0] - 1) % len(trials.gain)
    trials.gain[at] += gain
    trials.cost[at] /= candidates
    copy(trials.end_gradient[at], path.gradient.parameters)


def set_mixed(secants: Secants, places: np.ndarray, mixed: np.ndarray) -> None:
    """Fill the summaries' rows of `d2 l / d theta d eta`, given the others. The sums then fade."""
    gram = secants.parameters[:, places] + _RIDGE * (secants.number[0] + 1) * np.eye(len(places))
    mixed[places] = 0.0
    inverse = np.linalg.inv(gram)
    found = inverse.astype(mixed.dtype) @ secants.slopes
    found -= (inverse @ secants.parameters).astype(mixed.dtype) @ mixed
    mixed[places] = np.nan_to_num(found, copy=False, posinf=0.0, neginf=0.0)
    for total in secants:
        total *= _KEPT_SHARE
