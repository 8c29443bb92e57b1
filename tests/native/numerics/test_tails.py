import numpy as np
from scipy import stats

from countmix.native.jit.calls import run
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.tails import density_at, tail_above


@kernel
def evaluate(x, tail, density):
    for k in range(len(x)):
        density[k] = density_at(x[k])
        tail[k] = tail_above(x[k], density[k])


def test_tail_and_density_against_scipy():
    x = np.append(np.linspace(-36.9, 36.9, 1001), [-np.inf, -1e100, 1e100, np.inf])
    tail, density = np.zeros((2, len(x)))
    run(evaluate, x, tail, density)
    np.testing.assert_allclose(tail, stats.norm.sf(x), rtol=1e-10)
    np.testing.assert_allclose(density, stats.norm.pdf(x), rtol=1e-12)
