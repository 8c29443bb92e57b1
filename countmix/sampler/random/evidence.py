"""Gaussian likelihoods of short vectors, and integrating a normal prior out of them.

A unit is a level or an atom. Its value x, not a change in it, has the likelihood
`exp(b'x - x'A x / 2)`. Under the prior `x ~ N(centre, R R')`, with R and M lower triangular, let

    M M' = I + R'A R,     K = inv(M) R',     w = K b.

With the centre at zero, the posterior is `x ~ N(K'w, K'K)` and the evidence is
`exp(w'w / 2) / det M`. At another centre, that is multiplied by a likelihood of the centre, which
has the same form, with

    A - (K A)'(K A)   and   b - (K A)'w.

None of this inverts R, so R may be zero.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import inlined, kernel, unsigned, vectorised
from countmix.native.numerics.algebra import fill
from countmix.native.numerics.random import Stream, normal

_FACTORS_A_LOG = 64
_LEAST_PRODUCT = 1e-300


class Evidence(NamedTuple):
    """The likelihoods of several units."""

    precision: np.ndarray  # A, by unit.
    linear: np.ndarray  # b, by unit.


class Conditional(NamedTuple):
    """One unit combined with its prior, as `condition` leaves it."""

    # One entry for each entry of x. A tuple's length is part of its type, so loops over it unroll,
    # and random intercepts compile to scalar arithmetic.
    dims: tuple
    root: np.ndarray  # M, but each diagonal entry is stored as its reciprocal.
    gain: np.ndarray  # K.
    white: np.ndarray  # w.
    gain_precision: np.ndarray  # K A, after `pass_to_centre`.


def no_evidence(units: int, size: int) -> Evidence:
    """No information on any unit."""
    return Evidence(precision=np.zeros((units, size, size)), linear=np.zeros((units, size)))


def blank_conditional(size: int) -> Conditional:
    """For vectors of this size."""
    return Conditional(
        dims=(0,) * size,
        root=np.zeros((size, size)),
        gain=np.zeros((size, size)),
        white=np.zeros(size),
        gain_precision=np.zeros((size, size)),
    )


@inlined
def condition(out: Conditional, units: Evidence, j: int, prior_root: np.ndarray) -> float:
    """Find M, K and w for unit j, a row of each at a time. Returns `1 / det M`."""
    size = len(out.dims)
    shrinkage = 1.0
    for a in range(size):
        for m in range(size):  # Row a of R'A, in the place of K's until that is found.
            total = 0.0
            for k in range(a, size):
                total += prior_root[k, a] * units.precision[j, k, m]
            out.gain[a, m] = total
        for b in range(a + 1):
            total = 1.0 if a == b else 0.0
            for m in range(b, size):
                total += out.gain[a, m] * prior_root[m, b]
            for k in range(b):
                total -= out.root[a, k] * out.root[b, k]
            out.root[a, b] = 1.0 / math.sqrt(total) if a == b else total * out.root[b, b]
        shrinkage *= out.root[a, a]
        white = 0.0
        for b in range(size):
            total = prior_root[b, a]
            for k in range(a):
                total -= out.root[a, k] * out.gain[k, b]
            out.gain[a, b] = total * out.root[a, a]
            white += out.gain[a, b] * units.linear[j, b]
        out.white[a] = white
    return shrinkage


@inlined
def explained(conditional: Conditional) -> float:
    """`w'w / 2`: the log evidence, apart from the determinant."""
    total = 0.0
    for a in range(len(conditional.dims)):
        total += conditional.white[a] * conditional.white[a]
    return 0.5 * total


@inlined
def pass_to_centre(conditional: Conditional, units: Evidence, j: int, out: Evidence) -> None:
    """After `condition`: write the likelihood of the prior's centre as unit j of `out`."""
    size = len(conditional.dims)
    product = conditional.gain_precision
    for a in range(size):
        for b in range(size):
            total = 0.0
            for k in range(size):
                total += conditional.gain[a, k] * units.precision[j, k, b]
            product[a, b] = total
    for a in range(size):
        total = units.linear[j, a]
        for k in range(size):
            total -= product[k, a] * conditional.white[k]
        out.linear[j, a] = total
        for b in range(size):
            total = units.precision[j, a, b]
            for k in range(size):
                total -= product[k, a] * product[k, b]
            out.precision[j, a, b] = total


