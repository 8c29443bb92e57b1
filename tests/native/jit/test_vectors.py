"""`test_interpreter.py` runs this file again as plain Python."""

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyder, polyval

from countmix.native.jit.calls import run
from countmix.native.jit.compiler import kernel
from countmix.native.jit.vectors import four_cubics


@kernel
def evaluate(coefficients, x, out):
    values, slopes = four_cubics(coefficients, x)
    for k in range(4):
        out[0, k] = values[k]
        out[1, k] = slopes[k]


@pytest.mark.parametrize("start", range(4))
def test_four_cubics_at_any_alignment(start):
    coefficients = np.random.default_rng(0).normal(size=20)[start : start + 16]
    by_power = coefficients.reshape(4, 4)
    out = np.zeros((2, 4))
    for x in (0.0, 0.3, 1.0, -2.5):
        run(evaluate, coefficients, x, out)
        expected = polyval(x, by_power), polyval(x, polyder(by_power))
        np.testing.assert_allclose(out, expected, rtol=0, atol=1e-13)
