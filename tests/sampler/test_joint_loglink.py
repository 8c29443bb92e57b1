import itertools

import pytest

from countmix.native.jit.calls import Call, Program
from countmix.native.numerics.algebra import fill
from countmix.priors import Density
from countmix.sampler.loglink import (
    centred,
    discrete,
    levels,
    monotone,
    noise,
    shape,
    smoothness,
    tails,
    whitened,
)
from countmix.sampler.loglink.hamiltonian import follow_trajectory
from countmix.sampler.random.nested_coefficients import draw_level_coefficients
from countmix.sampler.run.schedule import when_due
from tests.sampler.geweke import BATCHES, LARGEST_Z, Case
from tests.sampler.test_joint_distribution import BARS, MEANS, assert_right

POISSON, ROUNDED = {"family": "poisson"}, {"link": "log"}
QUICK = {
    "Poisson": Case("y ~ x + (1|g) + offset(log(days))", POISSON | {"random": "normal"}),
    "rounded": Case("y ~ x + (1|g) + offset(log(days))", ROUNDED),
    "nbinom2, slopes": Case("y ~ x + (x|g)", {"family": "nbinom2", "dispersion": "w"}),
    "nbinom1, nested": Case("y ~ x + arm + (1|outer/g)", {"family": "nbinom1"}),
    "discrete, crossed": Case("y ~ arm + (1|g) + (1|item)", POISSON | {"random": {"g": "dp"}}),
    "splines": Case("y ~ bs(x, df=5, by=half) + bs(w, df=4) + (1|g)", POISSON),
    "monotone": Case("y ~ bs(x, df=4, monotone='increasing') + (1|g)", {"family": "nbinom2"}),
    "process": Case("y ~ gp(u)", POISSON),
    "series": Case("y ~ bs(x, df=4) + (1|half) + ar1(visit|half)", ROUNDED),
    "series, crossed": Case("y ~ x + (1|item) + ar1(clock)", POISSON),
}
OTHERS = {
    "mixture": Case("y ~ x", ROUNDED | {"noise": "mixture"}),
    "rounded, nested": Case("y ~ arm + (1|outer/g)", ROUNDED),
    "twice nested": Case("y ~ arm + (1|g) + (1|outer) + (1|clock)", POISSON),
    "nested in a discrete": Case(
        "y ~ arm + (1|outer) + (1|g)", POISSON | {"random": {"outer": "dp"}}
    ),
    "rounded, crossed": Case("y ~ x + (1|g) + (1|item)", ROUNDED),
    "fixed power": Case("y ~ x + (1|g)", ROUNDED | {"transform": "sqrt", "random": "dp"}),
    "discrete slopes": Case("y ~ arm + (x||g)", POISSON | {"random": "dp"}),
    "no coefficients": Case("y ~ 0 + (1|g)", POISSON),
    "a level a row": Case("y ~ x + (1|clock)", POISSON),
    "nbinom2 series": Case("y ~ x + ar1(visit|half)", {"family": "nbinom2", "dispersion": "w"}),
    "nbinom1 series": Case("y ~ x + (1|g) + ar1(visit|half)", {"family": "nbinom1"}),
}
FAMILIES = [("", ROUNDED), (" + ar1(visit|half)", ROUNDED), ("", {"family": "nbinom2"})]
EVERY_COMBINATION = [
    Case(f"y ~ {mean} + {bars}{serial}", options | {"random": random})
    for mean, bars, (serial, options), random in itertools.product(
        MEANS, BARS, FAMILIES, ["normal", "dp", "dp_mixture"]
    )
]


@pytest.mark.parametrize("name", QUICK)
def test_sweep_leaves_the_joint_distribution_alone(name):
    assert_right(QUICK[name], 20_000)


def refuse_every_trajectory(sampler, calls):
    sampler.sweep.root[:] *= 1e6
    return calls


def test_a_step_that_never_moves_is_named():
    case = QUICK["nbinom2, slopes"]
    case.z_scores(BATCHES * 10, plant=refuse_every_trajectory)
    assert case.idle_steps() == ["follow_trajectory"]


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("name", OTHERS)
def test_other_models(name):
    assert_right(OTHERS[name], 20_000)


@pytest.mark.slow
@pytest.mark.parametrize("name", QUICK | OTHERS)
def test_long_runs(name):
    assert_right((QUICK | OTHERS)[name], 300_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", EVERY_COMBINATION, ids=lambda case: f"{case.formula} {case.options}"
)
def test_every_combination_of_steps(case):
    assert_right(case, 20_000)


