"""The joint-distribution test on the paths that only large data takes.

Their thresholds are lowered to take in twelve rows. None of those may be one that a kernel reads,
since compiled code would keep the lowered value in the cache.
"""

from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from fractions import Fraction
from unittest.mock import patch

import numpy as np
import pytest

from countmix.families import rounded, rounded_common
from countmix.native.jit.calls import Call, Program, invoke, run
from countmix.native.jit.compiler import kernel
from countmix.sampler.adaptation.loglink import LogLinkSampler
from countmix.sampler.loglink import alternation, factor_steps, shape, shape_step, sweep, whitened
from countmix.sampler.loglink.hamiltonian import follow_trajectory
from countmix.sampler.run.schedule import when_due
from tests.sampler.forced_latent import ROWS
from tests.sampler.forced_loglink import force_tuning, fresh_log_link_counts
from tests.sampler.geweke import LARGEST_Z, Case
from tests.sampler.moving import unscheduled
from tests.sampler.test_joint_distribution import assert_right
from tests.sampler.test_joint_loglink import forget_prior_mean, only_in, tilt_power

pytestmark = [pytest.mark.slow, pytest.mark.ci]

LARGE = [
    (rounded, "_FEWEST_TO_SEE_DETAIL", 0),
    (shape_step, "_LARGE", 0),
    (shape, "_ROWS_A_SKETCHED_STEP", 0.1),
    (sweep, "_LARGE", 0),
    (factor_steps, "_FEW_LEVELS", 0),
    (whitened, "_RELIABLE", -1),
    (alternation, "_LEAST_EFFECTS", 2),
]
GRID = [
    (rounded_common, "_FEWEST_ROWS", 0),
    (rounded_common, "_FEWEST_SCOUTS", ROWS // 2),  # So that other rows fall outside the grid.
    (rounded_common, "_ROWS_FOR_A_NODE", Fraction(1, 100)),
    (rounded_common, "_SHORTEST_BATCH", 32),
    (rounded_common, "_rows_of_small_counts", lambda inputs: np.full(len(inputs.counts), 10**6)),
]


@contextmanager
def lowered(thresholds):
    with ExitStack() as patches:
        for threshold in thresholds:
            patches.enter_context(patch.object(*threshold))
        yield


@dataclass
class WarmedUp(Case):
    """With the tuning that warm-up gives large data, and skipping every sweep that it may."""

    retunes: bool = False

    def start(self, arrays, seed):
        sampler = LogLinkSampler(arrays, np.random.SeedSequence(seed))
        sampler.warm_up(500, lambda program, sweeps: program(sweeps))
        for part in sampler.sweep.parts:
            if part.fewest_turns < 1:
                part.turns = part.fewest_turns
        for step in sampler.steps():
            if isinstance(step, factor_steps.DrawFactor):
                step.scales.spare = step.scales.may_skip = True
        return sampler, fresh_log_link_counts(sampler)

    def z_scores(self, *arguments, **options):
        with lowered(LARGE):
            return super().z_scores(*arguments, **options)

    @property
    def sometimes(self):
        """The kernels that ran in only some sweeps."""
        scheduled = (call for call in self.sweep if call.function is when_due)
        return {call.function for call in unscheduled(scheduled)}


class OnAGrid(Case):
    """The sampler interpolates. The fresh counts come from the general kernel."""

    def start(self, arrays, seed):
        with lowered(GRID):
            sampler = LogLinkSampler(arrays, np.random.SeedSequence(seed))
        force_tuning(sampler)
        return sampler, fresh_log_link_counts(sampler)

    def errors_of_interpolation(self, sweeps):
        """By sweep and row. They are 0 for a row that the grid did not serve."""
        likelihood = self.sampler.state.likelihood
        (fill,) = (
            call for call in likelihood.family.calls if call.function is rounded_common._fill
        )
        _, common, out = fill.arguments
        one_sweep = Program(self.sweep + self.fresh_counts)
        errors = []
        for _ in range(sweeps):
            one_sweep()
            interpolated = out.value.copy()
            run(invoke, common.evaluate_all)
            errors.append(np.abs(interpolated - out.value))
        return np.array(errors)


ROUNDED = {"link": "log"}
SKIPPING = WarmedUp("y ~ x + (1|g)", {"family": "poisson"})
SKETCHED = WarmedUp("y ~ x + (1|g)", ROUNDED)
AVERAGED = WarmedUp("y ~ x + (x|g)", ROUNDED)
INTERPOLATED = OnAGrid("y ~ x", ROUNDED)


def test_steps_that_skip_sweeps():
    assert_right(SKIPPING, 60_000)
    assert {follow_trajectory, whitened.offer_whitened_scales} <= SKIPPING.sometimes


def test_the_detailed_sketch_as_warm_up_fits_it():
    assert_right(SKETCHED, 40_000)
    step = SKETCHED.sampler.sweep.shape
    assert step.is_large
    assert step.state.parameters.has_detail
    assert step.shape.sketched_steps == max(shape._SKETCHED_STEPS)
    assert np.all(step.shape.chain.sketch.likelihood[: step.shape.chain.sketch.size] != 0)
    assert follow_trajectory in SKETCHED.sometimes


def test_many_turns_of_offers_that_are_averaged_over_effects():
    assert_right(AVERAGED, 8_000)
    steps = AVERAGED.sampler.steps()
    turns = sum(isinstance(step, alternation.AlternateWithLevels) for step in steps)
    assert turns >= alternation._FEWEST_TURNS_IF_LARGE


def test_the_common_counts_grid():
    assert_right(INTERPOLATED, 12_000)
    errors = INTERPOLATED.errors_of_interpolation(200)
    assert 0.3 < np.mean(errors > 1e-12) < 0.95  # Both the grid and the rows that it leaves out.
    assert errors.max() < 0.01


@pytest.mark.parametrize(
    ("case", "plant"),
    [
        (SKIPPING, only_in(follow_trajectory, forget_prior_mean)),
        (SKETCHED, only_in(shape.offer_shape, tilt_power)),
    ],
    ids=["skipped sweeps", "detailed sketch"],
)
def test_a_planted_error_is_caught(case, plant):
    assert case.z_scores(20_000, plant=plant).abs().max() > LARGEST_Z


@kernel
def raise_means(inputs):
    for i in range(len(inputs.log_mean)):
        inputs.log_mean[i] += 0.2


def test_a_planted_error_in_the_grid_is_caught(monkeypatch):
    right = rounded_common.Batch

    def misplaced(inputs, out, evaluate):
        return right(inputs, out, Program([Call(raise_means, inputs), *evaluate.calls]).handle)

    monkeypatch.setattr(rounded_common, "Batch", misplaced)
    assert INTERPOLATED.z_scores(4_000).abs().max() > LARGEST_Z
