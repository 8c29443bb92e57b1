"""The rounded family under the log link, against sums and differences that share no code with it."""

import math
import pickle

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from countmix.families.evaluation import blank_inputs, blank_log_probabilities, blank_noise_bins
from countmix.families.rounded import RoundedLogLinear

NOISES = ["normal", "mixture", "skewed"]
SHAPE = {"log_mean": 0.2, "power": 0.4, "weight": 0.6, "shift": -1.3}
FITTED = np.array([0.0, 1, 4, 13])
REFERENCE = stats.gmean(FITTED + 0.5)


def family(noise="skewed", upper=math.inf, power=math.nan, serial=False):
    return RoundedLogLinear(
        FITTED, np.ones(4), upper=upper, power=power, noise=noise, serial=serial
    )


def noise_parts(noise, shape):
    """The weights, means and sds of the normals that mix to the noise."""
    if noise == "normal":
        return np.ones(1), np.zeros(1), np.ones(1)
    weight = np.array([1 - shape["weight"], shape["weight"]])
    mean = np.array([0, shape["shift"] if noise == "skewed" else 0.0])
    mean -= weight @ mean
    sd = np.array([1, 1.5 if noise == "skewed" else 2])
    total = math.sqrt(weight @ (mean**2 + sd**2))
    return weight, mean / total, sd / total


def latent_sd(log_mean, log_spread, shape):
    growth = ((np.exp(log_mean) + 0.5) / REFERENCE) ** shape["log_mean"]
    return np.exp(log_spread) * REFERENCE ** shape["power"] * growth


def expected_count(location, sd, power):
    """Of one rounded normal: the first 1,500 uncertain terms, and the rest as an integral."""

    def tail(count):
        return special.ndtr((location - special.boxcox(count, power)) / sd)

    least = max(np.floor(np.nan_to_num(special.inv_boxcox(location - 8 * sd, power))), 1)
    most = special.inv_boxcox(max(location, 0) + sd * (9 + min(sd, 8)), power)
    total = least - 1 + tail(least + np.arange(1500)).sum()
    if most > least + 1500:
        logs = np.linspace(math.log(least + 1499.5), math.log(most), 2001)
        total += integrate.simpson(tail(np.exp(logs)) * np.exp(logs), x=logs)
    return total


def distribution(model, log_mean, log_spread, shape):
    draws = {key: np.array([value]) for key, value in shape.items() if key in model.stored()}
    log_spread = np.broadcast_to(log_spread, len(log_mean))
    return model.given_means(
        log_mean[None, :, None], np.ones((1, 1, 1)), log_spread[None, :, None], draws
    )


def inputs_for(model, counts, log_mean, log_spread, shape):
    keys = [parameter.key for parameter in model.shape_parameters()]
    inputs = blank_inputs(counts, len(keys))
    inputs.log_mean[:] = log_mean
    inputs.log_spread[:] = log_spread
    inputs.shape[:] = [np.cbrt(2 * shape[key]) if key == "weight" else shape[key] for key in keys]
    return inputs


def log_probabilities(model, counts, log_mean, log_spread, shape):
    out = blank_log_probabilities(len(counts))
    model.log_probabilities(inputs_for(model, counts, log_mean, log_spread, shape), out)()
    return out


def noise_bins(model, counts, log_mean, log_spread, shape):
    out = blank_noise_bins(len(counts))
    model.noise_bins(inputs_for(model, counts, log_mean, log_spread, shape), out)()
    return out


def ordinary_rows(size=60):
    """Counts near their means, with sds from well under one to far above Poisson."""
    rng = np.random.default_rng(1)
    log_mean = rng.uniform(-4, 4.5, size)
    return rng.poisson(np.exp(log_mean)).astype(float), log_mean, rng.uniform(-2.5, 0, size)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("power", [0, 0.05, 0.45, 1, 2])
@pytest.mark.parametrize("repeats", [1, pytest.param(40, marks=pytest.mark.slow)])
def test_the_expected_count_is_mu(noise, power, repeats):
    rng = np.random.default_rng([NOISES.index(noise), int(100 * power)])
    for _ in range(3 * repeats):
        shape = {"log_mean": 0, "power": power, "weight": rng.random(), "shift": rng.uniform(-5, 3)}
        mean = np.append(np.geomspace(1e-6, 1e9, 31), np.exp(rng.uniform(-2, 4, 30)))
        # From a count sd of 0.05 to a coefficient of variation far above one.
        relative = np.exp(rng.uniform(np.log(0.05 / (1 + mean)), 1 + 2 * power))
        log_spread = np.log(relative * ((1 + mean) / REFERENCE) ** power)
        counts = distribution(family(noise), np.log(mean), log_spread, shape)
        by_component = np.vectorize(expected_count)(counts.location[0], counts.sd[0], power)
        np.testing.assert_allclose(by_component @ counts.weight[0, 0], mean, rtol=1e-4)


