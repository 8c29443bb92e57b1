"""Whole fits against answers found by enumeration, quadrature or rejection."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import countmix as cm
from countmix.posterior.draws.diagnostics import measure
from countmix.priors import Beta, HalfNormal, LogNormal, Normal
from tests.conftest import skewed_components

MODEL = {"link": "latent", "transform": "identity"}
RUN = MODEL | {"draws": 10_000, "chains": 2, "seed": 1, "progress": False}


def assert_means(draws, expected, other_error=0.0):
    errors = measure(draws, 2, ("mcse",)).mcse
    for name, values in draws.items():
        assert abs(values.mean() - expected[name]) < 4 * math.hypot(errors[name], other_error), name


def probability(counts, mean, sd):
    low = np.where(counts == 0, -np.inf, counts - 1)
    return special.ndtr((counts - mean) / sd) - special.ndtr((low - mean) / sd)


def test_mean_and_sd_against_quadrature():
    counts = np.array([0] * 25 + [1, 1, 2, 4])
    priors = {"Intercept": Normal(0, 3), "sd(residual)": HalfNormal(2)}
    fit = cm.fit("y ~ 1", {"y": counts}, priors=priors, **RUN)
    mean, sd = np.meshgrid(np.linspace(-15, 3, 400), np.linspace(0.1, 12, 400))
    weight = stats.norm.pdf(mean, 0, 3) * stats.norm.pdf(sd, 0, 2)
    weight *= probability(counts[:, None, None], mean, sd).prod(axis=0)
    expected = {
        "Intercept": np.average(mean, weights=weight),
        "sd(residual)": np.average(sd, weights=weight),
    }
    assert_means({name: fit.draws[name].to_numpy() for name in expected}, expected)


def test_skewed_noise_against_quadrature():
    counts, times = np.arange(7), np.array([5, 1, 2, 4, 9, 7, 2])
    priors = {
        "Intercept": Normal(0, 3),
        "sd(residual)": HalfNormal(2),
        "noise(weight)": Beta(2, 2),
        "noise(shift)": Normal(-1, 1.5),
    }
    fit = cm.fit("y ~ 1", {"y": np.repeat(counts, times)}, noise="skewed", priors=priors, **RUN)
    axes = [(-0.5, 4.5), (0.8, 5), (0.005, 0.495), (-9, 5)]
    grid = mean, sd, wide, shift = np.meshgrid(*(np.linspace(*ends, 36) for ends in axes))
    weight = stats.norm.pdf(mean, 0, 3) * stats.norm.pdf(sd, 0, 2)
    weight *= wide * (0.5 - wide) * stats.norm.pdf(shift, -1, 1.5)
    for count, power in zip(counts, times, strict=True):
        parts = skewed_components(mean, sd, wide, shift)
        weight *= sum(share * probability(count, *normal) for share, *normal in parts) ** power
    expected = {name: np.average(x, weights=weight) for name, x in zip(priors, grid, strict=True)}
    assert_means({name: fit.draws[name].to_numpy() for name in expected}, expected)


def partitions(size):
    for labels in itertools.product(range(size), repeat=size):
        if all(label <= max(labels[:k], default=-1) + 1 for k, label in enumerate(labels)):
            yield np.array(labels)


@pytest.mark.parametrize("alpha", [1.0, 3.0])
def test_partitions_against_enumeration(alpha):
    counts = np.array([[0, 0], [0, 1], [2, 1], [3, 4]])
    data = pd.DataFrame({"y": counts.ravel(), "g": np.repeat(range(4), 2)})
    priors = {
        "sd(residual)": LogNormal(1, 1e-3),
        "sd(Intercept|g)": LogNormal(2, 1e-3),
        "alpha(g)": alpha,
    }
    labels = cm.fit("y ~ 0 + (1|g)", data, random="dp", priors=priors, **RUN)._posterior["labels/0"]
    atom = np.linspace(-12, 12, 2001)
    likelihood = probability(counts[..., None], atom, 1).prod(axis=1)
    exact, found = {}, {}
    for part in partitions(4):
        exact[str(part)] = math.prod(
            alpha
            * math.factorial(np.sum(part == k) - 1)
            * np.trapezoid(likelihood[part == k].prod(axis=0) * stats.norm.pdf(atom, 0, 2), atom)
            for k in set(part)
        )
        same = (labels[:, :, None] == labels[:, None, :]) == (part[:, None] == part)
        found[str(part)] = same.all(axis=(1, 2)).astype(float)
    total = sum(exact.values())
    assert len(exact) == 15
    assert_means(found, {name: value / total for name, value in exact.items()}, 2e-4)


@pytest.mark.slow
def test_pure_rounded_process_against_rejection():
    x, counts = np.array([0.0, 0.5, 1.0, 2.5]), np.array([0, 1, 2, 1])
    priors = {"sd(gp(x))": LogNormal(1.5, 0.4), "lengthscale(gp(x))": LogNormal(1, 0.4)}
    fit = cm.fit(
        "y ~ 0 + gp(x, trend=False)", {"y": counts, "x": x}, noise=False, priors=priors, **RUN
    )
    rng, places = np.random.default_rng(0), np.append(x, 1.7)
    sd, length = np.exp(rng.normal(np.log([1.5, 1]), 0.4, (400_000, 2))).T
    correlation = np.exp(
        -0.5 * ((places[:, None] - places) / length[:, None, None]) ** 2
    ) + 1e-8 * np.eye(5)
    values = (
        sd[:, None] * (np.linalg.cholesky(correlation) @ rng.normal(size=(len(sd), 5, 1)))[..., 0]
    )
    keep = np.all(np.maximum(np.floor(values[:, :4]) + 1, 0) == counts, axis=1)
    latent = fit.get_prediction({"x": places}, which="latent").draws.reshape(-1, 5)
    pairs = {
        name: (fit.draws[name].to_numpy(), exact[keep])
        for name, exact in zip(priors, (sd, length), strict=True)
    }
    pairs |= {k: (latent[:, k], values[keep, k]) for k in range(5)}
    pairs["spread between places"] = (latent[:, 4] ** 2, values[keep, 4] ** 2)
    for name, (draws, exact) in pairs.items():
        assert_means({name: draws}, {name: exact.mean()}, stats.sem(exact))


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (HalfNormal(2), stats.halfnorm(scale=2).cdf),
        (LogNormal(2, 0.5), stats.lognorm(0.5, scale=2).cdf),
        (cm.priors.HalfStudentT(3, 2), lambda x: 2 * stats.t(3, scale=2).cdf(x) - 1),
        (cm.priors.Gamma(3, 2, power=-2), lambda x: stats.gamma(3, scale=0.5).sf(x**-2)),
        (cm.priors.GammaHierarchy(4, 3, 2), lambda x: stats.betaprime(2, 3).sf(x**-2)),
    ],
)
def test_priors_are_the_distributions_they_name(prior, law):
    """The joint-distribution tests take these draws as their reference."""
    from countmix.posterior.draws.prior import prior_draws

    model = cm.CountMix.from_formula("y ~ 1", {"y": [0, 1, 2]}, priors={"sd(residual)": prior})
    assert stats.kstest(prior_draws(model._design, 20_000, 0)["sd"], law).pvalue > 1e-3
