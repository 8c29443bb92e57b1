import numpy as np
import pytest

from countmix.native.numerics.exponentials import exponentials


@pytest.mark.parametrize("columns", [7, 5001])
@pytest.mark.parametrize("order", ["C", "F"])
def test_against_numpy_with_silent_overflow(columns, order):
    values = np.asarray(np.random.default_rng(0).uniform(-700, 700, (3, columns)), order=order)
    values[1, :5] = [-np.inf, -800, 800, np.inf, np.nan]
    given = values.copy()
    found = exponentials(values)
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(found, np.exp(given), rtol=1e-15)
    np.testing.assert_array_equal(values, given)
