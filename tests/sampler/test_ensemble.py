"""Offers of a shape that are averaged over a factor's effects."""

import numpy as np
import pytest
from scipy import special, stats

from countmix.native.jit.calls import Call, Program, run
from countmix.native.jit.compiler import kernel
from countmix.sampler.loglink import alternation, ensemble, shape
from countmix.sampler.loglink.path import aim, go_back, log_density
from countmix.sampler.loglink.rows import evaluate
from countmix.sampler.run.step import calls_of
from tests.sampler.forced_loglink import forced_log_link_sampler
from tests.sampler.geweke import Case
from tests.sampler.test_joint_distribution import assert_right

SLOPES = Case("y ~ x + (x|g)", {"link": "log"})  # It shares its kernels with other tests.


@pytest.fixture(autouse=True)
def average_over_two_effects(monkeypatch):
    monkeypatch.setattr(alternation, "_LEAST_EFFECTS", 2)


@kernel
def move_along(path, change, place, value):
    aim(path)
    for k in range(len(change)):
        path.change.parameters[k] = change[k]
    path.likelihood.parameters.value[place] = value
    log_density(path, 0)


def integrate(state, theta, log_mean, effects):
    """By level: the log of the posterior's mass over its density at these effects, and its mean."""
    factor, likelihood = state.predictor.factors[0], state.likelihood
    level, values = factor.grouping.level, factor.grouping.values
    centres = factor.effects.atom[factor.effects.label]
    spread = factor.effects.spread
    likelihood.parameters.value[:] = theta

    def log_posterior(at):
        likelihood.trial.log_mean[:] = log_mean + np.sum(values * (at - effects)[level], axis=1)
        run(evaluate, likelihood, 0)
        prior = -0.5 * np.sum(np.linalg.solve(spread, (at - centres).T) ** 2, axis=0)
        return np.bincount(level, likelihood.trial.log_probability) + prior

    axis = np.linspace(-5.5, 5.5, 23)
    grid = np.array([centres + spread @ [a, b] for a in axis for b in axis])
    logs = np.array([log_posterior(at) for at in grid])
    cell = (axis[1] - axis[0]) ** 2 * np.linalg.det(spread)
    mass = special.logsumexp(logs, axis=0) + np.log(cell) - log_posterior(effects)
    return mass, np.einsum("gj,gja->ja", special.softmax(logs, axis=0), grid)


@pytest.mark.parametrize("is_accepted", [0, 1])
def test_many_candidates_integrate_the_effects_out(is_accepted, monkeypatch):
    monkeypatch.setattr(ensemble, "CANDIDATES", 1000)
    sampler, _ = forced_log_link_sampler(SLOPES.arrays(), 0, True)
    state, step = sampler.state, sampler.sweep.shape.shape
    factor, likelihood = state.predictor.factors[0], state.likelihood
    Program(calls_of(sampler.sweep.parts[-2].steps))(5)
    theta, effects = likelihood.parameters.value, factor.effects.value
    start = theta.copy(), likelihood.current.log_mean.copy(), effects.copy()
    change = np.zeros(state.parameters.path_size)
    change[state.parameters.smooth] = 0.5
    move = Call(move_along, step.path, change, state.parameters.sliced[0], 0.1)
    move()
    end = theta.copy(), likelihood.trial.log_mean.copy(), effects.copy()
    (at_start, start_mean), (at_end, end_mean) = integrate(state, *start), integrate(state, *end)

    gains, chosen = [], []
    step.averaging.is_accepted[0] = is_accepted
    for _ in range(200):
        theta[:], likelihood.current.log_mean[:], factor.levels.in_rows[:] = start
        likelihood.trial.log_mean[:] = start[1]
        run(evaluate, likelihood, 0)
        likelihood.current.log_probability[:] = likelihood.trial.log_probability
        move()
        step.averaging.weigh.calls[0]()
        gains.append(step.averaging.gain[0])
        theta[:], likelihood.current.log_mean[:], effects[:] = end if is_accepted else start
        step.averaging.choose.calls[0]()
        chosen.append(effects.copy())
    expected = np.sum(at_end - at_start)
    assert abs(expected) > 50 * stats.sem(gains)
    assert np.mean(gains) == pytest.approx(expected, abs=4 * stats.sem(gains) + 0.005)
    errors = np.mean(chosen, axis=0) - (end_mean if is_accepted else start_mean)
    assert np.abs(errors / stats.sem(chosen)).max() < 4


@kernel
def try_shape(step, point, density):
    shape.begin(step)
    density[0] = shape._exact_density(point, step)


def exact_means(state, step):
    """Of the power's probit and the effects, with all else held or following the power."""
    likelihood, effects = state.likelihood, state.predictor.factors[0].effects.value
    points, density = np.linspace(-2, 1.5, 15), np.zeros(1)
    logs, means = [], []
    for point in points:
        run(try_shape, step, np.array([point]), density)
        theta, log_mean = likelihood.parameters.value.copy(), likelihood.trial.log_mean.copy()
        mass, mean = integrate(state, theta, log_mean, effects)
        run(go_back, step.path)
        logs.append(density[0] + mass.sum())
        means.append([point, *mean.ravel()])
    return special.softmax(logs) @ means


PLANTED = [
    pytest.param(lost, marks=[pytest.mark.slow, pytest.mark.ci])
    for lost in ["choose", "is_accepted"]
]


@pytest.mark.parametrize("lost", [None, *PLANTED])
def test_offers_alone_give_the_posterior_unless_an_error_is_planted(lost):
    case = Case(SLOPES.formula, SLOPES.options | {"noise": "normal"})
    sampler, _ = forced_log_link_sampler(case.arrays(), 0, True)
    state, step = sampler.state, sampler.sweep.shape.shape
    Program(calls_of(sampler.sweep.parts[-2].steps))(5)
    sampler.sweep.following.effects[0][state.parameters.sliced] *= 2
    expected = exact_means(state, step)
    if lost:
        cut_off = {lost: getattr(ensemble.no_averaging(), lost)}
        step = step._replace(averaging=step.averaging._replace(**cut_off))
    offer = Call(shape.offer_shape, state.rng, step)
    draws = []
    for _ in range(24_000):
        offer()
        draws.append([step.chain.point[0], *state.predictor.factors[0].effects.value.ravel()])
    batches = np.reshape(draws, (40, 600, -1)).mean(axis=1)
    largest = np.abs((batches.mean(axis=0) - expected) / stats.sem(batches)).max()
    assert (largest > 4) == bool(lost)


@pytest.mark.slow
def test_whole_sweeps_leave_the_joint_distribution_alone():
    assert_right(SLOPES, 100_000)
