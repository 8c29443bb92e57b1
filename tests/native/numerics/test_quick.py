import numpy as np
import pytest

from countmix.native.jit.calls import run
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.quick import exp, exp_below_zero, expm1, log

SMALL = np.geomspace(1e-300, 1, 600)
EXPONENTS = np.r_[np.linspace(-700, 700, 2001), np.linspace(-1.1, 1.1, 2001), SMALL, -SMALL]


@kernel
def exponentials(x, out):
    for k in range(len(x)):
        out[0, k] = exp(x[k])
        out[1, k] = expm1(x[k])


@kernel
def chances(x, out):
    for k in range(len(x)):
        out[k] = exp_below_zero(x[k])


@kernel
def logarithms(x, out):
    for k in range(len(x)):
        out[k] = log(x[k])


@pytest.mark.parametrize(("row", "exact", "accuracy"), [(0, np.exp, 1e-11), (1, np.expm1, 2e-11)])
def test_exponentials_against_numpy(row, exact, accuracy):
    out = np.zeros((2, len(EXPONENTS)))
    run(exponentials, EXPONENTS, out)
    np.testing.assert_allclose(out[row], exact(EXPONENTS), rtol=accuracy)


def test_a_chance_takes_any_argument():
    ordinary = np.linspace(-699.9, 0, 500)
    x = np.append(ordinary, [1e-9, 800, np.inf, -700.1, -1e300, -np.inf, np.nan])
    out = np.full(len(x), np.nan)
    run(chances, x, out)
    np.testing.assert_allclose(out[:500], np.exp(ordinary), rtol=1e-11)
    np.testing.assert_array_equal(out[500:], [1, 1, 1, 0, 0, 0, 0])


def test_the_logarithm_against_numpy():
    near_one = np.geomspace(1e-16, 0.1, 200)
    everywhere = np.geomspace(1e-307, 1e308, 2001)
    x = np.r_[everywhere, np.linspace(0.5, 2, 2001), 1 + near_one, 1 - near_one]
    out = np.zeros(len(x))
    run(logarithms, x, out)
    np.testing.assert_allclose(out, np.log(x), rtol=1e-11)
