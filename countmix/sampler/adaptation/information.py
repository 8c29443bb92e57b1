"""What warm-up measures under the latent link: how much each row's count says.

A latent value carries the information `1 / s^2` on its predictor. Its count keeps a share of that:
minus the second derivative of the log mass of its bin, in sds. The share is near 1 for a narrow
bin, and near 0 for a zero far below its threshold. Derivatives are central differences.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import kernel
from countmix.native.numerics.batch import put
from countmix.sampler.latent.likelihood import log_noise_mass
from countmix.sampler.latent.noise import (
    Mixture,
    Noise,
    Rows,
    bin_around,
    inverse_narrow_sd,
    inverse_sd,
    mixture_of,
    refresh,
)
from countmix.sampler.latent.values import given_neighbours

_STEP = 0.05  # In sds, for differences in the linear predictor.
_NUDGE = 1e-4  # For differences in the noise parameters.


class Measurements(NamedTuple):
    """Sums, and then means, over a few states of one chain. l is a row's log likelihood."""

    share: np.ndarray
    precision: np.ndarray  # 1 / s^2.
    information: np.ndarray  # -d2 l / d eta2, as though the rows were independent.
    mixed: np.ndarray  # d2 l / d eta d theta, by sampled noise parameter theta and row.
    fitted: np.ndarray
    noise: np.ndarray  # The sampled noise parameters.


def no_measurements(rows: int, parameters: int) -> Measurements:
    """No states seen."""
    return Measurements(
        share=np.zeros(rows),
        precision=np.zeros(rows),
        information=np.zeros(rows),
        mixed=np.zeros((parameters, rows)),
        fitted=np.zeros(rows),
        noise=np.zeros(parameters),
    )


@kernel
def _log_mass(noise: Noise, edges: tuple, mean: float, mixture: Mixture) -> float:
    low, high, width = edges
    put(noise.batch, 0, (low - mean, high - mean, width))
    return log_noise_mass(noise.batch, 0, mixture)


@kernel
def _slope(noise: Noise, edges: tuple, mixture: Mixture) -> float:
    """The derivative of a bin's log mass in its mean."""
    up, down = _log_mass(noise, edges, _STEP, mixture), _log_mass(noise, edges, -_STEP, mixture)
    return (up - down) / (2.0 * _STEP)


@kernel
def _bend(noise: Noise, edges: tuple, mixture: Mixture) -> float:
    """Minus the second derivative."""
    up, down = _log_mass(noise, edges, _STEP, mixture), _log_mass(noise, edges, -_STEP, mixture)
    return (2.0 * _log_mass(noise, edges, 0.0, mixture) - up - down) / _STEP**2


@kernel
def _add_scores(rows: Rows, noise: Noise, times: float, out: np.ndarray) -> None:
    """Add a multiple of `d l / d eta`."""
    refresh(noise)
    mixture = mixture_of(noise)
    for i in range(len(out)):
        scale = inverse_narrow_sd(rows, noise, i)
        edges = bin_around(rows, noise, i, rows.fitted[i], scale)
        out[i] += times * scale * _slope(noise, edges, mixture)


@kernel
def measure(rows: Rows, noise: Noise, free: np.ndarray, sums: Measurements) -> None:
    """Add the current state. `free` are the positions of the sampled noise parameters."""
    normal = Mixture(0.0, 0.0, 0.0, 1.0)
    for i in range(len(rows.latent)):
        centre, scale = given_neighbours(rows, noise, i)
        share = _bend(noise, bin_around(rows, noise, i, centre, scale), normal)
        sums.share[i] += min(max(share, 0.0), 1.0)
        sums.precision[i] += inverse_sd(rows, noise, i) ** 2
        sums.fitted[i] += rows.fitted[i]
    for c in range(len(free)):
        saved = noise.value[free[c]]
        sums.noise[c] += saved
        if free[c] == noise.at.weight_root:
            continue  # It roams far where it has no effect, so nothing should follow it.
        for nudge in (_NUDGE, -_NUDGE):
            noise.value[free[c]] = saved + nudge
            _add_scores(rows, noise, 0.5 / nudge, sums.mixed[c])
        noise.value[free[c]] = saved
    refresh(noise)
    mixture = mixture_of(noise)
    for i in range(len(rows.latent)):
        scale = inverse_narrow_sd(rows, noise, i)
        edges = bin_around(rows, noise, i, rows.fitted[i], scale)
        sums.information[i] += scale * scale * _bend(noise, edges, mixture)
