"""Fitting `loglink.sketch` to the trials of warm-up, by weighted least squares.

Each trial is first credited with what it lost because the smooth parameters and the effects did not
follow exactly, or a mode that the chain has not yet held would look lower than it is. s is then
fitted to the changes in log likelihood, and m to the changes after a Newton step.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from countmix.sampler.loglink.sketch import Sketch
from countmix.sampler.loglink.trials import Trials

_FEWEST_TRIALS = 12
_FEWEST_FOR_BUMPS = 60
_FORGOTTEN_SHARE = 0.3
_HOPELESS = -12.0  # A gain.
_NOISE = 1.3  # The sd of a small gain about the sketch, from the rest of the state.
_LINEAR_RIDGE, _QUADRATIC_RIDGE, _BUMP_RIDGE = 1e-4, 1e-3, 0.3  # Of m.
_MOST_COST = 6.0
_PEAK_SHARE = 0.9  # Of the shapes that the chain has held, which lie below the sketch's peak.


class _Seen(NamedTuple):
    """Trials, after their Newton steps."""

    start: np.ndarray
    end: np.ndarray
    gain: np.ndarray
    missed: np.ndarray  # What the step added to the gain, on average.
    change: np.ndarray  # In theta.

    def sd(self) -> np.ndarray:
        """Of each trial's error. Far from the peak, no smooth function fits."""
        return _NOISE * (1 + 0.3 * self.missed + 0.1 * np.abs(self.gain) + 0.01 * self.gain**2)


def _recent(trials: Trials, newton: np.ndarray) -> _Seen:
    total, room = int(trials.number[0]), len(trials.gain)
    forgotten = int(_FORGOTTEN_SHARE * total) if total > 3 * _FEWEST_TRIALS else 0
    kept = np.arange(max(forgotten, total - room), total) % room
    before, after = trials.start_gradient[kept], trials.end_gradient[kept]
    usable = np.abs(trials.gain[kept]) + (np.abs(after) + np.abs(before)).sum(axis=1) < 1e12
    kept, before, after = kept[usable], before[usable], after[usable]
    step = (after - before) @ newton
    regained = 0.5 * np.sum(step * (after + before), axis=1)
    return _Seen(
        start=trials.start[kept],
        end=trials.end[kept],
        gain=trials.gain[kept] + regained + np.minimum(trials.cost[kept], _MOST_COST),
        missed=0.5 * np.sum(step * (after - before), axis=1),
        change=trials.change[kept] + step,
    )


def _concave_fit(changes: np.ndarray, size: int, gain: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The quadratic's coefficients. A free fit gives axes, along which none may curve upward."""
    first, second = np.nonzero(np.tri(size).T)
    upper = np.zeros((size, size))
    upper[first, second] = _ridge_fit(changes, gain, sd, np.full(changes.shape[1], 1e-14))[size:]
    axes = np.linalg.eigh(upper + upper.T)[1]
    basis = np.zeros((changes.shape[1], 3 * size))
    basis[:size, : 2 * size] = np.hstack([np.eye(size), -np.eye(size)])
    basis[size:, 2 * size :] = -(1 + (first != second))[:, None] * axes[first] * axes[second]
    return basis @ optimize.nnls(changes @ basis / sd[:, None], gain / sd, maxiter=1000)[0]


def _ridge_fit(
    columns: np.ndarray, values: np.ndarray, sd: np.ndarray, ridge: np.ndarray
) -> np.ndarray:
    scaled = columns.T / sd
    gram = scaled @ scaled.T
    gram.flat[:: len(gram) + 1] += ridge + 1e-12 * gram.diagonal()
    return np.linalg.solve(gram, (scaled / sd) @ values)


def _across(quadratic: np.ndarray, size: int) -> np.ndarray:
    """The quadratic's slope in the first summary, over the root of its curvature there."""
    slope = np.append(quadratic[size : 2 * size], quadratic[0])
    slope[0] *= 2
    return slope / math.sqrt(-slope[0]) if slope[0] < -1 else np.zeros(size + 1)


def _with_new_across(sketch: Sketch, terms: np.ndarray) -> np.ndarray:
    across = terms[:, : sketch.size] @ sketch.across[:-1] + sketch.across[-1]
    heights = terms[:, sketch.quadratic_terms :][:, : sketch.bumps]
    return np.hstack([terms[:, : sketch.quadratic_terms + sketch.bumps], heights * across[:, None]])


def _bump_fit(
    bumps: np.ndarray, seen: _Seen, quadratic: np.ndarray, observations: float
) -> np.ndarray:
    """For what the quadratic's gains leave. The more rows, the more that may be."""
    height_sd = min(1 + observations / 1500, 20)
    sideways_sd = min(math.sqrt(observations) / 50, 3)
    ridge = np.repeat([height_sd**-2, sideways_sd**-2], bumps.shape[1] // 2)
    sd = seen.sd()
    found = _ridge_fit(bumps, seen.gain - quadratic, sd, ridge)
    # A poor trial counts for little, but must not look good, or it would be offered again.
    floor = np.maximum(seen.gain, _HOPELESS)
    misled = (seen.gain < _HOPELESS / 2) & (quadratic + bumps @ found > floor + 3)
    if np.count_nonzero(misled) < 3:
        return found
    gain = np.where(misled, floor, seen.gain)
    return _ridge_fit(bumps, gain - quadratic, np.where(misled, 2 * _NOISE, sd), ridge)


def _fit_likelihood(sketch: Sketch, seen: _Seen, observations: float) -> None:
    count = sketch.quadratic_terms
    start = seen.start
    changes = seen.end[:, :count] - start[:, :count]
    quadratic = _concave_fit(changes, sketch.size, seen.gain, seen.sd())
    sketch.likelihood[:count] = quadratic
    sketch.likelihood[count:] = 0.0
    sketch.across[:] = _across(quadratic, sketch.size)
    if sketch.bumps and len(changes) >= _FEWEST_FOR_BUMPS:
        start = _with_new_across(sketch, start)
        bumps = (_with_new_across(sketch, seen.end) - start)[:, count:]
        sketch.likelihood[count:] = _bump_fit(bumps, seen, changes @ quadratic, observations)
    sketch.peak[0] = np.quantile(start @ sketch.likelihood, _PEAK_SHARE)


def _fit_parameters(sketch: Sketch, seen: _Seen, follows: np.ndarray) -> None:
    counts = [sketch.size, sketch.quadratic_terms - sketch.size, sketch.bumps]
    ridge = np.repeat([_LINEAR_RIDGE, _QUADRATIC_RIDGE, _BUMP_RIDGE], counts)
    changes = seen.end[:, : len(ridge)] - seen.start[:, : len(ridge)]
    found = _ridge_fit(changes, seen.change[:, follows], seen.sd(), ridge)
    sketch.parameters[: len(ridge), follows] = found


def refit(sketch: Sketch, trials: Trials, newton: np.ndarray, observations: float) -> None:
    """To all but the earliest trials. `newton` turns a gradient in theta into a step."""
    seen = _recent(trials, newton)
    if len(seen.gain) >= _FEWEST_TRIALS:
        _fit_parameters(sketch, seen, newton.diagonal() > 0)
        _fit_likelihood(sketch, seen, observations)
