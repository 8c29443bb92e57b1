"""Gaussian likelihoods of small vectors, and integrating a normal prior out of them.

`dims` is a tuple with one entry for each effect of a level. Its length is part of its type, so the
loops over it unroll, and random intercepts compile to scalar arithmetic.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import fill
from countmix.native.numerics.random import Stream, normal


class Evidence(NamedTuple):
    """For each unit, the likelihood `exp(linear' u - u' precision u / 2)`."""

    precision: np.ndarray
    linear: np.ndarray


class Scratch(NamedTuple):
    """What `condition` leaves: the posterior covariance is `gain' gain`."""

    dims: tuple
    gain: np.ndarray
    white: np.ndarray
    matrix: np.ndarray


def evidence(units: int, size: int) -> Evidence:
    """No information on any unit."""
    return Evidence(np.zeros((units, size, size)), np.zeros((units, size)))


def scratch(size: int) -> Scratch:
    """Room for vectors of this size."""
    return Scratch((0,) * size, np.zeros((size, size)), np.zeros(size), np.zeros((size, size)))


@inlined
def condition(s: Scratch, units: Evidence, j: int, root: np.ndarray) -> float:
    """Combine unit j with the prior `N(0, root root')`; return `det(I + root' A root)^(-1/2)`."""
    size, shrinkage = len(s.dims), 1.0
    for a in range(size):
        for b in range(a + 1):
            total = 1.0 if a == b else 0.0
            for k in range(size):
                for m in range(size):
                    total += root[k, a] * units.precision[j, k, m] * root[m, b]
            for k in range(b):
                total -= s.matrix[a, k] * s.matrix[b, k]
            s.matrix[a, b] = 1.0 / math.sqrt(total) if a == b else total * s.matrix[b, b]
        shrinkage *= s.matrix[a, a]
        white = 0.0
        for b in range(size):
            total = root[b, a]
            for k in range(a):
                total -= s.matrix[a, k] * s.gain[k, b]
            s.gain[a, b] = total * s.matrix[a, a]
            white += s.gain[a, b] * units.linear[j, b]
        s.white[a] = white
    return shrinkage


@inlined
def explained(s: Scratch) -> float:
    """After `condition`: the log evidence, apart from the determinant."""
    total = 0.0
    for a in range(len(s.dims)):
        total += s.white[a] * s.white[a]
    return 0.5 * total


@inlined
def remainder(s: Scratch, units: Evidence, j: int, out: Evidence) -> None:
    """After `condition`: the likelihood of the prior's mean. Leaves `gain A` in `matrix`."""
    size = len(s.dims)
    for a in range(size):
        for b in range(size):
            total = 0.0
            for k in range(size):
                total += s.gain[a, k] * units.precision[j, k, b]
            s.matrix[a, b] = total
    for a in range(size):
        total = units.linear[j, a]
        for k in range(size):
            total -= s.matrix[k, a] * s.white[k]
        out.linear[j, a] = total
        for b in range(size):
            total = units.precision[j, a, b]
            for k in range(size):
                total -= s.matrix[k, a] * s.matrix[k, b]
            out.precision[j, a, b] = total


@kernel
def absorb(s: Scratch, units: Evidence, root: np.ndarray, out: Evidence) -> float:
    """Integrate a normal deviation out of every unit, and return the log evidence."""
    total, product = 0.0, 1.0
    for j in range(len(units.linear)):
        product *= condition(s, units, j, root)
        total += explained(s)
        remainder(s, units, j, out)
        if product < 1e-100:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@inlined
def add_unit(s: Scratch, to: Evidence, k: int, units: Evidence, j: int, sign: float) -> None:
    """Add unit j to unit k of another set, or take it out."""
    for a in range(len(s.dims)):
        to.linear[k, a] += sign * units.linear[j, a]
        for b in range(len(s.dims)):
            to.precision[k, a, b] += sign * units.precision[j, a, b]


@inlined
def clear(units: Evidence) -> None:
    """Forget all information."""
    fill(units.precision, 0.0)
    fill(units.linear, 0.0)


@kernel
def pool(s: Scratch, units: Evidence, label: np.ndarray, out: Evidence) -> None:
    """Sum the units by label."""
    clear(out)
    for j in range(len(label)):
        add_unit(s, out, label[j], units, j, 1.0)


@inlined
def log_likelihood(s: Scratch, units: Evidence, j: int, points: np.ndarray, k: int) -> float:
    """Of unit j, at row k of `points`."""
    total = 0.0
    for a in range(len(s.dims)):
        slope = units.linear[j, a]
        for b in range(len(s.dims)):
            slope -= 0.5 * units.precision[j, a, b] * points[k, b]
        total += slope * points[k, a]
    return total


@inlined
def draw_deviation(rng: Stream, s: Scratch, noise: float, out: np.ndarray, j: int) -> None:
    """After `condition`: a posterior draw into row j, or with `noise` 0 the posterior mean."""
    for a in range(len(s.dims)):
        out[j, a] = 0.0
    for a in range(len(s.dims)):
        white = s.white[a] + noise * normal(rng)
        for b in range(len(s.dims)):
            out[j, b] += s.gain[a, b] * white
