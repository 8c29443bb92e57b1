import warnings

import pytest

import countmix as cm


@pytest.fixture(autouse=True)
def expected_notes():
    """These tests set every prior and the dispersion terms on purpose."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The prior for .* is not for the printed", cm.DataWarning)
        warnings.filterwarnings("ignore", "dispersion= replaces the default", cm.DataWarning)
        yield
