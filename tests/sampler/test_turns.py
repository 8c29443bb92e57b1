import numpy as np
from scipy import signal

from countmix.native.jit.calls import Program
from countmix.sampler.adaptation.turns import Trace, autocorrelation_times
from countmix.sampler.loglink.sweep import Part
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


def turns_for(watched, states):
    part = Part([Idle()], [watched])
    trace = Trace(part, len(states))
    program = Program(trace.calls)
    for state in states:
        watched[:] = state
        program(1)
    trace.set_turns()
    return part.turns


def test_only_a_slow_part_takes_more_turns():
    assert turns_for(np.zeros(1), series(0.2, 400)) == 1
    assert turns_for(np.zeros(1), series(0.95, 400)) >= 3
    assert turns_for(np.zeros(1), series(0.95, 50)) == 1  # Too short to tell.


def test_effects_are_judged_by_their_scatter_and_not_their_mean():
    effects = np.random.default_rng(1).normal(size=(400, 200, 1))
    slow = series(0.95, 400)[:, None, None]
    assert turns_for(np.zeros((200, 1)), effects + slow) == 1
    assert turns_for(np.zeros((200, 1)), effects * np.exp(slow)) >= 3
