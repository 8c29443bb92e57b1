import math
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

from countmix.native.jit.calls import run
from countmix.native.jit.compiler import kernel
from countmix.native.numerics import densities
from countmix.native.numerics.algebra import copy
from countmix.native.numerics.random import stream
from countmix.native.numerics.slicing import retune, slice_step, slicer
from countmix.priors import Density


class Chain(NamedTuple):
    draws: np.ndarray
    last_evaluated: np.ndarray
    returned: np.ndarray


@kernel
def target(x, seen):
    """x[0] is Gamma(3), and x[1] given it is N(x[0], 1)."""
    copy(seen, x)
    if x[0] <= 0.0:
        return -math.inf
    return 2.0 * math.log(x[0]) - x[0] - 0.5 * (x[1] - x[0]) ** 2


@kernel
def sample(rng, tuning, x, excess, chain):
    for k in range(len(chain.draws)):
        seen = chain.last_evaluated[k]
        chain.returned[k] = slice_step(rng, tuning, target, seen, x, target(x, seen) + excess)
        copy(chain.draws[k], x)


def draw(tuning, size, excess=0.0):
    chain = Chain(np.zeros((size, 2)), np.zeros((size, 2)), np.zeros(size))
    run(sample, stream(size), tuning, np.array([2.0, 1.0]), excess, chain)
    return chain


@pytest.fixture(params=["lines", "ellipses"])
def tuning(request):
    tuning = slicer(np.array([0.3, 2.0]))  # Too narrow on one axis, so that it must step out.
    if request.param == "ellipses":
        draw(tuning, 100)
        retune(tuning)
        assert tuning.ellipses[0] == 1
    return tuning


def test_draws_follow_a_skewed_and_correlated_target(tuning):
    first, second = draw(tuning, 400_000).draws[::20].T
    assert stats.kstest(first, stats.gamma(3).cdf).pvalue > 0.001
    assert stats.kstest(second - first, "norm").pvalue > 0.001
    assert abs(np.corrcoef(first, second - first)[0, 1]) < 4 / math.sqrt(len(first))


@pytest.mark.parametrize("excess", [0.0, 1000.0], ids=["moving", "no point in the slice"])
def test_the_last_evaluation_and_the_result_are_at_the_new_point(tuning, excess):
    chain = draw(tuning, 200, excess)
    np.testing.assert_array_equal(chain.last_evaluated, chain.draws)
    assert chain.returned == pytest.approx([target(x, np.zeros(2)) for x in chain.draws])
    if not excess:
        assert len(np.unique(chain.draws[:, 0])) == 200
    elif tuning.ellipses[0]:
        assert (chain.draws == [2.0, 1.0]).all()


def test_retuning_adopts_the_moments_of_the_draws():
    tuning = slicer(np.ones(2))
    draws = draw(tuning, 5000).draws
    retune(tuning)
    assert tuning.mean == pytest.approx(draws.mean(axis=0))
    assert tuning.root @ tuning.root.T == pytest.approx(np.cov(draws.T), rel=1e-3)
    assert tuning.draws[0] == 0


def test_the_columns_of_a_prior_are_the_fields_of_its_density():
    columns = [getattr(densities, name.upper()) for name in Density._fields]
    assert columns == list(range(len(Density._fields)))
