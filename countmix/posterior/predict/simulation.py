"""Counts drawn from the posterior predictive distribution."""

from __future__ import annotations

import numpy as np

from countmix.design.encode import Encoded
from countmix.design.terms.series import arrange
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.predict.predictor import Predictor
from countmix.posterior.predict.serial import correlate


def simulate(predictor: Predictor, serial: bool = True) -> np.ndarray:
    """One joint set of counts for each of the predictor's draws."""
    rng, series = np.random.default_rng([predictor.seed, 2]), predictor.posterior.design.series
    noise = rng.standard_normal((len(predictor.draws), len(predictor.rows)))
    if series and serial and noise.size:
        order, lags = arrange(*series.locate(predictor.rows.rows))
        correlate(noise, predictor.at("rho"), order, series.snap(lags))
    if predictor.mixed_noise:
        means, sds, weights = predictor.noise_components()
        wide = rng.random(noise.shape) < weights[..., 1]
        noise *= np.where(wide, sds[..., 1], sds[..., 0])
        noise += np.where(wide, means[..., 1], means[..., 0])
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
