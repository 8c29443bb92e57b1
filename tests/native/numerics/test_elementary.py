import mpmath
import numpy as np
import pytest

from countmix.native.jit.calls import run
from countmix.native.jit.compiler import kernel
from countmix.native.numerics import elementary

NAMES = ["exp", "expm1", "log", "log1p", "npdf"]
SMALL = np.geomspace(1e-300, 0.999, 60)
NEAR = np.linspace(-0.99, 3, 211)
EXPONENTS = np.concatenate([np.linspace(-708, 709.7, 301), NEAR, SMALL, -SMALL])
POSITIVE = np.concatenate([np.geomspace(5e-324, 1e308, 301), NEAR + 1])
ARGUMENTS = {
    "exp": EXPONENTS,
    "expm1": EXPONENTS,
    "log": np.append(POSITIVE, 1 + np.geomspace(1e-15, 1, 30)),
    "log1p": np.concatenate([POSITIVE, NEAR, -SMALL]),
    "npdf": np.arange(-37, 37, 0.125),
}


@kernel
def evaluate(x, out):
    for k in range(len(x)):
        out[0, k] = elementary.exp(x[k])
        out[1, k] = elementary.expm1(x[k])
        out[2, k] = elementary.log(x[k])
        out[3, k] = elementary.log1p(x[k])
        out[4, k] = elementary.normal_density(x[k])


def evaluated(name, x):
    out = np.zeros((len(NAMES), len(x)))
    run(evaluate, x, out)
    return out[NAMES.index(name)]


@pytest.mark.parametrize("name", NAMES)
def test_values_against_mpmath(name):
    with mpmath.workdps(40):
        exact = [float(getattr(mpmath, name)(x)) for x in ARGUMENTS[name]]
    np.testing.assert_allclose(evaluated(name, ARGUMENTS[name]), exact, rtol=7e-16)


@pytest.mark.parametrize("name", NAMES[:4])
def test_the_ends_are_those_of_the_c_library(name):
    x = np.array([-np.inf, -1e308, -800, -740, -1, -0.0, 0, 709.78, 709.79, 1e308, np.inf, np.nan])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    np.testing.assert_allclose(evaluated(name, x), expected, rtol=7e-16)


def test_the_density_vanishes_far_out():
    assert not evaluated("npdf", np.array([-np.inf, -1e200, 40, np.inf])).any()


@kernel
def round_all(x, out):
    for k in range(len(x)):
        out[k] = elementary.nearest_integer(x[k])


def test_the_nearest_integer_is_that_of_numpy():
    x = np.concatenate([np.arange(-3, 3, 0.25), [-1e15, -36_039.0, 2.0**32 + 0.75, 1e15]])
    out = np.zeros(len(x), np.int64)
    run(round_all, x, out)
    np.testing.assert_array_equal(out, np.rint(x))
