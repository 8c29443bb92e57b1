import itertools
import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import countmix as cm
from countmix.rounding.rounding import Rounding

POWERS = [0.0, 0.05, 0.25, 0.5, 1.0, 2.0]


def brute_moments(rounding, mean, sd):
    most = int(rounding.count(max(mean, 0) + 9.5 * sd)) + 3
    tails = special.ndtr((mean - rounding.threshold(counts := np.arange(1, most))) / sd)
    assert tails[-1] * most**2 <= 1e-9 * tails[0]
    first = tails.sum()
    return first, (2 * counts - 1) @ tails - first**2


def test_thresholds_are_the_papers_under_identity():
    assert Rounding(1.0).threshold([0, 1, 2, 7]).tolist() == [-np.inf, 0, 1, 6]
    assert Rounding(1.0).count([-3.0, 0.0, 0.99, 6.5]).tolist() == [0, 1, 1, 7]


@pytest.mark.parametrize("power", POWERS)
def test_thresholds_follow_the_definition(power):
    counts, t, r0 = np.arange(1, 9), 2.5, 3.0
    expected = (
        np.log(r0) + ((counts / (t * r0)) ** power - 1) / power if power else np.log(counts / t)
    )
    rounding = Rounding(power, r0, 8, t)
    assert rounding.threshold(counts) == pytest.approx(expected)
    assert rounding.threshold(9) == np.inf
    assert rounding.count(expected + 1e-9).tolist() == counts.tolist()
    assert rounding.count(1e6) == 8


@pytest.mark.parametrize("power", POWERS)
@pytest.mark.parametrize("upper", [np.inf, 3, 300])
def test_moments_match_the_full_sums(power, upper):
    rounding = Rounding(power, upper=upper)
    for count, log_sd in itertools.product([0.3, 1, 4, 15, 40, 120, 2000], [0.02, 0.08, 0.15, 0.5]):
        mean, sd = float(special.boxcox(count, power)), log_sd * max(count, 1) ** power
        expected = brute_moments(rounding, mean, sd)
        assert rounding.moments(mean, sd) == pytest.approx(expected, rel=2e-6, abs=1e-7), (
            count,
            log_sd,
        )


@pytest.mark.parametrize(
    ("power", "sd"), [(0.0, 0.9), (0.3, 3.0), (1.0, 1.0), (1.0, 40.0), (2.0, 300.0)]
)
@pytest.mark.parametrize("depth", [1, 2.9, 3.1, 6, 12, 30])
def test_moments_keep_their_precision_in_the_far_tail(power, sd, depth):
    rounding = Rounding(power)
    expected = brute_moments(rounding, -depth * sd, sd)
    assert rounding.moments(-depth * sd, sd) == pytest.approx(expected, rel=1e-5, abs=0)


def test_huge_counts_need_no_sum():
    mean, variance = Rounding(0.0).moments(math.log(1e12), 0.5)
    assert mean == pytest.approx(stats.lognorm(0.5, scale=1e12).mean(), rel=1e-8)
    assert variance == pytest.approx(stats.lognorm(0.5, scale=1e12).var(), rel=1e-7)


@pytest.mark.parametrize(("count", "mean"), [(0, 40.0), (3, -40.0), (10**12, 27.0), (10**12, 0.0)])
def test_log_pmf_far_out(count, mean):
    with mpmath.workdps(60):
        low = mpmath.log(count) - mean if count else -mpmath.inf
        high = mpmath.log(count + 1) - mean
        mass = mpmath.ncdf(-low) - mpmath.ncdf(-high) if count else mpmath.ncdf(high)
        assert Rounding(0.0).log_pmf(count, mean, 1.0) == pytest.approx(
            float(mpmath.log(mass)), rel=1e-9
        )


@given(
    st.floats(0, 2),
    st.floats(-30, 8),
    st.floats(0.01, 20),
    st.floats(0.01, 100),
    st.integers(1, 60),
)
def test_probabilities_sum_to_one(power, mean, sd, exposure, upper):
    rounding = Rounding(power, 2.0, upper, exposure)
    pmf = np.exp(rounding.log_pmf(np.arange(upper + 2), mean, sd))
    assert pmf.sum() == pytest.approx(1, abs=1e-7)
    assert pmf @ np.arange(upper + 2) == pytest.approx(rounding.moments(mean, sd)[0], abs=1e-5)


@pytest.mark.parametrize("probability", [0.025, 0.5, 0.999])
def test_quantiles_of_mixtures(probability):
    rng = np.random.default_rng(0)
    mean, sd, weight = (
        rng.normal(3, 3, (5, 7, 2)),
        rng.uniform(0.2, 2, (5, 7, 2)),
        np.array([0.3, 0.7]),
    )
    rounding = Rounding(rng.uniform(0.3, 1, (5, 1, 1)))
    below = rounding.cdf(np.arange(3000)[:, None, None, None], mean, sd) @ weight
    for pooled, cdf in ((False, below), (True, below.mean(axis=1))):
        found = rounding.quantile(probability, mean, sd, weight, pooled)
        assert np.array_equal(found, np.argmax(cdf >= probability, axis=0))


@pytest.mark.parametrize("transform", ["identity", "sqrt", "log"])
def test_induced_covariance_matches_simulation(transform):
    mean, cov = (
        np.array([0.3, 1.5, -0.5]),
        0.5 * np.array([[1, 0.9, -0.4], [0.9, 1, -0.2], [-0.4, -0.2, 2]]),
    )
    power = {"identity": 1.0, "sqrt": 0.5, "log": 0.0}[transform]
    counts = Rounding(power).count(np.random.default_rng(0).multivariate_normal(mean, cov, 400_000))
    found_mean, found_cov = cm.rounded_moments(mean, cov, transform=transform)
    centred = counts - counts.mean(axis=0)
    products = centred[:, :, None] * centred[:, None, :]
    assert np.all(np.abs(found_mean - counts.mean(axis=0)) < 4 * stats.sem(counts))
    assert np.all(np.abs(found_cov - products.mean(axis=0)) < 4 * stats.sem(products))
