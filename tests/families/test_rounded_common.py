"""Interpolated probabilities of common counts, against the kernel that takes each row by itself."""

import math

import numpy as np
import pytest

from countmix.families.evaluation import blank_log_probabilities
from countmix.families.rounded_common import has_common_counts
from tests.families.test_rounded import (
    NOISES,
    REFERENCE,
    SHAPE,
    family,
    inputs_for,
    log_probabilities,
)


def together(model, counts, log_mean, log_spread, shape):
    inputs = inputs_for(model, counts, log_mean, log_spread, shape)
    assert has_common_counts(inputs)
    out = blank_log_probabilities(len(counts))
    model.log_probabilities(inputs, out)()
    return np.vstack([out.value, out.slopes, inputs.mean_column])


def apart(model, counts, log_mean, log_spread, shape):
    """In parts that are too small for a grid."""
    parts = np.array_split(
        np.array([counts, log_mean, log_spread]), len(counts) // 2000 + 1, axis=1
    )
    results = [log_probabilities(model, *part, shape) for part in parts]
    return np.hstack([np.vstack([out.value, out.slopes]) for out in results])


def small_counts(rng, rows=9001):
    log_mean = rng.normal(0, 0.8, rows)
    counts = rng.poisson(np.exp(log_mean) * rng.gamma(3, 1 / 3, rows)).astype(float)
    return counts, log_mean, rng.normal(-0.2, 0.05, rows)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("upper", [math.inf, 2.0])
def test_the_error_is_that_of_a_tiny_change_in_the_mean(noise, upper):
    rng = np.random.default_rng(NOISES.index(noise))
    for _ in range(10):
        counts, log_mean, log_spread = small_counts(rng)
        shape = {"log_mean": rng.normal(0.2, 0.1), "power": rng.uniform(0, 1)}
        shape |= {"weight": rng.uniform(0, 0.5), "shift": rng.uniform(-2, 2)}
        rows = family(noise, upper), np.minimum(counts, upper), log_mean, log_spread, shape
        value, *slopes, mean_column = together(*rows)
        exact, *exact_slopes = apart(*rows)
        error = np.abs(value - exact)
        assert np.mean(error > 1e-12) > 0.5  # Or the grid was not used.
        assert np.all(error < 2e-4 * (np.abs(exact_slopes[0]) + np.minimum(-exact, 1)))
        np.testing.assert_allclose(slopes, exact_slopes, rtol=0.01, atol=0.005)
        expected = np.log((np.exp(log_mean) + 0.5) / REFERENCE)
        np.testing.assert_allclose(mean_column, expected, atol=1e-9)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("level", [-5, 30])
def test_rare_events_with_wild_means_and_spreads(noise, level):
    rng = np.random.default_rng(2)
    counts = rng.poisson(0.05, 3400).astype(float)
    log_mean = rng.normal(level, 3, 3400)
    log_mean[:4] = [-700, -20, -1, 700]
    rows = family(noise), counts, log_mean, rng.normal(-0.5, 1.5, 3400), SHAPE
    value, *slopes, mean_column = together(*rows)
    exact, *exact_slopes = apart(*rows)
    scale = np.exp(np.clip(log_mean, -20, 0))
    np.testing.assert_allclose(value / scale, exact / scale, atol=1e-4)
    np.testing.assert_allclose(slopes / scale, exact_slopes / scale, atol=5e-3)
    np.testing.assert_allclose(mean_column[4:], np.log((np.exp(log_mean[4:]) + 0.5) / REFERENCE))


@pytest.mark.parametrize("noise", NOISES)
def test_rare_zeros_are_accurate_beside_their_small_means(noise):
    rng = np.random.default_rng(3)
    log_mean = rng.normal(-5, 1, 8000)
    counts = rng.poisson(np.exp(log_mean)).astype(float)
    rows = family(noise), counts, log_mean, rng.normal(-0.5, 0.1, 8000), SHAPE
    error = np.abs(together(*rows)[0] - apart(*rows)[0])
    assert np.mean(error > 1e-14) > 0.9
    assert np.all(error < 1e-4 * np.exp(log_mean))


def test_rows_far_outside_the_grid_are_taken_by_themselves():
    counts, log_mean, log_spread = small_counts(np.random.default_rng(4))
    odd = np.array([0, 1023, 1024, 5000, 8998, 8999, 9000])
    log_mean[odd] = [-np.inf, -700, 700, np.inf, -25, 0, 0]
    log_spread[odd[-2]] = -9
    counts[odd[-1]] = 1e6
    rows = family(), counts, log_mean, log_spread, SHAPE
    np.testing.assert_allclose(together(*rows)[:3, odd], apart(*rows)[:, odd], rtol=1e-10)


def test_probabilities_too_sharp_for_the_grid_are_not_interpolated():
    counts, log_mean, log_spread = small_counts(np.random.default_rng(5))
    rows = family("normal"), counts, log_mean + 1.5, log_spread - 3, SHAPE
    np.testing.assert_allclose(together(*rows)[:3], apart(*rows), rtol=1e-10, atol=1e-10)


def test_a_result_does_not_depend_on_earlier_calls():
    counts, log_mean, log_spread = small_counts(np.random.default_rng(6))
    model = family()
    inputs = inputs_for(model, counts, log_mean, log_spread, SHAPE)
    out = blank_log_probabilities(len(counts))
    call = model.log_probabilities(inputs, out)
    changes = [("power", 0), ("power", 0), ("weight", 0), ("weight", 0.5), ("shift", 0)]
    for step, (key, shift) in enumerate([*changes, ("log_mean", -1), ("log_mean", 0.001)]):
        shape = SHAPE | {key: 0.3}
        inputs.shape[:] = inputs_for(model, counts, log_mean, log_spread, shape).shape
        inputs.log_mean[:] += shift
        inputs.with_slopes[0] = step % 2
        call()
        fresh = together(model, counts, inputs.log_mean, log_spread, shape)
        np.testing.assert_allclose(out.value, fresh[0], rtol=1e-11, atol=1e-11)
