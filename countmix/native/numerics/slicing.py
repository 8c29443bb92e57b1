"""Slice sampling of a few parameters x, whose log density is `target(x, given)`.

At first each axis is sliced in turn (`along_line`). Once warm-up has estimated a mean and
covariance, all are sliced at once (`along_ellipse`), which takes two or three evaluations.
Neither can reject or diverge.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import copy
from countmix.native.numerics.random import Stream, gamma, normal, uniform

__all__ = [
    "Slicer",
    "add_to_sums",
    "along_ellipse",
    "along_line",
    "forget",
    "retune",
    "slice_step",
    "slicer",
]

_DF = 6.0  # Of the Student t that approximates the target.
_LINE_WIDTH = 3.0  # Of the first interval on a line, in sds.
_MOST_WIDTHS = 10  # Of the interval after stepping out.
_MOST_SHRINKS = 100
_ENOUGH_TO_TUNE = 5
_ENOUGH_FOR_ELLIPSES = 60


class Slicer(NamedTuple):
    """The tuning of one slice sampler, its draws' sums since it was last tuned, and its scratch."""

    mean: np.ndarray  # Roughly the target's mean.
    root: np.ndarray  # L, lower triangular, where L L' is roughly the target's covariance.
    ellipses: np.ndarray  # One integer: how many to take in each step. 0 means lines.
    draws: np.ndarray  # One number: how many draws are in the sums.
    sums: np.ndarray  # Of x.
    products: np.ndarray  # Sums of x x'.
    trial: np.ndarray  # The point at which the target is evaluated.
    auxiliary: np.ndarray  # v, which with x - mean spans the ellipse.
    whitened: np.ndarray  # inv(L) (x - mean).


def slicer(sd: np.ndarray) -> Slicer:
    """An untuned sampler for parameters with roughly these sds."""
    size = len(sd)
    return Slicer(
        mean=np.zeros(size),
        root=np.diag(sd),
        ellipses=np.zeros(1, np.int64),
        draws=np.zeros(1),
        sums=np.zeros(size),
        products=np.zeros((size, size)),
        trial=np.zeros(size),
        auxiliary=np.zeros(size),
        whitened=np.zeros(size),
    )


def retune(tuning: Slicer) -> None:
    """Adopt the mean and covariance of the draws since the last tuning, if there are enough."""
    count = tuning.draws[0]
    if count < _ENOUGH_TO_TUNE:
        return
    mean = tuning.sums / count
    covariance = tuning.products / count - np.outer(mean, mean)
    # No sd falls below a hundredth of what it was, or below the rounding error of the sums.
    floor = 1e-4 * np.sum(tuning.root**2, axis=1) + 1e-13 * mean**2
    ridge = np.diag(covariance) / count + floor
    tuning.root[:] = np.linalg.cholesky(covariance + np.diag(ridge))
    tuning.mean[:] = mean
    tuning.ellipses[0] = 0 if count < _ENOUGH_FOR_ELLIPSES else 1 + len(mean) // 3
    forget(tuning)


def forget(tuning: Slicer) -> None:
    """Drop the draws since the last tuning."""
    for total in (tuning.draws, tuning.sums, tuning.products):
        total.fill(0.0)


@kernel
def slice_step(
    rng: Stream, tuning: Slicer, target: Callable, given: Any, x: np.ndarray, current: float
) -> float:
    """Update x in place, given `current = target(x, given)`. Returns the log density at the new x.

    The last evaluation of `target` is always at the new x, even if x has not moved. So whatever
    `target` writes into `given` belongs to the new x, and callers may rely on that.
    """
    if tuning.ellipses[0]:
        for _ in range(tuning.ellipses[0]):
            current = along_ellipse(rng, tuning, target, given, x, current)
    else:
        for axis in range(len(x)):
            current = along_line(rng, tuning, target, given, x, current, axis)
    add_to_sums(tuning, x)
    return current


@kernel
def along_line(
    rng: Stream,
    tuning: Slicer,
    target: Callable,
    given: Any,
    x: np.ndarray,
    current: float,
    axis: int,
) -> float:
    """One update by stepping out and shrinkage (Neal, 2003, "Slice sampling").

    With p = exp(target), it leaves invariant the density of s that is proportional to
    `p(x + s * _LINE_WIDTH * L[:, axis])`. The chain is now at s = 0.
    """
    trial = tuning.trial

    # 1. Draw a level uniformly under p(x). The slice is where p is above it.
    level = current + math.log(uniform(rng))

    # 2. Place an interval of width 1 at random around 0.
    left = -uniform(rng)
    right = left + 1.0

    # 3. Step each end out until it leaves the slice. Sharing the allowance of steps at random
    #    between the ends keeps the move reversible.
    steps_left = int(_MOST_WIDTHS * uniform(rng))
    for _ in range(steps_left):
        _on_line(tuning, x, axis, left)
        if not target(trial, given) > level:
            break
        left -= 1.0
    for _ in range(_MOST_WIDTHS - 1 - steps_left):
        _on_line(tuning, x, axis, right)
        if not target(trial, given) > level:
            break
        right += 1.0

    # 4. Draw from the interval until a point is in the slice. Each miss becomes an end.
    for shrinks in range(_MOST_SHRINKS + 1):
        place = left + (right - left) * uniform(rng)
        _on_line(tuning, x, axis, place)
        if shrinks == _MOST_SHRINKS:  # Stay, with the last evaluation at x.
            copy(trial, x)
        current = target(trial, given)
        if current > level:
            copy(x, trial)
            break
        left, right = (place, right) if place < 0.0 else (left, place)
    return current


