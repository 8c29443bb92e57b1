"""Unknown effects as weighted nodes, a bounded number of them however many factors there are.

A count can be far sharper than the effect's spread, and then no small fixed rule is accurate. What
is averaged over draws uses a trapezoid rule that shifts from draw to draw, and is unbiased. What is
reported by draw must not jitter, and uses cells whose probabilities and means are exact.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from countmix.families.distribution import NormalMixture

MOST_NODES = 64
_EVEN_NODES = 32
_FOCUSED_NODES = 48
_REACH = 6.5  # In sds of the effect.
_FARTHEST_FOCUS = 12.0
_CELL_WIDTH = 0.16  # In sds of the effect.
_CELLS_BELOW = 27  # Fewer than above, where the means are larger.
_MOST_COMPONENTS = 150  # Of the sum of several mixtures.
_GOLDEN = (math.sqrt(5) - 1) / 2


class Nodes(NamedTuple):
    """Both broadcast to (draw, row, node), and have the last axis in full."""

    effect: np.ndarray
    weight: np.ndarray


def log_moment(effects: Sequence[NormalMixture], order: int) -> np.ndarray:
    """log E exp(order * the sum of the effects), which broadcasts to (draw, row)."""
    total = np.zeros((1, 1))
    for effect in effects:
        exponent = order * effect.mean + order**2 / 2 * effect.variance
        exponent = np.where(effect.weight > 0, exponent, -np.inf)
        top = exponent.max(axis=2)
        total = total + top + np.log(np.sum(effect.weight * np.exp(exponent - top[..., None]), 2))
    return total


def _places(draws: int, nodes: int) -> np.ndarray:
    """Even steps from 0 to 1, by (draw, 1, node), whose shifts fill a step evenly."""
    shift = (0.5 + _GOLDEN * np.arange(draws)) % 1
    return (np.arange(nodes) + shift[:, None, None]) / nodes


def _chosen_normals(
    effects: Sequence[NormalMixture], draws: int, nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of the effects' sum, once each node has chosen a component of each effect."""
    mean = variance = np.zeros((1, 1, 1))
    for k, effect in enumerate(effects):
        components = effect.weight.shape[2]
        label = np.zeros((1, 1, 1), int)
        if components > 1:
            # A fixed stream, so that a row's result does not depend on which rows come with it.
            shift = np.random.default_rng(k).random((draws, 1, 1))
            uniform = (shift + np.arange(nodes) * _GOLDEN ** (1 / (k + 1))) % 1
            for edge in np.moveaxis(np.cumsum(effect.weight, axis=2)[..., :-1], 2, 0):
                label = label + (uniform >= edge[..., None])
        mean = mean + _chosen(effect.mean, label)
        variance = variance + _chosen(effect.variance, label)
    return mean, np.sqrt(variance)


def _chosen(values: np.ndarray, label: np.ndarray) -> np.ndarray:
    return values if values.shape[2] == 1 else np.take_along_axis(values, label, axis=2)


def even_nodes(effects: Sequence[NormalMixture], draws: int) -> Nodes:
    """For probabilities of all counts, averaged over draws."""
    mean, sd = _chosen_normals(effects, draws, _EVEN_NODES)
    z = _REACH * (2 * _places(draws, _EVEN_NODES) - 1)
    density = np.exp(-(z**2) / 2)
    return Nodes(mean + sd * z, density / density.sum(axis=2, keepdims=True))


def focused_nodes(effects: Sequence[NormalMixture], best: np.ndarray, error: np.ndarray) -> Nodes:
    """For one count, whose likelihood puts the effect at about `best`, give or take `error`.

    The nodes crowd where the likelihood and the effect's density overlap, and thin out as sinh does.
    The weights add to one only on average. Both arguments are by (draw, row).
    """
    draws = len(best)
    mean, sd = _chosen_normals(effects, draws, _FOCUSED_NODES)
    total = sd**2 + error[..., None] ** 2
    focus = np.clip((best[..., None] - mean) * sd / total, -_FARTHEST_FOCUS, _FARTHEST_FOCUS)
    scale = 2 * error[..., None] / np.sqrt(total)
    start = np.arcsinh((-_REACH - np.maximum(focus, 0)) / scale)
    length = np.arcsinh((_REACH - np.minimum(focus, 0)) / scale) - start
    angle = start + length * _places(draws, _FOCUSED_NODES)
    z = focus + scale * np.sinh(angle)
    step = scale * np.cosh(angle) * length / _FOCUSED_NODES
    return Nodes(mean + sd * z, step * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi))


