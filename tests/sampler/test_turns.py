from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

import countmix as cm
from countmix.design.assemble import assemble
from countmix.native.jit.calls import Call, Program
from countmix.native.numerics.algebra import add_scaled
from countmix.sampler.adaptation.loglink import LogLinkSampler
from countmix.sampler.adaptation.turns import Trace, autocorrelation_times
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.loglink.sweep import Part
from countmix.sampler.loglink.watched import Watched, centred_coefficients, variances
from countmix.sampler.random.effects import start_effects
from countmix.sampler.run.schedule import InRotation, at_rate
from countmix.sampler.run.step import Step


class Idle(Step):
    def calls(self):
        return []


def series(rho, size):
    return signal.lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=size))


def test_times_are_those_of_autoregressions():
    rho = np.array([0.0, 0.5, 0.75])
    found = autocorrelation_times(np.column_stack([series(r, 100_000) for r in rho]))
    np.testing.assert_allclose(found, (1 + rho) / (1 - rho), rtol=0.08)


def turns_for(watched, states, moved=None, fewest=1, is_skewed=False):
    part = Part([Idle()], [watched], fewest_turns=fewest)
    trace = Trace(part, len(states))
    program = Program(trace.calls)
    for state in states:
        (watched.values if moved is None else moved)[:] = state
        program(1)
    trace.set_turns(is_skewed)
    return part.turns


def test_only_a_slow_part_takes_more_turns():
    assert turns_for(Watched(np.zeros(1)), series(0.2, 400)) == 1
    assert turns_for(Watched(np.zeros(1)), series(0.95, 400)) >= 3
    assert turns_for(Watched(np.zeros(1)), series(0.95, 50)) == 1  # Too short to tell.


def test_a_quick_part_skips_sweeps_only_near_a_gaussian():
    quick = series(0.0, 400)
    assert turns_for(Watched(np.zeros(1)), quick, fewest=0.5) == 0.5
    assert turns_for(Watched(np.zeros(1)), quick, fewest=0.5, is_skewed=True) == 1


def test_effects_are_judged_by_their_scatter_and_not_their_mean():
    rng = np.random.default_rng(1)
    effects = start_effects(SimpleNamespace(values=np.ones((1, 1)), levels=200, alpha=1.0), 1)
    watched = variances(effects, np.array([0]))
    scatter = watched._replace(values=watched.values[:1])
    drawn = rng.normal(size=(400, 200, 1))
    slow = series(0.95, 400)[:, None, None]
    assert turns_for(scatter, drawn + slow, effects.value) == 1
    assert turns_for(scatter, drawn * np.exp(slow), effects.value) >= 3


def test_the_watched_variance_is_that_of_the_mixture():
    effects = start_effects(SimpleNamespace(values=np.ones((1, 1)), levels=3, alpha=1.0), 2)
    effects.weight[:] = [0.25, 0.75]
    effects.atom[:, 0] = [-1.0, 3.0]
    effects.spread[:] = 0.5
    watched = variances(effects, np.array([0]))
    Program(watched.updates)()
    assert watched.values[1] == pytest.approx(0.5**2 + 0.25 * 0.75 * 4**2)


def test_effects_that_share_an_sd_are_watched_together():
    effects = start_effects(SimpleNamespace(values=np.ones((1, 3)), levels=5, alpha=1.0), 1)
    effects.value[:] = np.random.default_rng(0).normal(size=(5, 3))
    effects.spread[:] = np.diag([1.0, 2.0, 2.0])
    watched = variances(effects, np.array([0, 1, 1]))
    Program(watched.updates * 2)()
    scatter = 5 * effects.value.var(axis=0)
    assert watched.values == pytest.approx([scatter[0], 1, scatter[1:].sum(), 8])


def test_a_mean_effect_moves_into_the_watched_intercept():
    data = {"y": np.arange(12) % 4, "x": np.arange(12.0) ** 2, "g": np.arange(12) // 3}
    arrays = assemble(cm.CountMix.from_formula("y ~ x + (1|g)", data)._design)
    predictor = LogLinkState(arrays, np.random.SeedSequence(0), 1).predictor
    predictor.factors[0].effects.atom[0] = 0.7
    watched = centred_coefficients(predictor)
    Program(watched.updates)()
    np.testing.assert_allclose(arrays.cells @ (watched.values - predictor.system.value), 0.7, 1e-6)


class Counting(Step):
    def __init__(self):
        self.count = np.zeros(1)

    def calls(self):
        return [Call(add_scaled, self.count, 1.0, np.ones(1), 0, 1)]


@pytest.mark.parametrize("rate", [0.125, 0.34, 1, 2.5])
def test_a_step_runs_at_its_rate(rate):
    step = Counting()
    Program(at_rate(step.calls(), rate))(400)
    assert abs(step.count[0] - 400 * rate) <= 1


@pytest.mark.parametrize("size", [1, 2, 3])
def test_one_step_of_a_rotation_runs_in_each_sweep(size):
    steps = [Counting() for _ in range(size)]
    program = Program(InRotation(steps).calls())
    for sweeps in range(1, 301):
        program()
        assert sum(step.count[0] for step in steps) == sweeps
    assert [step.count[0] for step in steps] == [300 / size] * size


def test_turns_in_one_sweep_go_on_rotating():
    steps = [Counting(), Counting()]
    rotation = InRotation(steps)
    Program(rotation.calls() + rotation.calls())()
    assert [step.count[0] for step in steps] == [1, 1]


def test_a_short_warm_up_on_large_data_leaves_no_part_skipping_sweeps():
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=3200), "y": rng.poisson(2, 3200)}
    arrays = assemble(cm.CountMix.from_formula("y ~ x", data, family="poisson")._design)
    sampler = LogLinkSampler(arrays, np.random.SeedSequence(0))
    taken = []

    def advance(program, sweeps):
        taken.append(sampler.sweep.parts[0].turns)
        program(sweeps)

    sampler.warm_up(150, advance)
    assert taken[0] == 1
    assert taken[-1] == 0.5
    assert [part.turns for part in sampler.sweep.parts] == [1]
