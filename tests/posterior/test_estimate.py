"""The one rule for a quantity whose mean may not exist, against known means and medians."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countmix as cm
from countmix.posterior.draws.intervals import estimate, interval
from tests.conftest import SHORT, short_fit


def draws_of(distribution):
    return distribution.rvs((4000, 30), random_state=np.random.default_rng(0))


@pytest.mark.parametrize(
    "distribution",
    [stats.norm(-3), stats.lognorm(1), stats.gamma(0.5), stats.gamma(0.1), stats.beta(5, 0.2)],
)
def test_a_stable_mean_is_kept_however_skewed(distribution):
    draws = draws_of(distribution)
    assert estimate(draws) == pytest.approx(draws.mean(axis=0), rel=0.01)
    assert estimate(draws).mean() == pytest.approx(distribution.mean(), rel=0.03)


@pytest.mark.parametrize("distribution", [stats.levy(), stats.lognorm(5), stats.invgamma(0.3)])
def test_a_mean_that_the_tail_rules_gives_way_to_the_median(distribution):
    assert estimate(draws_of(distribution)) == pytest.approx(distribution.median(), rel=0.3)


@pytest.mark.parametrize("size", [1, 2, 30, 1000])
def test_an_estimate_lies_in_its_interval_and_follows_its_units(size):
    normal = np.random.default_rng(1).normal(size=(size, 200))
    rare = 1 + (normal > 2.2)
    draws = np.hstack([np.exp(normal * np.linspace(0, 30, 200)), rare, -rare, np.sinh(normal**3)])
    low, high = interval(draws, 0.05)
    found = estimate(draws)
    assert np.all((low <= found) & (found <= high))
    assert estimate(-1e-8 * draws) == pytest.approx(-1e-8 * found, rel=1e-9, abs=0)


def test_the_estimate_does_not_jump_on_its_way_to_the_median():
    normal = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    found = estimate(np.exp(np.outer(normal, np.linspace(0, 4, 2000))))
    assert np.abs(np.diff(found)).max() < 0.02 * found.max()
    assert found[[0, -1]] == pytest.approx(1, rel=1e-3)


def test_theta_of_poisson_counts_is_its_median_in_every_table():
    data = pd.DataFrame({"y": np.random.default_rng(2).poisson(3, 300)})
    run = {"family": "nbinom2", "draws": 1000}
    fit = short_fit("y ~ 1", data, **run)
    median = fit.draws["nbinom(theta)"].median()
    text = str(fit.summary())
    printed = next(line for line in text.splitlines() if line.startswith("nbinom(theta)"))
    assert float(printed.split()[1]) == pytest.approx(median, rel=1e-3)
    assert "A far tail rules the mean of nbinom(theta)" in text
    assert fit.hypothesis("nbinom(theta)").estimate.item() == pytest.approx(median)
    assert fit.params["Intercept"] == pytest.approx(fit.draws.Intercept.mean(), rel=1e-12)
    many = cm.fit_many("~ 1", data, ["y"], **SHORT | run).set_index("term")
    assert many.estimate["nbinom(theta)"] == pytest.approx(median, rel=0.3)
