"""Slice sampling of a few parameters, tuned in warm-up.

At first each axis is sliced in turn (Neal, 2003). Once warm-up has estimated a mean and covariance,
all are sliced at once along ellipses of a Student t with those moments (Nishihara, Murray and
Adams, 2014), which takes two or three evaluations. Neither can reject or diverge.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import copy
from countmix.native.numerics.random import Stream, gamma, normal, uniform

_DF = 6.0
_LINE_WIDTH = 3.0
_MOST_STEPS_OUT = 10
_MOST_SHRINKS = 100
_ENOUGH_FOR_ELLIPSES = 60


class Slicer(NamedTuple):
    """The tuning of one slice sampler, and the moments of its draws since it was last tuned."""

    mean: np.ndarray
    root: np.ndarray
    ellipses: np.ndarray  # How many to take at each step; 0 means lines.
    moments: np.ndarray  # Sums of products of (1, x).
    work: np.ndarray


def slicer(sd: np.ndarray) -> Slicer:
    """An untuned sampler for parameters with roughly these sds."""
    size = len(sd)
    moments = np.zeros((size + 1, size + 1))
    return Slicer(np.zeros(size), np.diag(sd), np.zeros(1, np.int64), moments, np.zeros((3, size)))


def retune(tuning: Slicer) -> None:
    """Adopt the moments seen since the last call."""
    count = tuning.moments[0, 0]
    if count < 5:
        return
    mean = tuning.moments[0, 1:] / count
    covariance = tuning.moments[1:, 1:] / count - np.outer(mean, mean)
    floor = 1e-4 * np.sum(tuning.root**2, axis=1) + 1e-13 * mean**2
    tuning.root[:] = np.linalg.cholesky(covariance + np.diag(np.diag(covariance) / count + floor))
    tuning.mean[:] = mean
    tuning.ellipses[0] = 0 if count < _ENOUGH_FOR_ELLIPSES else 1 + len(mean) // 3
    tuning.moments[:] = 0.0


@kernel
def log_prior(densities: np.ndarray, k: int, x: float) -> float:
    """The log density of row k of a table of `priors.Density`."""
    low, high, centre = densities[k, 0], densities[k, 1], densities[k, 2]
    a, b, c = densities[k, 3], densities[k, 4], densities[k, 5]
    if high < math.inf:
        if not low < x < high:
            return -math.inf
        return a * math.log(x - low) + b * math.log(high - (x if c == 1.0 else x**c))
    y = x - centre
    if abs(c * y) > 300.0:
        return -math.inf
    grown = math.exp(c * y)
    return a * y - b * grown - densities[k, 6] * math.log1p(grown) - densities[k, 7] * y * y


@kernel
def _on_line(tuning: Slicer, x: np.ndarray, axis: int, distance: float) -> None:
    for k in range(len(x)):
        tuning.work[0, k] = x[k] + _LINE_WIDTH * distance * tuning.root[k, axis]


@kernel
def _t_distance(tuning: Slicer, x: np.ndarray) -> float:
    """The degrees of freedom plus the squared Mahalanobis distance."""
    white, total = tuning.work[2], _DF
    for i in range(len(x)):
        value = x[i] - tuning.mean[i]
        for k in range(i):
            value -= tuning.root[i, k] * white[k]
        white[i] = value / tuning.root[i, i]
        total += white[i] * white[i]
    return total


@kernel
def _draw_ellipse(rng: Stream, tuning: Slicer, distance: float) -> None:
    other = tuning.work[1]
    scale = math.sqrt(0.5 * distance / gamma(rng, 0.5 * (_DF + len(other))))
    for i in range(len(other)):
        other[i] = scale * normal(rng)
    for i in range(len(other) - 1, -1, -1):
        other[i] *= tuning.root[i, i]
        for k in range(i):
            other[i] += tuning.root[i, k] * other[k]


@kernel
def _on_ellipse(tuning: Slicer, x: np.ndarray, angle: float) -> None:
    trial, cosine, sine = tuning.work[0], math.cos(angle), math.sin(angle)
    for k in range(len(x)):
        trial[k] = tuning.mean[k] + (x[k] - tuning.mean[k]) * cosine + tuning.work[1, k] * sine


@kernel
def _note(tuning: Slicer, x: np.ndarray) -> None:
    tuning.moments[0, 0] += 1.0
    for i in range(len(x)):
        tuning.moments[0, i + 1] += x[i]
        for k in range(len(x)):
            tuning.moments[i + 1, k + 1] += x[i] * x[k]


@kernel
def slice_step(
    rng: Stream, tuning: Slicer, target: Callable, given: Any, x: np.ndarray, current: float
) -> None:
    """Update x in place, where `current` is `target(x, given)`, a log density.

    The last call of `target` is at the new x, so whatever it leaves behind belongs to that.
    """
    ellipses, trial = tuning.ellipses[0], tuning.work[0]
    exponent = 0.5 * (_DF + len(x)) if ellipses else 0.0
    for turn in range(ellipses if ellipses else len(x)):
        level = current + math.log(uniform(rng))
        width = 2.0 * math.pi if ellipses else 1.0
        left = -width * uniform(rng)
        right = left + width
        if ellipses:
            distance = _t_distance(tuning, x)
            level += exponent * math.log(distance)
            _draw_ellipse(rng, tuning, distance)
        else:
            leftward = int(_MOST_STEPS_OUT * uniform(rng))
            for outward, steps in ((-1.0, leftward), (1.0, _MOST_STEPS_OUT - 1 - leftward)):
                for _ in range(steps):
                    _on_line(tuning, x, turn, left if outward < 0.0 else right)
                    if not target(trial, given) > level:
                        break
                    left, right = left + min(outward, 0.0), right + max(outward, 0.0)
        for shrinks in range(_MOST_SHRINKS + 1):
            at = left + (right - left) * uniform(rng)
            if ellipses:
                at = at if shrinks else right
                _on_ellipse(tuning, x, at)
            else:
                _on_line(tuning, x, turn, at)
            if shrinks == _MOST_SHRINKS:
                copy(trial, x)
            current = target(trial, given)
            if current + exponent * math.log(_t_distance(tuning, trial)) > level:
                copy(x, trial)
                break
            left, right = (at, right) if at < 0.0 else (left, at)
    _note(tuning, x)
