"""Independence proposals for levels whose rows say little, such as subjects with mostly zeros.

Their latent values pin them far more firmly than their counts do. So each is offered a label and an
effect from the factor's distribution. As that is its prior, it accepts with the probability

    min(1, p(its counts | offered effect) / p(its counts | current effect)),

with the latent values integrated out. That needs independent noise; `latent.level_slides` serves
the other cases. The latent values are stale afterwards.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import kernel, unsigned
from countmix.native.numerics.algebra import fill
from countmix.native.numerics.batch import MASS, SIZE, put
from countmix.native.numerics.random import Stream, uniform
from countmix.sampler.latent.likelihood import log_noise_mass, measure_noise
from countmix.sampler.latent.noise import Noise, Rows, bin_around, inverse_narrow_sd, mixture_of
from countmix.sampler.random.effects import Effects, draw_fresh, relabel
from countmix.sampler.random.levels import Levels


class Offers(NamedTuple):
    """The chosen levels and their rows, and what each level is offered."""

    level: np.ndarray
    row: np.ndarray
    owner: np.ndarray  # Each row's place in `level`.
    label: np.ndarray
    change: np.ndarray  # In the effect.
    rise: np.ndarray  # Of each row's predictor.
    current: np.ndarray  # Each level's log likelihood.
    offered: np.ndarray
    product: np.ndarray  # Of a level's masses, to spare a logarithm for each.
    accepted: np.ndarray  # 1 or 0.


def prepare_offers(levels: Levels, chosen: np.ndarray) -> Offers:
    """For the levels in a sorted list."""
    row = np.flatnonzero(np.isin(levels.of_row, chosen))
    return Offers(
        level=chosen.astype(np.uint32),
        row=row.astype(np.uint32),
        owner=np.searchsorted(chosen, levels.of_row[row]).astype(np.uint32),
        label=np.zeros(len(chosen), np.int64),
        change=np.zeros((len(chosen), levels.values.shape[1])),
        rise=np.zeros(len(row)),
        current=np.zeros(len(chosen)),
        offered=np.zeros(len(chosen)),
        product=np.zeros(len(chosen)),
        accepted=np.zeros(len(chosen)),
    )


@kernel
def _log_likelihoods(rows: Rows, noise: Noise, offers: Offers, logs: np.ndarray) -> None:
    """Of each level, after its rows rise."""
    batch = noise.batch
    mixture = mixture_of(noise)
    product = offers.product
    fill(product, 1.0)
    fill(logs, 0.0)
    for start in range(0, len(offers.row), SIZE):
        size = min(SIZE, len(offers.row) - start)
        for k in range(size):
            at = unsigned(start + k)
            i = offers.row[at]
            scale = inverse_narrow_sd(rows, noise, i)
            put(batch, k, bin_around(rows, noise, i, rows.fitted[i] + offers.rise[at], scale))
        measure_noise(batch, size, mixture)
        for k in range(size):
            j = offers.owner[unsigned(start + k)]
            if product[j] * batch[MASS + k] > 1e-200:
                product[j] *= batch[MASS + k]
            else:
                logs[j] += math.log(product[j]) + log_noise_mass(batch, k, mixture)
                product[j] = 1.0
    for j in range(len(logs)):
        logs[j] += math.log(product[j])


@kernel
def weigh_levels(rows: Rows, noise: Noise, offers: Offers) -> None:
    """Set `offers.current`, which `propose_levels` then keeps up to date."""
    fill(offers.rise, 0.0)
    _log_likelihoods(rows, noise, offers, offers.current)


@kernel
def propose_levels(
    rng: Stream, rows: Rows, noise: Noise, levels: Levels, effects: Effects, offers: Offers
) -> None:
    """One proposal for each chosen level, which accepts on its own."""
    size = len(effects.dims)
    for k in range(len(offers.level)):
        offers.label[k] = draw_fresh(rng, effects, offers.change[k])
        for a in range(size):
            offers.change[k, a] -= effects.value[offers.level[k], a]
    for at in range(len(offers.row)):
        rise = 0.0
        for a in range(size):
            rise += levels.values[offers.row[at], a] * offers.change[offers.owner[at], a]
        offers.rise[at] = rise
    _log_likelihoods(rows, noise, offers, offers.offered)
    for k in range(len(offers.level)):
        offers.accepted[k] = math.log(uniform(rng)) < offers.offered[k] - offers.current[k]
        if offers.accepted[k]:
            j = offers.level[k]
            offers.current[k] = offers.offered[k]
            relabel(effects, j, offers.label[k])
            for a in range(size):
                effects.value[j, a] += offers.change[k, a]
                levels.in_rows[j, a] = effects.value[j, a]
    for at in range(len(offers.row)):
        rows.fitted[offers.row[at]] += offers.accepted[offers.owner[at]] * offers.rise[at]
