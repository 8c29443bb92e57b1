"""The joint-distribution test for effects that share an sd."""

import pytest

from countmix.priors import Density
from tests.sampler.geweke import LARGEST_Z, Case
from tests.sampler.test_joint_distribution import assert_right

# Without a level it has two effects, so the quick cases share their kernels with random slopes.
WAVES = "bs(u, df=3, cyclic=6)"
POISSON, LATENT = {"family": "poisson"}, {"link": "latent", "transform": "identity"}
QUICK = {
    "log link": Case(f"y ~ x + (0 + {WAVES}|g)", POISSON),
    "latent link": Case(f"y ~ x + (0 + {WAVES}|g)", {"link": "latent"}),
}
OTHERS = {
    "normal, with a trend": Case("y ~ bs(x, df=5) + (bs(x)|outer)", POISSON | {"random": "normal"}),
    "rounded": Case(f"y ~ x + ({WAVES}|g)", {"link": "log"}),
    "latent, nested": Case(f"y ~ x + (1|outer) + ({WAVES}|g)", {"link": "latent"}),
    "discrete": Case(f"y ~ arm + ({WAVES}|g)", POISSON | {"random": "dp"}),
    "nested": Case(f"y ~ x + ({WAVES}|outer/g)", {"family": "nbinom2"}),
    "rounded series": Case(f"y ~ x + ({WAVES}|half) + ar1(visit|half)", {"link": "log"}),
    "latent, discrete": Case(f"y ~ arm + ({WAVES}|g)", LATENT | {"random": "dp"}),
    "latent, with a slope": Case("y ~ bs(x, df=5) + (x + bs(x)|outer)", LATENT),
}


@pytest.mark.parametrize("name", QUICK)
def test_sweep_leaves_the_joint_distribution_alone(name):
    assert_right(QUICK[name], 20_000)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("name", OTHERS)
def test_other_models(name):
    assert_right(OTHERS[name], 20_000)


@pytest.mark.slow
@pytest.mark.parametrize("name", QUICK | OTHERS)
def test_long_runs(name):
    assert_right((QUICK | OTHERS)[name], 100_000)


def count_the_prior_for_each_wave(sampler, calls):
    densities = sampler.predictor.factors[0].scales.densities
    densities[0, [Density._fields.index("a"), Density._fields.index("b")]] *= 2
    return calls


@pytest.mark.parametrize("name", QUICK)
@pytest.mark.slow
@pytest.mark.ci
def test_a_planted_error_is_caught(name):
    scores = QUICK[name].z_scores(20_000, plant=count_the_prior_for_each_wave)
    assert scores.abs().max() > LARGEST_Z
