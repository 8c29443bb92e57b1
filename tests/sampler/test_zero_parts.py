"""The sampler's side of zero parts, truncation and frequencies."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import special, stats

from countmix.design.arrays import ZeroPart
from countmix.native.jit.calls import Call, Program, run
from countmix.native.numerics.algebra import fill
from countmix.sampler.adaptation.loglink import LogLinkSampler
from countmix.sampler.loglink import zeros
from countmix.sampler.loglink.rows import add_parameter_slopes, refresh
from countmix.sampler.run.step import calls_of
from tests.sampler.forced_latent import ROWS, UPPER
from tests.sampler.geweke import LARGEST_Z, Case
from tests.sampler.test_joint_distribution import assert_right
from tests.sampler.test_joint_loglink import before, only_in

LOGIT = Case("y ~ w + (1|outer)", {"family": "poisson", "random": "normal"})
NBINOM2 = {"family": "nbinom2"}


@dataclass
class Recorded(Case):
    zero: str = ""
    lower: int = 0
    frequency: np.ndarray | None = None

    def arrays(self):
        arrays = super().arrays()
        residual = replace(arrays.residual, lower=self.lower, frequency=self.frequency)
        part = ZeroPart(self.zero == "hurdle", LOGIT.arrays()) if self.zero else None
        return replace(arrays, residual=residual, zero=part)


CASES = {
    "inflated": Recorded("y ~ x + (1|g)", NBINOM2, zero="inflation"),
    "hurdle": Recorded("y ~ x + (1|g)", {"family": "nbinom1"}, zero="hurdle"),
    "truncated": Recorded("y ~ x + (1|g)", {"family": "poisson"}, lower=2),
}
ROUNDED = {
    "rounded, inflated": Recorded("y ~ x + (1|g)", zero="inflation"),
    "rounded, hurdle": Recorded("y ~ bs(x, df=4)", zero="hurdle"),
    "rounded, truncated": Recorded("y ~ x", lower=1),
}


@pytest.mark.parametrize("name", CASES)
def test_sweep_leaves_the_joint_distribution_alone(name):
    assert_right(CASES[name], 20_000)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("name", ROUNDED)
def test_rounded_counts(name):
    assert_right(ROUNDED[name], 20_000)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES | ROUNDED)
def test_long_runs(name):
    assert_right((CASES | ROUNDED)[name], 200_000)


def forget_other_zeros(sampler, call):
    return Call(fill, call.arguments[0].zeros.log_zero, -np.inf)


def shift_prior_mean(shared):
    return [shared._replace(prior_mean=shared.prior_mean + 0.2)]


@pytest.mark.parametrize(
    "plant",
    [
        before(zeros.pass_to_zeros, forget_other_zeros),
        only_in(zeros.pass_to_counts, shift_prior_mean),
    ],
)
@pytest.mark.slow
@pytest.mark.ci
def test_a_planted_error_is_caught(plant):
    assert CASES["inflated"].z_scores(20_000, plant=plant).abs().max() > LARGEST_Z


def settled(**recorded):
    frequency = np.arange(1.0, ROWS + 1)
    arrays = Recorded("y ~ x", NBINOM2, frequency=frequency, **recorded).arrays()
    sampler = LogLinkSampler(arrays, np.random.SeedSequence(0))
    Program(calls_of(sampler.steps()))(3)
    return sampler


def direct_log_likelihood(sampler):
    """From scipy's probabilities, with both parts together."""
    arrays = sampler.state.arrays
    y, size = arrays.residual.counts, np.exp(sampler.parameters[0])
    counts = stats.nbinom(size, size / (size + np.exp(sampler.predictor.fitted)))
    f = np.where(y < UPPER, counts.pmf(y), counts.sf(UPPER - 1))
    if not arrays.zero:
        lower = arrays.residual.lower
        found = np.where(y >= lower, f / counts.sf(lower - 1), 1.0)
    else:
        chance = special.expit(sampler.zero_predictor.fitted)
        if arrays.zero.is_hurdle:
            f = (y > 0) * f / counts.sf(0)
        found = chance * (y == 0) + (1 - chance) * f
    return arrays.residual.frequency @ np.log(found)


@pytest.mark.parametrize("recorded", [{}, {"lower": 2}, {"zero": "inflation"}, {"zero": "hurdle"}])
def test_the_likelihood_is_the_direct_one_up_to_a_constant(recorded):
    sampler = settled(**recorded)
    sweep = Program(calls_of(sampler.steps()))
    gaps = []
    for _ in range(20):
        sweep()
        total = sampler.state.likelihood.current.total[0]
        if recorded.get("zero") == "hurdle":
            total += sampler.zero.likelihood.current.total[0]
        gaps.append((total, total - direct_log_likelihood(sampler)))
    totals, gaps = np.transpose(gaps)
    assert np.ptp(totals) > 1
    assert np.ptp(gaps) < 1e-7


@pytest.mark.parametrize("recorded", [{"lower": 2}, {"zero": "inflation"}])
def test_slopes_in_theta_are_those_of_the_likelihood(recorded):
    state = settled(**recorded).state
    likelihood, theta = state.likelihood, state.parameters.value
    flat = state.parameters._replace(
        densities=np.tile([-np.inf, np.inf] + [0.0] * 7, (len(theta), 1))
    )
    run(refresh, likelihood, 1)
    slopes = np.zeros(len(theta))
    run(add_parameter_slopes, likelihood._replace(parameters=flat), slopes)
    for k in range(len(theta)):
        totals = []
        for change in (1e-4, -2e-4, 1e-4):
            theta[k] += change
            run(refresh, likelihood, 0)
            totals.append(likelihood.current.total[0])
        assert slopes[k] == pytest.approx((totals[0] - totals[1]) / 2e-4, rel=0.02, abs=0.01)
