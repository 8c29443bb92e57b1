"""`test_interpreter.py` runs this file again as plain Python."""

import numpy as np
import pytest

from countmix.native.jit.calls import run
from countmix.native.jit.compiler import kernel
from countmix.native.jit.packs import PACK, load, store, where
from countmix.native.numerics.quick import expm1, log


@kernel
def evaluate(left, right, out):
    for k in range(0, len(left), PACK):
        a, b = load(left, k), load(right, k)
        total = 0.0
        for times in range(3):
            total += times * a
        total -= b
        store(out[0], k, total)
        store(out[1], k, (2 - a) / b + -a * 0.5)
        store(out[2], k, min(a, b) + 10 * max(a, 0.25) + 100 * abs(b))
        store(out[3], k, where(a < b, a, 7.0) + where(a <= b, 10, 0) + where(a > 0, 100.0, b))
        store(out[4], k, expm1(a) + log(abs(b)))


@pytest.mark.parametrize("start", range(3))
def test_packs_compute_as_numpy_does_at_any_alignment(start):
    a, b = np.random.default_rng(0).normal(size=(2, 27))[:, start : start + 24]
    b[5] = a[5]
    out = np.zeros((5, len(a)))
    run(evaluate, a, b, out)
    expected = [
        3 * a - b,
        (2 - a) / b - a / 2,
        np.minimum(a, b) + 10 * np.maximum(a, 0.25) + 100 * np.abs(b),
        np.where(a < b, a, 7) + 10 * (a <= b) + np.where(a > 0, 100, b),
        np.expm1(a) + np.log(np.abs(b)),
    ]
    np.testing.assert_allclose(out, expected, rtol=1e-9)
