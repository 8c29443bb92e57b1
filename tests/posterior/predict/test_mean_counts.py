"""The tiled route to many rows' mean counts, against a direct sum over the draws."""

import numpy as np
import pandas as pd
import pytest

import countmix as cm
from countmix.posterior.predict import mean_counts
from countmix.posterior.predict.predictor import Predictor

ROWS = 2100


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=ROWS), "t": rng.uniform(1, 3, ROWS)})
    frame["g"] = np.arange(ROWS) % 30
    frame["y"] = rng.poisson(frame.t * np.exp(0.3 * frame.x + rng.normal(0, 0.5, 30)[frame.g]))
    return frame


@pytest.fixture(scope="module")
def fit(data):
    run = {"chains": 1, "draws": 500, "warmup": 60, "seed": 0, "progress": False}
    return cm.fit("y ~ x + (x|g)", data, family="poisson", exposure="t", **run)


@pytest.mark.parametrize("random", ["fitted", "typical"])
def test_means_against_the_draws(fit, data, random, monkeypatch):
    new = data.copy()
    new.loc[:19, "x"] = np.linspace(20, 200, 20)  # So far out that some draws are wild.
    prediction = fit.get_prediction(new, random=random)
    draws = prediction.draws.reshape(-1, ROWS)
    cut = 10 * np.sort(draws, axis=0)[int(0.99 * (len(draws) - 1))]
    assert (draws > cut).any()
    monkeypatch.setattr(mean_counts, "_BATCH", 1040)  # The last then lacks some levels.
    monkeypatch.delattr(Predictor, "expected")
    low, median, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    usable = np.minimum(draws, cut)
    share = np.clip(usable.std(axis=0, ddof=1) / (high - low) / 0.6 - 1, 0, 1)
    assert not share[20:].any()
    expected = np.clip((1 - share) * usable.mean(axis=0) + share * median, low, high)
    np.testing.assert_allclose(prediction.predicted, expected, rtol=1e-10)


def test_new_levels_take_the_general_route(fit, data):
    assert not mean_counts.suits(fit.get_prediction(data.assign(g=data.g + 1))._predictor)
