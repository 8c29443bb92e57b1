"""The sampler's kernels for Poisson and negative binomial counts, against scipy and mpmath."""

import itertools
import math

import mpmath
import numpy as np
import pytest
from scipy import special, stats

from countmix.families.evaluation import blank_inputs, blank_log_probabilities, blank_noise_bins
from countmix.families.nbinom1 import NegativeBinomial1
from countmix.families.nbinom2 import NegativeBinomial2
from countmix.families.poisson import Poisson

KINDS = [Poisson, NegativeBinomial2, NegativeBinomial1]
every_kind = pytest.mark.parametrize("kind", KINDS)


def family_of(kind, upper=math.inf):
    return kind(np.array([0.0, 1, 5]), np.ones(3), upper=upper)


def scipy_law(kind, mean, spread):
    if kind is Poisson:
        return stats.poisson(mean)
    size = spread if kind is NegativeBinomial2 else mean / spread
    return stats.nbinom(size, size / (size + mean))


def evaluate(kind, counts, log_mean, log_spread, upper=math.inf):
    inputs = blank_inputs(counts, 0)
    inputs.log_mean[:] = log_mean
    inputs.log_spread[:] = log_spread
    logs = blank_log_probabilities(len(counts))
    bins = blank_noise_bins(len(counts))
    family_of(kind, upper).log_probabilities(inputs, logs)()
    family_of(kind, upper).noise_bins(inputs, bins)()
    return logs, bins


def grid(*axes):
    return np.array(list(itertools.product(*axes)), float).T.copy()


ORDINARY = grid([0, 1, 2, 7, 8, 30, 200], np.log([0.05, 1, 6.5, 40, 180]), [-3, -0.5, 1, 2.5, 6])


@every_kind
@pytest.mark.parametrize("upper", [math.inf, 200])
@pytest.mark.parametrize("one_spread", [False, True])
def test_ordinary_rows_match_scipy(kind, upper, one_spread):
    counts, log_mean, log_spread = ORDINARY
    log_spread = 0.7 if one_spread else log_spread
    logs, bins = evaluate(kind, counts, log_mean, log_spread, upper)
    law = scipy_law(kind, np.exp(log_mean), np.exp(log_spread))
    shown = law.sf(counts) > 1e-290
    expected = law.logpmf(counts) - stats.poisson.logpmf(counts, counts)
    expected = np.where(counts == upper, law.logsf(counts - 1), expected)
    assert logs.value[shown] == pytest.approx(expected[shown], rel=1e-9, abs=1e-9)

    def edge(y):
        lower = law.cdf(y) < 0.5
        return np.where(lower, special.ndtri(law.cdf(y)), -special.ndtri(law.sf(y)))[shown]

    high = np.where(counts[shown] == upper, np.inf, edge(counts))
    assert bins.low[shown] == pytest.approx(edge(counts - 1), abs=1e-8)
    assert bins.high[shown] == pytest.approx(high, abs=1e-8)
    assert bins.width[shown] == pytest.approx(high - edge(counts - 1), rel=1e-6)


@every_kind
@pytest.mark.parametrize("upper", [math.inf, 200])
@pytest.mark.parametrize("moved", ["mean", "spread"])
def test_slopes_match_differences(kind, upper, moved):
    counts, log_mean, log_spread = ORDINARY
    step = 1e-4
    mean_step, spread_step = (step, 0) if moved == "mean" else (0, step)
    (back, back_bins), (logs, bins), (ahead, ahead_bins) = (
        evaluate(kind, counts, log_mean + k * mean_step, log_spread + k * spread_step, upper)
        for k in (-1, 0, 1)
    )
    difference = (ahead.value - back.value) / (2 * step)
    tolerance = 1e-5 if upper == math.inf else 3e-3
    assert getattr(logs.slopes, moved) == pytest.approx(difference, rel=tolerance, abs=tolerance)
    for name in ("low", "high"):
        after, before = (np.nan_to_num(getattr(each, name)) for each in (ahead_bins, back_bins))
        slopes = getattr(getattr(bins, f"{name}_slopes"), moved)
        assert slopes == pytest.approx((after - before) / (2 * step), rel=3e-3, abs=3e-3)


def exact_log_mass(kind, count, log_mean, log_spread):
    y, mean, spread = mpmath.mpf(count), mpmath.exp(log_mean), mpmath.exp(log_spread)
    if kind is Poisson:
        return y * log_mean - mean - mpmath.loggamma(y + 1)
    size = spread if kind is NegativeBinomial2 else mean / spread
    ways = mpmath.loggamma(y + size) - mpmath.loggamma(size) - mpmath.loggamma(y + 1)
    return ways - size * mpmath.log1p(mean / size) - y * mpmath.log1p(size / mean)


