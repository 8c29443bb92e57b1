"""The Gaussian likelihood of the linear predictor, given the latent values."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import kernel
from countmix.native.numerics.random import Stream, normal
from countmix.sampler.latent.noise import Noise, Rows, deviation, inverse_sd


class Weights(NamedTuple):
    """A tridiagonal precision, and the gradient of the log likelihood at the current predictor."""

    diagonal: np.ndarray
    link: np.ndarray  # With the row before. One more entry than rows; the ends are zero.
    gradient: np.ndarray


def prepare(rows: int) -> Weights:
    """Room for the weights."""
    return Weights(np.zeros(rows), np.zeros(rows + 1), np.zeros(rows))


@kernel
def weigh_independent(rows: Rows, noise: Noise, weights: Weights) -> None:
    """For independent noise."""
    for i in range(len(rows.latent)):
        precision = inverse_sd(rows, noise.tables, i) ** 2
        weights.diagonal[i] = precision
        weights.gradient[i] = precision * deviation(rows, i)


@kernel
def weigh_serial(rows: Rows, noise: Noise, weights: Weights) -> None:
    """For AR(1) noise, in one backward pass over the innovations."""
    links, last = noise.tables.links, len(rows.latent) - 1
    scale = inverse_sd(rows, noise.tables, last)
    now = (rows.latent[last] - rows.fitted[last]) * scale
    pull_ahead = precision_ahead = 0.0
    for i in range(last, -1, -1):
        back = max(i - 1, 0)
        scale_before = inverse_sd(rows, noise.tables, back)
        before = (rows.latent[back] - rows.fitted[back]) * scale_before
        c, precision = links[rows.lag[i], 0], links[rows.lag[i], 1]
        pull = precision * (now - c * before)
        weights.diagonal[i] = scale * scale * (precision + precision_ahead)
        weights.link[i] = -c * precision * scale * scale_before
        weights.gradient[i] = scale * (pull - pull_ahead)
        pull_ahead, precision_ahead = c * pull, precision - 1.0
        now, scale = before, scale_before


@kernel
def decouple(rng: Stream, weights: Weights, level: np.ndarray) -> None:
    """Cut the links between rows of different levels, by drawing an auxiliary normal for each.

    Given those (a Hubbard-Stratonovich transform), the levels of a factor that is crossed with the
    AR(1) series are independent again, and the posterior of everything else is unchanged.
    """
    for i in range(1, len(level)):
        link = weights.link[i]
        if link != 0.0 and level[i] != level[i - 1]:
            push = math.sqrt(abs(link)) * normal(rng)
            weights.diagonal[i] += abs(link)
            weights.diagonal[i - 1] += abs(link)
            weights.gradient[i] += push
            weights.gradient[i - 1] += push if link < 0.0 else -push
            weights.link[i] = 0.0
