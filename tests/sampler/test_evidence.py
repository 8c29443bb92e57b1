import numpy as np
import pytest
from scipy import stats

from countmix.native.jit.calls import run
from countmix.native.jit.compiler import kernel
from countmix.sampler.random.evidence import blank_conditional, integrate_out, no_evidence


@kernel
def store_log_evidence(conditional, units, prior_root, out, total):
    total[0] = integrate_out(conditional, units, prior_root, out)


@pytest.mark.parametrize("largest", [10, 1e12], ids=["modest", "a product would underflow"])
def test_intercepts_are_integrated_out_as_a_normal_convolution(largest):
    rng = np.random.default_rng(0)
    precision = np.geomspace(0.1, largest, 150)
    estimate = rng.normal(size=150) / np.sqrt(precision)
    units, out, total = no_evidence(150, 1), no_evidence(150, 1), np.zeros(1)
    units.precision[:, 0, 0] = precision
    units.linear[:, 0] = precision * estimate
    run(store_log_evidence, blank_conditional(1), units, np.full((1, 1), 0.7), out, total)
    variance = 1 / precision + 0.7**2
    with_effects = stats.norm.logpdf(estimate, 0, np.sqrt(variance))
    without = stats.norm.logpdf(estimate, 0, np.sqrt(1 / precision))
    assert total[0] == pytest.approx(np.sum(with_effects - without), rel=1e-12)
    np.testing.assert_allclose(out.precision[:, 0, 0], 1 / variance)
    np.testing.assert_allclose(out.linear[:, 0], estimate / variance)
