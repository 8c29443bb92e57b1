"""Counts drawn from the posterior predictive distribution."""

from __future__ import annotations

import numpy as np

from countmix.design.encode import Encoded
from countmix.design.terms.series import arrange
from countmix.families.choice import with_zeros
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.predict.predictor import Predictor
from countmix.posterior.predict.serial import correlate

_CHUNK = 500_000


def simulate(predictor: Predictor, serial: bool = True) -> np.ndarray:
    """One joint set of counts for each of the predictor's draws."""
    rng = np.random.default_rng([predictor.seed, 2])
    series = predictor.posterior.design.series
    noise = rng.standard_normal((len(predictor.draws), len(predictor.rows)))
    if not noise.size:
        return noise
    if series and serial:
        order, lags = arrange(*series.locate(predictor.rows.rows))
        correlate(noise, predictor.at("rho"), order, series.snap(lags))
    rows = predictor.rows
    values = np.empty(noise.shape)  # The linear predictor, until the counts take its place.
    for part in predictor.chunks(1):
        values[:, part] = predictor.linear(rows.take(part), draw_new=True)
    # Whole draws at a time, so that the numbers taken from `rng` do not depend on the chunks.
    size = max(1, _CHUNK // len(rows))
    for start in range(0, len(values), size):
        draws = slice(start, start + size)
        distribution = predictor.given_linear(values[draws], rows.exposure, rows.dispersion, draws)
        if predictor.zero and rows.zero:
            distribution = with_zeros(distribution, predictor.zero.drawn(rows.zero, draws))
        values[draws] = distribution.simulate(noise[draws], rng)
    return values


def at_random_draws(
    posterior: Posterior, rows: Encoded, random: str, size: int, seed: int
) -> Predictor:
    """A predictor at `size` draws in random order, which repeat only when they must."""
    available = np.random.default_rng([seed, 3]).permutation(
        posterior.some_draws(with_levels=random == "fitted")
    )
    return Predictor(posterior, rows, random, seed, draws=np.resize(available, size))
