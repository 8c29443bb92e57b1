"""Truncated counts and zero parts, against direct sums of the probabilities before either acts."""

import numpy as np
import pytest
from scipy import special, stats

from countmix.families.choice import choose_family, with_zeros
from countmix.families.distribution import NormalMixture

COUNTS = np.arange(900.0)
LOG_MEANS = np.array([[-9.0, -3.0, 0.0, 1.0, 3.0], [-8.0, -2.0, 0.3, 2.0, 2.5]])
LOGIT = np.array([[-2.0, 0.0, 1.0, -0.5, -30.0], [-1.0, 0.5, 0.2, -3.0, 2.0]])
ROWS = LOG_MEANS.shape[1]
DRAWS = {
    "theta": np.array([1.5, 3.0]),
    "phi": np.array([0.5, 2.0]),
    "sd": np.array([0.4, 0.6]),
    "log_mean": np.array([0.2, 0.1]),
    "power": np.array([0.4, 0.6]),
    "weight": np.array([0.3, 0.4]),
    "shift": np.array([-1.0, -0.5]),
    "dispersion": np.zeros((2, 0)),
}
FAMILIES = ["poisson", "nbinom2", "nbinom1", "rounded"]


def counts_of(name, lower=0, upper=np.inf, log_means=LOG_MEANS):
    family = choose_family(
        np.array([1.0, 2.0, 5.0]),
        np.ones(3),
        family=name,
        link="log",
        upper=upper,
        power=np.nan,
        noise=True,
        serial=False,
        has_dispersion=False,
        lower=lower,
    )
    draws = {key: np.repeat(x, len(log_means) // 2, axis=0) for key, x in DRAWS.items()}
    return family.distribution(log_means, np.ones(1), np.zeros((1, 0)), draws)


def table_of(name, lower, upper=np.inf, log_means=LOG_MEANS):
    """Probabilities by (draw, row, count)."""
    mu = np.exp(log_means)[..., None]
    if name == "rounded":
        repeated = np.repeat(log_means, len(COUNTS), axis=1)
        logs = counts_of(name, log_means=repeated).log_pmf(np.tile(COUNTS, log_means.shape[1]))
        logs = logs.reshape(*log_means.shape, -1)
    elif name == "poisson":
        logs = stats.poisson.logpmf(COUNTS, mu)
    else:
        size = DRAWS["theta"][:, None, None] if name == "nbinom2" else mu / [[[0.5]], [[2.0]]]
        logs = stats.nbinom.logpmf(COUNTS, size, size / (size + mu))
    table = special.softmax(np.where(COUNTS < lower, -np.inf, logs), axis=2)
    if upper < np.inf:
        table[..., upper] = table[..., upper:].sum(axis=2)
        table[..., upper + 1 :] = 0
    return table


def inflated(table):
    zero = special.expit(LOGIT)[..., None]
    return zero * (COUNTS == 0) + (1 - zero) * table


def assert_matches(distribution, table, tolerance=2e-4):
    mean = table @ COUNTS
    assert np.allclose(distribution.mean(), mean, rtol=tolerance, atol=1e-9)
    variance = np.sum(table * (COUNTS - mean[..., None]) ** 2, axis=2)
    assert np.allclose(distribution.variance(), variance, rtol=10 * tolerance, atol=1e-6)
    below = table.cumsum(axis=2)
    assert np.allclose(distribution.zero_chance(), table[..., 0])
    assert not distribution.cdf(np.full(ROWS, -1.0)).any()
    for count in (0, 1, 4, 6, 9):
        counts = np.full(ROWS, float(count))
        assert np.allclose(np.exp(distribution.log_pmf(counts)), table[..., count], 1e-6, 1e-200)
        assert np.allclose(distribution.cdf(counts), below[..., count], atol=1e-7)
    pooled = table.mean(axis=0)
    lumped = np.column_stack([pooled[:, :6], pooled[:, 6:].sum(axis=1)])
    assert np.allclose(distribution.pmf(6), lumped, atol=1e-7)
    for level in (0.03, 0.51, 0.98):
        assert np.array_equal(distribution.quantile(level, True), np.argmax(below >= level, axis=2))
        assert np.array_equal(distribution.quantile(level), np.argmax(below.mean(0) >= level, 1))


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(("lower", "upper"), [(1, np.inf), (4, np.inf), (4, 9)])
def test_truncated_counts(name, lower, upper):
    assert_matches(counts_of(name, lower, upper), table_of(name, lower, upper))


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(("lower", "upper"), [(0, np.inf), (0, 9), (1, np.inf), (1, 9)])
def test_zero_inflation_and_hurdles(name, lower, upper):
    both = with_zeros(counts_of(name, lower, upper), LOGIT)
    assert_matches(both, inflated(table_of(name, lower, upper)))


@pytest.mark.parametrize("name", FAMILIES)
def test_a_count_that_is_almost_never_recorded(name):
    log_means = LOG_MEANS - 20
    table = table_of(name, 1, log_means=log_means)
    assert np.allclose(counts_of(name, 1, log_means=log_means).mean(), table @ COUNTS, rtol=2e-4)


@pytest.mark.parametrize("name", ["nbinom2", "rounded"])
@pytest.mark.parametrize("lower", [1, 4])
def test_simulated_counts_have_the_probabilities(name, lower):
    size = 3000
    rng = np.random.default_rng(0)
    many = counts_of(name, lower, 9, np.repeat(LOG_MEANS, size, axis=0))
    both = with_zeros(many, np.repeat(LOGIT, size, axis=0))
    counts = both.simulate(rng.standard_normal((2 * size, ROWS)), rng).reshape(2, size, ROWS)
    shares = np.mean(counts[..., None] == COUNTS[:11], axis=1)
    table = inflated(table_of(name, lower, 9))[..., :11]
    assert np.all(np.abs(shares - table) < 4 * np.sqrt(table * (1 - table) / size) + 2 / size)


def test_each_value_of_an_unknown_effect_is_truncated_by_itself():
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    log_means = LOG_MEANS.clip(-3, 1)
    tables = [table_of("poisson", 1, log_means=log_means + 0.7 * node) for node in nodes]
    table = inflated(np.tensordot(weights / weights.sum(), tables, 1))
    effect = NormalMixture(np.zeros((1, 1, 1)), np.full((1, 1, 1), 0.49), np.ones((1, 1, 1)))
    both = with_zeros(counts_of("poisson", 1, log_means=log_means), LOGIT).add_effect(effect)
    assert np.allclose(both.mean(), table @ COUNTS, rtol=1e-3)
    assert np.allclose(both.pmf(20)[:, :20], table.mean(axis=0)[:, :20], atol=1e-5)
    assert np.allclose(np.exp(both.log_pmf(np.full(ROWS, 2.0))), table[..., 2], rtol=1e-3)
    below = table.cumsum(axis=2)
    assert np.array_equal(both.quantile(0.9), np.argmax(below.mean(axis=0) >= 0.9, axis=1))
    # By draw the effect is taken in cells, which are good to about three digits.
    least, most = (np.argmax(below >= level, axis=2) for level in (0.899, 0.901))
    assert np.all((least <= both.quantile(0.9, True)) & (both.quantile(0.9, True) <= most))
