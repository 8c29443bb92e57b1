import itertools

import pytest

from countmix.native.jit.calls import Call
from countmix.native.numerics.algebra import fill
from countmix.priors import Density, GammaHierarchy
from countmix.sampler.latent import variance
from countmix.sampler.random import nested
from countmix.sampler.run.step import calls_of
from tests.sampler.geweke import LARGEST_Z, Case


def latent(formula, options=None, moves=True):
    return Case(formula, {"link": "latent", **(options or {})}, moves)


IDENTITY = {"transform": "identity"}
QUICK = {
    "plain Gibbs": latent("y ~ x + (1|g)", IDENTITY | {"random": "normal"}, moves=False),
    "default": latent("y ~ x + (1|g)"),
    "symmetric mixture": latent("y ~ x", {"noise": "mixture"}),
    "log, exposure": latent("y ~ x + offset(log(days))", {"transform": "log"}),
    "power, dispersion": latent(
        "y ~ x + offset(log(days))", {"dispersion": "w", "noise": "normal"}
    ),
    "discrete": latent("y ~ arm + x + (1|g)", {"transform": "sqrt", "random": "dp"}),
    "slopes": latent("y ~ x + (x|g)"),
    "discrete slopes": latent("y ~ arm + (x||g)", IDENTITY | {"random": "dp"}),
    "crossed": latent("y ~ x + (1|g) + (1|item)", {"random": {"item": "dp"}}),
    "nested": latent("y ~ x + (1|outer/g)"),
    "series": latent("y ~ x + (1|half) + ar1(visit|half)", {"dispersion": "w"}),
    "series, crossed": latent("y ~ x + (1|item) + (x|g) + ar1(clock)", IDENTITY),
    "splines": latent("y ~ bs(x, df=5, by=half) + bs(w, df=4) + (1|half) + ar1(visit|half)"),
    "cyclic, paper's prior": latent(
        "y ~ bs(u, df=5, cyclic=6)", IDENTITY | {"priors": {"sd(bs(u))": GammaHierarchy(8, 8, 8)}}
    ),
    "monotone": latent("y ~ bs(x, df=4, monotone='increasing') + (1|g)"),
    "process": latent("y ~ gp(u) + (1|g)"),
    "no noise": latent("y ~ gp(x, kernel='matern52')", {"noise": False}),
}
COSTLY = {
    "process on a grid": latent("y ~ gp(x, w, k=4, kernel='matern32')", IDENTITY),
    "process, symmetric mixture": latent("y ~ gp(u) + (1|g)", {"noise": "mixture"}),
}
MEANS = [
    "x + arm",
    "bs(x, df=5, by=arm)",
    "bs(x, df=4, monotone='decreasing') + arm",
    "gp(u, by=half) + bs(w, df=4)",
]
BARS = ["(1|g)", "(x|g) + (1|item)", "(1|outer/g)"]
RESIDUALS = [
    ("", {}),
    ("", {"transform": "log", "dispersion": "w"}),
    (" + offset(log(days))", {"noise": "normal"}),
    (" + ar1(visit|half)", IDENTITY),
    (" + ar1(clock|g)", {"dispersion": "w"}),
    ("", {"noise": False}),
]
EVERY_COMBINATION = [
    latent(f"y ~ {mean} + {bars}{serial}", options | {"random": random})
    for mean, bars, (serial, options), random in itertools.product(
        MEANS, BARS, RESIDUALS, ["normal", "dp", "dp_mixture"]
    )
]


def assert_right(case, draws):
    scores = case.z_scores(draws)
    assert scores.abs().max() < LARGEST_Z, scores.head()
    assert case.drift < 1e-8
    assert case.idle_steps() == []


@pytest.mark.parametrize("name", QUICK)
def test_sweep_leaves_the_joint_distribution_alone(name):
    assert_right(QUICK[name], 20_000)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("name", COSTLY)
def test_costly_models(name):
    assert_right(COSTLY[name], 20_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", EVERY_COMBINATION, ids=lambda case: f"{case.formula} {case.options}"
)
def test_every_combination_of_steps(case):
    assert_right(case, 20_000)


@pytest.mark.slow
@pytest.mark.parametrize("name", QUICK | COSTLY)
def test_long_runs(name):
    assert_right((QUICK | COSTLY)[name], 400_000)


SLOPE = Density._fields.index("a")


def drop_jacobian(sampler, calls):
    sampler.predictor.factors[0].scales.densities[0, SLOPE] -= 1
    return calls


def tilt_power(sampler, calls):
    noise = sampler.state.noise
    noise.densities[noise.at.power, SLOPE] += 0.5
    return calls


def drop_jacobian_of_growth(sampler, calls):
    sampler.predictor.system = sampler.predictor.system._replace(constant_rank=0)
    return calls_of(sampler.steps())


def forget_offsets(sampler, calls):
    at = [call.function for call in calls].index(variance.draw_variance)
    return [*calls[:at], Call(fill, sampler.state.rows.offset, 0.0), *calls[at:]]


def double_alpha(sampler, calls):
    factor = sampler.predictor.factors[0]
    factor.effects = factor.effects._replace(alpha=2.0)
    return calls_of(sampler.steps())


def without(function):
    return lambda sampler, calls: [call for call in calls if call.function is not function]


@pytest.mark.parametrize(
    ("name", "plant"),
    [
        ("plain Gibbs", drop_jacobian),
        ("default", tilt_power),
        ("default", drop_jacobian_of_growth),
        ("default", forget_offsets),
        ("discrete", double_alpha),
        ("nested", without(nested.gather_totals)),
    ],
)
@pytest.mark.slow
@pytest.mark.ci
def test_a_planted_error_is_caught(name, plant):
    assert QUICK[name].z_scores(20_000, plant=plant).abs().max() > LARGEST_Z