@pytest.mark.parametrize("noise", NOISES)
def test_probabilities_against_a_root_found_by_scipy(noise):
    counts, log_mean, log_spread = ordinary_rows(12)
    weight, mean, sd = noise_parts(noise, SHAPE)

    def probability(count, mu, s):
        def error(m):
            return weight @ np.vectorize(expected_count)(m + s * mean, s * sd, SHAPE["power"]) - mu

        m = optimize.brentq(error, -10, 30)
        edges = special.boxcox([count, count + 1], SHAPE["power"])
        low, high = (special.ndtr((m + s * mean - edge) / (s * sd)) @ weight for edge in edges)
        return (low if count else 1) - high

    s = latent_sd(log_mean, log_spread, SHAPE)
    exact = np.vectorize(probability)(counts, np.exp(log_mean), s)
    found = log_probabilities(family(noise), counts, log_mean, log_spread, SHAPE)
    np.testing.assert_allclose(np.exp(found.value), exact, rtol=1e-3, atol=1e-12)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("upper", [math.inf, 300.0])
def test_far_tails_and_the_cap_against_scipy(noise, upper):
    counts, log_mean, log_spread = (
        grid.ravel() for grid in np.meshgrid([0.0, 1, 7, 300], [-20, -3, 1, 9], [-5, -1, 0.5])
    )
    model = family(noise, upper)
    given = distribution(model, log_mean, log_spread, SHAPE)
    weight, _, sd = noise_parts(noise, SHAPE)
    sd = latent_sd(log_mean, log_spread, SHAPE)[:, None] * sd
    low = np.where(counts > 0, special.boxcox(counts, SHAPE["power"]), -np.inf)
    high = np.where(counts < upper, special.boxcox(counts + 1, SHAPE["power"]), np.inf)
    low, high = ((edge[:, None] - given.location[0]) / sd for edge in (low, high))
    near, far = special.log_ndtr([np.minimum(high, -low), np.minimum(low, -high)])
    exact = special.logsumexp(near + np.log(-np.expm1(far - near)), b=weight, axis=1)
    found = log_probabilities(model, counts, log_mean, log_spread, SHAPE).value
    assert exact.min() < -1e4
    np.testing.assert_allclose(found, exact, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(given.log_pmf(counts)[0], exact, rtol=1e-7, atol=1e-7)


def test_narrow_bins_of_huge_counts_follow_the_lognormal():
    counts = np.array([1e5, 3e6, 1e9, 1e12, 3e12, 1e15])
    mean = counts * [1, 0.7, 2, 1, 0.1, 1.5]
    found = log_probabilities(
        family("normal", power=0.0), counts, np.log(mean), -1, {"log_mean": 0}
    )
    s = math.exp(-1)
    exact = stats.lognorm.logpdf(counts + 0.5, s, scale=(mean + 0.5) * math.exp(-s * s / 2))
    np.testing.assert_allclose(found.value, exact, atol=1e-4)


@pytest.mark.parametrize("noise", NOISES)
def test_slopes_against_differences(noise):
    counts, log_mean, log_spread = ordinary_rows()
    counts[:4] = [1e9, 2000, 5000, 0]  # A narrow bin, a far tail, the cap and a vanishing mean.
    log_mean[:4] = [20.5, 0.3, 8.4, -30]
    log_spread[:4] = [3, -1, 1, 0]
    for upper, rows in ((math.inf, slice(None)), (5000.0, slice(1, None))):

        def at(by_mean, by_spread, upper=upper, rows=rows):
            moved = log_mean[rows] + by_mean, log_spread[rows] + by_spread
            return log_probabilities(family(noise, upper), counts[rows], *moved, SHAPE)

        slopes = at(0, 0).slopes
        by_mean = (at(1e-4, 0).value - at(-1e-4, 0).value) / 2e-4
        by_spread = (at(0, 1e-4).value - at(0, -1e-4).value) / 2e-4
        np.testing.assert_allclose(slopes.mean, by_mean, rtol=0.01, atol=0.002)
        np.testing.assert_allclose(slopes.spread, by_spread, rtol=0.01, atol=0.002)


def test_noise_bins_hold_the_probabilities_and_move_as_stated():
    counts, log_mean, log_spread = ordinary_rows()
    counts = np.minimum(counts, 30)
    model = family("normal", upper=30.0, serial=True)

    def at(by_mean, by_spread):
        return noise_bins(model, counts, log_mean + by_mean, log_spread + by_spread, SHAPE)

    bins = at(0, 0)
    value = log_probabilities(model, counts, log_mean, log_spread, SHAPE).value
    mass = special.ndtr(bins.high) - special.ndtr(bins.low)
    np.testing.assert_allclose(mass, np.exp(value), atol=1e-9)
    np.testing.assert_allclose(bins.width, bins.high - bins.low)
    np.testing.assert_array_equal(np.isneginf(bins.low), counts == 0)
    np.testing.assert_array_equal(np.isposinf(bins.high), counts == 30)
    for name, step in (("mean", np.array([1e-4, 0])), ("spread", np.array([0, 1e-4]))):
        for edge, slopes in (("low", bins.low_slopes), ("high", bins.high_slopes)):
            after, before = (np.nan_to_num(getattr(at(*way), edge)) for way in (step, -step))
            difference = (after - before) / 2e-4
            np.testing.assert_allclose(getattr(slopes, name), difference, rtol=0.01, atol=0.002)


def test_the_mean_column_is_what_the_exponent_multiplies():
    counts, log_mean, log_spread = ordinary_rows()
    inputs = inputs_for(family(), counts, log_mean, log_spread, SHAPE)
    family().log_probabilities(inputs, blank_log_probabilities(len(counts)))()
    np.testing.assert_allclose(inputs.mean_column, np.log((np.exp(log_mean) + 0.5) / REFERENCE))


def test_a_result_depends_on_neither_earlier_calls_nor_other_rows():
    counts, log_mean, log_spread = ordinary_rows()
    model = family()
    inputs = inputs_for(model, counts, log_mean, log_spread, SHAPE)
    out = blank_log_probabilities(len(counts))
    call = model.log_probabilities(inputs, out)
    for step, key in enumerate(["power", "weight", "power", "shift", "shift", "log_mean", "power"]):
        shape = SHAPE | {key: 0.9}
        inputs.shape[:] = inputs_for(model, counts, log_mean, log_spread, shape).shape
        inputs.log_mean[:] += 0.3
        inputs.with_slopes[0] = step % 2
        call()
        some = slice(None, None, -3)
        fresh = log_probabilities(
            model, counts[some], inputs.log_mean[some], log_spread[some], shape
        )
        np.testing.assert_allclose(out.value[some], fresh.value, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("noise", NOISES)
def test_wild_proposals_never_give_nan(noise):
    rng = np.random.default_rng(3)
    for power in (0, 1e-3, 0.5, 2):
        counts = rng.choice([0, 0, 1, 5, 1e4, 1e12], 300)
        log_mean = rng.uniform(-1, 1, 300) * rng.choice([5, 40, 700], 300)
        log_mean[:3] = [-np.inf, np.inf, 0]
        shape = {"log_mean": rng.normal(0, 0.5), "power": power}
        shape |= {"weight": rng.choice([0, 1e-9, 0.5, 1]), "shift": rng.normal(0, 20)}
        rows = counts, log_mean, rng.uniform(-30, 10, 300), shape
        out = log_probabilities(family(noise, 1e12), *rows)
        assert np.all(out.value < 1e-9)
        assert np.isfinite(out.slopes).all()
        if noise == "normal":
            bins = noise_bins(family(noise, 1e12), *rows)
            assert np.all((bins.low <= bins.high) & (bins.width > 0))
            assert np.isfinite([bins.low_slopes, bins.high_slopes]).all()


def test_nodes_are_mixed_by_their_weights_at_each_draw():
    rng = np.random.default_rng(4)
    log_mean = rng.normal(1, 1, (5, 3, 4))
    weight = rng.dirichlet(np.ones(4), (1, 3))
    draws = {key: value * rng.uniform(0.5, 1.5, 5) for key, value in SHAPE.items()}
    counts = family().given_means(log_mean, weight, np.full((5, 1, 1), -0.7), draws)
    np.testing.assert_allclose(counts.mean(), np.sum(weight * np.exp(log_mean), axis=2), rtol=1e-4)


@pytest.mark.parametrize("mean", [0.05, 3, 400])
def test_the_start_is_near_the_spread_that_made_the_counts(mean):
    rng = np.random.default_rng(5)
    means = mean * rng.lognormal(0, 0.3, 2000)
    counts = rng.poisson(means).astype(float)
    options = {"upper": math.inf, "power": math.nan, "noise": "skewed", "serial": False}
    model = RoundedLogLinear(counts, np.ones(2000), **options)
    start = model.start(counts, means, rng)
    assert list(start) == ["sd", "log_mean", "power", "weight", "shift"]
    shape = start | {"weight": 0.5 * start["weight"] ** 3}
    variance = distribution(model, np.log(means), start["sd"], shape).variance()
    assert 0.5 < variance.mean() / means.mean() < 2


def test_its_parameters_and_words():
    fixed = pickle.loads(pickle.dumps(family("mixture", upper=20.0, power=0.5)))
    exponent, weight = fixed.shape_parameters()
    assert list(fixed.stored()) == ["sd", "log_mean", "weight"]
    assert (exponent.name, exponent.default_prior.mean) == ("dispersion(log mean)", 0.25)
    assert weight.natural(np.array([0.5])) == 0.0625
    assert fixed.repeats_row_effects and not family("normal", serial=True).repeats_row_effects
    assert fixed.header("") == {
        "Family": "rounded Gaussian",
        "Link": "log",
        "Rounding": "square root; 20 means that many or more",
        "Noise": "mixture of two normals, with sds as 1 to 2",
    }