def replacing(function, replace):
    """Put `replace(sampler, call)` for each call of one kernel, even if it is not run every sweep."""

    def plant(sampler, calls):
        planted = []
        for call in calls:
            if call.function is when_due:
                inner, *schedule = call.arguments
                planted.append(
                    Call(when_due, Program(plant(sampler, inner.calls)).handle, *schedule)
                )
            else:
                planted += replace(sampler, call) if call.function is function else [call]
        return planted

    return plant


def before(function, spoil):
    """Run `spoil(sampler, call)` just ahead of each call of one kernel."""
    return replacing(function, lambda sampler, call: [spoil(sampler, call), call])


def only_in(function, change):
    """Bind one kernel to `change(its arguments)`, so that no other step shares the error."""
    return replacing(function, lambda _, call: [Call(function, *change(*call.arguments))])


def forget_prior_mean(rng, step):
    system = step.path.system._replace(prior_linear=0 * step.path.system.prior_linear)
    return rng, step._replace(path=step.path._replace(system=system))


def forget_prior_mean_between_levels(*arguments):
    *rest, system = arguments
    return *rest, system._replace(prior_linear=0 * system.prior_linear)


def forget_surrogate(rng, step):
    return rng, step._replace(surrogate=type(step.surrogate)(*(0 * x for x in step.surrogate)))


def tilted(densities, row, by):
    densities = densities.copy()
    densities[row, Density._fields.index("a")] += by
    return densities


def drop_jacobian(rng, step, *rest):
    scales = step.scales._replace(densities=tilted(step.scales.densities, 0, -2))
    return rng, step._replace(scales=scales), *rest


def tilt_power(rng, step, *rest):
    likelihood = step.path.likelihood
    parameters = likelihood.parameters
    densities = tilted(parameters.densities, parameters.sliced[0], 1.5)
    likelihood = likelihood._replace(parameters=parameters._replace(densities=densities))
    return rng, step._replace(path=step.path._replace(likelihood=likelihood)), *rest


def lighten_tails(rng, step, *rest):
    likelihood = step.path.likelihood
    densities = likelihood.parameters.densities.copy()
    densities[:, Density._fields.index("t")] *= 3
    parameters = likelihood.parameters._replace(densities=densities)
    likelihood = likelihood._replace(parameters=parameters)
    return rng, step._replace(path=step.path._replace(likelihood=likelihood)), *rest


def tilt_rho(rng, step):
    densities = tilted(step.parameters.densities, step.parameters.rho, 1.5)
    return rng, step._replace(parameters=step.parameters._replace(densities=densities))


def reverse_pull(rng, series):
    return rng, series._replace(lags=series.lags._replace(pull=-series.lags.pull))


def drop_jacobian_of_sd(rng, step):
    smooth = step.smooth._replace(densities=tilted(step.smooth.densities, 0, -1))
    return rng, step._replace(smooth=smooth)


def raise_alpha(rng, step, *rest):
    return rng, step._replace(effects=step.effects._replace(alpha=4.0)), *rest


def lose_likelihood(sampler, call):
    return Call(fill, sampler.state.likelihood.current.total, -1e3)


def forget_proposal_ratio(sampler, call):
    return Call(fill, call.arguments[-1].log_ratio, 0.0)


PLANTED = [
    ("Poisson", only_in(follow_trajectory, forget_prior_mean)),
    ("Poisson", before(levels.judge, forget_proposal_ratio)),
    ("Poisson", only_in(whitened.draw_whitened_scales, drop_jacobian)),
    ("Poisson", only_in(centred.draw_centred_scales, drop_jacobian)),
    ("Poisson", only_in(whitened.offer_whitened_scales, drop_jacobian)),
    ("rounded", only_in(shape.offer_shape, tilt_power)),
    ("rounded", only_in(shape.slice_shape, tilt_power)),
    ("rounded", only_in(tails.walk_tails, lighten_tails)),
    ("nbinom1, nested", only_in(draw_level_coefficients, forget_prior_mean_between_levels)),
    ("splines", only_in(smoothness.draw_smoothness, forget_surrogate)),
    ("discrete, crossed", only_in(discrete.propose_partition, raise_alpha)),
    ("discrete, crossed", before(discrete.turn_atoms, lose_likelihood)),
    ("series, crossed", only_in(noise.draw_correlation, tilt_rho)),
    ("series, crossed", only_in(noise.draw_noise, reverse_pull)),
    ("monotone", only_in(monotone.draw_monotone_sd, drop_jacobian_of_sd)),
]


@pytest.mark.parametrize(("name", "plant"), PLANTED)
@pytest.mark.slow
@pytest.mark.ci
def test_a_planted_error_is_caught(name, plant):
    # The series' errors are subtle, and each of the shape's two steps mends part of the other's.
    draws = 60_000 if name in ("series, crossed", "rounded") else 20_000
    assert QUICK[name].z_scores(draws, plant=plant).abs().max() > LARGEST_Z
