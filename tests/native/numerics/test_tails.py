import numpy as np
import pytest
from scipy import stats

from countmix.native.jit.calls import run
from countmix.native.jit.compiler import kernel
from countmix.native.jit.packs import PACK, load, store
from countmix.native.jit.pairs import as_pack, as_pair, paired, sum_of_pair
from countmix.native.numerics.tails import (
    PAIR_UNIT,
    fill_densities_and_tails,
    pair_density,
    pair_mills_ratio,
    rough_density_and_tail,
)


def test_density_and_tail_against_scipy():
    x = np.append(np.linspace(-36.99, 36.99, 4001), [0, -np.inf, -1e100, 1e100, np.inf])
    density, tail = np.zeros((2, len(x)))
    run(fill_densities_and_tails, x, density, tail)
    np.testing.assert_allclose(density, stats.norm.pdf(x), rtol=1e-10)
    np.testing.assert_allclose(tail, stats.norm.sf(x), rtol=1e-10)


@kernel
def evaluate_roughly(x, density, tail):
    for k in range(0, len(x), PACK):
        densities, tails = rough_density_and_tail(load(x, k))
        store(density, k, densities)
        store(tail, k, tails)


def test_the_rough_tail_of_packs_against_scipy():
    x = np.append(np.linspace(-36.99, 36.99, 3995), [0, -np.inf, -1e100, 1e100, np.inf])
    density, tail = np.zeros((2, len(x)))
    run(evaluate_roughly, x, density, tail)
    np.testing.assert_allclose(density, stats.norm.pdf(x), rtol=1e-10)
    np.testing.assert_allclose(tail, stats.norm.sf(x), rtol=1e-7)


@kernel
def evaluate_pairs(x, shares, density, tail):
    for k in range(0, len(x), PACK):
        both = as_pair(as_pack(paired(load(x, k), -0.5 * load(x, k))))
        densities = pair_density(both)
        tails = densities * pair_mills_ratio(both)
        chosen = paired(shares[0], shares[1])
        store(density, k, sum_of_pair(chosen * densities) / PAIR_UNIT)
        store(tail, k, sum_of_pair(chosen * tails) / PAIR_UNIT)


@pytest.mark.parametrize(("shares", "factor"), [([1.0, 0.0], 1), ([0.0, 1.0], -0.5)])
def test_either_pack_of_a_pair_against_scipy(shares, factor):
    x = np.append(np.linspace(-14.99, 14.99, 3995), [0, -1e30, -1e6, 1e6, 1e30])
    density, tail = np.zeros((2, len(x)))
    run(evaluate_pairs, x / factor, np.array(shares), density, tail)
    allowed = 5e-7 * (2 + np.minimum(x**2, 225))
    assert np.all(np.abs(density - stats.norm.pdf(x)) <= allowed * stats.norm.pdf(x))
    assert np.all(np.abs(tail - stats.norm.sf(abs(x))) <= allowed * stats.norm.sf(abs(x)))