@kernel
def along_ellipse(
    rng: Stream, tuning: Slicer, target: Callable, given: Any, x: np.ndarray, current: float
) -> float:
    """One generalised elliptical slice update (Nishihara, Murray and Adams, 2014).

    Write p = exp(target) as t(x) r(x). Here t is the Student density in n dimensions,
    proportional to `D(x)^(-(df + n) / 2)` with `D(x) = df + |inv(L) (x - mean)|^2`. It is a
    mixture of N(mean, s L L') over s, so given s the target is a normal prior times a likelihood
    r, and elliptical slice sampling applies (Murray, Adams and MacKay, 2010). The update is reversible.
    """
    trial = tuning.trial

    # 1. Draw a level uniformly under r(x), where log r = target + (df + n) / 2 * log D.
    exponent = 0.5 * (_DF + len(x))
    distance = _t_distance(tuning, x)
    level = current + math.log(uniform(rng))
    level += exponent * math.log(distance)

    # 2. Place a full turn of angles at random around 0, which is the angle of x.
    left = -2.0 * math.pi * uniform(rng)
    right = left + 2.0 * math.pi

    # 3. Draw s and v. The ellipse is mean + (x - mean) cos(angle) + v sin(angle).
    _draw_auxiliary(rng, tuning, distance)

    # 4. Try the angle where the ends meet, and then draw between them until a point is in the
    #    slice. Each miss becomes an end.
    for shrinks in range(_MOST_SHRINKS + 1):
        share = uniform(rng)
        angle = left + (right - left) * share if shrinks else right
        _on_ellipse(tuning, x, angle)
        if shrinks == _MOST_SHRINKS:  # Stay, with the last evaluation at x.
            copy(trial, x)
        current = target(trial, given)
        if current + exponent * math.log(_t_distance(tuning, trial)) > level:
            copy(x, trial)
            break
        left, right = (angle, right) if angle < 0.0 else (left, angle)
    return current


@kernel
def _on_line(tuning: Slicer, x: np.ndarray, axis: int, place: float) -> None:
    """Set the trial point, `place` widths from x along a column of L."""
    trial = tuning.trial
    for k in range(len(x)):
        trial[k] = x[k] + _LINE_WIDTH * place * tuning.root[k, axis]


@kernel
def _on_ellipse(tuning: Slicer, x: np.ndarray, angle: float) -> None:
    """Set the trial point, at this angle from x."""
    trial = tuning.trial
    cosine, sine = math.cos(angle), math.sin(angle)
    for k in range(len(x)):
        trial[k] = tuning.mean[k] + (x[k] - tuning.mean[k]) * cosine + tuning.auxiliary[k] * sine


@kernel
def _t_distance(tuning: Slicer, x: np.ndarray) -> float:
    """D(x): the degrees of freedom plus the squared Mahalanobis distance."""
    whitened = tuning.whitened
    total = _DF
    for i in range(len(x)):
        value = x[i] - tuning.mean[i]
        for k in range(i):
            value -= tuning.root[i, k] * whitened[k]
        whitened[i] = value / tuning.root[i, i]
        total += whitened[i] * whitened[i]
    return total


@kernel
def _draw_auxiliary(rng: Stream, tuning: Slicer, distance: float) -> None:
    """Draw s | x ~ InverseGamma((df + n) / 2, D(x) / 2), and then v ~ N(0, s L L')."""
    v = tuning.auxiliary
    root_s = math.sqrt(0.5 * distance / gamma(rng, 0.5 * (_DF + len(v))))
    for i in range(len(v)):
        v[i] = root_s * normal(rng)
    for i in range(len(v) - 1, -1, -1):  # Multiply by L in place, so from the last row up.
        v[i] *= tuning.root[i, i]
        for k in range(i):
            v[i] += tuning.root[i, k] * v[k]


@kernel
def add_to_sums(tuning: Slicer, x: np.ndarray) -> None:
    """Count x as a draw, for the next tuning."""
    tuning.draws[0] += 1.0
    for i in range(len(x)):
        tuning.sums[i] += x[i]
        for k in range(len(x)):
            tuning.products[i, k] += x[i] * x[k]
