"""The latent family's noise: its bins, simulation and conditioning agree with the definition."""

import numpy as np
import pytest
from scipy import special, stats

from countmix.families.latent import Latent
from tests.conftest import skewed_components

LINEAR = 2.3
SD = 1.4


def identity_rounding(noise, draws=1):
    """One row, whose count is j when the latent value is from j - 1 to j."""
    family = Latent(np.arange(3.0), np.ones(3), upper=np.inf, power=1.0, noise=noise, serial=False)
    values = {"sd": SD, "power": 1.0, "weight": 0.3, "shift": -2.0}
    return family.distribution(
        np.full((draws, 1), LINEAR),
        exposure=np.ones(1),
        dispersion=np.zeros((1, 0)),
        draws={key: np.full(draws, value) for key, value in values.items()},
    )


def skewed_cdf(count):
    parts = skewed_components(LINEAR, SD, weight=0.3, shift=-2.0)
    return sum(weight * stats.norm.cdf(count, mean, sd) for weight, mean, sd in parts)


def test_a_count_is_simulated_from_noise_in_its_own_bin():
    distribution = identity_rounding("normal")
    for noise in (-9.0, -0.4, 0.0, 1.7, 30.0):
        (counts,) = distribution.simulate(np.array([[noise]]), np.random.default_rng(0))
        low, high = distribution.noise_bin(counts)
        assert low <= noise < high < np.inf


def test_conditioning_moves_the_noise_and_not_the_bins():
    given = identity_rounding("normal").given_noise(np.array([[0.5]]), np.array([[0.36]]))
    assert given.cdf(np.array([3])).item() == pytest.approx(
        stats.norm.cdf(3, LINEAR + 0.5 * SD, 0.6 * SD)
    )


@pytest.mark.parametrize("count", [0, 2, 4])
def test_skewed_noise_has_its_defined_edges_and_frequencies(count):
    draws = 20_000
    rng = np.random.default_rng(count)
    distribution = identity_rounding("skewed", draws)
    assert np.allclose(special.ndtr(distribution.noise_edge(np.array([count]))), skewed_cdf(count))
    simulated = distribution.simulate(rng.standard_normal((draws, 1)), rng)
    assert np.mean(simulated <= count) == pytest.approx(skewed_cdf(count), abs=2 / np.sqrt(draws))
