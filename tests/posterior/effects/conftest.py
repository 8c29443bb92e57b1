import pytest

from countmix.posterior.effects import curves
from countmix.posterior.predict import prediction


@pytest.fixture
def plain_means(monkeypatch):
    """Where a tail rules the mean, an estimate of a difference is no difference of estimates."""
    for module in (curves, prediction):
        monkeypatch.setattr(module, "estimate", lambda draws: draws.mean(axis=0))
