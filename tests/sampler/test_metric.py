"""The directions in which warm-up has the coefficients follow the shape."""

import numpy as np
import pytest

import countmix as cm
from countmix.design.assemble import assemble
from countmix.sampler.adaptation.loglink import LogLinkSampler


@pytest.mark.filterwarnings("ignore::countmix.DataWarning")
@pytest.mark.parametrize("seed", range(2))
def test_groups_of_zeros_stay_near_their_means(seed):
    mice = cm.datasets.simulate_bioassay(mice=5)
    assert (mice.groupby("dose").tumours.max() == 0).any()
    arrays = assemble(cm.CountMix.from_formula("tumours ~ bs(week, by=dose)", mice)._design)
    sampler = LogLinkSampler(arrays, np.random.SeedSequence(seed))
    sampler.warm_up(100, lambda program, sweeps: program(sweeps))
    directions = sampler.sweep.following.coefficients[sampler.state.parameters.summary_places]
    # The summaries vary by some tenths, so a mean then moves by a small factor.
    assert np.abs(arrays.cells @ directions.T).max() < 10
