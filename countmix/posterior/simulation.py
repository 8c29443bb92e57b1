"""Counts drawn from the posterior predictive distribution."""

from __future__ import annotations

import numpy as np

from countmix.design.encode import Encoded
from countmix.design.series import arrange
from countmix.posterior.posterior import Posterior
from countmix.posterior.predictor import Predictor
from countmix.posterior.serial import correlate
from countmix.rounding.bins import WIDE_RATIO, narrow_sd


def simulate(predictor: Predictor, serial: bool = True) -> np.ndarray:
    """One joint set of counts for each of the predictor's draws."""
    rng, series = np.random.default_rng([predictor.seed, 2]), predictor.posterior.design.series
    noise = rng.standard_normal((len(predictor.draws), len(predictor.rows)))
    if series and serial and noise.size:
        order, lags = arrange(*series.locate(predictor.rows.rows))
        correlate(noise, predictor.at("rho"), order, series.snap(lags))
    if predictor.mixed_noise:
        wide = predictor.at("weight")[:, None]
        noise *= narrow_sd(wide) * np.where(rng.random(noise.shape) < wide, WIDE_RATIO, 1)
    for part in predictor.chunks(1):
        normal = predictor.normal(part, draw_new=True)
        noise[:, part] = normal.rounding.count(normal.mean + normal.sd * noise[:, part, None])[
            ..., 0
        ]
    return noise


def at_random_draws(
    posterior: Posterior, rows: Encoded, random: str, size: int, seed: int
) -> Predictor:
    """A predictor at `size` draws in random order, which repeat only when they must."""
    available = np.random.default_rng([seed, 3]).permutation(
        posterior.some_draws(with_levels=random == "fitted")
    )
    return Predictor(posterior, rows, random, seed, draws=np.resize(available, size))
