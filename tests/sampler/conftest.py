import warnings

import pytest

import countmix as cm


@pytest.fixture(autouse=True)
def priors_for_any_parameterisation():
    """These tests state every prior, and compare the sampler with draws from that same prior."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The prior for .* is not for the printed", cm.DataWarning)
        yield