@vectorised
def _integrate_scalars(units: Evidence, prior_variance: float, out: Evidence) -> float:
    """For vectors of one entry, where `M^2 = 1 + R^2 A` and no root is needed."""
    precision, linear = units.precision.flat, units.linear.flat
    out_precision, out_linear = out.precision.flat, out.linear.flat
    total = 0.0
    for start in range(0, len(units.linear), _FACTORS_A_LOG):
        batch = range(unsigned(start), unsigned(min(start + _FACTORS_A_LOG, len(units.linear))))
        product = 1.0
        for j in batch:
            kept = 1.0 / (1.0 + prior_variance * precision[j])
            total += prior_variance * linear[j] * linear[j] * kept
            product *= kept
            out_precision[j] = precision[j] * kept
            out_linear[j] = linear[j] * kept
        if product > _LEAST_PRODUCT:
            total += math.log(product)
        else:
            for j in batch:
                total -= math.log1p(prior_variance * precision[j])
    return 0.5 * total


@kernel
def integrate_out(
    conditional: Conditional, units: Evidence, prior_root: np.ndarray, out: Evidence
) -> float:
    """Write each unit's likelihood of its centre, and return the log evidence at centres of zero."""
    if len(conditional.dims) == 1:
        return _integrate_scalars(units, prior_root[0, 0] ** 2, out)
    total = 0.0
    product = 1.0  # Of `1 / det M`, to spare a logarithm for each.
    for j in range(len(units.linear)):
        product *= condition(conditional, units, j, prior_root)
        total += explained(conditional)
        pass_to_centre(conditional, units, j, out)
        if product < 1e-100:
            total += math.log(product)
            product = 1.0
    return total + math.log(product)


@inlined
def add_unit(dims: tuple, to: Evidence, k: int, units: Evidence, j: int, sign: float) -> None:
    """Multiply unit k of one set by unit j of another, or with `sign` -1 divide it."""
    for a in range(len(dims)):
        to.linear[k, a] += sign * units.linear[j, a]
        for b in range(len(dims)):
            to.precision[k, a, b] += sign * units.precision[j, a, b]


@inlined
def clear(units: Evidence) -> None:
    """Forget all information."""
    fill(units.precision, 0.0)
    fill(units.linear, 0.0)


@kernel
def pool(dims: tuple, units: Evidence, label: np.ndarray, out: Evidence) -> None:
    """Multiply the units by label."""
    clear(out)
    for j in range(len(label)):
        add_unit(dims, out, label[j], units, j, 1.0)


@inlined
def log_likelihood(dims: tuple, units: Evidence, j: int, points: np.ndarray, k: int) -> float:
    """`b'x - x'A x / 2` for unit j, where x is row k of `points`."""
    total = 0.0
    for a in range(len(dims)):
        slope = units.linear[j, a]
        for b in range(len(dims)):
            slope -= 0.5 * units.precision[j, a, b] * points[k, b]
        total += slope * points[k, a]
    return total


@inlined
def draw_deviation(
    rng: Stream, conditional: Conditional, noise: float, out: np.ndarray, j: int
) -> None:
    """After `condition`: write `K'(w + noise e)` to row j, for standard normal e.

    With `noise` 1 that is a posterior draw, and with 0 the mean.
    """
    size = len(conditional.dims)
    for a in range(size):
        out[j, a] = 0.0
    for a in range(size):
        white = conditional.white[a] + noise * normal(rng)
        for b in range(size):
            out[j, b] += conditional.gain[a, b] * white


@inlined
def whiten(dims: tuple, root: np.ndarray, vector: np.ndarray) -> float:
    """Overwrite a vector with `inv(root)` times it, and return its squared length.

    Here the root must be lower triangular and not singular.
    """
    squares = 0.0
    for a in range(len(dims)):
        for b in range(a):
            vector[a] -= root[a, b] * vector[b]
        vector[a] /= root[a, a]
        squares += vector[a] ** 2
    return squares
