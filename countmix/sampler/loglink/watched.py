"""What warm-up watches to see how well each part of a sweep mixes: what a fit will report."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countmix.native.jit.calls import Call
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.algebra import add_scaled, copy, fill
from countmix.sampler.predictor import LinearPredictor
from countmix.sampler.random.effects import Effects

_RIDGE = 1e-8


class Watched(NamedTuple):
    """A vector, and any kernels that bring it up to date."""

    values: np.ndarray
    updates: tuple[Call, ...] = ()


@kernel
def _add_mean_effect(effects: Effects, carriers: np.ndarray, out: np.ndarray) -> None:
    for a in range(len(carriers)):
        mean = 0.0
        for k in range(len(effects.weight)):
            mean += effects.weight[k] * effects.atom[k, a]
        add_scaled(out, mean, carriers[a], 0, len(out))


def centred_coefficients(predictor: LinearPredictor) -> Watched:
    """beta, with each factor's mean effect moved into the coefficients that can carry it."""
    arrays, beta = predictor.arrays, predictor.system.value
    clustered = [f for f in predictor.factors if f.grouping.distribution != "normal"]
    if not clustered:
        return Watched(beta)
    cells = arrays.cells
    gram = (cells.T @ cells.multiply(np.bincount(arrays.cell)[:, None])).toarray()
    gram += np.diag(_RIDGE * (gram.diagonal() + 1))
    values = np.zeros(len(beta))
    updates = [Call(copy, values, beta)]
    for factor in clustered:
        by_cell = [np.bincount(arrays.cell, column) for column in factor.grouping.values.T]
        carriers = np.linalg.solve(gram, cells.T @ np.transpose(by_cell))
        updates.append(Call(_add_mean_effect, factor.effects, carriers.T.copy(), values))
    return Watched(values, tuple(updates))


@kernel
def _find_variances(effects: Effects, sd_of_effect: np.ndarray, out: np.ndarray) -> None:
    fill(out, 0.0)
    for a in range(len(effects.dims)):
        total = squares = 0.0
        for j in range(len(effects.value)):
            total += effects.value[j, a]
            squares += effects.value[j, a] ** 2
        out[2 * sd_of_effect[a]] += squares - total * total / len(effects.value)
        total = squares = 0.0
        for k in range(len(effects.weight)):
            total += effects.weight[k] * effects.atom[k, a]
            squares += effects.weight[k] * effects.atom[k, a] ** 2
        for b in range(len(effects.dims)):
            squares += effects.spread[a, b] ** 2
        out[2 * sd_of_effect[a] + 1] += squares - total * total


def variances(effects: Effects, sd_of_effect: np.ndarray) -> Watched:
    """For each reported sd: its effects' scatter over the levels, and their distribution's variance."""
    values = np.zeros(2 * (sd_of_effect.max() + 1))
    return Watched(values, (Call(_find_variances, effects, sd_of_effect, values),))
