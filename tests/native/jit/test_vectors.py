"""`test_interpreter.py` runs this file again as plain Python."""

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyder, polyval2d

from countmix.native.jit.calls import run
from countmix.native.jit.compiler import kernel
from countmix.native.jit.vectors import WIDTH, bicubics


@kernel
def evaluate(cells, cell, u, v, start, out):
    bicubics(cells, cell, u, v, start, (out[0], out[1], out[2]))
    bicubics(cells, cell, u, v, start, (out[3],))


@pytest.mark.parametrize("start", range(4))
def test_bicubics_at_any_alignment(start):
    rng = np.random.default_rng(0)
    cells = rng.normal(size=84)[start : start + 80].reshape(5, 16)
    cell = rng.integers(5, size=WIDTH + 4).astype(np.uint32)
    u, v = rng.uniform(-1, 2, (2, len(cell)))
    out, expected = np.zeros((2, 4, len(cell)))
    run(evaluate, cells, cell, u, v, start, out)
    for k in range(start, start + WIDTH):
        c = cells[cell[k]].reshape(4, 4).T
        forms = c, polyder(c, axis=0), polyder(c, axis=1), c
        expected[:, k] = [polyval2d(u[k], v[k], form) for form in forms]
    np.testing.assert_allclose(out, expected, rtol=0, atol=1e-12)