def _mean_and_variance(mixture: NormalMixture) -> tuple[np.ndarray, np.ndarray]:
    mean = np.sum(mixture.weight * mixture.mean, axis=2, keepdims=True)
    squares = mixture.variance + (mixture.mean - mean) ** 2
    return mean, np.sum(mixture.weight * squares, axis=2, keepdims=True)


def _shortened(effect: NormalMixture, most: int) -> NormalMixture:
    """The lightest components become one normal, with their variance and their mean of exp(effect)."""
    if effect.weight.shape[2] <= most:
        return effect
    full = NormalMixture(*np.broadcast_arrays(*effect))
    order = np.argsort(-full.weight, axis=2, kind="stable")
    heavy, light = (
        NormalMixture(*(np.take_along_axis(values, part, axis=2) for values in full))
        for part in np.split(order, [most - 1], axis=2)
    )
    weight = light.weight.sum(axis=2, keepdims=True)
    shares = np.where(weight > 0, light.weight, 1.0)
    light = light._replace(weight=shares / shares.sum(axis=2, keepdims=True))
    _, variance = _mean_and_variance(light)
    merged = NormalMixture(log_moment([light], 1)[..., None] - variance / 2, variance, weight)
    return NormalMixture(*map(np.dstack, zip(heavy, merged, strict=True)))


def _sum_of(effects: Sequence[NormalMixture]) -> NormalMixture:
    """One mixture, with a component for each combination of their heavier ones."""
    mixtures = sum(effect.weight.shape[2] > 1 for effect in effects)
    most = int(_MOST_COMPONENTS ** (1 / max(mixtures, 1)))
    return reduce(NormalMixture.plus, [_shortened(effect, most) for effect in effects])


def _below(mixture: NormalMixture, edge: np.ndarray) -> np.ndarray:
    sd = np.sqrt(np.maximum(mixture.variance, 1e-300))
    return np.sum(mixture.weight * special.ndtr((edge - mixture.mean) / sd), axis=2, keepdims=True)


def _quantile(
    mixture: NormalMixture, probability: float, mean: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """By bisection, within the range that Cantelli's inequality allows."""
    step = sd / math.sqrt(min(probability, 1 - probability))
    value = mean
    for _ in range(16):
        step = step / 2
        value = value + np.where(_below(mixture, value) < probability, step, -step)
    return value


def cell_nodes(effects: Sequence[NormalMixture], probability: float | None = None) -> Nodes:
    """For results by draw. Each node keeps its cell's probability, and its mean of exp(effect).

    A cell is centred on the quantile at `probability`, if that is given, so that the same quantile
    of a sharp count is right.
    """
    mixture = _sum_of(effects)
    mean, variance = _mean_and_variance(mixture)
    sd = np.sqrt(variance)
    centre = mean if probability is None else _quantile(mixture, probability, mean, sd)
    edges = centre + sd * _CELL_WIDTH * (np.arange(MOST_NODES - 1) - _CELLS_BELOW - 0.5)

    # Weighting a normal by exp(effect) moves its mean up by its variance.
    log_mean = log_moment([mixture], 1)[..., None]
    log_share = mixture.mean + mixture.variance / 2 - log_mean
    tilted = NormalMixture(
        mean=mixture.mean + mixture.variance,
        variance=mixture.variance,
        weight=mixture.weight * np.exp(np.where(mixture.weight > 0, log_share, 0)),
    )

    def in_cells(of: NormalMixture) -> np.ndarray:
        below = np.dstack([_below(of, edges[..., [j]]) for j in range(edges.shape[2])])
        return np.maximum(np.diff(below, axis=2, prepend=0, append=1), 0)

    weight = in_cells(mixture)
    share = in_cells(tilted)
    usable = (weight > 1e-14) & (share > 0)
    ratio = np.divide(share, weight, out=np.ones(weight.shape), where=usable)
    effect = np.where(usable, log_mean + np.log(ratio), np.dstack([edges[..., :1], edges]))
    return Nodes(effect, weight)