@every_kind
def test_no_digits_are_lost_at_huge_counts_or_extreme_spreads(kind):
    counts, away, log_spread = grid(
        [1, 40, 3e3, 1e6, 1e12], [-50, -4, -1, 0, 0.5, 2, 8], [-30, -17, -12, 0, 8, 20, 30]
    )
    log_mean = np.log(counts) + away / np.sqrt(counts)
    logs, bins = evaluate(kind, counts, log_mean, log_spread)
    with mpmath.workdps(60):
        for i, row in enumerate(zip(counts, log_mean, log_spread, strict=True)):
            exact = exact_log_mass(kind, *row)
            peak = exact_log_mass(Poisson, counts[i], mpmath.log(counts[i]), 0)
            # The last digit of a log mean near 28 moves a count of 1e12 by 4e-9 sds.
            assert logs.value[i] == pytest.approx(float(exact - peak), rel=1e-8, abs=1e-8)
            low = mpmath.mpf(bins.low[i])
            mass = mpmath.ncdf(-low) - mpmath.ncdf(-low - bins.width[i])
            if low < 0:
                mass = mpmath.ncdf(low + bins.width[i]) - mpmath.ncdf(low)
            assert float(mpmath.log(mass)) == pytest.approx(float(exact), rel=1e-7, abs=1e-6)


@pytest.mark.parametrize("count", [3, 999, 1001, 1e5, 1e12])
@pytest.mark.parametrize("size", [1e-13, 1e-6, 0.3, 20, 2e3, 1e7, math.inf])
def test_edges_match_incomplete_beta_and_gamma_functions(count, size):
    spread = min(math.sqrt(1 / count + 1 / size), 1)
    mean = count * np.exp(spread * np.array([-4, -2.9, -1, -1e-7, 0, 0.3, 2.9, 3.1, 9]))
    counts = np.full(len(mean), count)
    if size == math.inf:
        _, bins = evaluate(Poisson, counts, np.log(mean), 0)
        below, above = special.gammaincc(count, mean), special.gammainc(count, mean)
    else:
        _, bins = evaluate(NegativeBinomial2, counts, np.log(mean), math.log(size))
        p = size / (size + mean)
        below, above = special.betainc(size, count, p), special.betaincc(size, count, p)
    expected = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
    assert bins.low == pytest.approx(expected, abs=1e-6)


@every_kind
@pytest.mark.parametrize("upper", [math.inf, 1e12])
def test_wild_proposals_give_finite_numbers(kind, upper):
    counts, log_mean, log_spread = grid(
        [0, 1, 2, 50, 1e4, 1e12], np.linspace(-700, 700, 141), np.linspace(-30, 30, 13)
    )
    logs, bins = evaluate(kind, counts, log_mean, log_spread, upper)
    assert np.isfinite([logs.value, *logs.slopes, *bins.low_slopes, *bins.high_slopes]).all()
    assert np.array_equal(np.isfinite(bins.low), counts > 0)
    assert np.array_equal(np.isfinite(bins.high), counts < upper)
    assert np.all(bins.width > 0)


@every_kind
@pytest.mark.parametrize("upper", [math.inf, 200])
def test_a_call_follows_changed_counts(kind, upper):
    counts, log_mean, _ = ORDINARY
    inputs = blank_inputs(counts, 0)
    inputs.log_mean[:] = log_mean
    logs = blank_log_probabilities(len(counts))
    call = family_of(kind, upper).log_probabilities(inputs, logs)
    call()
    inputs.count_of_row[:] = inputs.count_of_row[::-1].copy()
    call()
    expected, _ = evaluate(kind, counts[::-1], log_mean, 0, upper)
    assert np.array_equal(logs.value, expected.value)


@pytest.mark.parametrize(("kind", "spread"), [(NegativeBinomial2, 0.2), (NegativeBinomial1, 900)])
def test_the_start_is_near_the_truth_and_the_prior_is_weak_there(kind, spread):
    rng = np.random.default_rng(1)
    mean = np.full(2000, 300.0)
    counts = scipy_law(kind, mean, spread).rvs(random_state=rng).astype(float)
    family = kind(counts, np.ones(len(counts)), upper=math.inf)
    parameter = family.spread_parameter()
    starts = [family.start(counts, mean, rng)[parameter.key] for _ in range(50)]
    assert np.mean(starts) == pytest.approx(math.log(spread), abs=0.4)
    prior = parameter.default_prior
    assert 0.1 < stats.gamma.cdf(spread**prior.power * prior.rate, prior.shape) < 0.9
