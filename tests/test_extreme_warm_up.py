"""Counts and weights of very different sizes give a fit or a DataError."""

import numpy as np
import pandas as pd
import pytest

import countmix as cm
from countmix.sampler.adaptation import metric
from tests.conftest import short_fit

pytestmark = pytest.mark.filterwarnings("ignore::countmix.DataWarning")


def test_a_huge_count_does_not_throw_the_start_far_off():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=16), "g": np.arange(16) % 4, "y": rng.poisson(2, 16)})
    data["w"] = np.where(data.index < 4, 1000, 1)
    data.loc[15, "y"] = 10**8
    for seed in range(2):
        options = {"family": "nbinom1", "freq_weights": "w", "random": "normal", "seed": seed}
        fit = short_fit("y ~ x + (1|g)", data, **options)
        assert fit.predict(which="latent").max() < np.log(1e9)


def test_counts_that_swamp_the_prior_in_rounding_are_fitted():
    data = pd.DataFrame({"g": np.arange(12) % 4, "w": 10**7})
    data["y"] = 10**13 * (1 + data.g)
    fit = short_fit("y ~ (1|g)", data, family="nbinom2", freq_weights="w", random="normal")
    assert fit.fittedvalues.to_numpy() == pytest.approx(data.y.to_numpy(), rel=1e-3)


def test_a_factorisation_that_still_fails_names_the_cause(monkeypatch, epilepsy):
    monkeypatch.setattr(metric, "_positive", lambda curvature: -np.eye(len(curvature)))
    with pytest.raises(cm.DataError, match=r"extreme counts \(the largest is 102\)"):
        short_fit("seizures ~ 1", epilepsy, family="nbinom2")
