import numpy as np
import pytest

from countmix.native.jit.calls import run
from countmix.native.numerics.algebra import add_combination, add_products

# Long vectors are taken 1,024 entries at a time.
pytestmark = pytest.mark.parametrize(
    "shape", [(0, 5), (3, 0), (1, 1), (3, 1023), (3, 1024), (3, 1025), (2, 2500)]
)


def test_a_combination_of_rows_is_added(shape):
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=shape)
    scales = rng.normal(size=shape[0])
    total = rng.normal(size=shape[1])
    expected = total + scales @ vectors
    run(add_combination, total, scales, vectors)
    np.testing.assert_allclose(total, expected, rtol=0, atol=1e-13)


def test_each_rows_inner_product_is_added(shape):
    rng = np.random.default_rng(1)
    vectors = rng.normal(size=shape)
    other = rng.normal(size=shape[1])
    total = rng.normal(size=shape[0])
    expected = total + vectors @ other
    run(add_products, total, vectors, other)
    np.testing.assert_allclose(total, expected, rtol=0, atol=1e-11)
