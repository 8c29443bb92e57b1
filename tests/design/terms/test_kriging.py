"""A draw of a Gaussian process between its nodes is one function, with the right covariance."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from countmix.design.encode import encode
from countmix.design.terms.smooths import process
from countmix.design.terms.smooths.kernels import KERNELS, NUGGET
from countmix.design.terms.smooths.kriging import Kriging
from countmix.posterior.predict import predictor
from tests.conftest import short_fit

CORRELATIONS = {
    "se": lambda r: np.exp(-(r**2) / 2),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("lengths", [[0.2], [0.2, 0.5]])
def test_draws_follow_the_conditional_normal(kernel, lengths):
    rng = np.random.default_rng(0)
    lengths = np.array(lengths)
    nodes = rng.random((8, len(lengths)))
    places = np.vstack([nodes[0] + 0.01, rng.random((3, len(lengths))), nodes[:2] + 1])

    def between(a, b):
        return CORRELATIONS[kernel](cdist(a / lengths, b / lengths))

    weights = between(places, nodes) @ np.linalg.inv(between(nodes, nodes) + NUGGET * np.eye(8))
    covariance = 4 * (between(places, places) - weights @ between(nodes, places))
    sds = np.sqrt(np.diag(covariance))
    values = np.column_stack([nodes[:, 0], -nodes[:, 0]])
    kriging = Kriging(nodes, places, KERNELS.index(kernel), "joint")
    size = 1500
    draws = np.array([kriging.draw(values, 2, lengths, rng) for _ in range(size)])
    scores = np.hstack(np.moveaxis((draws - weights @ values) / sds[:, None], 2, 0))
    expected = np.kron(np.eye(2), covariance / np.outer(sds, sds))
    assert scores.T @ scores / size == pytest.approx(expected, abs=4 * np.sqrt(2 / size))
    assert stats.kstest(scores, "norm").pvalue.min() > 1e-4


@pytest.fixture(scope="module")
def posterior():
    rng = np.random.default_rng(0)
    x = np.repeat(np.arange(10.0), 6)
    data = pd.DataFrame({"x": x, "g": np.arange(60) % 2})
    data["y"] = rng.poisson(np.repeat(rng.integers(2, 40, 10), 6))
    return short_fit("y ~ gp(x, by=g)", data)._posterior


def latent(posterior, new, kind):
    rows = encode(posterior.design, new)
    drawn = predictor.Predictor(posterior, rows, "fitted", 1, 20).with_between_nodes(kind)
    return drawn.collect(lambda counts, _: counts.linear_predictor())


@pytest.mark.parametrize("kind", ["joint", "pointwise"])
def test_chunks_batches_and_other_rows_change_nothing(posterior, kind, monkeypatch):
    new = pd.DataFrame({"x": np.linspace(-1.1, 10.1, 30), "g": np.arange(30) % 2})
    whole = latent(posterior, new, kind)
    assert np.abs(whole - latent(posterior, new, "mean")).max() > 0.1
    monkeypatch.setattr(predictor, "_CHUNK", 300)
    monkeypatch.setattr(process, "_MOST_PLACES", 3)
    assert latent(posterior, new[::-1], kind)[:, ::-1] == pytest.approx(whole, abs=1e-5)
    assert latent(posterior, new[7:8], kind) == pytest.approx(whole[:, 7:8], abs=1e-5)
    assert latent(posterior, new.assign(x=new.x + 1e-6), kind) == pytest.approx(whole, abs=1e-2)
