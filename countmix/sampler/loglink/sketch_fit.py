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

_FEWEST_TRIALS, _FEWEST_FOR_DETAIL = 12, 60
_FORGOTTEN_SHARE = 0.3
_DETAIL = 0.1  # The prior sd of a correction to a coefficient of s, for each observation.
_LINEAR_RIDGE, _PRODUCT_RIDGE = 0.025, 0.25  # Of m, over the observations.
_MOST_OBSERVATIONS = 30_000  # That those count. With weaker ridges, the sketch has false peaks.
_MOST_COST = 20.0
_HOPELESS = -15.0  # A gain.
_MISLEADING, _SD_IF_MISLED = 5.0, 3.0
_USUAL_SHARE = 0.4  # Of the shapes that the chain has held, which lie below the usual height.
_FEWEST_AT_PEAK = 3
_ROUGHEST_AT_PEAK = 6.0  # A trial's sd.


class _Seen(NamedTuple):
    """Trials, after their Newton steps."""

    start: np.ndarray
    end: np.ndarray
    gain: np.ndarray
    cost: np.ndarray  # See `Trials.cost`.
    missed: np.ndarray  # What the step added to the gain, on average.
    change: np.ndarray  # In theta.

    def sd(self) -> np.ndarray:
        """Of each gain: from the rest of the state, and as no smooth function fits far from the peak."""
        misfit = 0.3 * self.missed + 0.1 * np.abs(self.gain) + 0.003 * self.gain**2
        return np.sqrt(1 + 2 * self.cost + misfit**2)

    def sd_of_change(self) -> np.ndarray:
        """In proportion to that of each change in theta, which a Newton step finds from far off."""
        return np.sqrt(
            1 + (0.1 * self.missed) ** 2 + (0.1 * self.gain) ** 2 + (self.gain / 16) ** 4
        )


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
        cost=trials.cost[kept],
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


def _coarse_terms(size: int, coarse: int) -> np.ndarray:
    """The places of the terms that have only the first few summaries."""
    _, second = np.nonzero(np.tri(size).T)
    return np.append(np.arange(coarse), size + np.flatnonzero(second < coarse))


def _detailed_fit(
    changes: np.ndarray, seen: _Seen, coarse: np.ndarray, ridge: np.ndarray
) -> np.ndarray:
    """What corrects the gains of the coarse fit."""
    sd = seen.sd()
    found = _ridge_fit(changes, seen.gain - coarse, sd, ridge)
    # A hopeless trial counts for little, but must not look good, or it would be offered again.
    misled = (seen.gain < _HOPELESS) & (coarse + changes @ found > _HOPELESS + _MISLEADING)
    if not misled.any():
        return found
    gain = np.where(misled, _HOPELESS, seen.gain)
    return _ridge_fit(changes, gain - coarse, np.where(misled, _SD_IF_MISLED, sd), ridge)


def _fit_likelihood(sketch: Sketch, seen: _Seen, coarse: int, observations: float) -> None:
    changes, sd = seen.end - seen.start, seen.sd()
    terms = _coarse_terms(sketch.size, coarse)
    found = np.zeros(changes.shape[1])
    found[terms] = _concave_fit(changes[:, terms], coarse, seen.gain, sd)
    no_cubes = slice(sketch.size * (sketch.size + 3) // 2)
    quadratic = found[no_cubes].copy()
    if coarse < sketch.size and len(changes) >= _FEWEST_FOR_DETAIL:
        gains = changes @ found
        ridge = np.full(len(found), (_DETAIL * observations) ** -2)
        found += _detailed_fit(changes, seen, gains, ridge)
        quadratic += _ridge_fit(changes[:, no_cubes], seen.gain - gains, sd, ridge[no_cubes])
    sketch.likelihood[:] = found
    sketch.across[:] = _across(quadratic, sketch.size)
    _set_heights(sketch, seen, sd)


def _set_heights(sketch: Sketch, seen: _Seen, sd: np.ndarray) -> None:
    held = seen.start @ sketch.likelihood
    reached = np.minimum(seen.end @ sketch.likelihood, held + seen.gain)
    borne_out = np.sort(np.where(sd < _ROUGHEST_AT_PEAK, reached, -np.inf))
    sketch.usual[0] = np.sort(held)[int(_USUAL_SHARE * len(held))]
    sketch.peak[0] = max(held.max(), borne_out[-_FEWEST_AT_PEAK])


def _fit_parameters(sketch: Sketch, seen: _Seen, follows: np.ndarray, observations: float) -> None:
    ridge = np.full(len(sketch.likelihood), _PRODUCT_RIDGE / observations)
    ridge[: sketch.size] = _LINEAR_RIDGE / observations
    changes, moves = seen.end - seen.start, seen.change[:, follows]
    sketch.parameters[:, follows] = _ridge_fit(changes, moves, seen.sd_of_change(), ridge)


def refit(
    sketch: Sketch, trials: Trials, newton: np.ndarray, coarse: int, observations: float
) -> None:
    """To all but the earliest trials. `newton` turns a gradient in theta into a step.

    The first `coarse` summaries get a concave fit, which all of them then correct.
    """
    seen = _recent(trials, newton)
    observations = min(observations, _MOST_OBSERVATIONS)
    if len(seen.gain) >= _FEWEST_TRIALS:
        _fit_parameters(sketch, seen, newton.diagonal() > 0, observations)
        _fit_likelihood(sketch, seen, coarse, observations)


def count_hopeless(trials: Trials, last: int) -> int:
    """Among this many of the latest trials."""
    places = (trials.number[0] - 1 - np.arange(last)) % len(trials.gain)
    credited = trials.gain[places] + np.minimum(trials.cost[places], _MOST_COST)
    return int(np.count_nonzero(~(credited > _HOPELESS)))
