import numpy as np
import pytest

import countmix as cm
from countmix.design.assemble import assemble
from countmix.native.jit.calls import Program, run
from countmix.native.jit.compiler import kernel
from countmix.sampler.adaptation.loglink import LogLinkSampler
from countmix.sampler.smooths.smoothness import _log_density


@kernel
def density_at(h, smooth, system, out):
    out[0] = _log_density(h, smooth, system, 1.0)


def test_the_least_sd_is_one_at_which_rounding_is_still_small():
    """As the sd goes to zero the evidence levels off, so the log density rises as its prior does."""
    rng = np.random.default_rng(0)
    x = rng.uniform(size=500)
    model = cm.CountMix.from_formula("y ~ bs(x)", {"x": x, "y": rng.poisson(np.exp(1 + 2 * x))})
    sampler = LogLinkSampler(assemble(model._design), np.random.SeedSequence(0))
    sampler.warm_up(60, lambda program, sweeps: program(sweeps))
    Program(sampler.state.surrogates[0].system_calls(with_score=True))()
    smooth, system = sampler.predictor.blocks[0].smooth, sampler.predictor.system

    def density(above_least):
        out = np.zeros(1)
        run(density_at, smooth.least + above_least, smooth, system, out)
        return out[0]

    for above in 0.01, 0.5, 1.0:
        assert density(3.0) - density(above) == pytest.approx(3.0 - above, abs=0.02)
    assert density(-0.01) == -np.inf
