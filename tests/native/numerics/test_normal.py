import itertools

import mpmath
import numpy as np
import pytest
from scipy import special, stats

from countmix.native.jit.calls import run
from countmix.native.jit.compiler import kernel
from countmix.native.numerics import batch, normal, random

EDGES = [-40, -12, -5.2, -4.9, -1, -1e-4, 0, 0.3, 4.9, 8.4, 25, 40]
BINS = [
    (low, width)
    for low, width in itertools.product(EDGES, [1e-12, 1e-7, 9e-4, 2e-3, 0.05, 1, 6, np.inf])
]
SHARES = [1e-6, 0.2, 0.5, 0.97]


@kernel
def evaluate(cases, bins, out):
    for k in range(len(cases)):
        low, high, width, share = cases[k, 0], cases[k, 1], cases[k, 2], cases[k, 3]
        batch.put(bins, 0, (low, high, width))
        bins[batch.POINT] = share
        batch.measure(bins, 1, 0.0, 1.0)
        batch.place(bins, 1)
        point = normal.bin_quantile(low, high, width, share)
        out[0, k], out[1, k] = normal.log_bin_mass(low, high, width), point
        out[2, k], out[3, k] = bins[batch.POINT], normal.bin_share(low, high, width, point)


def evaluated(cases):
    out = np.zeros((4, len(cases)))
    run(evaluate, np.array(cases, float), batch.batch(), out)
    return out


def exact_mass(low, high):
    return (
        mpmath.ncdf(high) - mpmath.ncdf(low) if low < 0 else mpmath.ncdf(-low) - mpmath.ncdf(-high)
    )


@pytest.mark.parametrize("side", [1, -1])
def test_bin_probabilities_against_mpmath(side):
    cases = [(*sorted([side * low, side * (low + width)]), width, 0.5) for low, width in BINS]
    with mpmath.workdps(50):
        exact = [
            float(mpmath.log(exact_mass(mpmath.mpf(low), mpmath.mpf(low) + width)))
            for low, width in BINS
        ]
    assert evaluated(cases)[0] == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize("share", SHARES)
def test_truncated_normal_quantiles_against_mpmath(share):
    _, alone, batched, back = evaluated([(low, low + width, width, share) for low, width in BINS])
    assert batched == pytest.approx(alone, abs=1e-9)
    with mpmath.workdps(50):
        for (low, width), point, recovered in zip(BINS, alone, back, strict=True):
            assert low <= point <= low + width
            reached = exact_mass(mpmath.mpf(low), mpmath.mpf(point)) / exact_mass(
                mpmath.mpf(low), mpmath.mpf(low) + width
            )
            resolution = 1e-6 + 4 * np.spacing(abs(point)) / width
            assert abs(reached - share) < resolution, (low, width)
            assert abs(recovered - share) < resolution, (low, width)


@kernel
def tabulate(x, mass, out):
    for k in range(len(x)):
        out[0, k], out[1, k] = normal.cdf(x[k]), normal.quantile(mass[k])


def test_distribution_and_quantile_functions():
    x, mass, out = (
        np.linspace(-8.4, 8.4, 20_001),
        special.expit(np.linspace(-40, 30, 20_001)),
        np.zeros((2, 20_001)),
    )
    run(tabulate, x, mass, out)
    assert out[0] == pytest.approx(special.ndtr(x), rel=1e-9, abs=0)
    assert out[1] == pytest.approx(special.ndtri(mass), abs=1e-9)


def test_nan_cannot_index_a_table_or_loop_for_ever():
    assert np.isnan(evaluated([(np.nan, np.nan, np.nan, 0.5)])[0, 0])


@kernel
def variates(rng, out):
    for k in range(out.shape[1]):
        out[0, k], out[1, k] = random.uniform(rng), random.normal(rng)
        out[2, k], out[3, k] = random.gamma(rng, 0.3), random.gamma(rng, 7.0)


def test_variates_have_their_distributions():
    run(variates, random.stream(1), out := np.zeros((4, 100_000)))
    for values, law in zip(
        out, [stats.uniform, stats.norm, stats.gamma(0.3), stats.gamma(7)], strict=True
    ):
        assert stats.kstest(values, law.cdf).pvalue > 1e-3
    assert out[0, 0] == pytest.approx(np.random.Generator(np.random.SFC64(1)).random(), abs=1e-15)
